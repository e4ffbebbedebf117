"""One device's training within a round."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PyTree


def train_device(
    loss: Callable[..., Any],
    optimizer: optax.GradientTransformation,
    params: PyTree,
    statistics: PyTree,
    data: PyTree,
    batches: Int[Array, "steps batch"],
) -> tuple[PyTree, PyTree, Float[Array, ""]]:
    """The negative of the device's steps, its statistics, and its mean loss."""

    def loss_of(params: PyTree, statistics: PyTree, batch: PyTree) -> tuple[Array, PyTree]:
        if statistics is None:
            return loss(params, batch), None
        return loss(params, statistics, batch)

    def step(carry: tuple[PyTree, ...], rows: Array) -> tuple[tuple[PyTree, ...], Array]:
        # Carrying the update, and not the moved model, keeps a small one from vanishing in round-off.
        update, statistics, memory = carry
        moved = jax.tree.map(jnp.subtract, params, update)
        batch = jax.tree.map(lambda leaf: leaf[rows], data)
        (value, statistics), gradient = jax.value_and_grad(loss_of, has_aux=True)(moved, statistics, batch)
        change, memory = optimizer.update(gradient, memory, moved)
        update = jax.tree.map(lambda total, each: total - each.astype(total.dtype), update, change)
        return (update, statistics, memory), value

    start = jax.tree.map(jnp.zeros_like, params), statistics, optimizer.init(params)
    (update, statistics, _), losses = jax.lax.scan(step, start, batches)
    return update, statistics, losses.mean()
