"""Decoding blocks that need different numbers of iterations, so that none waits for the slowest.

Some blocks run side by side, each in a lane. The lanes of those that have finished go to the next blocks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from aircomp_jax._core.batching import map_in_chunks

# A refill costs a good part of an iteration, so it waits until this share of the lanes is free, or
# enough for all blocks that are left.
_FREE_SHARE = 0.25


class _Lanes(NamedTuple):
    """The work in hand.

    Attributes:
        block: the one that each lane holds, if it is `busy`.
        started: how many blocks have been given a lane.
    """

    state: Any
    block: Int[Array, " lanes"]
    busy: Bool[Array, " lanes"]
    started: Int[Array, ""]
    results: PyTree


def until_finished(
    start: Callable[[Array], Any],
    advance: Callable[[Any], Any],
    finished: Callable[[Any], Bool[Array, " lanes"]],
    conclude: Callable[[Any], PyTree],
    blocks: Array,
    lanes: int,
) -> PyTree:
    """For each of the `blocks`: `start`, then `advance` until it has `finished`, and then `conclude`.

    No block may have finished at its start. The first axis of the input and of the results runs over blocks,
    and the last axis of a state runs over lanes.
    """

    def alone(block: Array) -> PyTree:
        return conclude(jax.lax.while_loop(lambda state: ~finished(state)[0], advance, start(block)))

    count, lanes = len(blocks), min(lanes, len(blocks))
    if lanes == 1:
        return map_in_chunks(alone, blocks, 1)

    def refill(now: _Lanes) -> _Lanes:
        def keep_busy(old: Array, new: Array) -> Array:
            return jnp.where(jnp.broadcast_to(now.busy, old.shape), old, new)

        in_line = now.started + (~now.busy).cumsum(dtype=jnp.int32)
        block = keep_busy(now.block, in_line - 1)
        state = jax.tree.map(keep_busy, now.state, start(blocks.at[block].get(mode="clip")))
        return _Lanes(state, block, block < count, in_line[-1], now.results)

    def step(now: _Lanes) -> _Lanes:
        state = advance(now.state)
        done = now.busy & finished(state)
        rows = jnp.where(done, now.block, count)  # A row past the last is dropped.
        results = jax.tree.map(
            lambda old, new: old.at[rows].set(new, mode="drop"), now.results, conclude(state)
        )
        return now._replace(state=state, busy=now.busy & ~done, results=results)

    def worth_a_step(now: _Lanes) -> Array:
        waiting, free = count - now.started, (~now.busy).sum()
        return jnp.where(waiting > 0, (free < waiting) & (free < _FREE_SHARE * lanes), free < lanes)

    def zeros(dtype: Any, *shape: int) -> Array:
        return jnp.zeros_like(blocks, dtype, shape)  # Under `shard_map` they must vary as the blocks do.

    state = jax.tree.map(lambda part: zeros(part.dtype, *part.shape), jax.eval_shape(start, blocks[:lanes]))
    results = jax.tree.map(
        lambda part: zeros(part.dtype, count, *part.shape[1:]), jax.eval_shape(conclude, state)
    )
    return jax.lax.while_loop(
        lambda now: now.started < count,
        lambda now: jax.lax.while_loop(worth_a_step, step, refill(now)),
        _Lanes(state, zeros(jnp.int32, lanes), zeros(bool, lanes), zeros(jnp.int32), results),
    ).results
