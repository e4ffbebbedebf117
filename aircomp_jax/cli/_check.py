"""Shows what is installed, and tests every decoder on the first CPU or GPU that JAX finds.

Each test decodes noisy codewords, checks the result against the sums that were sent, and then measures
the decoder's speed. The exit status is 1 if any test fails.
On a GPU or another accelerator, run this command before you rely on the results of a sweep.
"""

import functools
import platform
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import flags as absl

from aircomp_jax._core.batching import chunk_size
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import compiler_options
from aircomp_jax._version import VERSION
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.codes.ldpc import wifi_code
from aircomp_jax.decoders import _cuda, _native
from aircomp_jax.decoders._amp import AmpCancellation, Superposition
from aircomp_jax.decoders._exhaustive import exhaustive
from aircomp_jax.decoders._iterative import Cancellation, Mixture
from aircomp_jax.decoders._polar_sc import decode_polar
from aircomp_jax.decoders.bcjr import bcjr
from aircomp_jax.decoders.bp import Schedule
from aircomp_jax.decoders.decision import separate_likelihoods
from aircomp_jax.decoders.nonbinary_bp import nonbinary_bp
from aircomp_jax.decoders.vector_bp import separate_bp, vector_bp
from aircomp_jax.decoders.viterbi import separate_viterbi, viterbi
from aircomp_jax.frames._ppdu import CODE as POLAR_CODE
from aircomp_jax.report._workdir import _PACKAGES

_DISTINCT_BLOCKS = 8
_MAX_SECONDS = 60
_MIXING = np.array([[2, 1], [0, 2]], np.float32)
_COLUMNS = 48
_USUAL_LLR = 7.0
"""Of one device's bit among two, at a case's `distance`."""


class _Case(NamedTuple):
    """`decode(code, log_likelihoods)` of the words of so many `users`.

    Attributes:
        distance: between the signals of any two values, in standard deviations of the noise.
        width: blocks in a call on an accelerator.
    """

    decode: Callable[..., Any]
    code: Any
    users: int = 1
    distance: float = 4.0
    width: int = 1024


def _polar(code: Any, log_likelihoods: jax.Array) -> tuple[jax.Array]:
    return (decode_polar(code, log_likelihoods[:, 1] - log_likelihoods[:, 0]),)


def _iterative(code: Any, log_likelihoods: jax.Array) -> tuple[jax.Array]:
    """Two devices, seen through a mixture that is not orthogonal, so that each disturbs the other."""
    own, decoder = separate_likelihoods(log_likelihoods), Cancellation(code, Schedule())
    gains = np.broadcast_to(_MIXING.T[:, :, None], (len(own), 2, 2, code.n))
    received = (gains * ((own[:, :, 1:] - own[:, :, :1]) / _USUAL_LLR).clip(-2, 2)).sum(1)
    streams = decoder.decode(Mixture(received, jax.numpy.asarray(gains), jax.numpy.ones(len(own), bool)))
    return (decoder.decide(streams).sums.reshape(len(own), 2, -1).sum(1),)


def _amp(code: Any, log_likelihoods: jax.Array) -> tuple[jax.Array]:
    """As `_iterative`, with each of the mixture's rows at four antennas."""
    own, turbo = separate_likelihoods(log_likelihoods), Cancellation(code, Schedule())
    sent = ((own[:, :, 1] - own[:, :, 0]) / _USUAL_LLR).clip(-2, 2).reshape(len(own), 2, 1, -1, _COLUMNS)
    channels = np.broadcast_to(np.tile(_MIXING.T, 4)[..., None] / 8**0.5 + 0j, (len(own), 2, 8, _COLUMNS))
    received, turns = (
        (channels[:, :, :, None] * sent).sum(1),
        jax.numpy.ones_like(sent, complex).swapaxes(1, 2),
    )
    signal = Superposition(received, jax.numpy.asarray(channels), turns, jax.numpy.ones(len(own), bool))
    streams = AmpCancellation(turbo, np.arange(code.n)).decode(signal)
    return (turbo.decide(streams).sums.reshape(len(own), 2, -1).sum(1),)


def _cases() -> dict[str, _Case]:
    ldpc, conv = wifi_code(), ConvolutionalCode()
    return {
        "vector BP, 4 users": _Case(vector_bp, ldpc, 4),
        "separate BP, 2 users": _Case(separate_bp, ldpc, 2),
        "iterative, 2 users": _Case(_iterative, ldpc, 2),
        "iterative AMP, 2 users": _Case(_amp, ldpc, 2),
        "BP over Z_5": _Case(nonbinary_bp, wifi_code(modulus=5)),
        "Viterbi, 2 users": _Case(viterbi, conv, 2, width=64),
        "reduced Viterbi, 3 users": _Case(functools.partial(viterbi, states=256), conv, 3, width=64),
        "separate Viterbi, 2 users": _Case(separate_viterbi, conv, 2),
        "BCJR, 1 user": _Case(bcjr, conv),
        "reduced BCJR, 2 users": _Case(functools.partial(bcjr, states=64), conv, 2, width=64),
        "exhaustive, 2 users": _Case(exhaustive, ConvolutionalCode(20), 2),
        "polar": _Case(_polar, POLAR_CODE),
    }


def define_flags(flags: absl.FlagValues) -> None:
    text = "How long to time each decoder, in seconds."
    absl.DEFINE_float("seconds", 0.5, text, flag_values=flags, module_name="check")


def run(flags: absl.FlagValues, arguments: Sequence[str]) -> int:
    if not 0 <= flags.seconds <= _MAX_SECONDS:
        raise UsageError(f"--seconds must be from 0 to {_MAX_SECONDS}, not {flags.seconds}.")
    print(installation(), end="\n\n")
    failures = 0
    for name, case in _cases().items():
        try:
            passed, verdict = _try(case, flags.seconds)
        except jax.errors.JaxRuntimeError as error:
            passed, verdict = False, str(error).strip().partition("\n")[0]
        failures += not passed
        print(f"{name:27}{'ok' if passed else 'FAILED':8}{verdict}", flush=True)
    print(f"\n{failures} FAILED." if failures else "\nEvery decoder gave the known answers.")
    return int(failures > 0)


def installation() -> str:
    """A few lines on the versions, the devices and the kernels."""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES)
    devices, (builds, obstacle) = jax.devices(), _native.status()
    lines = [
        f"aircomp_jax {VERSION}, {versions}, Python {platform.python_version()} on {platform.machine()}",
        f"Devices: {len(devices)} × {devices[0].device_kind} ({devices[0].platform})",
        f"Kernels: {obstacle or f'loaded, in the {builds[-1]} build; they run only on the CPU'}",
    ]
    if _cuda.is_requested() or devices[0].platform == "gpu":
        lines.append(f"CUDA kernel: {_cuda.status().describe()}")
    return "\n".join(lines)


def _try(case: _Case, seconds: float) -> tuple[bool, str]:
    logs, sums = _known_answers(case)
    copies = chunk_size(1, case.width // _DISTINCT_BLOCKS)
    logs, sums = jax.device_put(np.tile(logs, (copies, 1, 1))), np.tile(sums, (copies, 1))
    decode = jax.jit(lambda logs: case.decode(case.code, logs)[0], compiler_options=compiler_options())
    if wrong := int((np.asarray(decode(logs)) != sums).sum()):
        return False, f"{wrong:,} of {sums.size:,} sums are wrong"
    calls, began = 0, time.perf_counter()
    while not calls or time.perf_counter() - began < seconds:
        jax.block_until_ready(decode(logs))
        calls += 1
    return True, f"{calls * len(logs) / (time.perf_counter() - began):>11,.0f} blocks per second"


def _known_answers(case: _Case) -> tuple[np.ndarray, np.ndarray]:
    """Log-likelihoods of orthogonal signals, which alone would decide 2% or more wrongly; and the sums."""
    code, random = case.code, np.random.default_rng(0)
    modulus, k = getattr(code, "modulus", 2), len(code.positions) if code is POLAR_CODE else code.k
    source = random.integers(0, modulus, (_DISTINCT_BLOCKS, case.users, k))
    words = np.asarray(jax.jit(code.encode, compiler_options=compiler_options())(source), int)
    values, amplitude = (words << np.arange(case.users)[:, None]).sum(1), case.distance / np.sqrt(2)
    sent = amplitude * np.eye(modulus**case.users)[values].swapaxes(1, 2)
    return (amplitude * (sent + random.normal(size=sent.shape))).astype(np.float32), source.sum(1)
