"""The LDPC decoder: an iteration against C, single-user decoding against Sionna, and whole frames."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from aircomp_jax import Link
from aircomp_jax.codes.ldpc import wifi_code
from aircomp_jax.decoders.vector_bp import vector_bp
from aircomp_jax.link.settings import link_from_settings
from experiments.benchmarks import yardstick
from experiments.benchmarks.timing import (
    Row,
    Side,
    alternate,
    best_seconds,
    compile_timed,
    installed,
    on_all_devices,
    pinned,
    quick,
    timer,
)

_FRAME_SNR_DB = {2: 6.0, 3: 10.0, 4: 12.0}
_PAPER_FRAME_MS = {2: 17.2, 3: 24.5, 4: 38.9}
_FRAME_BLOCKS = 18
_PAPER_ITERATIONS = 40
_SIONNA_BATCH = 128
_ALTERNATIONS = 25


def run() -> list[Row]:
    return [*_iterations(), *_against_sionna(), *_frames()]


def _iterations() -> Iterator[Row]:
    counts = [2] if quick() else list(yardstick.SNR_DB)
    for users, (micros, ratio, compiling) in zip(counts, pinned(time_iterations, counts), strict=True):
        name = f"one iteration, {users} user{'s' * (users > 1)}, one core"
        yield Row(name, micros, "µs a block", f"compiles in {compiling:.1f} s")
        note = f"median of {_ALTERNATIONS} alternating pairs" if ratio else yardstick.NO_COMPILER
        yield Row("  against C", ratio, "C iterations", note, at_most=4)


def time_iterations(counts: list[int]) -> list[tuple[float, float | None, float]]:
    """µs an iteration of the default decoder on very noisy blocks, its ratio to C, and the compile time.

    Set-up and stopping tests are included. Taking turns with C cancels a shared machine's changes of speed.
    """
    code, results = wifi_code(), []
    for users in counts:
        distances = yardstick.distances(np.zeros((16, users, code.n), int), yardstick.SNR_DB[users] - 5)
        inputs = jax.device_put(-distances.transpose(0, 2, 1).astype(np.float32))
        decode, compiling = compile_timed(lambda blocks: vector_bp(code, blocks), inputs)
        iterations, micros, ratios = int(np.sum(np.asarray(decode(inputs).iterations))), [], []
        for _ in range(_ALTERNATIONS):
            micros.append(best_seconds(functools.partial(decode, inputs), 1) / iterations * 1e6)
            if yardstick.available():
                ratios.append(micros[-1] / yardstick.bp_timer(users)())
        results.append((float(np.median(micros)), float(np.median(ratios)) if ratios else None, compiling))
    return results


def _against_sionna() -> Iterator[Row]:
    name = "one user at 0 dB, two cores, against Sionna"
    if not installed("sionna"):
        yield Row(name, None, note="pip install torch==2.13.0 sionna-no-rt")
        return
    iterations = pinned(sionna_iterations, cores=2)
    peer, ours, ratio = alternate(
        Side(sionna_timer, iterations, cores=2), Side(own_timer, cores=2, devices=2), turns=5
    )
    note = f"{ours:.1f} µs a block; it takes {peer:,.0f} for {iterations} iterations"
    yield Row(name, ratio, "times as fast", note, at_least=150)


def _log_ratios() -> np.ndarray:
    """log P(1) / P(0) for all-zero codewords at 0 dB: the same blocks for both decoders."""
    blocks = _SIONNA_BATCH * (1 if quick() else 8)
    return np.float32(4 * np.random.default_rng(0).normal(-1, np.sqrt(0.5), (blocks, wifi_code().n)))


@jax.jit
def _decode(ratios: jax.Array) -> jax.Array:
    return vector_bp(wifi_code(), jax.numpy.stack([0 * ratios, ratios], 1)).sums


def own_timer() -> Callable[[], float]:
    """Microseconds a block."""
    decode = on_all_devices(_decode, ratios := _log_ratios())
    return timer(lambda: [decode() for _ in range(8)], 8 * len(ratios))


def _sionna() -> Callable[[np.ndarray, int], int]:
    """Counts the wrong blocks of `LDPCBPDecoder` with its defaults, after so many iterations."""
    import torch
    from sionna.phy.fec.ldpc import LDPCBPDecoder

    code = wifi_code()
    decoder = LDPCBPDecoder(code.parity_checks().astype(np.float32))

    @torch.no_grad()
    def wrong(batch: np.ndarray, iterations: int) -> int:
        return int(decoder(torch.from_numpy(batch), num_iter=iterations)[:, : code.k].bool().any(1).sum())

    return wrong


def sionna_iterations() -> int:
    """It has no early stop, so it gets the fewest iterations that lose no more blocks than we do."""
    wrong, iterations, allowed = _sionna(), 6, int(np.asarray(_decode(_log_ratios())).any(1).sum())
    for batch in _log_ratios().reshape(-1, _SIONNA_BATCH, wifi_code().n):
        while (found := wrong(batch, iterations)) > allowed and iterations < _PAPER_ITERATIONS:
            iterations += 1
        allowed -= found
    return iterations


def sionna_timer(iterations: int) -> Callable[[], float]:
    return timer(functools.partial(_sionna(), _log_ratios()[:_SIONNA_BATCH], iterations), _SIONNA_BATCH)


def _frames() -> Iterator[Row]:
    counts = [2] if quick() else list(_FRAME_SNR_DB)
    for users, (millis, right, compiling) in zip(counts, pinned(time_frames, counts), strict=True):
        name = f"frame of {_FRAME_BLOCKS} codewords, {users} users at {_FRAME_SNR_DB[users]:g} dB, one core"
        note = f"paper: {_PAPER_FRAME_MS[users]}; {right:.1%} of blocks right; compiles in {compiling:.1f} s"
        yield Row(name, millis, "ms", note)


def time_frames(counts: list[int]) -> list[tuple[float, float, float]]:
    """The mean ms from captured samples to sums on `testbed`, the share of right blocks, and compile time."""
    results = []
    for users in counts:
        link = link_from_settings({"users": users, "channel": "testbed", "snr_db": _FRAME_SNR_DB[users]})
        results.append(_time_receiver(link, 4 if quick() else 40))
    return results


def _time_receiver(link: Link, frames: int) -> tuple[float, float, float]:
    scheme: Any = link.scheme
    bits = np.random.default_rng(0).integers(0, 2, (scheme.users, _FRAME_BLOCKS, scheme.block_size))
    capture = jax.jit(
        lambda seed: link.received_samples(jax.random.key(seed), bits, np.ones(len(bits), bool))[0]
    )
    captures = [capture(seed) for seed in range(frames)]
    receive, compiling = compile_timed(
        lambda samples: scheme.receive(samples, _FRAME_BLOCKS).sums, captures[0]
    )
    seconds = best_seconds(lambda: [receive(samples) for samples in captures], 2)
    right = np.mean([(np.asarray(receive(samples)) == bits.sum(0)).all(1) for samples in captures])
    return seconds / frames * 1e3, float(right), compiling
