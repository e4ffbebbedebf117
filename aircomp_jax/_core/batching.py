"""Running a function over many blocks, in chunks that suit the processor."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

TEAM = "aircomp_team"
"""An axis of a mesh whose devices all run the same thing, and may share its loops."""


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


def rowwise(function: Callable[[Any], PyTree], chunk: int) -> Callable[[PyTree], PyTree]:
    """`function` for each row of its input, `chunk` of them side by side."""
    if chunk == 1:
        return functools.partial(jax.lax.map, function)
    return functools.partial(map_in_chunks, jax.vmap(function), chunk=chunk)


def shared_out(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`function`, which keeps the leading axis. Each device of a `TEAM` does a part, and gets all."""
    members = jax.sharding.get_abstract_mesh().shape.get(TEAM, 1)

    def together(inputs: PyTree) -> PyTree:
        rows = len(jax.tree.leaves(inputs)[0])
        if rows == 1:
            return function(inputs)
        each = -(-rows // members)
        own = jnp.minimum(jax.lax.axis_index(TEAM) * each + jnp.arange(each), rows - 1)
        outputs = function(jax.tree.map(lambda leaf: leaf[own], inputs))
        return jax.tree.map(lambda leaf: jax.lax.all_gather(leaf, TEAM, tiled=True)[:rows], outputs)

    return function if members == 1 else together
