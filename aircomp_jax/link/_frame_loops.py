"""Running the function that carries one frame over all frames of a round."""

from typing import Any

import jax
import jax.numpy as jnp

from aircomp_jax._core.batching import chunk_size, rowwise, shared_out


def side_by_side(carry: Any, frames: int) -> Any:
    """A gradient sends each chunk of frames again, so that its memory does not grow with the model."""
    chunk = chunk_size(1, 64)
    return shared_out(rowwise(jax.checkpoint(carry) if frames > chunk else carry, chunk))


def reporting(carry: Any, on_frame: Any) -> Any:
    def report(frame: Any) -> Any:
        sums = carry(frame)
        jax.debug.callback(lambda _: on_frame(), sums.tallies)
        return sums

    return carry if on_frame is None else report


def in_turn(carry: Any) -> Any:
    return lambda frames: jax.tree.map(lambda *rows: jnp.stack(rows), *map(carry, zip(*frames, strict=True)))
