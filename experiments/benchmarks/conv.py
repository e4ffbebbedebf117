"""The trellis decoders: one user against Sionna, two against C, and the reduced search's time and memory."""

import functools
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from experiments.benchmarks import yardstick
from experiments.benchmarks.sweep import run_command
from experiments.benchmarks.timing import (
    Row,
    Side,
    allowed_cores,
    alternate,
    installed,
    on_all_devices,
    pinned,
    quick,
    timer,
)

_LENGTH = 1296
_SPEED_UPS = {"Viterbi": 100, "BCJR": 15}
_SIONNA_BATCH = 512
# Two users' blocks at each number of states.
_REDUCED_BLOCKS = {256: 2048, 1024: 512, 4096: 128}


def run() -> list[Row]:
    if len(allowed_cores()) < 2:
        return [Row("trellis decoders", None, note="needs two cores")]
    with tempfile.TemporaryDirectory() as cache:
        return [*_against_sionna(), *_two_users(cache), *([] if quick() else _four_users(cache))]


def _against_sionna() -> Iterator[Row]:
    for decoder, target in _SPEED_UPS.items():
        name = f"{decoder}, one user, two cores, against Sionna"
        if not installed("sionna"):
            yield Row(name, None, note="pip install torch==2.13.0 sionna-no-rt")
            continue
        sides = (Side(function, decoder, cores=2, devices=2) for function in (sionna_timer, own_timer))
        peer, ours, ratio = alternate(*sides, turns=5)
        yield Row(
            name, ratio, "times as fast", f"{ours:.1f} µs a block; it takes {peer:,.0f}", at_least=target
        )


def _log_ratios() -> np.ndarray:
    """log P(1) / P(0) for all-zero codewords at 0 dB."""
    received = np.random.default_rng(0).normal(-1, np.sqrt(0.5), (64 if quick() else _SIONNA_BATCH, _LENGTH))
    return (4 * received).astype(np.float32)


def own_timer(name: str) -> Callable[[], float]:
    """Microseconds a block, its trust included."""

    from aircomp_jax.codes.convolutional import ConvolutionalCode
    from aircomp_jax.decoders.bcjr import bcjr
    from aircomp_jax.decoders.viterbi import viterbi

    ratios, decoder = _log_ratios(), {"Viterbi": viterbi, "BCJR": bcjr}[name]
    decode = on_all_devices(
        functools.partial(decoder, ConvolutionalCode(_LENGTH)), np.stack([0 * ratios, ratios], 1)
    )
    assert np.asarray(decode().sums).mean() < 5e-3, "it did not decode"
    return timer(lambda: [decode() for _ in range(8)], 8 * len(ratios))


def sionna_timer(name: str) -> Callable[[], float]:
    """The same for `ViterbiDecoder` or `BCJRDecoder`, with their defaults."""
    import torch
    from sionna.phy.fec import conv

    encoder, ratios = (
        conv.ConvEncoder(("1011011", "1111001"), terminate=True),
        torch.from_numpy(_log_ratios()),
    )
    decode = torch.no_grad()(getattr(conv, f"{name}Decoder")(encoder=encoder).__call__)
    assert decode(ratios).mean() < 5e-3, "it did not decode"
    return timer(lambda: decode(ratios), len(ratios))


def _two_users(cache: str) -> Iterator[Row]:
    full = _sweep(cache, 2, 3, "--decoder=full", 4096)
    yield Row("full, whole chain, 2 users at 3 dB, two cores", full["us"], "µs a block", _outcome(full))
    if yardstick.available():
        unit = yardstick.joint_viterbi_us()
        yield Row(
            "  against C on one core", full["us"] / unit, "times", f"it takes {unit:.0f} µs", at_most=1.3
        )
    else:
        yield Row("  against C on one core", None, note=yardstick.NO_COMPILER)
    micros = {}
    for states in (256,) if quick() else _REDUCED_BLOCKS:
        reduced = _sweep(cache, 2, 3, f"--states={states}", _REDUCED_BLOCKS[states])
        micros[states] = reduced["us"]
        yield Row(f"reduced to {states} states", reduced["us"], "µs a block", _outcome(reduced))
        if states == 256:
            yield Row("  against full", reduced["us"] / full["us"], "times", at_most=1)
        else:
            growth = micros[states] / states / (micros[256] / 256)
            yield Row("  time a state, against 256 states", growth, "times", at_most=1.5)


def _four_users(cache: str) -> Iterator[Row]:
    result = _sweep(cache, 4, 10, "--states=4096", 64)
    yield Row("reduced to 4096 states, 4 users at 10 dB", result["us"] / 1e3, "ms a block", _outcome(result))
    yield Row("  peak memory", result["memory_mb"], "MB", at_most=2000)


def _sweep(cache: str, users: int, snr_db: float, decoder: str, blocks: int) -> dict[str, Any]:
    flags = ["--scheme=conv", f"--users={users}", "--channel=random_phase", f"--snr_db={snr_db}", decoder]
    flags += [f"--max_blocks={64 if quick() else blocks}", "--min_errors=0", "--plot=none"]
    return pinned(run_command, cache, flags, cores=2, devices=2)


def _outcome(result: dict[str, Any]) -> str:
    return f"{result['block_errors']} of {result['blocks']:,} wrong"
