"""Running a function over many blocks, in chunks that suit the processor."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree


def chunk_size(on_cpu: int, on_accelerator: int) -> int:
    """Chooses for the default back end: a CPU wants its cache to hold a chunk, an accelerator wants width."""
    return on_cpu if jax.default_backend() == "cpu" else on_accelerator


def map_in_chunks(function: Callable[[Any], PyTree], inputs: PyTree, chunk: int) -> PyTree:
    """Applies `function`, which keeps the leading axis, to at most `chunk` rows at a time.

    Chunks are made equal by repeating the last row, so `function` compiles once.
    """
    rows = len(jax.tree.leaves(inputs)[0])
    chunks = -(-rows // chunk)
    if chunks <= 1:
        return function(inputs)
    chunk = -(-rows // chunks)

    def split(leaf: jax.Array) -> jax.Array:
        if chunks * chunk > rows:
            leaf = leaf[jnp.minimum(jnp.arange(chunks * chunk), rows - 1)]
        return leaf.reshape(chunks, chunk, *leaf.shape[1:])

    outputs = jax.lax.map(function, jax.tree.map(split, inputs))
    return jax.tree.map(lambda leaf: leaf.reshape(chunks * chunk, *leaf.shape[2:])[:rows], outputs)


def map_rows(function: Callable[[Any], PyTree], inputs: PyTree, chunk: int) -> PyTree:
    """Applies `function` to each row, `chunk` of them side by side."""
    return jax.lax.map(function, inputs) if chunk == 1 else map_in_chunks(jax.vmap(function), inputs, chunk)


def folding_vmap(function: Callable[[Any], PyTree]) -> Callable[[Any], PyTree]:
    """Makes `vmap` over `function`, which keeps the leading axis, merely lengthen that axis.

    Plain `vmap` would widen every chunk, spill the cache, and run each loop as long as its slowest lane.
    The result has no reverse-mode gradient, and `function` must close over nothing that is vmapped.
    """
    folded = jax.custom_batching.custom_vmap(function)

    @folded.def_vmap
    def fold(size: int, batched: list[PyTree], inputs: PyTree) -> tuple[PyTree, PyTree]:
        def merge(leaf: jax.Array, has_axis: bool) -> jax.Array:
            leaf = leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(size * leaf.shape[1], *leaf.shape[2:])

        outputs = folded(jax.tree.map(merge, inputs, batched[0]))
        outputs = jax.tree.map(lambda leaf: leaf.reshape(size, len(leaf) // size, *leaf.shape[1:]), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return folded


def over_blocks(function: Callable[[Any], PyTree], inputs: PyTree, chunk: int) -> PyTree:
    """`map_in_chunks`, with the axes of any outer `vmap` folded into the blocks; see `folding_vmap`."""
    return folding_vmap(lambda blocks: map_in_chunks(function, blocks, chunk))(inputs)
