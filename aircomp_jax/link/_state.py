"""What a link remembers from round to round, for every device of the population."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import check_shape
from aircomp_jax._core.pytree import pytree
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._fading import draw_paths

MAX_POPULATION = 100_000
_MAX_RESIDUALS = 2**29
_STREAM = 2**31 + 1
"""Beyond the frames' numbers, which are folded into the same key."""


@pytree
class LinkState:
    """Plain arrays, which any checkpointer can store. What a link has no use for is None.

    Attributes:
        residuals: what each device has not yet sent, for error feedback.
    """

    fading: Complex[Array, "population antennas paths"] | None
    residuals: Float[Array, "population values"] | None = None


def keeps_fading(channel: Channel | None) -> bool:
    return channel is not None and channel.correlation is not None


def needs_state(link: Any) -> bool:
    return keeps_fading(link.channel) or link.error_feedback


def first_state(link: Any, key: PRNGKeyArray, population: int, values: int) -> LinkState:
    channel = link.channel
    if link.error_feedback and population * values > _MAX_RESIDUALS:
        raise UsageError(
            f"error_feedback keeps {values:,} values for each of {population:,} devices; the limit is "
            f"{_MAX_RESIDUALS:,} in all."
        )
    return LinkState(
        draw_paths(channel.fading, key, population, channel.antennas)[0] if keeps_fading(channel) else None,
        jnp.zeros((population, values)) if link.error_feedback else None,
    )


def next_state(channel: Any, key: PRNGKeyArray, state: Any) -> LinkState:
    """Every device's fading moves on by a round, whether it sends or not."""
    fading, (population, _, paths) = channel.fading, state.fading.shape
    gains = fading.evolve(jax.random.fold_in(key, _STREAM), state.fading, channel.correlation)
    check_shape(fading, "evolve's result", gains, devices=population, antennas=channel.antennas, paths=paths)
    return dataclasses.replace(state, fading=gains.astype(state.fading.dtype))


def own_rows(memory: Array, devices: Int[Array, " rows"] | None) -> Array:
    """Each row's part of the state. A traced device outside the population gets NaN, and never another's."""
    return memory if devices is None else jnp.take(memory, _within(memory, devices), 0, fill_value=np.nan)


def with_residuals(state: Any, devices: Int[Array, " rows"] | None, residuals: Array) -> LinkState:
    if devices is not None:
        residuals = (
            jnp.asarray(state.residuals).at[_within(state.residuals, devices)].set(residuals, mode="drop")
        )
    return dataclasses.replace(state, residuals=residuals)


def _within(memory: Array, devices: Int[Array, " rows"]) -> Int[Array, " rows"]:
    return jnp.where(devices < 0, len(memory), devices)


def check_state(link: Any, state: Any, devices: Any, rows: int, values: int) -> None:
    """Refuses a `state` that is not this link's, and `devices` that do not name the `rows` in it."""
    for needed, name, what in (
        (keeps_fading(link.channel), "fading", "fading"),
        (link.error_feedback, "residuals", "residual for error_feedback"),
    ):
        if needed and not (isinstance(state, LinkState) and getattr(state, name) is not None):
            raise UsageError(
                f"This link keeps each device's {what} from round to round, so it needs a state. Make one "
                "with link.init and call link.step, or give Federation.init the link."
            )
    if link.error_feedback and state.residuals.shape[1] != values:
        raise UsageError(f"The state is for updates of {state.residuals.shape[1]} values, not {values}.")
    population = len(jax.tree.leaves(state)[0]) if needs_state(link) else np.inf
    if devices is None:
        if population not in (rows, np.inf):
            raise UsageError(
                f"The state has {population} devices and the updates {rows}; say which in devices."
            )
        return
    if devices.shape != (rows,) or not jnp.issubdtype(devices.dtype, jnp.integer):
        raise UsageError(
            f"devices must be {rows} whole numbers, one per row, not {devices.dtype}{devices.shape}."
        )
    if not isinstance(devices, jax.core.Tracer):
        numbers = np.unique(np.asarray(devices))
        if len(numbers) < rows or numbers[0] < 0 or numbers[-1] >= population:
            limit = "" if population == np.inf else f", and below the population of {population}"
            raise UsageError(f"devices must be distinct, 0 or more{limit}.")
