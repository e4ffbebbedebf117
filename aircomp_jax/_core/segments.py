"""Tensors that lie side by side in one row. What is done for each takes one loop, however many they are."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from aircomp_jax._core.batching import chunk_size, rowwise
from aircomp_jax._core.fusion import without_fusion
from aircomp_jax._core.rows import largest_magnitude

FEW = 4
"""So many tensors compile sooner one by one."""
_PIECE = 4096
_TILE = 128


@dataclasses.dataclass(frozen=True)
class Segments:
    """The `sizes` of the tensors, in their order in the row."""

    sizes: tuple[int, ...]

    def split(self, rows: Array) -> list[Array]:
        """Along the last axis. This alone takes an operation for each tensor."""
        return _plainly_split(self.sizes, rows) if len(self.sizes) <= FEW else _split_many(self.sizes, rows)

    def peaks(self, rows: Float[Array, "devices values"]) -> Float[Array, " tensors"]:
        """The largest magnitude in each tensor, or 0 in an empty one."""
        peaks = self._reduced(jax.ops.segment_max, lambda part, _: largest_magnitude(part), rows)
        return jnp.maximum(peaks, 0)

    def sums(self, function: Callable[[PyTree, Any], Array], rows: PyTree) -> Float[Array, "tensors *shape"]:
        """`function(part, tensor)` for each tensor's `part` of `rows` [devices, values], and its number.

        The function must be a sum over the values to which zeros add nothing, since it may get the tensor in
        pieces that are padded with zeros.
        """
        return self._reduced(jax.ops.segment_sum, function, rows)

    def spread(self, entries: Float[Array, "tensors *shape"]) -> Float[Array, "*shape values"]:
        """Each tensor's entry at each of its values."""
        entries, ends = jnp.moveaxis(entries, 0, -1), np.cumsum(self.sizes)
        batch = entries.shape[:-1]
        if len(self.sizes) <= FEW:
            parts = (entries[..., at, None] for at in range(len(self.sizes)))
            return jnp.concatenate(
                [
                    jnp.broadcast_to(part, (*batch, size))
                    for part, size in zip(parts, self.sizes, strict=True)
                ],
                -1,
            )

        def owners(places: np.ndarray) -> np.ndarray:
            return np.searchsorted(ends, np.minimum(places, ends[-1] - 1), "right")

        # The row is put together from few kinds of tile: one for each tensor, and those where tensors meet.
        starts = np.arange(0, ends[-1], _TILE)
        kinds, mixed = owners(starts), owners(starts) != owners(starts + _TILE - 1)
        kinds[mixed] = len(ends) + np.arange(mixed.sum())
        plain = jnp.broadcast_to(entries[..., None], (*entries.shape, _TILE))
        tiles = jnp.concatenate([plain, entries[..., owners(starts[mixed, None] + np.arange(_TILE))]], -2)
        return tiles[..., kinds, :].reshape(*batch, -1)[..., : ends[-1]]

    def _reduced(self, combine: Any, function: Callable[[PyTree, Any], Array], rows: PyTree) -> Array:
        ends = np.cumsum(self.sizes)
        if len(self.sizes) <= FEW:

            def of_whole(at: int) -> Array:
                return function(jax.tree.map(lambda x: x[:, ends[at] - self.sizes[at] : ends[at]], rows), at)

            return jnp.stack([of_whole(at) for at in range(len(ends))])

        length = min(max(self.sizes), _PIECE)
        firsts = [np.arange(end - size, end, length) for end, size in zip(ends, self.sizes, strict=True)]
        tensors = np.repeat(np.arange(len(ends)), list(map(len, firsts)))

        def of_piece(piece: tuple[Int[Array, ""], ...]) -> Array:
            first, end, tensor = piece
            start = jnp.minimum(first, ends[-1] - length)
            places = (start + jnp.arange(length))[None]

            def cut(x: Array) -> Array:
                part = jax.lax.dynamic_slice_in_dim(x, start, length, 1)
                return jnp.where((places >= first) & (places < end), part, 0)

            return function(jax.tree.map(cut, rows), tensor)

        pieces = tuple(map(jnp.asarray, (np.concatenate(firsts), ends[tensors], tensors)))
        found = rowwise(of_piece, chunk_size(1, 4096))(pieces)
        return combine(found, tensors, len(ends), indices_are_sorted=True)


def _plainly_split(sizes: tuple[int, ...], rows: Array) -> list[Array]:
    return list(jax.lax.split(rows, sizes, rows.ndim - 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _split_many(sizes: tuple[int, ...], rows: Array) -> list[Array]:
    """XLA cannot see the offsets, so tensors of one size share a kernel. None repeats what made `rows`."""
    rows, starts = without_fusion(
        lambda *same: same, rows, list((np.cumsum(sizes) - sizes).astype(np.uint32))
    )
    return [
        jax.lax.dynamic_slice_in_dim(rows, *part, rows.ndim - 1) for part in zip(starts, sizes, strict=True)
    ]


# The gradient of a plain split is one concatenation, and that of each slice would be a whole row.
_split_many.defjvp(
    lambda sizes, rows, tangents: (_split_many(sizes, *rows), _plainly_split(sizes, *tangents))
)
