"""Where belief propagation keeps its beliefs, and how it fetches them.

The checks of a layer lie side by side on the last axis, as a batch. A variable's belief is stored at the
edge that updated it last, so a layer fetches from earlier layers and writes one contiguous slab: there is
no scatter. In a quasi-cyclic code each fetch is a rotation, which is two contiguous windows.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from aircomp_jax._core.fusion import without_fusion
from aircomp_jax.codes.ldpc import LdpcCode, QuasiCyclicCode

_VECTOR_WIDTH = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Index tables. An entry is `slab * batch + place` in an array [slabs, ..., batch].

    Such an array has a spare slab at each end. The first holds the certain zero that padding edges read.

    Attributes:
        used: places that hold a variable or a check; the rest repeat them, to fill a vector register.
        cyclic: whether each row of a table is a rotation of one slab.
        by_edge: [layers, degree, batch]: each edge's variable, in an array of variables.
        previous: [layers, degree, batch]: the edge that updated it last, in an array of edges.
        by_variable: [slabs, batch]: each variable's last edge; it fetches the spare slabs too.
    """

    n: int
    used: int
    cyclic: bool
    by_edge: np.ndarray
    previous: np.ndarray
    by_variable: np.ndarray

    @property
    def batch(self) -> int:
        return self.by_edge.shape[-1]

    @property
    def all_edges(self) -> np.ndarray:
        """[slabs, batch]: `by_edge` with the spare slabs, which fetches a whole array of edges."""
        return np.pad(self.by_edge.reshape(-1, self.batch), [(1, 1), (0, 0)])

    def fetch(self, slabs: Array, table: np.ndarray, row: Int[Array, ""] | None = None) -> Array:
        """[rows, ..., batch] from `slabs` at `table`, or at `table[row]`."""
        inner, batch = slabs.shape[1:], self.batch
        size, flat = math.prod(inner), slabs.reshape(-1)
        starts = table // batch * size + table % batch
        if not self.cyclic:
            starts = _row(starts, row).reshape(-1, 1, batch) + np.arange(0, size, batch)[None, :, None]
            return flat.at[starts].get(mode="promise_in_bounds").reshape(-1, *inner)
        start, wrap = starts[..., 0], self.used - table[..., 0] % batch
        ahead, behind, wrap = _row(np.stack([start, start - self.used, wrap], -2), row).swapaxes(0, -2)

        place = np.arange(batch).reshape(*[1] * len(inner), batch)
        before, after = (_windows(flat, first, size).reshape(-1, *inner) for first in (ahead, behind))
        return jnp.where(place < wrap.reshape(-1, *[1] * len(inner)), before, after)

    def to_columns(self, values: Float[Array, "size n"]) -> Float[Array, "slabs size batch"]:
        """Variables in batches, between the spare slabs. Spare places hold whichever values follow."""
        size, batch = len(values), self.batch
        flat = jnp.concatenate(
            [values.reshape(-1), jnp.ones(batch, values.dtype), jnp.zeros(batch, values.dtype)]
        )
        certain_zero = values.size + batch * (np.arange(size) > 0)
        starts = np.arange(0, self.n, self.used)[:, None] + self.n * np.arange(size)
        starts = np.concatenate([certain_zero[None], starts, certain_zero[None]])
        return without_fusion(
            lambda flat: _windows(flat, jnp.asarray(starts), batch).reshape(-1, size, batch), flat
        )

    def from_columns(self, values: Shaped[Array, "slabs size batch"], positions: np.ndarray) -> Array:
        """[size, positions]: inverts `to_columns` for the variables at `positions`."""
        values = values[1 : positions.max() // self.used + 2, :, : self.used]
        values = values.swapaxes(0, 1).reshape(values.shape[1], -1)
        is_prefix = positions.max() == len(positions) - 1
        return values[:, : len(positions)] if is_prefix else values[:, positions]


def _windows(flat: Array, starts: Array, length: int) -> Array:
    numbers = jax.lax.GatherDimensionNumbers((1,), (), (0,))
    return jax.lax.gather(flat, starts.reshape(-1, 1), numbers, (length,), mode="promise_in_bounds")


@functools.lru_cache(maxsize=64)
def layout_of(code: LdpcCode) -> Layout:
    layers, cyclic = code.layers, isinstance(code, QuasiCyclicCode)
    used = layers.shape[2]
    batch = -(-used // _VECTOR_WIDTH) * _VECTOR_WIDTH
    edges = (1 + np.arange(layers[..., 0].size)).reshape(*layers.shape[:2], 1) * batch + np.arange(used)
    last = np.zeros(-(-code.n // used) * used, int)
    previous = np.zeros_like(layers)
    # The second pass lets the first layers see the edges of the iteration before.
    for layer in [*range(len(layers))] * 2:
        real = layers[layer] >= 0
        previous[layer][real] = last[layers[layer][real]]
        last[layers[layer][real]] = edges[layer][real]
    by_edge = np.where(layers >= 0, (1 + layers // used) * batch + layers % used, 0)
    by_variable = np.pad(last.reshape(-1, used), [(1, 1), (0, 0)])
    tables = (table[..., np.arange(batch) % used] for table in (by_edge, previous, by_variable))
    return Layout(code.n, used, cyclic, *tables)


def _row(table: np.ndarray, row: Int[Array, ""] | None) -> Array:
    whole = jnp.asarray(table, jnp.int32)
    return whole if row is None else row_of(whole, row)


def row_of(array: Array, row: Int[Array, ""]) -> Array:
    """`array[row]`, without the kernel that would allow for a negative row."""
    return jax.lax.dynamic_index_in_dim(array, row, keepdims=False, allow_negative_indices=False)
