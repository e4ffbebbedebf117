"""One round of federated learning, for any pytree of parameters and any loss."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from aircomp_jax._core.batching import chunk_size, rowwise, shared_out
from aircomp_jax._core.eager import traced_each_time
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import check_options, marked, option, pytree, static
from aircomp_jax.fl._local_steps import train_device
from aircomp_jax.fl._model_state import check_model, measured, merged, with_own_keys
from aircomp_jax.fl._schedulers import SCHEDULERS, Choice, reads_channel, schedule
from aircomp_jax.fl._state import LinkedState, LocalUpdates, Report, Scheduled, State, Usage
from aircomp_jax.fl.data.partitions import Shards
from aircomp_jax.fl.rules import FedAvg, Rule
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._link import Link, take_step
from aircomp_jax.link._state import needs_state, of_devices
from aircomp_jax.link._weights import over_heard_weight, warn_of_erased_weights
from aircomp_jax.link.downlink import broadcast

__all__ = ["Federation", "LocalUpdates", "Offer", "Report", "State"]

MAX_SELECTED = 4096
MAX_ROUND_EXAMPLES = 1 << 27
_MODEL_STREAM, _LINK_STREAM, _SCHEDULE_STREAM = 3, 4, 5
"""Beyond the three keys that a round's key is split into."""

Offer = LocalUpdates  # Its released name.


@pytree
class Federation:
    """How devices train together. `round` is `local_updates`, then `link.step`, then `server_step`.

    Between the last two it allows for what the link lost: FedAvg's weights are shared among the devices
    that were heard, and a value that nobody was heard on stays as it is.

    Attributes:
        loss: `loss(params, batch) -> scalar`. If the state has statistics,
            `loss(params, statistics, batch) -> (scalar, statistics)`.
        rule: `FedAvg` or `SignSGD`.
        selected: devices drawn each round; by default the scheme's `users`.
        dropout: the chance that a selected device misses the round.
        own_models: each device keeps a model, and steps by what it hears on the scheme's noisy downlink.
        scheduler: picks the selected devices: "uniform", "round_robin", "strongest", "proportional_fair",
            "mse_cap", or a function `f(key, gains, count, memory) -> (devices, active, memory)`.
        mse_cap_db: for "mse_cap", the most MSE that uniform forcing may have on a sum of unit-power symbols.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> federation = air.Federation(lambda w, batch: ((w - batch) ** 2).mean(), air.FedAvg(0.5))
    >>> data, shards = np.full(8, 3.0), air.partition(np.zeros(8, int), devices=4)
    >>> link, state = air.Link(air.Ideal()), federation.init(0.0)
    >>> state, report = jax.jit(federation.round)(jax.random.key(0), state, link, data, shards)
    >>> state.params.item(), report.senders.item()
    (3.0, 4)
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
    scheduler: Any = marked(
        option(
            "Who is selected. uniform: a random few. round_robin: each in its turn. strongest: the best "
            "channels. proportional_fair: the best against what each has had. mse_cap: as many as "
            "--mse_cap_db allows. Or a function of yours, as file.py:name.",
            default="uniform",
        ),
        choices=("uniform", *SCHEDULERS),
        takes_function=True,
        added=True,
    )
    mse_cap_db: float | None = marked(
        option(
            "[mse_cap] The most MSE that uniform forcing may have on a sum of unit-power symbols.",
            default=None,
            leaf=True,
            low=-200,
            high=200,
        ),
        added=True,
    )

    def __post_init__(self) -> None:
        check_options(self)
        if isinstance(self.rule, optax.GradientTransformation):
            raise UsageError("An optimiser is no rule; give FedAvg(optimizer=...) or SignSGD().")
        if (self.scheduler == "mse_cap") != (self.mse_cap_db is not None):
            raise UsageError("scheduler=mse_cap and mse_cap_db go together; give both or neither.")

    def init(
        self,
        params: PyTree,
        statistics: PyTree = None,
        *,
        devices: int | None = None,
        link: Link | None = None,
    ) -> Any:
        """The `State` before the first round.

        Args:
            params, statistics: the model; see `State`.
            devices: how many there are, which `own_models` and a link with a state need unless the link has
                a cell. With it a scheduler's `memory` is there from the start, as `lax.scan` needs.
            link: the one that `round` will get. If it has a state, the result holds that as `link`.
        """
        params, statistics = jax.tree.map(jnp.asarray, (params, statistics))
        check_model(params, statistics)
        self.rule._warn_of_restarts(params)
        memory = self.rule._after(0).on_server().init(params)
        optimizer = Scheduled(jnp.int32(0), memory) if self.rule._schedules else memory
        state = State(params, statistics, optimizer)
        linked = link is not None and needs_state(link)
        if devices is None and link is not None and link.cell is not None:
            devices = link.cell.devices
        if devices is None and (self.own_models or linked):
            raise UsageError("With own_models, or a link that has a state, init needs the number of devices.")
        if self.own_models:
            state = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (devices, *leaf.shape)), state)
        turns = None if self.scheduler == "uniform" or devices is None else jnp.zeros(devices)
        held = (
            link.init(jax.random.key(0), _one_update(params), population=devices) if link and linked else None
        )
        return state if held is None and turns is None else LinkedState(*state, held, jnp.array(False), turns)

    def round(
        self, key: PRNGKeyArray, state: Any, link: Link, data: PyTree, shards: Shards
    ) -> tuple[Any, Report]:
        """Trains for one round.

        Args:
            key: draws the devices, their batches and the air.
            state: from `init`, or from the last round.
            link: what carries the updates.
            data: any pytree with a leading axis of examples. `loss` gets batches of the same structure.
            shards: which device holds which examples; see `partition`.
        """
        return self._round(key, state, link, data, shards)[:2]

    def _round(
        self, key: PRNGKeyArray, state: Any, link: Link, data: PyTree, shards: Shards
    ) -> tuple[Any, Report, Usage]:
        local_key, uplink_key, downlink_key = jax.random.split(key, 3)
        population = len(shards.sizes)
        state = self._started(key, state, link, population)
        link_state = getattr(state, "link", None)
        # `local_updates` gives weighted updates, and a user's stage or rule over groups must see plain ones.
        link_weighs = self.rule._sends_values and bool(link.stages or link.combine)
        if self.scheduler == "uniform" and not link_weighs:
            offer = self.local_updates(local_key, state, link, data, shards)
        elif self.scheduler == "uniform":
            offer = self._local_updates(local_key, state, link, data, shards, None, weighted=False)
        else:
            link = link._with(_population=population) if reads_channel(self.scheduler, link) else link
            keys = (jax.random.fold_in(key, _SCHEDULE_STREAM), uplink_key)
            count = self._count_selected(link, data, shards)
            choice = traced_each_time(_schedule, self, keys, link, link_state, count, state.memory)
            state = state._replace(memory=choice.memory)
            offer = self._local_updates(local_key, state, link, data, shards, choice, not link_weighs)
        payload, weights = self._on_air(offer, link), {"weights": offer.sizes} if link_weighs else {}
        result, link_state = take_step(
            link, uplink_key, link_state, payload, offer.active, devices=offer.devices, **weights
        )
        state = state if link_state is None else state._replace(link=link_state)
        feedback = broadcast(link, downlink_key, result.mean, population) if self.own_models else None
        state, report = self._conclude(state, offer, result, feedback, link_weighs)
        return state, report, Usage.of(offer, result, population)

    def _started(self, key: PRNGKeyArray, state: Any, link: Link, population: int) -> Any:
        """`state` with the link's first one drawn. `init` has no key, and seeds must not share channels."""
        if link.cell is not None and link.cell.devices != population:
            raise UsageError(f"The cell has {link.cell.devices} devices, and the shards are of {population}.")
        if self.scheduler != "uniform" and getattr(state, "memory", None) is None:
            linked = state[3:5] if isinstance(state, LinkedState) else (None, jnp.array(False))
            state = LinkedState(*state[:3], *linked, jnp.zeros(population))  # type: ignore[call-arg,misc]
        if not isinstance(state, LinkedState):
            return state
        if {len(leaf) for leaf in jax.tree.leaves((of_devices(state.link), state.memory))} - {population}:
            raise UsageError(f"The shards are of {population} devices; give init that number.")
        if state.link is None:
            return state
        params = jax.tree.map(lambda leaf: leaf[0], state.params) if self.own_models else state.params
        first = link.init(jax.random.fold_in(key, _LINK_STREAM), _one_update(params), population=population)
        held = jax.tree.map(functools.partial(jnp.where, state.started), state.link, first)
        return state._replace(link=held, started=jnp.array(True))

    def local_updates(
        self, key: PRNGKeyArray, state: State, link: Link, data: PyTree, shards: Shards
    ) -> LocalUpdates:
        """Draws the round's devices and trains each. On a CPU they take turns, which bounds memory.

        See `round` for `key`, `state`, `link`, `data` and `shards`.
        """
        if self.scheduler != "uniform":
            raise UsageError(
                "A scheduler shares the round's channels with the link, so it works only in round."
            )
        return self._local_updates(key, state, link, data, shards, None)

    def _local_updates(
        self,
        key: PRNGKeyArray,
        state: State,
        link: Link,
        data: PyTree,
        shards: Shards,
        choice: Choice | None,
        weighted: bool = True,
    ) -> LocalUpdates:
        if self.rule._sends_values:
            warn_of_erased_weights(link.scheme, shards.sizes)
        shards, data = jax.tree.map(jnp.asarray, (shards, data))
        selected, majority = self._count_selected(link, data, shards), link.scheme.source.majority
        return traced_each_time(
            Federation._train_selected, self, key, state, data, shards, selected, majority, choice, weighted
        )

    def server_step(self, state: State, offer: LocalUpdates, mean: PyTree) -> State:
        """Steps `state` by a plain `mean` of the active payloads in `offer`; per device with `own_models`.

        Statistics bypass the air: they are merged exactly, on the control link, or stay on the device.
        """
        rule = self._rule_now(state)
        mean = rule._update(state.params, mean, offer)

        def step(params: PyTree, optimizer: optax.OptState, mean: PyTree) -> tuple[PyTree, optax.OptState]:
            mean = jax.tree.map(lambda each, like: each.astype(like.dtype), mean, params)
            scheduled = isinstance(optimizer, Scheduled)
            change, memory = rule.on_server().update(mean, optimizer[1] if scheduled else optimizer, params)
            optimizer = Scheduled(optimizer[0] + 1, memory) if scheduled else memory
            return optax.apply_updates(params, change), optimizer

        def merge(old: Array, new: Array) -> Array:
            if self.own_models:
                return old.at[jnp.where(offer.active, offer.devices, len(old))].set(new, mode="drop")
            return merged(old, new, offer.sizes * offer.active)

        params, optimizer = (jax.vmap(step) if self.own_models else step)(state.params, state.optimizer, mean)
        statistics = jax.tree.map(merge, state.statistics, offer.statistics)
        stepped = state._replace(params=params, statistics=statistics, optimizer=optimizer)
        return _taken_if(offer.active.any() & _is_finite(params), stepped, state)

    def _on_air(self, offer: LocalUpdates, link: Link) -> PyTree:
        """Ballots go as whole numbers, for which a quantiser has a level at zero."""
        source = link.scheme.source
        if self.rule._sends_values or source.majority or not source.discrete:
            return offer.payload
        return jax.tree.map(lambda ballots: ballots.astype(jnp.int8), offer.payload)

    def _conclude(
        self,
        state: State,
        offer: LocalUpdates,
        result: Aggregate,
        feedback: PyTree,
        link_weighs: bool = False,
    ) -> tuple[State, Report]:
        """The rest of a round. With `own_models`, `feedback` is what each device heard of `result`."""
        if self.rule._sends_values and not link_weighs:
            result = over_heard_weight(result, offer.payload, offer.sizes, offer.active)
        mean, report = feedback if self.own_models else result.mean, Report.of(offer, result)
        if result._heard is None:
            return self.server_step(state, offer, mean), report
        blocks = result._heard.weight(offer.active.astype(float)) > 0
        arrived = result._heard.spread(blocks, result.mean)
        stepped = self.server_step(state, offer, self.rule._unheard(mean, arrived, state.params))
        if not self.own_models:  # Devices cannot tell which values the server missed.
            stepped = stepped._replace(params=jax.tree.map(jnp.where, arrived, stepped.params, state.params))
        return _taken_if(blocks.any(), stepped, state._replace(statistics=stepped.statistics)), report

    def _rule_now(self, state: State) -> Rule:
        if not self.rule._schedules:
            return self.rule
        if not isinstance(state.optimizer, Scheduled):
            raise UsageError("A schedule counts rounds in the state; make that with this federation's init.")
        return self.rule._after(state.optimizer.rounds.max())

    def _train_selected(
        self,
        key: PRNGKeyArray,
        state: State,
        data: PyTree,
        shards: Shards,
        selected: int,
        majority: bool,
        choice: Choice | None,
        weighted: bool,
    ) -> LocalUpdates:
        choice_key, dropout_key, batch_key = jax.random.split(key, 3)
        present = jax.random.uniform(dropout_key, (selected,)) >= self.dropout
        if choice is None:
            devices = jnp.sort(jax.random.permutation(choice_key, len(shards.sizes))[:selected])
        else:
            devices, present = choice.devices, present & choice.active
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
            sent = self.rule._sent(params, update)
            return (sent, left, loss), _is_finite((sent, measured(statistics, left), loss))

        batches = shards.order[starts[:, None, None] + draws]
        (updates, statistics, loss), finite = shared_out(rowwise(train, chunk_size(1, 16)))(
            (devices, batches)
        )
        active, sizes = present & finite, sizes.astype(float)
        payload = self.rule._payload(updates, sizes, active, majority) if weighted else updates
        return LocalUpdates(payload, statistics, devices, active, present & ~active, sizes, loss)

    def _count_selected(self, link: Link, data: PyTree, shards: Shards) -> int:
        self.rule.check_scheme(link.scheme)
        if getattr(self.rule, "payload", None) == "weights" and (link.stages or link.keep < 1):
            raise UsageError(
                f"{'stages' if link.stages else 'keep'} would act on the whole model with payload=weights, "
                "and not on its change. Send updates."
            )
        if link.stages and not (self.rule._sends_values or link.scheme.source.majority):
            raise UsageError(
                f"On {link.scheme.name}, signsgd takes signs before any stages could see the gradients. "
                "Use a scheme that votes, such as fsk_vote."
            )
        if self.own_models != link.scheme._has_downlink:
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


def _schedule(federation: Federation, *arguments: Any) -> Choice:
    return schedule(federation.scheduler, federation.mse_cap_db, *arguments)


def _one_update(params: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1, *jnp.shape(leaf)), float), params)


def _is_finite(tree: PyTree) -> Bool[Array, ""]:
    # One reduction, not one for each tensor: a deep model would wait for hundreds of kernels to compile.
    return jnp.isfinite(ravel_pytree(tree)[0]).all()


def _taken_if(condition: Bool[Array, ""], new: State, old: State) -> State:
    """`new` or `old`. Either way the round counts for a schedule."""
    if isinstance(new.optimizer, Scheduled):
        old = old._replace(optimizer=old.optimizer._replace(rounds=new.optimizer.rounds))  # type: ignore[union-attr]
    return jax.tree.map(lambda after, before: jnp.where(condition, after, before), new, old)
