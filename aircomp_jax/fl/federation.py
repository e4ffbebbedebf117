"""One round of federated learning, for any pytree of parameters and any loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax._core.batching import chunk_size, map_rows
from aircomp_jax._core.eager import traced_each_time
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import check_options, option, pytree, static
from aircomp_jax.fl._local_steps import train_device
from aircomp_jax.fl._model_state import check_model, measured, merged, weighted_average, with_own_keys
from aircomp_jax.fl.data.partitions import Shards
from aircomp_jax.fl.rules import FedAvg, Rule
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._link import Link
from aircomp_jax.link.nomographic import weighted_mean
from aircomp_jax.schemes.fsk_vote import broadcast

MAX_SELECTED = 4096
MAX_ROUND_EXAMPLES = 1 << 27
_MODEL_STREAM = 3
"""Beyond the three keys that a round's key is split into."""


class State(NamedTuple):
    """What lasts from round to round. With `own_models`, every array has a leading axis of devices.

    Attributes:
        statistics: what the model keeps and does not learn, such as batch statistics, counters and
            dropout keys; or None.
        optimizer: the state of the server's optimiser and, under a schedule, the count of rounds.
    """

    params: PyTree
    statistics: PyTree
    optimizer: optax.OptState


class _Scheduled(NamedTuple):
    """`State.optimizer` under a schedule."""

    rounds: Int[Array, ""]
    memory: optax.OptState


class LocalUpdates(NamedTuple):
    """What the selected devices have ready after their local steps.

    Attributes:
        payload: what each hands to the link.
        active: those that send: they have not dropped out, and their results are finite.
        sizes: how many examples each holds.
    """

    payload: PyTree
    statistics: PyTree
    devices: Int[Array, " selected"]
    active: Bool[Array, " selected"]
    diverged: Bool[Array, " selected"]
    sizes: Float[Array, " selected"]
    loss: Float[Array, " selected"]


Offer = LocalUpdates  # Its released name.


class Report(NamedTuple):
    """A round's diagnostics: the senders' mean loss, the link's own (see `Aggregate`), and a count of
    the devices whose results were not finite."""

    train_loss: Float[Array, ""]
    error_rate: Float[Array, ""]
    nmse: Float[Array, ""]
    trusted: Float[Array, ""]
    senders: Int[Array, ""]
    diverged: Int[Array, ""]

    @classmethod
    def of(cls, offer: LocalUpdates, result: Aggregate) -> "Report":
        """Gathers the two halves of a round."""
        loss = weighted_average(offer.loss, offer.active.astype(float))
        return cls(loss, result.error_rate, result.nmse, result.trusted, result.senders, offer.diverged.sum())


@pytree
class Federation:
    """How devices train together. `round` is `local_updates`, then `link.aggregate`, then `server_step`.

    Between the last two it allows for what the link lost: FedAvg's weights are shared among the devices
    that were heard, and a value that nobody was heard on stays as it is.

    Attributes:
        loss: `loss(params, batch) -> scalar`. If the state has statistics,
            `loss(params, statistics, batch) -> (scalar, statistics)`.
        own_models: each device keeps a model, and steps by what it hears on the scheme's noisy downlink.
    """

    loss: Callable[..., Any] = static()
    rule: Rule = FedAvg()
    selected: int | None = option(
        "Devices drawn each round. They send in groups of --users, which is also the default.",
        default=None,
        low=1,
        high=MAX_SELECTED,
    )
    dropout: float = option(
        "Chance that a selected device misses the round.", default=0.0, leaf=True, low=0.0, high=1.0
    )
    own_models: bool = static(default=False)

    def __post_init__(self) -> None:
        check_options(self)
        if isinstance(self.rule, optax.GradientTransformation):
            raise UsageError("An optimiser is no rule; give FedAvg(optimizer=...) or SignSGD().")

    def init(self, params: PyTree, statistics: PyTree = None, *, devices: int | None = None) -> State:
        """The state before the first round. `own_models` needs the number of `devices`."""
        params, statistics = jax.tree.map(jnp.asarray, (params, statistics))
        check_model(params, statistics)
        if isinstance(self.rule, FedAvg):
            self.rule._warn_of_restarts(params)
        memory = self.rule._after(0).on_server().init(params)
        optimizer = _Scheduled(jnp.int32(0), memory) if self.rule._schedules else memory
        state = State(params, statistics, optimizer)
        if not self.own_models:
            return state
        if devices is None:
            raise UsageError("With own_models, init needs the number of devices.")
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (devices, *leaf.shape)), state)

    def round(
        self, key: PRNGKeyArray, state: State, link: Link, data: PyTree, shards: Shards
    ) -> tuple[State, Report]:
        """Trains for one round.

        Args:
            data: any pytree with a leading axis of examples. `loss` gets batches of the same structure.
            shards: which device holds which examples; see `partition`.
        """
        local_key, uplink_key, downlink_key = jax.random.split(key, 3)
        offer = self.local_updates(local_key, state, link, data, shards)
        result = link.aggregate(uplink_key, self._on_air(offer, link), offer.active)
        feedback = broadcast(link, downlink_key, result.mean, len(shards.sizes)) if self.own_models else None
        return self._conclude(state, offer, result, feedback)

    def local_updates(
        self, key: PRNGKeyArray, state: State, link: Link, data: PyTree, shards: Shards
    ) -> LocalUpdates:
        """Draws the round's devices and trains each. On a CPU they take turns, which bounds memory."""
        shards, data = jax.tree.map(jnp.asarray, (shards, data))
        selected, majority = self._count_selected(link, data, shards), link.scheme.source.majority
        return traced_each_time(Federation._offer, self, key, state, data, shards, selected, majority)

    def server_step(self, state: State, offer: LocalUpdates, mean: PyTree) -> State:
        """Applies a plain `mean` of the active devices' payloads; with `own_models`, each device's own copy.

        Statistics bypass the air: they are merged exactly, on the control link, or stay on the device.
        """
        rule = self._rule_now(state)
        if isinstance(rule, FedAvg):
            mean = rule.exchange(state.params, weighted_mean(offer.sizes).finish(mean, offer.active))
        else:
            mean = rule._tallied(mean, offer.payload, offer.active)

        def step(params: PyTree, optimizer: optax.OptState, mean: PyTree) -> tuple[PyTree, optax.OptState]:
            mean = jax.tree.map(lambda each, like: each.astype(like.dtype), mean, params)
            scheduled = isinstance(optimizer, _Scheduled)
            change, memory = rule.on_server().update(mean, optimizer[1] if scheduled else optimizer, params)
            optimizer = _Scheduled(optimizer[0] + 1, memory) if scheduled else memory
            return optax.apply_updates(params, change), optimizer

        def merge(old: Array, new: Array) -> Array:
            if self.own_models:
                return old.at[jnp.where(offer.active, offer.devices, len(old))].set(new, mode="drop")
            return merged(old, new, offer.sizes * offer.active)

        params, optimizer = (jax.vmap(step) if self.own_models else step)(state.params, state.optimizer, mean)
        stepped = State(params, jax.tree.map(merge, state.statistics, offer.statistics), optimizer)
        return _taken_if(offer.active.any() & _is_finite(params), stepped, state)

    def _on_air(self, offer: LocalUpdates, link: Link) -> PyTree:
        """Ballots go as whole numbers, for which a quantiser has a level at zero."""
        source = link.scheme.source
        if isinstance(self.rule, FedAvg) or source.majority or not source.discrete:
            return offer.payload
        return jax.tree.map(lambda ballots: ballots.astype(jnp.int8), offer.payload)

    def _conclude(
        self, state: State, offer: LocalUpdates, result: Aggregate, feedback: PyTree
    ) -> tuple[State, Report]:
        """The rest of a round. With `own_models`, `feedback` is what each device heard of `result`."""
        if isinstance(self.rule, FedAvg):
            result = weighted_mean(offer.sizes)._renormalised(result, offer.payload, offer.active)
        mean, report = feedback if self.own_models else result.mean, Report.of(offer, result)
        if result._heard is None:
            return self.server_step(state, offer, mean), report
        blocks = result._heard.weight(offer.active.astype(float)) > 0
        arrived = result._heard.spread(blocks, result.mean)
        if isinstance(self.rule, FedAvg) and self.rule.payload == "weights":
            mean = jax.tree.map(jnp.where, arrived, mean, state.params)
        stepped = self.server_step(state, offer, mean)
        if not self.own_models:  # Devices cannot tell which values the server missed.
            stepped = stepped._replace(params=jax.tree.map(jnp.where, arrived, stepped.params, state.params))
        return _taken_if(blocks.any(), stepped, state._replace(statistics=stepped.statistics)), report

    def _rule_now(self, state: State) -> Rule:
        if not self.rule._schedules:
            return self.rule
        if not isinstance(state.optimizer, _Scheduled):
            raise UsageError("A schedule counts rounds in the state; make that with this federation's init.")
        return self.rule._after(state.optimizer.rounds.max())

    def _offer(
        self, key: PRNGKeyArray, state: State, data: PyTree, shards: Shards, selected: int, majority: bool
    ) -> LocalUpdates:
        choice_key, dropout_key, batch_key = jax.random.split(key, 3)
        devices = jnp.sort(jax.random.permutation(choice_key, len(shards.sizes))[:selected])
        present = jax.random.uniform(dropout_key, (selected,)) >= self.dropout
        sizes, starts = shards.sizes[devices], (jnp.cumsum(shards.sizes) - shards.sizes)[devices]
        shape = selected, self.rule.local_steps, self.rule.batch_size
        draws = jax.random.randint(batch_key, shape, 0, sizes[:, None, None])
        optimizer, model_key = self._rule_now(state).on_device(), jax.random.fold_in(key, _MODEL_STREAM)

        def train(inputs: tuple[Array, Array]) -> tuple[PyTree, Array]:
            device, batches = inputs
            model = state.params, state.statistics
            params, statistics = jax.tree.map(lambda leaf: leaf[device], model) if self.own_models else model
            statistics = with_own_keys(statistics, jax.random.fold_in(model_key, device))
            update, left, loss = train_device(self.loss, optimizer, params, statistics, data, batches)
            sent = self.rule.exchange(params, update) if isinstance(self.rule, FedAvg) else update
            return (sent, left, loss), _is_finite((sent, measured(statistics, left), loss))

        batches = shards.order[starts[:, None, None] + draws]
        (updates, statistics, loss), finite = map_rows(train, (devices, batches), chunk_size(1, 16))
        active, sizes = present & finite, sizes.astype(float)
        if isinstance(self.rule, FedAvg):
            payload = weighted_mean(sizes).prepare(updates, active)
        else:
            payload = updates if majority else self.rule.ballots(updates)
        return LocalUpdates(payload, statistics, devices, active, present & ~active, sizes, loss)

    def _count_selected(self, link: Link, data: PyTree, shards: Shards) -> int:
        self.rule.check_scheme(link.scheme)
        if self.own_models != getattr(link.scheme, "downlink", False):
            raise UsageError("own_models and a scheme with downlink=True go together; set both or neither.")
        if {leaf.shape[:1] for leaf in jax.tree.leaves(data)} != {shards.order.shape}:
            raise UsageError(f"Every array of data must list the {len(shards.order)} examples of the shards.")
        devices = len(shards.sizes)
        if (self.selected or 0) > devices:
            raise UsageError(f"selected={self.selected} is more than the {devices} devices; lower it.")
        selected = self.selected or min(link.scheme.users, devices)
        if selected * self.rule.local_steps * self.rule.batch_size > MAX_ROUND_EXAMPLES:
            raise UsageError(
                f"The limit is {MAX_ROUND_EXAMPLES:,} examples a round; "
                "lower selected, local_steps or batch_size."
            )
        return selected


def _is_finite(tree: PyTree) -> Bool[Array, ""]:
    # One reduction, not one for each tensor: a deep model would wait for hundreds of kernels to compile.
    return jnp.isfinite(ravel_pytree(tree)[0]).all()


def _taken_if(condition: Bool[Array, ""], new: State, old: State) -> State:
    """`new` or `old`. Either way the round counts for a schedule."""
    if isinstance(new.optimizer, _Scheduled):
        old = old._replace(optimizer=old.optimizer._replace(rounds=new.optimizer.rounds))  # type: ignore[union-attr]
    return jax.tree.map(lambda after, before: jnp.where(condition, after, before), new, old)
