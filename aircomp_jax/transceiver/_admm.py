"""The shortest beam w with |wᴴh_k| ≥ c_k for all devices, by an ADMM of fixed length.

The problem is that of Chen, Qin and Wei (2018) and Yang, Jiang, Shi and Ding (2020). It is not convex, so
several starts run side by side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float

from aircomp_jax._core.fusion import power
from aircomp_jax._core.sequences import shared_words
from aircomp_jax.transceiver._problem import TINY, Problem, root

_PENALTIES = np.array([2, 4, 8, 16])
_FEW_DEVICES = 40


class Effort(NamedTuple):
    """The starts, and the steps at each penalty."""

    starts: int = 16
    steps: int = 25


def effort_for(devices: int) -> Effort:
    return Effort() if devices <= _FEW_DEVICES else Effort(64, 100)


def best_direction(
    problem: Problem, effort: Effort
) -> tuple[Complex[Array, " antennas"], Float[Array, " devices"]]:
    """The beam's direction, of unit norm, and how hard each device's constraint presses on it."""
    devices, antennas = problem.gains.shape
    inverse_norms = jax.lax.rsqrt(jnp.where(problem.weights > 0, power(problem.gains).sum(1), 1))
    needs = problem.weights * inverse_norms
    targets = needs / jnp.maximum(needs.max(), TINY)
    if antennas == 1:
        return jnp.ones(1, problem.gains.dtype), targets
    # With rows of unit norm, near and far devices differ only in their targets: |Aw| ≥ t.
    rows = problem.gains.conj() * inverse_norms[:, None]
    gram, identity = _product(rows.conj().T, rows), jnp.eye(antennas, dtype=targets.dtype)
    fits = jax.vmap(lambda ridge: solve(gram + ridge * identity, rows.conj().T))(
        jnp.asarray(1 / _PENALTIES, targets.dtype)
    )
    forward = _as_real(rows)

    def arriving(beams: Array) -> Float[Array, "2 devices starts"]:
        return _product(forward, beams).reshape(2, devices, -1)

    def pushed(points: Array) -> Array:
        """The nearest points that meet the targets."""
        return points * jnp.maximum(1, targets[:, None] * _inverse_magnitudes(points))[None]

    def at_penalty(state: tuple[Array, ...], fit: Array) -> tuple[tuple[Array, ...], None]:
        def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            _, feasible, dual = state
            beams = _product(fit, (feasible - dual).reshape(2 * devices, -1))
            points = arriving(beams) + dual
            feasible = pushed(points)
            return beams, feasible, points - feasible

        beams, feasible, dual = state
        return jax.lax.fori_loop(0, effort.steps, step, (beams, feasible, dual / 2)), None

    beams = jnp.asarray(_starts(antennas, effort.starts), targets.dtype)
    first: tuple[Array, ...] = (
        beams,
        pushed(arriving(beams)),
        jnp.zeros((2, devices, effort.starts), targets.dtype),
    )
    (beams, _, dual), _ = jax.lax.scan(at_penalty, first, jax.vmap(_as_real)(fits))

    stretch = (targets[:, None] * _inverse_magnitudes(arriving(beams))).max(0)
    best = jnp.argmin(stretch**2 * (beams**2).sum(0))
    beam = jax.lax.complex(*beams[:, best].reshape(2, antennas))
    # Starts that find the same beam differ in phase. Fixing it keeps the result a smooth function.
    return unit_norm(beam * beam[power(beam).argmax()].conj()), root((dual[..., best] ** 2).sum(0)) * targets


def unit_norm(beam: Complex[Array, " antennas"]) -> Complex[Array, " antennas"]:
    """Zero stays zero."""
    peak = jax.lax.stop_gradient(jnp.abs(beam).max())
    beam = beam * (1 / jnp.where(peak > 0, peak, 1))
    return beam * jax.lax.rsqrt(jnp.where(peak > 0, power(beam).sum(), 1))


def solve(
    matrix: Complex[Array, "size size"], right: Complex[Array, "size columns"]
) -> Complex[Array, "size columns"]:
    """For a positive definite `matrix`, by Gauss and Jordan. LAPACK's batched routines can hang a sweep."""
    size = len(matrix)

    def eliminate(pivot: Array, rows: Array) -> Array:
        row = rows[pivot] * (1 / rows[pivot, pivot].real)
        return (rows - rows[:, pivot, None] * row[None]).at[pivot].set(row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, right], axis=1))[:, size:]


def _inverse_magnitudes(points: Float[Array, "2 devices starts"]) -> Float[Array, "devices starts"]:
    return jax.lax.rsqrt(points[0] ** 2 + points[1] ** 2 + TINY**0.75)


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _as_real(matrix: Complex[Array, "rows columns"]) -> Float[Array, "2*rows 2*columns"]:
    """The same map on real parts stacked over imaginary ones, which a CPU vectorises."""
    return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _starts(antennas: int, count: int) -> Float[np.ndarray, "2*antennas count"]:
    """Fixed CN(0, I) vectors."""
    uniform = (shared_words("beams", 2 * antennas * count) + 0.5) / 2**32
    return scipy.special.ndtri(uniform).reshape(count, -1).T * 0.5**0.5
