"""What a link remembers from round to round, for every device of the population."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import check_shape
from aircomp_jax._core.pytree import pytree
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._fading import draw_paths

MAX_POPULATION = 100_000
_STREAM = 2**31 + 1
"""Beyond the frames' numbers, which are folded into the same key."""


@pytree
class LinkState:
    """Plain arrays, which any checkpointer can store."""

    fading: Complex[Array, "population antennas paths"]


def needs_state(channel: Channel | None) -> bool:
    return channel is not None and channel.correlation is not None


def first_state(channel: Channel, key: PRNGKeyArray, population: int) -> LinkState:
    return LinkState(draw_paths(channel.fading, key, population, channel.antennas)[0])


def next_state(channel: Any, key: PRNGKeyArray, state: LinkState) -> LinkState:
    """Every device's fading moves on by a round, whether it sends or not."""
    fading, (population, _, paths) = channel.fading, state.fading.shape
    gains = fading.evolve(jax.random.fold_in(key, _STREAM), state.fading, channel.correlation)
    check_shape(fading, "evolve's result", gains, devices=population, antennas=channel.antennas, paths=paths)
    return LinkState(gains.astype(state.fading.dtype))


def own_fading(state: LinkState, devices: Int[Array, " rows"] | None) -> Array:
    """Each row's path gains. A traced device outside the population gets NaN, and never another's."""
    if devices is None:
        return state.fading
    return jnp.take(state.fading, jnp.where(devices < 0, len(state.fading), devices), 0, fill_value=np.nan)


def check_state(channel: Channel | None, state: Any, devices: Any, rows: int) -> None:
    """Refuses a `state` that is not this channel's, and `devices` that do not name the `rows` in it."""
    if needs_state(channel) and not isinstance(state, LinkState):
        raise UsageError(
            "This link keeps each device's fading from round to round, so it needs a state. Make one with "
            "link.init and call link.step, or give Federation.init the link."
        )
    population = len(state.fading) if needs_state(channel) else np.inf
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
