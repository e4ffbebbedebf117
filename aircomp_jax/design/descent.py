"""Stochastic gradient descent on a loss that simulates one realisation."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from aircomp_jax._core.batching import chunk_size, rowwise
from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.fusion import compiler_options

__all__ = ["Tuned", "check_descent", "tune"]

MAX_STEPS = 1_000_000
MAX_BATCH_SIZE = 100_000


class Tuned(NamedTuple):
    """The last parameters, and the mean loss of each step's batch."""

    parameters: PyTree
    losses: Float[np.ndarray, " steps"]


def check_descent(steps: int, batch_size: int, learning_rate: float) -> None:
    """Refuses settings that `tune` cannot run."""
    require_integer("steps", steps, 1, MAX_STEPS)
    require_integer("batch_size", batch_size, 1, MAX_BATCH_SIZE)
    if not 0 < learning_rate < np.inf:
        raise UsageError(f"learning_rate must be a positive number, not {learning_rate}.")


def tune(
    loss: Callable[[PyTree, PRNGKeyArray], Float[Array, ""]],
    start: PyTree,
    key: PRNGKeyArray,
    *,
    steps: int = 100,
    batch_size: int = 8,
    learning_rate: float = 0.05,
    progress: Callable[[int, float], object] | None = None,
) -> Tuned:
    """Minimises the mean over keys of `loss(parameters, key)` with Adam, at a rate that decays as a cosine.

    Every step draws `batch_size` fresh keys. Each is differentiated alone, so memory does not grow with
    the batch. `progress` is told the steps done and the last loss.
    """
    check_descent(steps, batch_size, learning_rate)
    # Gradients swing by orders of magnitude across a waterfall, so their scale is forgotten quickly.
    optimizer = optax.adam(optax.cosine_decay_schedule(learning_rate, steps), b1=0.8, b2=0.95)

    @functools.partial(jax.jit, compiler_options=compiler_options())
    def step(
        parameters: PyTree, memory: optax.OptState, number: Array
    ) -> tuple[PyTree, optax.OptState, Array]:
        keys = jax.random.split(jax.random.fold_in(key, number), batch_size)
        each = rowwise(functools.partial(jax.value_and_grad(loss), parameters), chunk_size(1, 64))(keys)
        value, gradient = jax.tree.map(lambda rows: rows.mean(0), each)
        change, memory = optimizer.update(gradient, memory, parameters)
        return optax.apply_updates(parameters, change), memory, value

    parameters = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf, float)), start)
    memory, losses = optimizer.init(parameters), np.zeros(steps)
    for number in range(steps):
        parameters, memory, losses[number] = step(parameters, memory, np.int32(number))
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((parameters, losses[number]))):
            raise UsageError(f"The descent diverged at step {number + 1}; lower learning_rate.")
        if progress:
            progress(number + 1, losses[number])
    return Tuned(jax.device_get(parameters), losses)
