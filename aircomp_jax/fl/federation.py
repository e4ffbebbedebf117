"""One round of federated learning, for any pytree of parameters and any loss."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from aircomp_jax import _compat
from aircomp_jax._core.eager import traced_each_time
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import check_options, marked, option, pytree, static
from aircomp_jax.fl import _rule_checks
from aircomp_jax.fl._label_flip import labels_of, with_flipped_labels
from aircomp_jax.fl._local_steps import train_selected
from aircomp_jax.fl._model_state import check_model
from aircomp_jax.fl._private_round import as_private
from aircomp_jax.fl._rule import Rule, schedules_of
from aircomp_jax.fl._schedulers import SCHEDULERS, Choice, reads_channel, schedule
from aircomp_jax.fl._server_step import stepped, taken_if, with_rows
from aircomp_jax.fl._state import (
    LinkedState,
    LocalUpdates,
    Report,
    Scheduled,
    State,
    StateWithMemory,
    Usage,
    rule_now,
)
from aircomp_jax.fl.data.partitions import Shards
from aircomp_jax.fl.rules import FedAvg, _warn_of_restarts
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._groups import check_groups
from aircomp_jax.link._link import Link
from aircomp_jax.link._state import needs_state, of_devices
from aircomp_jax.link._weights import warn_of_erased_weights
from aircomp_jax.link.downlink import broadcast
from aircomp_jax.link.nomographic import weighted_mean
from aircomp_jax.protocol._network import Network
from aircomp_jax.stages._returned import alike

__all__ = ["Federation", "LocalUpdates", "Offer", "Report", "State"]

MAX_SELECTED = 4096
MAX_ROUND_EXAMPLES = 1 << 27
_LINK_STREAM, _SCHEDULE_STREAM = 4, 5
"""Beyond the three keys that a round's key is split into."""

Offer = LocalUpdates  # Its released name.


@pytree
class Federation:
    """How devices train together. A `round` is local training, then `link.step`, then the server's step.

    It allows for what the link lost: the weights are shared among the devices that were received, and a
    value of which nothing was received stays as it is.

    Attributes:
        loss: `loss(params, batch) -> scalar`. If the state has statistics,
            `loss(params, statistics, batch) -> (scalar, statistics)`.
        rule: `FedAvg`, `SignSGD`, or a `Rule` of your own.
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
        "The number of devices that are selected in each round. They send in groups of --users devices. "
        "Default: the value of --users.",
        default=None,
        low=1,
        high=MAX_SELECTED,
    )
    dropout: float = option(
        "The probability that a selected device drops out of the round.",
        default=0.0,
        leaf=True,
        low=0.0,
        high=1.0,
    )
    own_models: bool = static(default=False)
    scheduler: Any = marked(
        option(
            "How the devices of a round are selected. uniform: at random. round_robin: in turn. strongest: "
            "those with the best channels. proportional_fair: those with the highest rate relative to the "
            "sum of their past rates. mse_cap: as many as --mse_cap_db allows. You can also give your own "
            "function, as file.py:name.",
            default="uniform",
        ),
        choices=("uniform", *SCHEDULERS),
        takes_function=True,
        added=True,
    )
    mse_cap_db: float | None = marked(
        option(
            "[mse_cap] The largest MSE that the scheduler allows, in dB. It is the MSE of a sum of "
            "unit-power symbols under uniform forcing.",
            default=None,
            leaf=True,
            low=-200,
            high=200,
        ),
        added=True,
    )

    def __post_init__(self) -> None:
        check_options(self)
        _rule_checks.check_rule(self.rule)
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
            devices: how many there are. It is needed wherever each keeps something, unless the link has a
                cell. With it a scheduler's `memory` is there from the start, as `lax.scan` needs.
            link: the one that `round` will get. If it has a state, the result holds that as `link`.

        If the rule has a memory, the result holds it as `device_memory` and `server_memory`.
        """
        params, statistics = jax.tree.map(jnp.asarray, (params, statistics))
        check_model(params, statistics)
        _warn_of_restarts(self.rule, params)
        rule, linked = self.rule._after(0), link is not None and needs_state(link)
        if devices is None and link is not None and link.cell is not None:
            devices = link.cell.devices
        if devices is None and (self.own_models or linked):
            raise UsageError("With own_models, or a link that has a state, init needs the number of devices.")
        moments = rule.on_server().init(params)
        state = State(
            params, statistics, Scheduled(jnp.int32(0), moments) if schedules_of(self.rule) else moments
        )
        device_memory, server_memory = _rule_checks.first_memories(rule, params, devices)
        if self.own_models:
            state, server_memory = jax.tree.map(
                lambda leaf: jnp.broadcast_to(leaf, (devices, *leaf.shape)), (state, server_memory)
            )
        turns = None if self.scheduler == "uniform" or devices is None else jnp.zeros(devices)
        link_state = self._link_state(jax.random.key(0), link, params, devices) if link and linked else None
        more = link_state, jnp.array(False), turns
        if _rule_checks.needs_state(rule):
            return StateWithMemory(*state, *more, device_memory, server_memory, jnp.zeros(()))
        return state if link_state is None and turns is None else LinkedState(*state, *more)

    def round(
        self, key: PRNGKeyArray, state: Any, link: Link | Network, data: PyTree, shards: Shards
    ) -> tuple[Any, Report]:
        """Trains for one round.

        Args:
            key: draws the devices, their batches and the air.
            state: from `init`, or from the last round.
            link: what carries the updates: a `Link`, or a network of radios, which cannot run under `jit`.
            data: any pytree with a leading axis of examples. `loss` gets batches of the same structure.
            shards: which device holds which examples; see `partition`.
        """
        return self._round(key, state, link, data, shards)[:2]

    def _round(
        self, key: PRNGKeyArray, state: Any, carrier: Link | Network, data: PyTree, shards: Shards
    ) -> tuple[Any, Report, Usage]:
        (local_key, uplink_key, downlink_key), population = jax.random.split(key, 3), len(shards.sizes)
        radios, link = (carrier, carrier.link) if isinstance(carrier, Network) else (None, carrier)
        if radios:
            self._check_radios(radios, population)
        state, choice = self._started(key, state, link, population), None
        if self.scheduler != "uniform":
            link = link._with(_population=population) if reads_channel(self.scheduler, link) else link
            keys = (jax.random.fold_in(key, _SCHEDULE_STREAM), uplink_key)
            count, link_state = self.count_selected(link, data, shards), state.link
            choice = traced_each_time(_schedule, self, keys, link, link_state, count, state.memory)
            state = state._replace(memory=choice.memory)

        local, state = self._train_and_remember(local_key, state, link, data, shards, choice)
        trained, local = local, as_private(link, state, local, self.own_models)
        link = link._with(_labels_flipped=True) if link.attack == "label_flip" else link
        step = radios.step if radios else functools.partial(_compat.take_step, link)
        result, link_state = _compat.with_weights_applied(step, link)(
            uplink_key,
            getattr(state, "link", None),
            self._on_air(local, link),
            local.active,
            weights=local.sizes if self.rule.sends_values else None,
            devices=local.devices,
        )
        state, mean = state if link_state is None else state._replace(link=link_state), result.mean
        if self.own_models:
            mean = radios.feedback if radios else broadcast(link, downlink_key, mean, population)
        state = self._take_what_arrived(state, self._as_offered(local), result, mean)
        return state, Report.of(trained, result), Usage.of(local, result, population)

    def local_updates(
        self, key: PRNGKeyArray, state: State, link: Link, data: PyTree, shards: Shards
    ) -> LocalUpdates:
        """Draws the round's devices and trains each. On a CPU they take turns, which bounds memory.

        The payloads are already weighted. See `round` for `key`, `state`, `link`, `data` and `shards`.
        """
        if self.scheduler != "uniform":
            raise UsageError(
                "A scheduler must see the same channels as the link, so it works only in round. Call "
                "Federation.round."
            )
        if _rule_checks.needs_state(self.rule):
            raise UsageError(
                f"{self.rule.name} has a state that only Federation.round keeps, so it works only there."
            )
        return self._as_offered(self._train(key, state, link, data, shards, None)[0])

    def server_step(self, state: State, offer: LocalUpdates, mean: PyTree) -> State:
        """Steps `state` by a plain `mean` of the active payloads in `offer`; per device with `own_models`.

        Statistics bypass the air: they are merged exactly, on the control link, or stay on the device.
        """
        return stepped(rule_now(self.rule, state), state, offer, mean, self.own_models)

    def _started(self, key: PRNGKeyArray, state: Any, link: Link, population: int) -> Any:
        """`state` with the link's first one drawn. `init` has no key, and seeds must not share channels."""
        if link.cell is not None and link.cell.devices != population:
            raise UsageError(
                f"The cell has {link.cell.devices} devices, but the data is partitioned among {population}. "
                "Make the two numbers equal."
            )
        if _rule_checks.needs_state(self.rule) and not isinstance(state, StateWithMemory):
            raise UsageError(
                f"{self.rule.name} needs entries that this state lacks. Make the state with this "
                "federation's init."
            )
        if self.scheduler != "uniform" and getattr(state, "memory", None) is None:
            state = state if hasattr(state, "link") else LinkedState(*state[:3], None, jnp.array(False))  # type: ignore[call-arg,misc]
            state = state._replace(memory=jnp.zeros(population))
        if not hasattr(state, "link"):
            return state
        per_device = of_devices(state.link), state.memory, getattr(state, "device_memory", None)
        if {len(leaf) for leaf in jax.tree.leaves(per_device)} - {population}:
            raise UsageError(f"The data is partitioned among {population} devices; give init that number.")
        if state.link is None:
            return state
        params = jax.tree.map(lambda leaf: leaf[0], state.params) if self.own_models else state.params
        first = self._link_state(jax.random.fold_in(key, _LINK_STREAM), link, params, population)
        held = jax.tree.map(functools.partial(jnp.where, state.started), state.link, first)
        return state._replace(link=held, started=jnp.array(True))

    def _link_state(self, key: PRNGKeyArray, link: Link, params: PyTree, population: int | None) -> Any:
        return link.init(
            key, _rule_checks.payload_shapes(self.rule._after(0), params, 1), population=population
        )

    def _train_and_remember(
        self, key: PRNGKeyArray, state: Any, link: Link, data: PyTree, shards: Shards, choice: Choice | None
    ) -> tuple[LocalUpdates, Any]:
        """The updates, and `state` with the devices' new memory, which they keep whatever the air loses."""
        if local := _compat.own_local_updates(self, key, state, link, data, shards):
            return local, state
        local, memory = self._train(key, state, link, data, shards, choice)
        if not isinstance(state, StateWithMemory):
            return local, state
        memory = jax.tree.map(
            lambda every, rows: with_rows(jnp.asarray(every), rows, local), state.device_memory, memory
        )
        return local, state._replace(device_memory=memory, examples=jnp.sum(shards.sizes, dtype=float))

    def _train(
        self, key: PRNGKeyArray, state: Any, link: Link, data: PyTree, shards: Shards, choice: Choice | None
    ) -> tuple[LocalUpdates, PyTree]:
        if self.rule.sends_values:
            warn_of_erased_weights(link.scheme, shards.sizes)
        shards, data = jax.tree.map(jnp.asarray, (shards, data))
        selected = self.count_selected(link, data, shards)
        if link.attack == "label_flip":
            data = with_flipped_labels(data, shards, link.attackers or 0)
        local, memory = traced_each_time(train_selected, self, key, state, data, shards, selected, choice)
        if self.rule.sends_values or link.scheme.source.majority:
            return local, memory
        return local._replace(payload=self.rule.ballots(local.payload)), memory

    def _as_offered(self, local: LocalUpdates) -> LocalUpdates:
        """With weighted payloads, as `local_updates` gives them and `server_step` takes them."""
        if not self.rule.sends_values:
            return local
        return local._replace(payload=weighted_mean(local.sizes).prepare(local.payload, local.active))

    def _on_air(self, local: LocalUpdates, link: Link) -> PyTree:
        """Ballots go as whole numbers, for which a quantiser has a level at zero."""
        source = link.scheme.source
        if self.rule.sends_values:
            return jax.tree.map(lambda update: update.astype(float), local.payload)
        if source.majority or not source.discrete:
            return local.payload
        return jax.tree.map(lambda ballots: ballots.astype(jnp.int8), local.payload)

    def _take_what_arrived(self, state: Any, local: LocalUpdates, result: Aggregate, mean: PyTree) -> Any:
        """The server's step. With `own_models`, `mean` is what each device has received of `result`."""
        heard = result._heard
        if heard is None:
            return self.server_step(state, local, mean)
        blocks = heard.weight(local.active.astype(float)) > 0
        # Devices cannot tell which values the server missed, nor can it, if a rule sends other things.
        if self.own_models or not alike(mean, state.params):
            new = self.server_step(state, local, mean)
        else:
            arrived, no_change = heard.spread(blocks, mean), jax.tree.map(jnp.zeros_like, mean)
            mean = jax.tree.map(jnp.where, arrived, mean, self.rule.exchange(state.params, no_change))
            new = self.server_step(state, local, mean)
            new = new._replace(params=jax.tree.map(jnp.where, arrived, new.params, state.params))
        return taken_if(blocks.any(), new, state._replace(statistics=new.statistics))

    def _check_radios(self, radios: Network, population: int) -> None:
        if self.own_models and population != len(radios.devices):
            raise UsageError(
                "With a downlink on radios, each device needs its own radio; set devices equal to users."
            )
        if radios.link.attack in ("label_flip", "jam"):
            raise UsageError(f"attack={radios.link.attack} does not run on radios; choose another attack.")
        if self.scheduler not in ("uniform", "round_robin"):
            raise UsageError(
                "On radios the server does not know the channels before a round; choose scheduler=uniform or "
                "round_robin."
            )

    def count_selected(self, link: Link, data: PyTree, shards: Shards) -> int:
        """How many devices a round draws. It refuses a `link`, `data` or `shards` that do not fit."""
        self.rule.check_scheme(link.scheme)
        self._check_stages(link, data, len(shards.sizes))
        if self.own_models != link.scheme.broadcasts_majority:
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
        if link.trim:
            check_groups(link, selected)
        return selected

    def _check_stages(self, link: Link, data: PyTree, devices: int) -> None:
        acting = {"stages": link.stages, "top_k": (link.top_k or 1) < 1, "clip": link.clip is not None}
        if not (self.rule.sends_values or link.scheme.source.majority):
            for name in filter(acting.get, acting):
                raise UsageError(
                    f"On {link.scheme.name}, {self.rule.name} takes signs before any {name} could see the "
                    "gradients. Use a majority-vote scheme, such as fsk_vote."
                )
        forges = link.attackers and link.attack not in ("label_flip", "jam")
        acting |= {"keep": link.keep < 1, "stragglers": link.stragglers, "attack": forges}
        if getattr(self.rule, "payload", None) == "weights":
            for name in filter(acting.get, acting):
                raise UsageError(
                    f"{name} would act on the whole model with payload=weights, and not on its change. Give "
                    "payload=updates."
                )
        for name in ("attackers", "stragglers"):
            if (getattr(link, name) or 0) > devices:
                raise UsageError(
                    f"{name}={getattr(link, name)} is more than the {devices} devices; lower it."
                )
        if link.attack == "label_flip":
            labels_of(data)
        if getattr(self.rule, "needs_unbiased_mean", False) and link.clip is not None:
            warnings.warn(
                f"{self.rule.name} needs the mean of the devices' updates, but clip shortens them. Unless "
                "clip exceeds their norms, this rule learns worse than fedavg.",
                stacklevel=2,
            )


def _schedule(federation: Federation, *arguments: Any) -> Choice:
    return schedule(federation.scheduler, federation.mse_cap_db, *arguments)
