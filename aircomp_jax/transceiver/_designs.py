"""The two designs: uniform forcing, which is unbiased, and minimum MSE."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Num

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.fusion import power
from aircomp_jax.transceiver._admm import best_direction, effort_for, solve, unit_norm
from aircomp_jax.transceiver._problem import TINY, Problem, Transceiver, check_arguments, over_batches, root

_ALTERNATIONS = 20
_RIDGE_ROUNDINGS = 4
"""Of the covariance's trace. With less noise than that it would be singular."""


def uniform_forcing(
    gains: Num[ArrayLike, "*batch devices antennas"],
    noise_power: Float[ArrayLike, "..."],
    *,
    weights: Float[ArrayLike, "..."] | None = None,
    max_power: Float[ArrayLike, "..."] | None = None,
    active: Bool[ArrayLike, "..."] | None = None,
) -> Transceiver:
    """Every device arrives with exactly its weight: b_k = c_k / (wᴴh_k), and the MSE is N0 ‖w‖².

    The beam is the shortest that a fixed-length ADMM finds under the power limits; see docs/cell.md.
    A device with h_k = 0 is left out, and adds c_k² to the MSE. Leading axes of all arguments broadcast.

    Args:
        gains: [..., devices, antennas]: row k is h_k.
        noise_power: N0 at each antenna.
        weights: [..., devices]: c_k, 0 or more; 1 by default.
        max_power: [..., devices] or one number: P_k; 1 by default.
        active: [..., devices]: whose symbols are summed; everybody's by default.

    >>> import numpy as np
    >>> from aircomp_jax.transceiver import uniform_forcing
    >>> design = uniform_forcing(np.array([[2.0], [0.5]]), noise_power=0.1)
    >>> np.abs(design.transmit.tolist()).round(3).tolist(), round(design.mse.item(), 3)
    ([0.25, 1.0], 0.4)
    """
    check_arguments(gains, noise_power=noise_power, weights=weights, max_power=max_power)
    return _design(False, gains, noise_power, weights, max_power, active)


def minimum_mse(
    gains: Num[ArrayLike, "*batch devices antennas"],
    noise_power: Float[ArrayLike, "..."],
    *,
    weights: Float[ArrayLike, "..."] | None = None,
    max_power: Float[ArrayLike, "..."] | None = None,
    active: Bool[ArrayLike, "..."] | None = None,
) -> Transceiver:
    """Weak devices send at full power and arrive too small, which trades a bias for less noise.

    With one antenna this is the optimal power control of Cao, Zhu, Xu and Huang, and of Liu, Zang, Li and
    Vucetic (both 2020). With more, it alternates that with the MMSE beam, starting from the beam of
    `uniform_forcing`, whose MSE it never exceeds.

    Args:
        gains, noise_power, weights, max_power, active: as for `uniform_forcing`.

    >>> import numpy as np
    >>> from aircomp_jax.transceiver import minimum_mse
    >>> design = minimum_mse(np.array([[2.0], [0.5]]), noise_power=0.1)
    >>> np.abs(design.transmit.tolist()).round(3).tolist(), round(design.mse.item(), 3)
    ([0.35, 1.0], 0.286)
    """
    check_arguments(gains, noise_power=noise_power, weights=weights, max_power=max_power)
    return _design(True, gains, noise_power, weights, max_power, active)


DESIGNS = {"uniform_forcing": uniform_forcing, "minimum_mse": minimum_mse}


@compiled_once
def _design(
    biased: bool,
    gains: ArrayLike,
    noise_power: ArrayLike,
    weights: ArrayLike | None,
    max_power: ArrayLike | None,
    active: ArrayLike | None,
) -> Transceiver:
    def one(*arguments: Array) -> Transceiver:
        problem = Problem.of(*arguments)
        direction, _ = best_direction(problem, effort_for(len(problem.gains)))
        return problem.in_given_units((_alternated if biased else forced)(problem, direction))

    per_device = {"weights": weights, "max_power": max_power, "active": active}
    return over_batches(one, gains, {"noise_power": noise_power}, per_device)


def forced(problem: Problem, direction: Complex[Array, " antennas"]) -> Transceiver:
    """Inversion behind a beam of unit norm. The neediest device sends at full power."""
    phasors, magnitudes = _polar(problem.through(direction))
    needs = problem.weights / jnp.maximum(magnitudes, TINY**0.5)
    scale = needs.max()
    amplitudes = needs / jnp.where(scale > 0, scale, 1)
    return Transceiver(amplitudes * phasors.conj(), scale * direction, problem.noise_power * scale**2)


def _power_controlled(problem: Problem, direction: Complex[Array, " antennas"]) -> Transceiver:
    """The optimum behind a beam of unit norm: the weakest devices send at full power, and the rest invert."""
    phasors, magnitudes = _polar(problem.through(direction))
    weights = problem.weights
    order = jnp.argsort(jax.lax.stop_gradient(magnitudes / jnp.maximum(weights, TINY)))
    energies = problem.noise_power + (magnitudes**2)[order].cumsum()
    scale = ((weights * magnitudes)[order].cumsum() / jnp.where(energies > 0, energies, 1)).max()
    reach = scale * magnitudes
    amplitudes = jnp.where(reach > weights, weights / jnp.where(reach > weights, reach, 1), 1)
    mse = (jnp.maximum(weights - reach, 0) ** 2).sum() + scale**2 * problem.noise_power
    return Transceiver(amplitudes * phasors.conj(), scale * direction, mse)


def _alternated(problem: Problem, direction: Complex[Array, " antennas"]) -> Transceiver:
    first = _power_controlled(problem, direction)
    if len(direction) == 1:
        return first

    def alternate(_: Array, design: Transceiver) -> Transceiver:
        """w = (N0 I + Σ |b_k|² h_k h_kᴴ)⁻¹ Σ c_k b_k h_k, and then power control."""
        arriving = problem.gains * design.transmit[:, None]
        level = jax.lax.stop_gradient(power(arriving).sum() + problem.noise_power + TINY)
        arriving = arriving * jax.lax.rsqrt(level)
        ridge = jnp.maximum(problem.noise_power / level, _RIDGE_ROUNDINGS * jnp.finfo(level.dtype).eps)
        covariance = jnp.matmul(arriving.T, arriving.conj(), precision="highest")
        covariance += ridge * jnp.eye(len(direction), dtype=level.dtype)
        beam = solve(covariance, (arriving * problem.weights[:, None]).sum(0)[:, None])[:, 0]
        return _power_controlled(problem, unit_norm(beam))

    last = jax.lax.fori_loop(0, _ALTERNATIONS, alternate, first)
    # Only rounding can make it worse, at an SNR where there is nothing to gain.
    return jax.tree.map(lambda new, old: jnp.where(last.mse <= first.mse, new, old), last, first)


def _polar(values: Complex[Array, " devices"]) -> tuple[Complex[Array, " devices"], Float[Array, " devices"]]:
    """Unit phasors and magnitudes; both are zero for a value that is next to it."""
    magnitudes = root(jnp.where(power(values) > TINY, power(values), 0))
    return values * jnp.where(magnitudes > 0, 1 / jnp.where(magnitudes > 0, magnitudes, 1), 0), magnitudes
