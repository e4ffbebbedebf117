"""Which search of the trellis to run, on how many blocks at once, and whether it fits in memory."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from aircomp_jax._core.batching import chunk_size
from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.decoders._batching import over_blocks
from aircomp_jax.decoders._full_state import search_all
from aircomp_jax.decoders._reduced_state import count_places, search_best
from aircomp_jax.decoders._trellis import Combine, Search, Trellis

# The most working memory for one block, and for blocks that are decoded side by side.
MAX_BYTES, CHUNK_BYTES = 2**30, 2**28
MAX_STATES = 2**20
# BCJR's gradient holds this many times what the forward pass leaves.
GRADIENT_COPIES = 5
# Up to this many states, blocks side by side fill a CPU's vectors. Beyond it the states do.
FEW_STATES = 256
VECTOR = 8


class TrellisPlan(NamedTuple):
    """A search of `trellis`, to be run on `chunk` blocks side by side."""

    trellis: Trellis
    search: Callable[[Array, Combine], Search]
    chunk: int

    def over_blocks(self, function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
        """`batching.over_blocks`, with each chunk filled up to whole vectors: odd widths run slower."""

        def in_whole_vectors(chunk: PyTree) -> PyTree:
            blocks = len(jax.tree.leaves(chunk)[0])
            if self.chunk < VECTOR or blocks <= 2 or blocks % VECTOR == 0:
                return function(chunk)
            rows = np.arange(blocks + -blocks % VECTOR) % blocks
            outputs = function(jax.tree.map(lambda leaf: leaf[rows], chunk))
            return jax.tree.map(lambda leaf: leaf[:blocks], outputs)

        return over_blocks(in_whole_vectors, inputs, self.chunk)


def plan_search(code: ConvolutionalCode, users: int, states: int | None, soft: bool) -> TrellisPlan:
    """Plans a search of the best `states` states, or of all if None, for BCJR if `soft` and else Viterbi.

    Raises:
        UsageError: one block would need more than `MAX_BYTES`.
    """
    trellis = Trellis(code, users)
    if states is None:
        search, nodes, kept_arrays = partial(search_all, trellis), trellis.states, 1
        batch = 32 if nodes <= FEW_STATES else 1
        remedy = f"use decoder={'reduced_bcjr' if soft else 'reduced'}"
    else:
        require_integer("states", states, 1, MAX_STATES)
        keep = min(states, trellis.states)
        search, nodes, kept_arrays = partial(search_best, keep, trellis), count_places(trellis, keep), 3
        batch, remedy = 16, "lower states"
    # Four bytes an entry: what every step leaves behind, and a few arrays of one step's branches.
    search_bytes = 4 * nodes * (kept_arrays * code.steps + 4 * trellis.combinations)
    needed = search_bytes * (GRADIENT_COPIES if soft else 1)
    if needed > MAX_BYTES:
        raise UsageError(
            f"{states or trellis.states:,} states for {users} users need {needed / 2**30:,.1f} GiB a block, "
            f"over the limit of {MAX_BYTES / 2**30:g} GiB; {remedy} or shorten the block."
        )
    fitting = max(CHUNK_BYTES // (search_bytes * (1 + soft)), 1)
    return TrellisPlan(trellis, search, min(chunk_size(batch, 1024), 2 ** (fitting.bit_length() - 1)))
