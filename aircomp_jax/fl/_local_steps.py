"""The devices' half of a round: who takes part, and their training."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax._core.batching import chunk_size, rowwise, shared_out
from aircomp_jax._core.extensible import overrides
from aircomp_jax.fl._model_state import is_finite, measured, with_own_keys
from aircomp_jax.fl._rule import Device, Rule
from aircomp_jax.fl._rule_checks import checked_loss, checked_sent
from aircomp_jax.fl._schedulers import Choice
from aircomp_jax.fl._state import LocalUpdates, rule_now
from aircomp_jax.fl.data.partitions import Shards

if TYPE_CHECKING:
    from aircomp_jax.fl.federation import Federation

_MODEL_STREAM, _RULE_STREAM = 3, 4
"""Beyond the three keys that the devices' key is split into."""


def train_selected(
    federation: "Federation",
    key: PRNGKeyArray,
    state: Any,
    data: PyTree,
    shards: Shards,
    selected: int,
    choice: Choice | None,
) -> tuple[LocalUpdates, PyTree]:
    """The updates, not yet weighted, and their devices' new memory. Without a `choice` it draws those."""
    rule, (choice_key, dropout_key, batch_key) = rule_now(federation.rule, state), jax.random.split(key, 3)
    present = jax.random.uniform(dropout_key, (selected,)) >= federation.dropout
    if choice is None:
        devices = jnp.sort(jax.random.permutation(choice_key, len(shards.sizes))[:selected])
    else:
        devices, present = choice.devices, present & choice.active
    sizes, starts = shards.sizes[devices], (jnp.cumsum(shards.sizes) - shards.sizes)[devices]
    draws = jax.random.randint(
        batch_key, (selected, rule.local_steps, rule.batch_size), 0, sizes[:, None, None]
    )
    model_key, rule_key = (jax.random.fold_in(key, stream) for stream in (_MODEL_STREAM, _RULE_STREAM))

    def train(inputs: tuple[Array, Array]) -> tuple[PyTree, Array]:
        index, batches = inputs

        def own(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: leaf[index], tree)

        common = state.params, state.statistics, getattr(state, "server_memory", None)
        params, statistics, server_memory = own(common) if federation.own_models else common
        statistics = with_own_keys(statistics, jax.random.fold_in(model_key, index))
        memory, examples = own(getattr(state, "device_memory", None)), shards.sizes[index].astype(float)
        device = Device(jax.random.fold_in(rule_key, index), index, examples, params, memory, server_memory)
        update, left, loss = _train_device(federation.loss, rule, device, statistics, data, batches)
        sent, memory = checked_sent(rule, update, device)
        finite = is_finite((sent, measured((statistics, device.memory), (left, memory)), loss))
        return (sent, left, loss, memory), finite

    batches = shards.order[starts[:, None, None] + draws]
    (sent, statistics, loss, memory), finite = shared_out(rowwise(train, chunk_size(1, 16)))(
        (devices, batches)
    )
    active = present & finite
    return LocalUpdates(
        sent, statistics, devices, active, present & ~active, sizes.astype(float), loss
    ), memory


def _train_device(
    loss: Callable[..., Any],
    rule: Rule,
    device: Device,
    statistics: PyTree,
    data: PyTree,
    batches: Int[Array, "steps batch"],
) -> tuple[PyTree, PyTree, Float[Array, ""]]:
    """The negative of the device's steps, its statistics, and its mean loss."""
    optimizer, params = rule.on_device(), device.global_params

    def loss_of(params: PyTree, statistics: PyTree, batch: PyTree) -> tuple[Array, PyTree]:
        if statistics is None:
            return loss(params, batch), None
        return loss(params, statistics, batch)

    def descent(params: PyTree, statistics: PyTree, batch: PyTree, step: Array) -> tuple[Any, PyTree]:
        """The task's loss and new statistics, and the gradient of the rule's loss."""
        if not overrides(rule, Rule, "local_loss"):
            return jax.value_and_grad(loss_of, has_aux=True)(params, statistics, batch)

        def task_loss(params: PyTree, batch: PyTree) -> Array:
            return loss_of(params, statistics, batch)[0]

        now = dataclasses.replace(device, key=jax.random.fold_in(device.key, step))
        gradient = jax.grad(lambda params: checked_loss(rule, task_loss, params, batch, now))(params)
        return loss_of(params, statistics, batch), gradient

    def step(carry: tuple[PyTree, ...], inputs: tuple[Array, Array]) -> tuple[tuple[PyTree, ...], Array]:
        # Carrying the update, and not the moved model, keeps a small one from vanishing in round-off.
        (update, statistics, memory), (number, rows) = carry, inputs
        moved = jax.tree.map(jnp.subtract, params, update)
        batch = jax.tree.map(lambda leaf: leaf[rows], data)
        (value, statistics), gradient = descent(moved, statistics, batch, number)
        change, memory = optimizer.update(gradient, memory, moved)
        update = jax.tree.map(lambda total, part: total - part.astype(total.dtype), update, change)
        return (update, statistics, memory), value

    start = jax.tree.map(jnp.zeros_like, params), statistics, optimizer.init(params)
    (update, statistics, _), losses = jax.lax.scan(step, start, (jnp.arange(len(batches)), batches))
    return update, statistics, losses.mean()
