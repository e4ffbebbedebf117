"""The yardstick: the hand-vectorised C decoders of kernels.c and joint_bp.cc, on one core."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.timing import best_seconds

SNR_DB = {1: 0.0, 2: 3.5, 3: 6.0, 4: 9.0}
NO_COMPILER = "needs compilers named cc and c++"
_LANES, _LENGTH, _ITERATIONS = 8, 1296, 8


def available() -> bool:
    """Whether the kernels can be built."""
    return all(map(shutil.which, ("cc", "c++")))


@functools.cache
def bp_timer(users: int) -> Callable[[], float]:
    """Measures a "C iteration": microseconds of layered vector BP for one WiFi (1296, 648) codeword."""
    from aircomp_jax.codes.ldpc import wifi_code

    checks = np.asarray(wifi_code().parity_checks())
    row = np.r_[0, np.cumsum(checks.sum(1))].astype(np.int32)
    column = np.nonzero(checks)[1].astype(np.int32)
    blocks = 128
    distance = distances(np.zeros((blocks, users, _LENGTH), int), SNR_DB[users])
    likelihood = _to_lanes(np.maximum(np.exp(distance.min(-1, keepdims=True) - distance), 1e-12))
    kernel = _build("cc", "kernels.c", f"-DUSERS={users}").vector_bp

    def measure() -> float:
        belief, start = likelihood.copy(), time.perf_counter()
        kernel(belief.ctypes, len(belief), _LENGTH, len(checks), row.ctypes, column.ctypes, _ITERATIONS)
        seconds = time.perf_counter() - start
        assert (belief.argmax(2) != 0).mean() < 1e-2, "the kernel did not decode"
        return seconds / blocks / _ITERATIONS * 1e6

    return measure


@functools.cache
def joint_viterbi_us() -> float:
    """Microseconds of the 4096-state Viterbi decoder for one two-user block of 1296 coded bits."""
    blocks, steps = 16, _LENGTH // 2
    parities = [((r & 0o133).bit_count() & 1, (r & 0o171).bit_count() & 1) for r in range(128)]
    output = np.array([2 * first + second for first, second in parities], np.int32)
    source = np.pad(np.random.default_rng(1).integers(0, 2, (blocks, 2, steps - 6)), [(0, 0), (0, 0), (6, 6)])
    pairs = output[sum(source[..., i : i + steps] << i for i in range(7))]
    coded = np.stack([pairs >> 1, pairs & 1], -1).reshape(blocks, 2, _LENGTH)
    first, second = np.moveaxis(distances(coded, 5.0).reshape(blocks, steps, 2, 2, 2), 2, 0)
    cost = _to_lanes(
        (first[..., :, None, :, None] + second[..., None, :, None, :]).reshape(blocks, steps, 16)
    )
    sums = np.zeros((len(cost), steps, _LANES), np.int8)
    kernel = _build("cc", "kernels.c", "-DUSERS=2").joint_viterbi
    seconds = best_seconds(lambda: kernel(cost.ctypes, len(cost), steps, output.ctypes, sums.ctypes))
    assert (sums != _to_lanes(source[..., 6:].sum(1))).mean() < 1e-2, "the kernel did not decode"
    return seconds / blocks * 1e6


def joint_bp(code: Any) -> Callable[[Any], Any]:
    """A decoder of a quasi-cyclic `code` that stops on a zero syndrome, and gives sums and iterations."""
    import jax

    library = _build("c++", "joint_bp.cc", "-std=c++17", "-isystem", jax.ffi.include_dir())
    jax.ffi.register_ffi_target("joint_bp", jax.ffi.pycapsule(library.JointBp), platform="cpu")
    base = np.array(code.base)
    tables = {
        "first_edge": np.r_[0, np.cumsum((base >= 0).sum(1))],
        "column": np.nonzero(base >= 0)[1],
        "shift": base[base >= 0],
        "lifting": code.lifting,
        "most": 20,
    }

    def decode(logs: Any) -> Any:
        shapes = [jax.ShapeDtypeStruct(shape, np.int32) for shape in ((len(logs), code.k), (len(logs),))]
        return jax.ffi.ffi_call("joint_bp", shapes)(logs, **jax.tree.map(np.int32, tables))

    return decode


def _build(compiler: str, name: str, *flags: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        command = [
            compiler,
            "-O3",
            "-march=native",
            "-shared",
            "-fPIC",
            *flags,
            Path(__file__).with_name(name),
        ]
        subprocess.run([*command, "-o", f"{folder}/library.so"], check=True)
        return ctypes.CDLL(f"{folder}/library.so")


def distances(coded: np.ndarray, snr_db: float) -> np.ndarray:
    """|y - point|² / N0 for coded[blocks, users, length], sent with a new random phase on every symbol."""
    rng, users = np.random.default_rng(0), coded.shape[1]
    gain = np.exp(2j * np.pi * rng.random(coded.shape))
    n0 = users / 10 ** (snr_db / 10)
    noise = rng.normal(scale=np.sqrt(n0 / 2), size=(len(coded), _LENGTH, 2)) @ [1, 1j]
    received = (gain * (2 * coded - 1)).sum(1) + noise
    bits = np.arange(2**users)[:, None] >> np.arange(users)[::-1] & 1
    points = np.einsum("qk,bkn->bnq", 2 * bits - 1, gain)
    return np.abs(received[..., None] - points) ** 2 / n0


def wrapped(modulus: int, length: int, deviation: float, blocks: int) -> np.ndarray:
    """Log-likelihoods of the all-zero word over Z_modulus in Gaussian noise, from the nearest image."""
    received = np.random.default_rng(0).normal(0, deviation, (blocks, 1, length))
    distance = (received - np.arange(modulus)[:, None] + modulus / 2) % modulus - modulus / 2
    return -((distance / deviation) ** 2) / 2


def _to_lanes(blocks: np.ndarray) -> np.ndarray:
    grouped = blocks.reshape(-1, _LANES, *blocks.shape[1:])
    return np.ascontiguousarray(np.moveaxis(grouped, 1, -1), np.float32)
