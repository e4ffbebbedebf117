"""A model's tensors as one flat row, so that a round's program does not grow with their number."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Num, PyTree

from aircomp_jax._core.fusion import without_fusion
from aircomp_jax._core.pytree import pytree, static
from aircomp_jax._core.segments import FEW, Segments
from aircomp_jax.stages._updates import count_values, device_rows


@pytree
class Joined:
    """A pytree with one leaf, so whatever treats all values alike needs to know nothing of it.

    Attributes:
        rows: the devices' updates, or a single one such as their mean.
        structure, shapes: those of one device's tree and of its tensors.
    """

    rows: Num[Array, "*devices values"]
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def of(cls, updates: PyTree) -> "Joined":
        """The values become floats, unless all are signed whole numbers."""
        if isinstance(updates, Joined):
            return updates
        kinds = {jnp.result_type(leaf) for leaf in jax.tree.leaves(updates)}
        are_whole = kinds and all(jnp.issubdtype(kind, jnp.signedinteger) for kind in kinds)
        parts = device_rows(updates, jnp.result_type(*kinds) if are_whole else float)
        join = functools.partial(jax.lax.concatenate, dimension=1)
        # Otherwise XLA may compile what reads the row once for each tensor.
        return cls.holding(join(parts) if len(parts) <= FEW else without_fusion(join, parts), updates)

    @classmethod
    def shaped_like(cls, updates: PyTree) -> "Joined":
        """With only the shape of the rows, as floats."""
        return cls.holding(jax.ShapeDtypeStruct(count_values(updates), jnp.result_type(float)), updates)

    @classmethod
    def holding(cls, rows: Any, like: PyTree) -> "Joined":
        """`rows` that already hold the values of updates that are shaped `like` these."""
        if isinstance(like, Joined):
            return cls(rows, like.structure, like.shapes)
        tensors, structure = jax.tree.flatten(like)
        return cls(rows, structure, tuple(np.shape(tensor)[1:] for tensor in tensors))

    @property
    def segments(self) -> Segments:
        return Segments(tuple(map(math.prod, self.shapes)))


def as_tree(updates: PyTree) -> PyTree:
    """Undoes `Joined.of`, and leaves anything else as it is."""
    if not isinstance(updates, Joined):
        return updates
    parts = updates.segments.split(updates.rows)
    tensors = (
        part.reshape((*part.shape[:-1], *shape)) for part, shape in zip(parts, updates.shapes, strict=True)
    )
    return jax.tree.unflatten(updates.structure, tensors)


def segments_of(updates: PyTree) -> Segments:
    """Where the tensors lie in `Stage.to_rows(updates)`. Shapes are enough."""
    return Joined.shaped_like(updates).segments
