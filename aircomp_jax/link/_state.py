"""What a link remembers from round to round, for every device of the population."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import check_shape
from aircomp_jax._core.pytree import pytree
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._fading import Fading, draw_paths
from aircomp_jax.link._streams import Stream

_MAX_RESIDUALS = 2**29
_MAX_GAINS = 2**28
"""Complex numbers, so 2 GiB. Drawing them and moving them on takes up to four times that."""


@pytree
class LinkState:
    """Plain arrays, which any checkpointer can store. What a link has no use for is None.

    Attributes:
        residuals: what each device has not yet sent, for error feedback. Divided by a round's rows, it is
            what the mean still lacks.
        earlier: the fading of the last `csi_age` rounds, the oldest first.
    """

    fading: Complex[Array, "population antennas paths"] | None
    residuals: Float[Array, "population values"] | None = None
    earlier: Complex[Array, "population age antennas paths"] | None = None


def keeps_fading(channel: Channel | None) -> bool:
    return channel is not None and channel.correlation is not None


def feeds_back(link: Any) -> bool:
    return link.scheme.uses_error_feedback if link.error_feedback is None else link.error_feedback


def needs_state(link: Any) -> bool:
    return keeps_fading(link.channel) or feeds_back(link)


def count_gains(fading: Fading, devices: int, antennas: int) -> int:
    """Devices times antennas times paths."""
    return jax.eval_shape(lambda: draw_paths(fading, jax.random.key(0), devices, antennas)[0]).size


def require_gains_fit(gains: int, what: str) -> None:
    if gains > _MAX_GAINS:
        raise UsageError(
            f"{what} would take {gains * 8 / 2**30:.1f} GiB, and the limit is {_MAX_GAINS * 8 >> 30} GiB; "
            "use fewer devices or antennas, a lower csi_age, or a channel with fewer paths."
        )


def first_state(link: Any, key: PRNGKeyArray, population: int, values: int) -> LinkState:
    channel = link.channel
    if feeds_back(link) and population * values > _MAX_RESIDUALS:
        raise UsageError(
            f"error_feedback keeps {values:,} values for each of {population:,} devices; the limit is "
            f"{_MAX_RESIDUALS:,} in all."
        )
    residuals = jnp.zeros((population, values)) if feeds_back(link) else None
    if not keeps_fading(channel):
        return LinkState(None, residuals)
    each_round = count_gains(channel.fading, population, channel.antennas)
    require_gains_fit((1 + channel.csi_age) * each_round, "The devices' fading")
    gains = draw_paths(channel.fading, key, population, channel.antennas)[0]
    # The first round's knowledge is as old as any other's, so the fading has a past.
    state = LinkState(
        gains, residuals, gains[:, None].repeat(channel.csi_age, 1) if channel.csi_age else None
    )
    keys = jax.random.split(Stream.FADING(key), channel.csi_age)
    return jax.lax.scan(lambda state, key: (next_state(channel, key, state), None), state, keys)[0]


def next_state(channel: Any, key: PRNGKeyArray, state: Any) -> LinkState:
    """Every device's fading moves on by a round, whether it sends or not."""
    fading, (population, _, paths) = channel.fading, state.fading.shape
    gains = fading.evolve(Stream.FADING(key), state.fading, channel.correlation)
    check_shape(fading, "evolve's result", gains, devices=population, antennas=channel.antennas, paths=paths)
    earlier = state.earlier
    if earlier is not None:
        earlier = jnp.concatenate([earlier[:, 1:], state.fading[:, None]], 1)
    return dataclasses.replace(state, fading=gains.astype(state.fading.dtype), earlier=earlier)


def own_rows(memory: Array, devices: Int[Array, " rows"] | None) -> Array:
    """Each row's part of the state. A traced device outside the population gets NaN, and never another's."""
    return memory if devices is None else jnp.take(memory, _within(memory, devices), 0, mode="fill")


def with_residuals(
    state: Any, devices: Int[Array, " rows"] | None, active: Bool[Array, " rows"], residuals: Array
) -> LinkState:
    """A scheduler may fill an idle row with a device that also has an active one."""
    if devices is None:
        residuals = jnp.where(active[:, None], residuals, state.residuals)
    else:
        rows = _within(state.residuals, jnp.where(active, devices, -1))
        residuals = jnp.asarray(state.residuals).at[rows].set(residuals, mode="drop")
    return dataclasses.replace(state, residuals=residuals)


def _within(memory: Array, devices: Int[Array, " rows"]) -> Int[Array, " rows"]:
    return jnp.where(devices < 0, len(memory), devices)


def check_state(link: Any, state: Any, devices: Any, rows: int, values: int) -> None:
    """Refuses a `state` that is not this link's, and `devices` that do not name the `rows` in it."""
    for needed, name, what in (
        (keeps_fading(link.channel), "fading", "fading"),
        (keeps_fading(link.channel) and link.channel.csi_age, "earlier", "earlier fading"),
        (feeds_back(link), "residuals", "residual for error_feedback"),
    ):
        if needed and not (isinstance(state, LinkState) and getattr(state, name) is not None):
            raise UsageError(
                f"This link keeps each device's {what} from round to round, so it needs a state. Make one "
                "with link.init and call link.step, or give Federation.init the link."
            )
    if feeds_back(link) and state.residuals.shape[1] != values:
        raise UsageError(f"The state is for updates of {state.residuals.shape[1]} values, not {values}.")
    population = len(jax.tree.leaves(state)[0]) if needs_state(link) else np.inf
    if devices is None and population not in (rows, np.inf):
        raise UsageError(f"The state has {population} devices and the updates {rows}; say which in devices.")
    if link.cell is not None:
        if population not in (link.cell.devices, np.inf):
            raise UsageError(f"The state has {population} devices and the cell {link.cell.devices}.")
        if rows > (population := link.cell.devices):
            raise UsageError(f"The cell has {population} devices, and the updates are of {rows}.")
    if devices is None:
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
