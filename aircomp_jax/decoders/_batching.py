"""Decoding many blocks, whatever axes an outer `vmap` adds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from aircomp_jax._core.batching import map_in_chunks


def folding_vmap(function: Callable[[Any], PyTree]) -> Callable[[Any], PyTree]:
    """Makes `vmap` over `function`, which keeps the leading axis, merely lengthen that axis.

    Plain `vmap` would widen every chunk, spill the cache, and run each loop as long as its slowest block.
    The result has no reverse-mode gradient, and `function` must close over nothing that is vmapped.
    """
    # The jit hides its tables, which `custom_vmap` refuses once a vmapped `cond` has given them an axis.
    folded = jax.custom_batching.custom_vmap(jax.jit(function))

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
