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
    """What `tune` found.

    Attributes:
        parameters: those after the last step, as NumPy arrays in the structure of `start`.
        losses: [steps]: the mean loss of each step's batch.

    >>> import numpy as np
    >>> parameters, losses = Tuned({"phase_deg": np.array(90.0)}, losses=np.array([0.7, 0.4, 0.3]))
    >>> parameters["phase_deg"].item(), len(losses)
    (90.0, 3)
    """

    parameters: PyTree
    losses: Float[np.ndarray, " steps"]


def check_descent(steps: int, batch_size: int, learning_rate: float) -> None:
    """Refuses `steps`, a `batch_size` or a `learning_rate` that `tune` cannot run.

    >>> check_descent(steps=100, batch_size=8, learning_rate=0.0)
    Traceback (most recent call last):
    aircomp_jax._core.errors.UsageError: learning_rate must be a positive number, not 0.0.
    """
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

    Args:
        loss: a differentiable scalar, from one realisation.
        start: the first parameters, a pytree of real numbers or arrays.
        key: fixes every realisation.
        steps: updates of the parameters.
        batch_size: fresh keys per step. Each is differentiated alone, so memory does not grow with the batch.
        learning_rate: that of the first step.
        progress: called after each step with the steps done and the last loss.

    >>> import jax
    >>> tuned = tune(lambda x, key: (x - 1) ** 2, 0.0, jax.random.key(0), batch_size=1)
    >>> round(tuned.parameters.item(), 2), tuned.losses[0].item()
    (1.0, 1.0)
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
