"""As many devices as uniform forcing can serve under a cap on the MSE, after Yang, Jiang, Shi and Ding."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Num

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import power
from aircomp_jax.transceiver._admm import Effort, best_direction, effort_for
from aircomp_jax.transceiver._designs import forced
from aircomp_jax.transceiver._problem import Problem, check_arguments, over_batches

MAX_CANDIDATES = 1024
"""It designs a beam for each, so its time grows with their square."""


def select_devices(
    gains: Num[ArrayLike, "*batch devices antennas"],
    noise_power: Float[ArrayLike, "..."],
    mse_cap: Float[ArrayLike, "..."],
    *,
    weights: Float[ArrayLike, "..."] | None = None,
    max_power: Float[ArrayLike, "..."] | None = None,
    active: Bool[ArrayLike, "..."] | None = None,
) -> Bool[Array, "*batch devices"]:
    """A mask of as many devices as it can find for which `uniform_forcing` has an MSE of at most `mse_cap`.

    It drops the device that presses hardest on the beam, again and again, and keeps the beam that serves
    most. It takes up to 1024 devices, and never selects one without a gain or a weight.

    Args:
        gains, noise_power, weights, max_power: as for `uniform_forcing`.
        mse_cap: of the sum, and not in decibels.
        active: [..., devices]: those to choose from; all by default.

    >>> import numpy as np
    >>> from aircomp_jax.transceiver import select_devices
    >>> select_devices(np.array([[2.0], [0.1], [0.5]]), noise_power=0.1, mse_cap=1.0).tolist()
    [True, False, True]
    """
    check_arguments(gains, noise_power=noise_power, mse_cap=mse_cap, weights=weights, max_power=max_power)
    return _select(gains, noise_power, mse_cap, weights, max_power, active)


@compiled_once
def _select(
    gains: ArrayLike,
    noise_power: ArrayLike,
    mse_cap: ArrayLike,
    weights: ArrayLike | None,
    max_power: ArrayLike | None,
    active: ArrayLike | None,
) -> Array:
    def one(gains: Array, noise_power: Array, cap: Array, *per_device: Array) -> Array:
        selection = Selection(gains[None], noise_power, cap, *per_device[:2])
        return selection.within_cap(selection.greedy(per_device[2]))

    per_device = {"weights": weights, "max_power": max_power, "active": active}
    return over_batches(one, gains, {"noise_power": noise_power, "mse_cap": mse_cap}, per_device)


class Selection:
    """Of devices that must meet the cap on each of several bands, every band with a beam of its own."""

    def __init__(
        self,
        gains: Complex[Array, "bands devices antennas"],
        noise_power: Float[Array, ""],
        mse_cap: ArrayLike,
        weights: Float[Array, " devices"],
        max_power: Float[Array, " devices"],
    ) -> None:
        if gains.shape[1] > MAX_CANDIDATES:
            raise UsageError(
                f"Selection under a cap on the MSE supports at most {MAX_CANDIDATES} devices, not "
                f"{gains.shape[1]}."
            )
        self._gains, self._cap, *self._others = jax.lax.stop_gradient(
            (gains, mse_cap, noise_power, weights, max_power)
        )

    def greedy(self, candidates: Bool[Array, " devices"]) -> Bool[Array, " devices"]:
        """The largest set that one of the beams along the way serves."""
        whole = self._problems(candidates)
        usable = (whole.weights > 0).all(0)

        def serves(problem: Problem, direction: Array) -> Array:
            noise = problem.noise_power * (problem.weights * problem.weight_unit) ** 2
            return noise <= self._cap * power(problem.through(direction))

        def drop_one(remaining: Array, _: None) -> tuple[Array, Array]:
            directions, pressure = self._directions(self._problems(remaining), Effort())
            return _without_hardest(remaining, pressure), jax.vmap(serves)(whole, directions).all(0) & usable

        served = jax.lax.scan(drop_one, usable, length=len(usable))[1]
        return served[served.sum(1).argmax()]

    def within_cap(self, chosen: Bool[Array, " devices"]) -> Bool[Array, " devices"]:
        """`chosen`, less any without which a design from scratch would miss the cap."""

        def check(state: tuple[Array, Array]) -> tuple[Array, Array]:
            problems = self._problems(chosen := state[0])
            directions, pressure = self._directions(problems, effort_for(len(chosen)))
            mse = jax.vmap(lambda each, beam: each.in_given_units(forced(each, beam)).mse)(
                problems, directions
            )
            holds = (mse <= self._cap).all() | ~chosen.any()
            return jnp.where(holds, chosen, _without_hardest(chosen, pressure)), holds

        return jax.lax.while_loop(lambda state: ~state[1], check, (chosen, jnp.array(False)))[0]

    def _problems(self, active: Bool[Array, " devices"]) -> Problem:
        noise_power, weights, max_power = self._others
        return jax.vmap(lambda gains: Problem.of(gains, noise_power, weights, max_power, active))(self._gains)

    def _directions(self, problems: Problem, effort: Effort) -> tuple[Array, Array]:
        return jax.vmap(lambda problem: best_direction(problem, effort))(problems)


def _without_hardest(
    remaining: Bool[Array, " devices"], pressure: Float[Array, "bands devices"]
) -> Bool[Array, " devices"]:
    return remaining.at[jnp.where(remaining, pressure.sum(0), -1).argmax()].set(False)
