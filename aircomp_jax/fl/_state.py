"""What lasts from round to round, and what passes between the halves of one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.notebook import html_table
from aircomp_jax.fl._model_state import weighted_average
from aircomp_jax.fl._rule import Rule, schedules_of
from aircomp_jax.link import Aggregate


class State(NamedTuple):
    """What lasts from round to round. With `own_models`, every array has a leading axis of devices.

    Attributes:
        params: what the model learns.
        statistics: what the model keeps and does not learn, such as batch statistics, counters and
            dropout keys; or None.
        optimizer: the state of the server's optimiser and, under a schedule, the count of rounds.

    >>> import aircomp_jax as air
    >>> air.Federation(loss=None).init({"w": 2.0}).params["w"].item()
    2.0
    """

    params: PyTree
    statistics: PyTree
    optimizer: optax.OptState


class LinkedState(NamedTuple):
    """A `State` beside those of a link and a scheduler. It has its own type, since programs unpack `State`.

    Attributes:
        started: whether a round has drawn `link`, which until then only has the right shapes.
        memory: the scheduler's.
    """

    params: PyTree
    statistics: PyTree
    optimizer: optax.OptState
    link: Any
    started: Bool[Array, ""]
    memory: Float[Array, " devices"] | None = None


class StateWithMemory(NamedTuple):
    """A `LinkedState` beside the memory of a rule.

    Attributes:
        device_memory: with a leading axis of devices.
        examples: how many all devices hold, which the first round fills in.
    """

    params: PyTree
    statistics: PyTree
    optimizer: optax.OptState
    link: Any
    started: Bool[Array, ""]
    memory: Float[Array, " devices"] | None
    device_memory: PyTree
    server_memory: PyTree
    examples: Float[Array, ""]


class Usage(NamedTuple):
    """Who sent in a round, and the energy that all and each of them spent; NaN if the link does not say."""

    served: Bool[Array, " devices"]
    energy: Float[Array, ""]
    energies: Float[Array, " devices"]

    @classmethod
    def of(cls, local: "LocalUpdates", result: Aggregate, population: int) -> "Usage":
        served = jnp.zeros(population, bool).at[local.devices].max(local.active)
        if result.energy is None:
            return cls(served, jnp.asarray(jnp.nan), jnp.full(population, jnp.nan))
        return cls(served, result.energy.sum(), jnp.zeros(population).at[local.devices].add(result.energy))


class Scheduled(NamedTuple):
    """`State.optimizer` under a schedule."""

    rounds: Int[Array, ""]
    memory: optax.OptState


class LocalUpdates(NamedTuple):
    """What the selected devices have ready after their local steps.

    Attributes:
        payload: what each hands to the link.
        statistics, loss: each one's own, after its local steps.
        devices: who they are.
        diverged: those whose results are not finite.
        active: those that send: they have not dropped out, and their results are finite.
        sizes: how many examples each holds.

    >>> LocalUpdates._fields
    ('payload', 'statistics', 'devices', 'active', 'diverged', 'sizes', 'loss')
    """

    payload: PyTree
    statistics: PyTree
    devices: Int[Array, " selected"]
    active: Bool[Array, " selected"]
    diverged: Bool[Array, " selected"]
    sizes: Float[Array, " selected"]
    loss: Float[Array, " selected"]


class Report(NamedTuple):
    """A round's diagnostics.

    Attributes:
        train_loss: the senders' mean.
        error_rate, nmse, trusted, senders: see `Aggregate`.
        diverged: how many devices' results were not finite.

    >>> Report._fields[:3]
    ('train_loss', 'error_rate', 'nmse')
    """

    train_loss: Float[Array, ""]
    error_rate: Float[Array, ""]
    nmse: Float[Array, ""]
    trusted: Float[Array, ""]
    senders: Int[Array, ""]
    diverged: Int[Array, ""]

    @classmethod
    def of(cls, offer: LocalUpdates, result: Aggregate) -> "Report":
        """Gathers the devices' half of a round, `offer`, and the link's `result`."""
        loss = weighted_average(offer.loss, offer.active.astype(float))
        return cls(loss, result.error_rate, result.nmse, result.trusted, result.senders, offer.diverged.sum())

    def _repr_html_(self) -> str:
        return html_table([self._asdict()])


def rule_now(rule: Rule, state: Any) -> Rule:
    """The `rule` with the rates that hold in the round after `state`."""
    if not schedules_of(rule):
        return rule
    if not isinstance(state.optimizer, Scheduled):
        raise UsageError(
            "A schedule needs the round counter in the state. Make the state with this federation's init."
        )
    return rule._after(state.optimizer.rounds.max())
