"""What a link remembers from round to round, for every device of the population."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import check_shape
from aircomp_jax._core.pytree import pytree
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._fading import Devices, Fading, draw_paths, with_devices
from aircomp_jax.link._chain import Chain, Memory, keeps_residuals, remembers
from aircomp_jax.link._devices import silent_devices
from aircomp_jax.link._epsilon import EPSILONS
from aircomp_jax.link._flag_stages import stages_of
from aircomp_jax.link._privacy_scope import is_private
from aircomp_jax.stages._checked import first_memories
from aircomp_jax.stages._streams import Stream
from aircomp_jax.stages._updates import count_values

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link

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
        memories: for each of the user's stages, every device's memory.
        server: for each of the user's stages, the server's memory. It alone has no axis of devices.
        mu_squared: on a private link, the sum of all rounds' `Aggregate.mu_squared`.
    """

    fading: Complex[Array, "population antennas paths"] | None
    residuals: Float[Array, "population values"] | None = None
    earlier: Complex[Array, "population age antennas paths"] | None = None
    memories: tuple[PyTree, ...] | None = None
    server: tuple[PyTree, ...] | None = None
    mu_squared: Float[Array, "population observers"] | None = None


def keeps_fading(channel: Channel | None) -> bool:
    return channel is not None and channel.correlation is not None


def needs_state(link: "Link") -> bool:
    return acts_on_state(link) or is_private(link)


def acts_on_state(link: "Link") -> bool:
    """Whether a round depends on it. Spent privacy is only noted there, so a round can do without."""
    return keeps_fading(link.channel) or keeps_residuals(link) or any(map(remembers, stages_of(link)))


def of_devices(state: Any) -> Any:
    """The part of a link's `state` in which every array has a leading axis of devices."""
    return dataclasses.replace(state, server=None) if isinstance(state, LinkState) else state


def population_of(state: Any) -> int | None:
    return next((len(leaf) for leaf in jax.tree.leaves(of_devices(state))), None)


def count_gains(fading: Fading, devices: int, antennas: int) -> int:
    """Devices times antennas times paths."""
    return jax.eval_shape(lambda: draw_paths(fading, jax.random.key(0), devices, antennas)[0]).size


def require_gains_fit(gains: int, what: str) -> None:
    if gains > _MAX_GAINS:
        raise UsageError(
            f"{what} would take {gains * 8 / 2**30:.1f} GiB, and the limit is {_MAX_GAINS * 8 >> 30} GiB; "
            "use fewer devices or antennas, a lower csi_age, or a channel with fewer paths."
        )


def first_state(link: "Link", key: PRNGKeyArray, population: int, updates: PyTree) -> LinkState:
    shapes = jax.eval_shape(lambda: _first_memories(link, 1, updates))
    values = sum(leaf.size for leaf in jax.tree.leaves(of_devices(shapes)))
    if population * values > _MAX_RESIDUALS:
        raise UsageError(
            f"{'error_feedback' if shapes.memories is None else 'The memory of the stages'} keeps {values:,} "
            f"values for each of {population:,} devices; the limit is {_MAX_RESIDUALS:,} in all."
        )
    channel, state = link.channel, _first_memories(link, population, updates)
    if is_private(link):
        state = dataclasses.replace(state, mu_squared=jnp.zeros((population, len(EPSILONS))))
    if not keeps_fading(channel):
        return state
    devices = silent_devices(link, population, link.cell)
    fading = with_devices(channel.fading, devices)
    each_round = count_gains(fading, population, channel.antennas)
    require_gains_fit((1 + channel.csi_age) * each_round, "The devices' fading")
    gains = draw_paths(fading, key, population, channel.antennas)[0]
    # The first round's knowledge is as old as any other's, so the fading has a past.
    earlier = gains[:, None].repeat(channel.csi_age, 1) if channel.csi_age else None
    state = dataclasses.replace(state, fading=gains, earlier=earlier)
    keys = jax.random.split(Stream.FADING(key), channel.csi_age)
    return jax.lax.scan(lambda state, key: (next_state(channel, key, state, devices), None), state, keys)[0]


def _first_memories(link: "Link", population: int, updates: PyTree) -> LinkState:
    """A stage may change the number of values, so each memory has the size of what its stage gets."""
    chain, state = Chain.of(link), LinkState(None)
    needed = max((at + 1 for at, stage in enumerate(chain.stages) if remembers(stage)), default=0)
    # Training knows only one update's shape when it starts, and a stage may count on a full group.
    rows = max(count_values(updates)[0], link.scheme.users)
    group = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((rows, *np.shape(leaf)[1:]), float), updates)
    memories = [
        first_memories(stage, count_values(got)[1], population)
        for stage, got in zip(chain.stages[:needed], chain.shapes(group), strict=False)
    ]
    if keeps_residuals(link):
        state = dataclasses.replace(state, residuals=memories[-1][0])
    if any(map(remembers, stages_of(link))):
        devices, server = zip(*(memories + [(None, None)] * chain.own)[: chain.own], strict=True)
        state = dataclasses.replace(state, memories=devices, server=server)
    return state


def next_state(channel: Any, key: PRNGKeyArray, state: Any, devices: Devices | None = None) -> LinkState:
    """Every device's fading moves on by a round, whether it sends or not."""
    fading, (population, _, paths) = with_devices(channel.fading, devices), state.fading.shape
    gains = fading.evolve(Stream.FADING(key), state.fading, channel.correlation)
    check_shape(fading, "evolve's result", gains, devices=population, antennas=channel.antennas, paths=paths)
    earlier = state.earlier
    if earlier is not None:
        earlier = jnp.concatenate([earlier[:, 1:], state.fading[:, None]], 1)
    return dataclasses.replace(state, fading=gains.astype(state.fading.dtype), earlier=earlier)


def own_rows(memory: Array, devices: Int[Array, " rows"] | None) -> Array:
    """Each row's part of the state. A traced device outside the population gets NaN, and never another's."""
    return memory if devices is None else jnp.take(memory, _within(memory, devices), 0, mode="fill")


def memories_of(chain: Chain, state: Any, devices: Int[Array, " rows"] | None) -> list[Memory]:
    """Each stage's, for the rows of a round."""
    own = [Memory()] * chain.own
    if getattr(state, "memories", None) is not None:
        own = list(map(Memory, state.memories, state.server))
    built_in = [
        Memory(state.residuals) if stage.feeds_back else Memory() for stage in chain.stages[chain.own :]
    ]
    rows = functools.partial(own_rows, devices=devices)
    return [Memory(jax.tree.map(rows, each.devices), each.server) for each in (*own, *built_in)]


def with_memories(
    chain: Chain,
    state: Any,
    devices: Int[Array, " rows"] | None,
    active: Bool[Array, " rows"],
    memories: list[Memory],
) -> Any:
    """Undoes `memories_of`. Those who sat out keep theirs, and so does the server if all did."""

    def stored(every: Array, rows: Array) -> Array:
        if devices is None:
            return jax.vmap(jnp.where)(active, rows, every)
        # A scheduler may fill an idle row with a device that also has an active one.
        return jnp.asarray(every).at[_within(every, jnp.where(active, devices, -1))].set(rows, mode="drop")

    if getattr(state, "memories", None) is not None:
        rows, server = zip(*memories[: chain.own], strict=True)
        server = jax.tree.map(functools.partial(jnp.where, active.any()), server, state.server)
        state = dataclasses.replace(state, memories=jax.tree.map(stored, state.memories, rows), server=server)
    for stage, memory in zip(chain.stages[chain.own :], memories[chain.own :], strict=True):
        if stage.feeds_back:
            state = dataclasses.replace(state, residuals=stored(state.residuals, memory.devices))
    return state


def with_spent(state: Any, devices: Int[Array, " rows"] | None, mu_squared: Array | None) -> Any:
    """With a round's `mu_squared` added. Each sum is rounded up, so that no small round is ever lost."""
    if mu_squared is None or getattr(state, "mu_squared", None) is None:
        return state
    spent = jax.lax.stop_gradient(jnp.asarray(state.mu_squared))
    if devices is not None:
        # A traced device outside the population cannot be refused, so it is charged to the nearest.
        rows = jnp.zeros_like(spent).at[jnp.clip(devices, 0, len(spent) - 1)]
        # No formula covers a device that sends in several rows.
        mu_squared = jnp.where(rows.add(jnp.sign(mu_squared)) > 1, jnp.inf, rows.add(mu_squared))
    total = jnp.where(mu_squared > 0, jnp.nextafter(spent + mu_squared, jnp.inf), spent)
    return dataclasses.replace(state, mu_squared=total)


def with_worst_spent(state: Any, devices: list[int]) -> Any:
    """These `devices` may have sent under other numbers, so each has spent as much as the worst."""
    if not devices or getattr(state, "mu_squared", None) is None:
        return state
    spent = jnp.asarray(state.mu_squared)
    return dataclasses.replace(state, mu_squared=spent.at[jnp.array(devices)].set(spent.max(0)[None]))


def _within(memory: Array, devices: Int[Array, " rows"]) -> Int[Array, " rows"]:
    return jnp.where(devices < 0, len(memory), devices)


def check_state(link: "Link", state: Any, devices: Any, updates: PyTree) -> None:
    """Refuses a `state` that is not this link's, and `devices` that do not name the `updates` in it."""
    rows = count_values(updates)[0]
    for needed, name, what in (
        (keeps_fading(link.channel), "fading", "fading"),
        (keeps_fading(link.channel) and link.channel.csi_age, "earlier", "earlier fading"),
        (keeps_residuals(link), "residuals", "residual for error_feedback"),
        (any(map(remembers, stages_of(link))), "memories", "memory for its stages"),
        (is_private(link) and state is not None, "mu_squared", "spent privacy"),
    ):
        if needed and not (isinstance(state, LinkState) and getattr(state, name) is not None):
            raise UsageError(
                f"This link keeps each device's {what} from round to round, so it needs a state. Make one "
                "with link.init and call link.step, or give Federation.init the link."
            )
    if acts_on_state(link):
        _check_memories(link, state, updates)
    population = (needs_state(link) and population_of(state)) or np.inf
    if devices is None and population not in (rows, np.inf):
        raise UsageError(
            f"The state has {population} devices and the updates {rows}. Use the argument devices to say "
            "which devices the updates belong to."
        )
    if link.cell is not None:
        if population not in (link.cell.devices, np.inf):
            raise UsageError(
                f"The state has {population} devices, but the cell has {link.cell.devices}. Make the state "
                "with this link's init."
            )
        if rows > (population := link.cell.devices):
            raise UsageError(f"The cell has {population} devices, but there are updates of {rows}.")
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


def _check_memories(link: "Link", state: LinkState, updates: PyTree) -> None:
    values = count_values(updates)[1]
    if stages_of(link):
        wanted = jax.eval_shape(lambda: _first_memories(link, population_of(state) or 1, updates))
        kept = dataclasses.replace(state, fading=None, earlier=None, mu_squared=None)
        if jax.tree.map(np.shape, kept) != jax.tree.map(np.shape, wanted):
            raise UsageError(
                f"The state does not fit these stages and updates of {values} values; make it with link.init."
            )
    elif state.residuals is not None and keeps_residuals(link) and state.residuals.shape[1] != values:
        raise UsageError(f"The state is for updates of {state.residuals.shape[1]} values, not {values}.")
