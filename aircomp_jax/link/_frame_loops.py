"""Running the function that carries one frame over all frames of a round."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from aircomp_jax._core.batching import chunk_size, map_in_chunks, shared_out

FRAMES_PER_REPORT = 100
"""A call to the host takes longer than a folded frame."""


def side_by_side(carry: Any, frames: int, on_frames: Callable[[int], None] | None) -> Any:
    """A gradient sends each chunk of frames again, so that its memory does not grow with the model."""
    chunk = chunk_size(1, 64)
    carry = jax.checkpoint(carry) if frames > chunk else carry
    if chunk == 1:
        return shared_out(functools.partial(jax.lax.map, _reporting(carry, frames, on_frames)))
    # The report stays outside `vmap`, which would run both branches of its condition for every frame.
    each_chunk = _reporting(jax.vmap(carry), frames, on_frames)
    return shared_out(functools.partial(map_in_chunks, each_chunk, chunk=chunk))


def _reporting(carry: Any, frames: int, on_frames: Callable[[int], None] | None) -> Any:
    """After every hundredth frame and after the last, `on_frames` is told how many more are done."""
    if on_frames is None:
        return carry

    def tell(count: jax.Array, tallies: jax.Array) -> None:
        jax.debug.callback(lambda count, _: on_frames(int(count)), count, tallies)

    def report(numbered: Any) -> Any:
        sums, done = carry(numbered), numbered[0] + 1
        count = jnp.where(done % FRAMES_PER_REPORT == 0, FRAMES_PER_REPORT, 0).max()
        count += jnp.where(done == frames, frames % FRAMES_PER_REPORT, 0).max()
        jax.lax.cond(count > 0, tell, lambda *_: None, count, sums.tallies)
        return sums

    return report


def in_turn(carry: Any) -> Any:
    return lambda frames: jax.tree.map(lambda *rows: jnp.stack(rows), *map(carry, zip(*frames, strict=True)))
