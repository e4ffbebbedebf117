"""Uniform forcing against semidefinite relaxation with SCA in cvxpy, and its memory with many devices."""

import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from experiments.benchmarks.timing import (
    Row,
    Side,
    alternate,
    installed,
    peak_memory_mb,
    pinned,
    quick,
    timer,
)

_DEVICES, _ANTENNAS = 20, 8
_CANDIDATES = 100
_SCA_STEPS, _SCA_TOLERANCE = 100, 1e-5


def run() -> list[Row]:
    return [*_against_cvxpy(), *_memory()]


def _channels(draws: int, devices: int = _DEVICES, antennas: int = _ANTENNAS) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(draws, devices, antennas, 2)) @ [1, 1j] / np.sqrt(2)


def _draws() -> int:
    return 2 if quick() else 24


def _against_cvxpy() -> Iterator[Row]:
    size = f"{_DEVICES} devices on {_ANTENNAS} antennas"
    if not installed("cvxpy"):
        yield Row(f"SDR with SCA over ours, {size}", None, note="needs cvxpy")
        return
    for batched in (False, True):
        theirs, ours, ratio = alternate(Side(cvxpy_timer), Side(our_timer, batched), turns=5)
        name = (
            f"SDR with SCA over ours, {size}, {'all draws in a call' if batched else 'a call for each draw'}"
        )
        yield Row(
            name, ratio, "times", f"{theirs / 1e3:.0f} against {ours / 1e3:.2f} ms a draw", at_least=100
        )
    yield Row(f"our MSE over theirs, {size}", pinned(excess_db), "dB", f"mean of {_draws()} draws", at_most=0)


def _memory() -> Iterator[Row]:
    devices, antennas = (50, 4) if quick() else (200, 16)
    for whole_link in (False, True):
        megabytes, seconds = pinned(peak_memory, devices, antennas, whole_link)
        what = "a frame through the whole link" if whole_link else "minimum_mse"
        name = f"peak memory, {devices} devices on {antennas} antennas, {what}"
        yield Row(name, megabytes, "MB", f"{1e3 * seconds:.0f} ms", at_most=1000)


def our_timer(batched: bool) -> Callable[[], float]:
    import jax

    from aircomp_jax import compiler_options
    from aircomp_jax.transceiver import uniform_forcing

    design = jax.jit(lambda gains: uniform_forcing(gains, 1.0), compiler_options=compiler_options())
    gains = _channels(_draws()).astype(np.complex64)
    calls = [gains] if batched else list(gains)
    return timer(lambda: [jax.block_until_ready(design(each)) for each in calls * 10], 10 * len(gains))


def cvxpy_timer() -> Callable[[], float]:
    solve, gains = _peer(), _channels(_draws())
    return timer(lambda: list(map(solve, gains)), len(gains))


def excess_db() -> float:
    from aircomp_jax.transceiver import uniform_forcing

    gains = _channels(_draws())
    return float(
        np.mean(10 * np.log10(uniform_forcing(gains, 1.0).mse / np.array(list(map(_peer(), gains)))))
    )


def peak_memory(devices: int, antennas: int, whole_link: bool) -> tuple[float, float]:
    import jax

    import aircomp_jax as air

    if whole_link:
        scheme, key = air.Analog(devices, repeats=1, precoding="minimum_mse"), jax.random.key(0)
        link = air.Link(scheme, air.Channel("flat", antennas=antennas), cell=air.Cell.ring(key, devices))
        function, arguments = link.aggregate, (key, jax.random.normal(key, (devices, 25_450)))
    else:
        function, arguments = air.transceiver.minimum_mse, (_channels(1, devices, antennas)[0], 1.0)
    jax.block_until_ready(function(*arguments))
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return peak_memory_mb(), time.perf_counter() - start


def _peer() -> Callable[[np.ndarray], float]:
    """‖w‖² of the relaxation's best random candidate, once successive convex approximation has refined it.

    Both problems have parameters, so cvxpy compiles them once and not for each draw.
    """
    import cvxpy as cp

    warnings.filterwarnings("ignore", "Solution may be inaccurate")  # Each beam is rescaled to be feasible.
    lifted = cp.Variable((_ANTENNAS,) * 2, hermitian=True)
    outers = cp.Parameter((_DEVICES, _ANTENNAS**2), complex=True)
    arriving = cp.real(outers @ cp.vec(lifted, order="C"))
    relaxed = cp.Problem(cp.Minimize(cp.real(cp.trace(lifted))), [lifted >> 0, arriving >= 1])
    parts = cp.Variable(2 * _ANTENNAS)
    slopes = cp.Parameter((_DEVICES, 2 * _ANTENNAS))
    floors = cp.Parameter(_DEVICES)
    linearised = cp.Problem(cp.Minimize(cp.sum_squares(parts)), [slopes @ parts >= floors])

    def feasible(gains: np.ndarray, beams: np.ndarray) -> np.ndarray:
        return beams / np.abs(gains.conj() @ beams).min(0)

    def solve(gains: np.ndarray) -> float:
        outers.value = (gains.conj()[:, :, None] * gains[:, None]).reshape(_DEVICES, -1)
        relaxed.solve(solver=cp.CLARABEL)
        powers, vectors = np.linalg.eigh(lifted.value)
        draws = np.column_stack([_channels(1, _ANTENNAS, _CANDIDATES)[0], np.eye(_ANTENNAS)[-1]])
        beams = feasible(gains, vectors * np.sqrt(powers.clip(0)) @ draws)
        beam = beams[:, np.linalg.norm(beams, axis=0).argmin()]
        for _ in range(_SCA_STEPS):
            through = gains.conj() @ beam
            tangents = 2 * through[:, None] * gains
            slopes.value, floors.value = np.hstack([tangents.real, tangents.imag]), 1 + np.abs(through) ** 2
            linearised.solve(solver=cp.CLARABEL)
            before, beam = np.vdot(beam, beam).real, feasible(gains, [1, 1j] @ parts.value.reshape(2, -1))
            if before - np.vdot(beam, beam).real < _SCA_TOLERANCE * before:
                break
        return np.vdot(beam, beam).real

    return solve
