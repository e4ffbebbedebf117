"""The server's half of a round: from the mean of what was sent to the next model."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, PyTree

from aircomp_jax.fl._model_state import is_finite, measured, merged
from aircomp_jax.fl._rule import Rule, Server
from aircomp_jax.fl._rule_checks import checked_update
from aircomp_jax.fl._state import LocalUpdates, Scheduled, StateWithMemory
from aircomp_jax.link.nomographic import weighted_mean
from aircomp_jax.stages import Stage


def stepped(rule: Rule, state: Any, local: LocalUpdates, mean: PyTree, own_models: bool) -> Any:
    """With `own_models` each device takes the server's part, on its own row of the `mean`."""
    if rule.sends_values:
        mean = rule.exchange(state.params, weighted_mean(local.sizes).finish(mean, local.active))
    else:
        mean = _with_ties(mean, local)
    weights, memory = local.sizes * local.active, getattr(state, "server_memory", None)
    data_fraction = weights.sum() / getattr(state, "examples", jnp.nan)

    def step(params: PyTree, optimizer: optax.OptState, memory: PyTree, mean: PyTree) -> tuple[PyTree, ...]:
        update, memory = checked_update(rule, mean, Server(params, data_fraction, memory))
        update = jax.tree.map(lambda part, like: part.astype(like.dtype), update, params)
        scheduled = isinstance(optimizer, Scheduled)
        change, moments = rule.on_server().update(update, optimizer[1] if scheduled else optimizer, params)
        optimizer = Scheduled(optimizer[0] + 1, moments) if scheduled else moments
        return optax.apply_updates(params, change), optimizer, memory

    def merge(old: Array, new: Array) -> Array:
        return with_rows(old, new, local) if own_models else merged(old, new, weights)

    params, optimizer, new_memory = (jax.vmap(step) if own_models else step)(
        state.params, state.optimizer, memory, mean
    )
    statistics = jax.tree.map(merge, state.statistics, local.statistics)
    new = state._replace(params=params, statistics=statistics, optimizer=optimizer)
    new = new._replace(server_memory=new_memory) if isinstance(state, StateWithMemory) else new
    return taken_if(local.active.any() & is_finite((params, measured(memory, new_memory))), new, state)


def with_rows(every: Array, rows: Array, local: LocalUpdates) -> Array:
    """`every` device's entry, with the new `rows` of those that took part."""
    return every.at[jnp.where(local.active, local.devices, len(every))].set(rows, mode="drop")


def taken_if(condition: Bool[Array, ""], new: Any, old: Any) -> Any:
    """The `new` state or the `old`. Either way the round counts for a schedule."""
    if isinstance(new.optimizer, Scheduled):
        old = old._replace(optimizer=old.optimizer._replace(rounds=new.optimizer.rounds))
    return jax.tree.map(lambda after, before: jnp.where(condition, after, before), new, old)


def _with_ties(mean: PyTree, local: LocalUpdates) -> PyTree:
    """A mean of ballots, with margins of less than half a vote set to zero: they are the link's error."""
    rows, active = Stage.to_rows(local.payload), local.active
    are_ballots, voters = ((jnp.sign(rows) == rows) | ~active[:, None]).all(), active.sum()
    return jax.tree.map(lambda part: jnp.where(are_ballots & (abs(part) * voters < 0.5), 0, part), mean)
