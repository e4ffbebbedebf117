"""Decoding blocks that need different numbers of iterations, so that none waits for another.

Some blocks run side by side, each in a lane. When a block has finished, the next one takes over its lane.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from aircomp_jax._core.batching import map_in_chunks


def until_finished(
    start: Callable[[Array], Any],
    advance: Callable[[Any], Any],
    finished: Callable[[Any], Bool[Array, " lanes"]],
    conclude: Callable[[Any], PyTree],
    blocks: Array,
    lanes: int,
) -> PyTree:
    """For each of the `blocks`: `start`, then `advance` until it has `finished`, and then `conclude`.

    Blocks and results have their blocks on the first axis. A state has its lanes on the last.
    """

    def alone(block: Array) -> PyTree:
        return conclude(jax.lax.while_loop(lambda state: ~finished(state)[0], advance, start(block)))

    count, lanes = len(blocks), min(lanes, len(blocks))
    if lanes == 1:
        return map_in_chunks(alone, blocks, 1)

    def turn(carry: tuple[Any, Array, Array, PyTree]) -> tuple[Any, Array, Array, PyTree]:
        """Runs until a lane finishes. `held` is each lane's block, and is past the last in an idle lane."""
        state, held, completed, results = carry
        busy = held < count
        state = jax.lax.while_loop(lambda state: ~(busy & finished(state)).any(), advance, state)
        done = busy & finished(state)
        rows = jnp.where(done, held, count)
        results = jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), results, conclude(state))
        held = jnp.where(done, lanes + completed + done.cumsum(dtype=jnp.int32) - 1, held)
        if count > lanes:
            fresh = start(blocks.at[held].get(mode="clip"))
            state = jax.tree.map(
                lambda *both: jnp.where(jnp.broadcast_to(done, both[0].shape), *both), fresh, state
            )
        return state, held, completed + done.sum(dtype=jnp.int32), results

    def zeros(dtype: Any, *shape: int) -> Array:
        return jnp.zeros_like(blocks, dtype, shape)  # Under `shard_map` they must vary as the blocks do.

    state, none = start(blocks[:lanes]), zeros(jnp.int32)
    results = jax.tree.map(
        lambda part: zeros(part.dtype, count, *part.shape[1:]), jax.eval_shape(conclude, state)
    )
    first = state, none + jnp.arange(lanes, dtype=jnp.int32), none, results
    return jax.lax.while_loop(lambda carry: carry[2] < count, turn, first)[-1]
