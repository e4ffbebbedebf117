"""Decoding time against the number of devices: over Z_q for the lattice, and jointly over their bits."""

import functools
from typing import Any

import jax
import numpy as np

from aircomp_jax.codes._modular import next_prime
from aircomp_jax.codes.ldpc import wifi_code
from aircomp_jax.decoders.nonbinary_bp import nonbinary_bp
from aircomp_jax.decoders.vector_bp import vector_bp
from experiments.benchmarks import yardstick
from experiments.benchmarks.timing import Row, best_seconds, compile_timed, pinned, quick

_BLOCKS = 16
_JOINT_SNR_DB = {**yardstick.SNR_DB, 5: 12.0, 6: 15.0}


def run() -> list[Row]:
    counts = {"lattice": [2, 4, 8, 16, 32], "joint": [2, 3, 4, 5, 6]}
    counts = {"lattice": [4, 16], "joint": [4]} if quick() else counts
    times = pinned(time_decoders, counts)
    rows = [
        Row(f"{name} users", found["block"], "µs a block", _describe(found)) for name, found in times.items()
    ]
    four, sixteen, joint = (times[name] for name in ("lattice, 4", "lattice, 16", "joint, 4"))
    return [
        *rows,
        Row("an iteration, lattice over joint, 4 users", four["each"] / joint["each"], "times", at_most=0.5),
        Row("a lattice iteration, 16 users over 4", sixteen["each"] / four["each"], "times", at_most=8),
        Row("a lattice block, 16 users over 4", sixteen["block"] / four["block"], "times", at_most=8),
    ]


def _describe(found: dict[str, float]) -> str:
    return (
        f"{found['iterations']:.1f} iterations, {found['wrong']} wrong; {found['each']:.0f} µs an iteration"
    )


def time_decoders(counts: dict[str, list[int]]) -> dict[str, dict[str, float]]:
    """On one core: a block above the waterfall, and an iteration of blocks that fail."""
    results = {}
    for users in counts["lattice"]:
        code = wifi_code(modulus=next_prime(users + 1))
        # Noise whose entropy is a quarter of a symbol's leaves room to spare at rate 1/2.
        deviation = code.modulus**0.25 / np.sqrt(2 * np.pi * np.e)
        inputs = [yardstick.wrapped(code.modulus, code.n, deviation * factor, _BLOCKS) for factor in (1, 3)]
        results[f"lattice, {users}"] = _time(functools.partial(nonbinary_bp, code), *inputs)
    for users in counts["joint"]:
        zeros = np.zeros((_BLOCKS, users, wifi_code().n), int)
        inputs = [-yardstick.distances(zeros, _JOINT_SNR_DB[users] - drop).swapaxes(1, 2) for drop in (0, 6)]
        results[f"joint, {users}"] = _time(functools.partial(vector_bp, wifi_code()), *inputs)
    return results


def _time(decoder: Any, clear: np.ndarray, noisy: np.ndarray) -> dict[str, float]:
    clear, noisy = jax.device_put((clear.astype(np.float32), noisy.astype(np.float32)))
    decode, _ = compile_timed(decoder, clear)
    decided, failed = jax.device_get((decode(clear), decode(noisy)))
    return {
        "block": best_seconds(lambda: decode(clear)) / _BLOCKS * 1e6,
        "each": best_seconds(lambda: decode(noisy)) / int(failed.iterations.sum()) * 1e6,
        "iterations": float(decided.iterations.mean()),
        "wrong": int(decided.sums.any(1).sum()),
    }
