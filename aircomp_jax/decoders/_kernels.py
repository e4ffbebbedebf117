"""Building blocks for loops of small array operations that XLA's CPU back end runs at full speed.

Each avoids a way in which it otherwise falls back on scalar code, repeats work or waits on threads.
None changes a result. The block axis is last throughout.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array


def look_up(table: Array, rows: Array, blocks: int | None = None) -> Array:
    """For each block, those rows of `table`, which may have any shape that flattens as `[rows, blocks]` does.

    `rows` ends in the block axis, or is such an array flattened, in which case give `blocks`.
    """
    blocks = blocks or rows.shape[-1]
    block = jax.lax.rem(jax.lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim - 1), jnp.int32(blocks))
    return table.ravel().at[rows * blocks + block].get(mode="promise_in_bounds", wrap_negative_indices=False)


def choose(options: Sequence[Array], index: Array) -> Array:
    """`options[index]` at each element, by selections, which vectorise as no gather does."""
    for bit in range(len(options).bit_length() - 1):
        is_set = index & 1 << bit > 0
        options = [
            jnp.where(is_set, one, zero) for zero, one in zip(options[::2], options[1::2], strict=True)
        ]
    return options[0]


def scan_steps(step: Callable[[Array, Array], Array], start: Array, rows: Array) -> tuple[Array, Array]:
    """The state after all steps, and, flattened, before each. A gradient recomputes the inside of a step.

    Each row is fetched a step early: a kernel into which the slicing of a row is fused does not vectorise.
    """

    def advance(carry: tuple[Array, Array], next_row: Array) -> tuple[tuple[Array, Array], Array]:
        return (jax.checkpoint(step, prevent_cse=False)(*carry), next_row), carry[0].ravel()

    (end, _), history = jax.lax.scan(advance, (start, rows[0]), jnp.roll(rows, -1, axis=0))
    return end, history


def record_steps(step: Callable[[Array, Array], Array], start: Array, rows: Array) -> Array:
    """`start`, and the result of each step after it. Reverse-mode gradients should use `scan_steps`.

    A kernel that writes in place is never split between threads, which would take longer than the step.
    """

    def advance(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state, row, history = carry
        history = jax.lax.dynamic_update_index_in_dim(history, step(state, row), index, 0)
        return history[index], jax.lax.dynamic_index_in_dim(rows, index, keepdims=False), history

    history = jnp.broadcast_to(start, (len(rows) + 1, *start.shape))
    return jax.lax.fori_loop(1, len(history), advance, (start, rows[0], history))[2]
