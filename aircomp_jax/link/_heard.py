"""How much of each device went into each value of a mean."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Shaped

from aircomp_jax._core.pytree import pytree, static
from aircomp_jax.stages._rotate import Rotation
from aircomp_jax.stages._updates import cut


@pytree
class _Heard:
    """How much each slot counted in each block of a mean: 1 or 0, unless some stood in for others.

    Devices fill the first slots, in their order.

    Attributes:
        rotated: if the blocks held rotated values, what was heard of those.
    """

    slots: Shaped[Array, "slots blocks"]
    block_values: int = static()
    rotated: Any = None

    @property
    def shares(self) -> Float[Array, " slots"]:
        """Over all blocks."""
        return self.slots.mean(1, dtype=float)

    def mixed(self, values: int, rotated: Any = None) -> "_Heard":
        """For a mean of so many `values`, each of which may hold a little of every block."""
        return _Heard(self.shares[:, None], values, rotated)

    def weight(self, weights: Float[Array, " devices"]) -> Float[Array, " blocks"]:
        """The total weight of those who were heard."""
        return (self.slots[: len(weights)] * weights[:, None]).sum(0)

    def reweighted(self, mean: PyTree, weights: Float[Array, " devices"]) -> PyTree:
        """A `mean` over the number of devices that were heard, as one over their total weight."""
        if self.rotated is not None:
            return self.rotated.reweighted(mean, weights)
        weight = self.weight(weights)
        scales = jnp.where(weight > 0, self.slots.sum(0) / jnp.where(weight > 0, weight, 1), 0)
        return jax.tree.map(
            lambda part, scale: (part * scale).astype(part.dtype), mean, self.spread(scales, mean)
        )

    def spread(self, blocks: Shaped[Array, " blocks"], like: PyTree) -> PyTree:
        """Each block's entry at each of its values, in a tree shaped `like` the mean."""
        tensors, structure = jax.tree.flatten(like)
        parts = cut(blocks.repeat(self.block_values), [np.shape(tensor) for tensor in tensors])
        return jax.tree.unflatten(structure, parts)


@pytree
class _HeardRotated:
    """Who was heard on each of the `kept` rotated values, which is where lost weight must be made good.

    It serves those who weigh the updates themselves, as `LocalUpdates.payload` does.
    """

    rotation: Rotation
    heard: _Heard
    kept: int = static()

    def reweighted(self, mean: PyTree, weights: Float[Array, " devices"]) -> PyTree:
        tensors, structure = jax.tree.flatten(mean)
        flat = jnp.concatenate([jnp.ravel(tensor).astype(float) for tensor in tensors])
        rotated = self.rotation.apply(flat[None], self.kept)[0]
        flat += self.rotation.undo((self.heard.reweighted(rotated, weights) - rotated)[None])[0]
        parts = cut(flat, [tensor.shape for tensor in tensors])
        return jax.tree.map(
            lambda part, like: part.astype(like.dtype), jax.tree.unflatten(structure, parts), mean
        )
