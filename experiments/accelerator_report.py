"""Checks and times aircomp_jax on JAX's default devices, in under ten minutes. It runs on a CPU too.

    python -m experiments.accelerator_report [--quick] [--only=chain]

It decodes known answers, and times the kernel against the plain form, a training round and each scheme's
chain. On an NVIDIA GPU it asks for the CUDA kernel. The exit status is 1 if any row fails.
"""

import functools
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from absl import app, flags, logging

if not __package__:  # Started as a file, not with -m.
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from aircomp_jax import compiler_options, run_sweep
from aircomp_jax._core.batching import chunk_size
from aircomp_jax._core.patience import wait_for_slow_cores
from aircomp_jax.cli import _check
from aircomp_jax.cli._cores import usable_cores
from aircomp_jax.codes.ldpc import wifi_code
from aircomp_jax.decoders import _cuda, _native
from aircomp_jax.decoders._cuda._self_check import SNR_DB, differing, received
from aircomp_jax.decoders.vector_bp import vector_bp
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.schemes._names import SCHEMES
from experiments.benchmarks.kernels import round_timer
from experiments.benchmarks.timing import timer
from experiments.isolated_rows import FAILED, OK, SKIPPED, Row, run_rows

_ROW_SECONDS, _TOTAL_SECONDS = 150, 510
_TIMED_SECONDS = 0.3
_MAX_BLOCKS = 1 << 24
# Otherwise a scheme has its default link. With four users, `conv` searches a reduced trellis, and slowly.
_SETTINGS: dict[str, dict[str, Any]] = {"conv": {"users": 2}, "table": {"error_rate": 0.01}}
_KERNELS = ("aircomp_propagate", "aircomp_propagate_cuda")

Answer = tuple[str, str]


def rows(quick: bool = False) -> list[Row]:
    """The most telling come first, in case time runs out. `quick` keeps one of each kind."""

    def some(items: Any) -> list[Any]:
        return list(items)[: 1 if quick else None]

    def row(name: str, variables: dict[str, str], function: Callable[..., Answer], *arguments: Any) -> Row:
        return Row(name, functools.partial(function, *arguments), variables)

    # As in the commands, each core is a device of the CPU.
    usual = {_cuda.SWITCH: "0", "JAX_NUM_CPU_DEVICES": str(usable_cores())}
    cuda = usual | {_cuda.SWITCH: "1"}
    return [
        row("installation", usual, installation),
        *(row(f"known answers: {name}", usual, known_answers, name) for name in some(_check._cases())),
        row("CUDA kernel", cuda, cuda_kernel),
        *(row(f"kernel against plain: BP, users={n}", cuda, kernel_against_plain, n) for n in some(SNR_DB)),
        row("chain: ldpc with the CUDA kernel", cuda, chain_with_cuda_kernel),
        row("training round", usual, training_round),
        *(row(f"chain: {name}", usual, chain, name) for name in some(SCHEMES)),
    ]


def installation() -> Answer:
    return OK, "\n" + _check.installation()


def known_answers(name: str) -> Answer:
    passed, text = _check._try(_check._cases()[name], _TIMED_SECONDS)
    return OK if passed else FAILED, text.strip()


def cuda_kernel() -> Answer:
    """It builds and checks the kernel. A machine without the means to build it has not failed."""
    if jax.default_backend() != "gpu":
        return SKIPPED, "there is no GPU"
    status = _cuda.status()
    refused = FAILED if _cuda._kernel.find_nvcc() else SKIPPED
    return refused if status.obstacle else OK, status.describe()


def kernel_against_plain(users: int) -> Answer:
    """The decoder alone: in C++ on a CPU, and in CUDA on a GPU."""
    if obstacle := _native.status().obstacle if jax.default_backend() == "cpu" else _no_cuda_kernel(users):
        return SKIPPED, obstacle
    distinct = received(users, np.full(chunk_size(64, 512), SNR_DB[users]))
    logs = jax.device_put(np.tile(distinct, (chunk_size(1, 8), 1, 1)))

    def compiled() -> Any:
        decode = jax.jit(lambda logs: vector_bp(wifi_code(), logs), compiler_options=compiler_options())
        return decode.lower(logs).compile()

    with warnings.catch_warnings(action="ignore"):  # They say which forms are not in use.
        kernel = compiled()
        with mock.patch.dict(os.environ, {_native.SWITCH: "0", _cuda.SWITCH: "0"}):
            plain = compiled()
    if [any(f'"{name}"' in form.as_text() for name in _KERNELS) for form in (kernel, plain)] != [True, False]:
        return FAILED, "the two programs are not the kernel and the plain form"
    ours, theirs = jax.device_get([kernel(logs), plain(logs)])
    # A decoder that is failing magnifies rounding, so the forms need only agree where both are sure.
    sure = ours.trusted & theirs.trusted
    if sure.mean() < 0.9 or differing([ours.sums[sure]], [theirs.sums[sure]]):
        return FAILED, f"the two forms disagree; both trust {sure.sum()} of {len(sure)} blocks"
    if unrepeatable := differing(kernel(logs), ours):
        return FAILED, f"{unrepeatable} blocks differ from one call of the kernel to the next"
    timers = [timer(functools.partial(form, logs), len(logs)) for form in (kernel, plain)]
    fast, slow = np.median([[measure() for measure in timers] for _ in range(5)], axis=0)
    return (
        OK,
        f"{slow / fast:.1f} times as fast: {1e6 / fast:,.0f} against {1e6 / slow:,.0f} blocks per second",
    )


def _no_cuda_kernel(users: int) -> str | None:
    if jax.default_backend() != "gpu":
        return "there is no GPU"
    return None if users in _cuda.status().rows else f"the CUDA kernel is not in use for {users} users"


def chain_with_cuda_kernel() -> Answer:
    obstacle = _no_cuda_kernel(link_from_settings({"scheme": "ldpc"}).scheme.users)
    return (SKIPPED, obstacle) if obstacle else chain("ldpc")


def chain(scheme: str) -> Answer:
    """A sweep of one point, made longer until it can be timed."""
    link = link_from_settings({"scheme": scheme, **_SETTINGS.get(scheme, {})})
    blocks, began = chunk_size(256, 32_768), time.perf_counter()
    while True:
        (point,) = run_sweep(link, float(link.snr_db), min_errors=0, max_blocks=blocks)
        if point.seconds >= _TIMED_SECONDS or blocks >= _MAX_BLOCKS:
            break
        blocks = min(blocks * min(int(2 * _TIMED_SECONDS / point.seconds), 64), _MAX_BLOCKS)
    rate, took = point.blocks / point.seconds, time.perf_counter() - began
    errors = f"error rate {point.error_rate:.3g}"
    return OK, f"{rate:,.0f} blocks per second; {errors}; {took:.0f} s with compiling"


def training_round() -> Answer:
    """Of `aircomp train` with no flags."""
    began, measure = time.perf_counter(), round_timer()
    measure()
    start = time.perf_counter() - began
    return OK, f"{statistics.median(measure() for _ in range(3)) / 1e3:,.1f} ms, after {start:.0f} s to start"


def report(chosen: list[Row], row_seconds: float = _ROW_SECONDS, seconds: float = _TOTAL_SECONDS) -> int:
    """Prints each row as it ends, and returns the exit status."""
    began, verdicts = time.monotonic(), []
    for name, verdict, text in run_rows(chosen, row_seconds, seconds):
        print(f"{name:42}{verdict:9}{text}", flush=True)
        verdicts.append(verdict)
    counts = ", ".join(f"{verdicts.count(verdict)} {verdict}" for verdict in (OK, SKIPPED, FAILED))
    print(f"\n{counts}, in {time.monotonic() - began:.0f} s.")
    return int(FAILED in verdicts)


def main(_: list[str]) -> int:
    logging.set_verbosity(logging.WARNING)
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    wait_for_slow_cores()
    if not (chosen := [row for row in rows(flags.FLAGS.quick) if flags.FLAGS.only in row.name]):
        sys.exit(f"No row has --only={flags.FLAGS.only} in its name.")
    return report(chosen)


if __name__ == "__main__":
    flags.DEFINE_bool("quick", False, "One row of each kind.")
    flags.DEFINE_string("only", "", "Only the rows that have this text in their names.")
    app.run(main)
