"""Where belief propagation keeps its beliefs, and how it fetches them.

Values lie in rows, each with a place for every check of a layer: [size, rows, width, blocks]. A table names
places in such an array, as row × width + column. The first and last rows are spare, and hold certain zeros.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from aircomp_jax.codes.ldpc import LdpcCode

_VECTOR = 8


class Graph(NamedTuple):
    """A code's tables, which lead between an array of variables and an array of edges.

    A variable's belief is kept at the edge that updated it last. So a layer fetches from earlier layers, and
    overwrites only its own rows. An edge that only pads a layer reads a certain zero.

    Attributes:
        width: of a row. Its columns beyond the checks only fill a vector register, and reach no result.
        variable: each edge's variable.
        checked: the same, for the edges of each layer.
        previous: the edge that updates an edge's variable before it does.
        last: each variable's last edge.
        source: the variables that hold the source symbols.
    """

    width: int
    variable: Int[np.ndarray, "edge_rows checks"]
    checked: Int[np.ndarray, "layers degree checks"]
    previous: Int[np.ndarray, "layers degree checks"]
    last: Int[np.ndarray, "variable_rows checks"]
    source: Int[np.ndarray, "source_rows checks"]

    @classmethod
    def of(cls, code: LdpcCode, one_block: bool) -> "Graph":
        """With `one_block` at a time, vector registers run along the rows, and not along the blocks."""
        real, checks = code.layers >= 0, code.layers.shape[2]
        spare = np.arange(checks)

        def in_rows(*parts: np.ndarray) -> np.ndarray:
            places = np.concatenate(parts)
            return np.pad(places, (0, -len(places) % checks)).reshape(-1, checks)

        checked = np.where(real, checks + code.layers, spare)
        edges = checks + np.arange(checked.size).reshape(checked.shape)
        previous, last = np.zeros_like(checked), np.r_[spare, np.full(code.n, -1)]
        for layer in [*range(len(checked))] * 2:  # The first layers follow the iteration before.
            previous[layer] = last[checked[layer]]
            last[checked[layer][real[layer]]] = edges[layer][real[layer]]
        # A variable that is in no check keeps its likelihood on an edge of its own.
        alone = np.flatnonzero(last < 0)
        last[alone] = checks + checked.size + np.arange(len(alone))
        variable = in_rows(spare, checked.ravel(), alone, spare)
        tables = variable, checked, previous, in_rows(last, spare), in_rows(checks + code.source_positions)
        # The number of vectors is odd, since XLA does not vectorise `fetch` if the width is a power of two.
        width = _VECTOR * (-(-checks // _VECTOR) | 1) if one_block and checks > _VECTOR else checks
        return cls(width, *((table // checks * width + table % checks).astype(np.int32) for table in tables))

    def last_of(self, variables: np.ndarray) -> np.ndarray:
        """The last edge of each of these `variables`."""
        return self.last[np.divmod(variables, self.width)]

    def to_rows(self, likelihoods: Float[Array, "size n blocks"]) -> Float[Array, "size rows width blocks"]:
        """The array of variables."""
        (size, n, blocks), (rows, checks) = likelihoods.shape, self.last.shape
        whole = jnp.pad(likelihoods, [(0, 0), (0, -n % checks), (0, 0)], constant_values=1)
        certain_zero = (np.arange(size) == 0).astype(likelihoods.dtype)[:, None, None, None]
        spare = jnp.broadcast_to(certain_zero, (size, rows, self.width, blocks))
        return overwrite(spare, whole.reshape(size, -1, checks, blocks), 1, axis=1)

    def from_rows(self, values: Shaped[Array, "size rows width blocks"], count: int) -> Array:
        """[blocks, size, count]: the first `count` places of the rows."""
        places = values[:, :, : self.last.shape[1]].reshape(len(values), -1, values.shape[-1])
        return places[:, :count].transpose(2, 0, 1)


def fetch(
    values: Shaped[Array, "size rows width blocks"], table: np.ndarray, layer: Array | None = None
) -> Array:
    """[size, ..., width, blocks]: the `values` at the places in `table`, or in `table[layer]`."""
    (size, rows, width, blocks), checks = values.shape, table.shape[-1]

    def chosen(table: np.ndarray) -> Array:
        return jnp.asarray(table) if layer is None else row_of(jnp.asarray(table), layer)

    first, columns = table[..., :1], np.arange(width, dtype=np.int32)
    shift = first % width
    if blocks > 1 or not np.array_equal(table, first - shift + (shift + columns[:checks]) % checks):
        return values.reshape(size, -1, blocks)[:, chosen(table[..., columns % checks])]

    # A single block would be fetched one number at a time. But in a quasi-cyclic code each row of a table is
    # a rotated row of values, and so two contiguous runs. The spare rows keep both runs inside the array.
    def runs(starts: Array) -> Array:
        starts = jnp.add.outer(np.arange(size, dtype=np.int32) * rows * width, starts)
        numbers = jax.lax.GatherDimensionNumbers((1,), (), (0,))
        taken = jax.lax.gather(values.ravel(), starts.reshape(-1, 1), numbers, (width,), mode="clip")
        return taken.reshape(*starts.shape[:-1], width)

    wrapped = chosen(shift + columns >= checks)[None]
    return jnp.where(wrapped, runs(chosen(first - checks)), runs(chosen(first)))[..., None]


def row_of(array: Array, row: Array) -> Array:
    """`array[row]`, without the kernel that would allow for a negative row."""
    return jax.lax.dynamic_index_in_dim(array, row, keepdims=False, allow_negative_indices=False)


def overwrite(array: Array, part: Array, first: Array | int, axis: int) -> Array:
    """`array`, with `part` from index `first` of `axis` on."""
    return jax.lax.dynamic_update_slice_in_dim(array, part, first, axis, allow_negative_indices=False)
