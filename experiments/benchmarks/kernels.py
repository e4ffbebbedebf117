"""The C++ kernels and the chain around them: against C, and against release 0.1.0.

The far end of each `Side` uses only names that every release has.
"""

import contextlib
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks import yardstick
from experiments.benchmarks.timing import (
    FIRST_VARIABLE,
    Row,
    Side,
    allowed_cores,
    alternate,
    quick,
    run_python,
    timer,
)

_TESTBED = {"users": 4, "channel": "testbed", "snr_db": 12.0}
_CONV = {"scheme": "conv", "channel": "random_phase"}
# Each link, and the blocks of one measurement.
_FASTER = {
    "conv, full, 2 users at 3 dB": (_CONV | {"users": 2, "snr_db": 3.0}, 256),
    "conv, reduced, 4 users at 10 dB": (_CONV | {"users": 4, "snr_db": 10.0}, 16),
    "lattice, 16 users at 30 dB": ({"scheme": "lattice", "users": 16, "snr_db": 30.0}, 720),
}


def run() -> list[Row]:
    if len(allowed_cores()) < 2:
        return [Row("kernels", None, note="needs two cores")]
    rows = [*_chains(), *_one_user(), *_cores()]
    if not (first := os.environ.get(FIRST_VARIABLE)) or not Path(first, "aircomp_jax").is_dir():
        return [*rows, Row("against release 0.1.0", None, note=f"needs a checkout in {FIRST_VARIABLE}")]
    return [*rows, *_against_first(first), _cold_training(os.path.abspath(first))]


def _on_grid(users: int) -> dict[str, Any]:
    return {"users": users, "channel": "random_phase", "snr_db": yardstick.SNR_DB[users]}


def _sweeping(settings: dict[str, Any], blocks: int, **where: Any) -> Side:
    return Side(sweep_timer, settings, blocks // 8 if quick() else blocks, cores=2, devices=2, **where)


def _chains() -> Iterator[Row]:
    for settings in [_on_grid(2)] if quick() else [*map(_on_grid, (2, 3, 4)), _TESTBED]:
        name = "whole chain, {users} users on {channel} at {snr_db:g} dB, two cores".format(**settings)
        if not yardstick.available():
            yield Row(name, None, note=yardstick.NO_COMPILER)
            continue
        ours = _sweeping(settings, 18_432 // settings["users"])
        micros, unit, ratio = alternate(ours, Side(yardstick.bp_timer, settings["users"]))
        yield Row(name, ratio, "C iterations", f"{micros:.0f} µs a block; one takes {unit:.1f}", at_most=5)


def _one_user() -> Iterator[Row]:
    name = "decoder alone, one user at 0 dB, against joint_bp.cc"
    if not yardstick.available():
        yield Row(name, None, note=yardstick.NO_COMPILER)
        return
    ours, theirs, ratio = alternate(Side(decoder_timer, False), Side(decoder_timer, True))
    yield Row(name, ratio, "times its time", f"{ours:.1f} and {theirs:.1f} µs a block, one core", at_most=1.2)


def _cores() -> Iterator[Row]:
    cases = [("jit(link.aggregate)", aggregate_timer, None), ("a round of one train run", round_timer, 1.5)]
    for name, function, target in cases[: 1 if quick() else 2]:
        one, two, ratio = alternate(*(Side(function, cores=cores, devices=cores) for cores in (1, 2)))
        note = f"{one / 1e3:.0f} and {two / 1e3:.0f} ms"
        yield Row(f"{name}, two cores against one", ratio, "times", note, at_least=target)


def _against_first(first: str) -> Iterator[Row]:
    for name, case in _FASTER.items():
        before, now, ratio = alternate(_sweeping(*case, checkout=first), _sweeping(*case), turns=5)
        yield Row(name, ratio, "times as fast", f"{now:,.0f} µs a block; before, {before:,.0f}", at_least=2)
    before, now, ratio = alternate(Side(lattice_timer, checkout=first), Side(lattice_timer))
    note = f"{now:,.0f} µs a block on one core; before, {before:,.0f}"
    yield Row("  its decoder alone", ratio, "times as fast", note, at_least=2)


def _cold_training(first: str) -> Row:
    def seconds(root: str | None) -> float:
        with tempfile.TemporaryDirectory() as folder:
            start = f"import sys; sys.path.insert(0, {root!r}); " * bool(root)
            program = start + "import sys, aircomp_jax.cli.main as cli; sys.exit(cli.main(sys.argv[1:]))"
            began = time.perf_counter()
            cache = {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            run_python(["-c", program, "train", f"--workdir={folder}/run"], 2, cache)
            return time.perf_counter() - began

    pairs = [(seconds(None), seconds(first)) for _ in range(1 if quick() else 2)]
    note = "{:.0f} s; before, {:.0f}".format(*np.mean(pairs, axis=0))
    ratio = statistics.median(now / before for now, before in pairs)
    return Row("aircomp train with no flags, cold cache", ratio, "times the time", note, at_most=0.5)


def sweep_timer(settings: dict[str, Any], blocks: int) -> Callable[[], float]:
    """Microseconds a block in a sweep."""
    from aircomp_jax.schemes.settings import link_from_settings

    from aircomp_jax import run_sweep

    link = link_from_settings(settings)

    def measure() -> float:
        (point,) = run_sweep(link, settings["snr_db"], min_errors=0, max_blocks=blocks)
        return point.seconds / point.blocks * 1e6

    return measure


def decoder_timer(prototype: bool) -> Callable[[], float]:
    """Microseconds from a block's log-likelihoods to its sums and iterations."""
    import jax

    from aircomp_jax.codes.ldpc import wifi_code
    from aircomp_jax.decoders.vector_bp import vector_bp

    code, blocks = wifi_code(), 256
    distances = yardstick.distances(np.zeros((blocks, 1, code.n), int), yardstick.SNR_DB[1])
    logs = jax.device_put(np.float32(-distances.swapaxes(1, 2)))
    decode = jax.jit(yardstick.joint_bp(code) if prototype else lambda logs: vector_bp(code, logs)[::3])
    assert not np.asarray(decode(logs)[0]).any(), "it did not decode"
    return timer(lambda: [decode(logs) for _ in range(8)], 8 * blocks)


def lattice_timer() -> Callable[[], float]:
    """Microseconds to decode a block over Z_17, in noise whose entropy is a quarter of a symbol's."""
    import jax

    from aircomp_jax.codes.ldpc import wifi_code
    from aircomp_jax.decoders.nonbinary_bp import nonbinary_bp

    code = wifi_code(modulus=17)
    logs = jax.device_put(np.float32(yardstick.wrapped(17, code.n, 17**0.25 / np.sqrt(2 * np.pi * np.e), 64)))
    decode = jax.jit(lambda logs: nonbinary_bp(code, logs))
    return timer(lambda: decode(logs), len(logs))


def aggregate_timer() -> Callable[[], float]:
    """Microseconds for the updates of the default model, over the default link."""
    import jax

    import aircomp_jax as air

    aggregate, key = jax.jit(air.Link(air.Ldpc()).aggregate), jax.random.key(0)
    updates = jax.random.normal(key, (4, 2_545 if quick() else 25_450))
    return timer(lambda: aggregate(key, updates))


def round_timer() -> Callable[[], float]:
    """Microseconds for a round of `aircomp train` with no flags."""
    with contextlib.suppress(ImportError):  # As the command does. Earlier releases shared a run without it.
        from aircomp_jax._core.patience import wait_for_slow_cores

        wait_for_slow_cores()
    from absl import flags as absl

    from aircomp_jax.cli._train import define_flags
    from aircomp_jax.cli._train_plan import make_plans

    define_flags(flags := absl.FlagValues())
    flags(["train"])
    (plan,) = make_plans(flags)
    training = plan.training(plan.settings["snr_db"])
    training.start()
    return timer(lambda: [training.advance(True) for _ in range(3)], 3)
