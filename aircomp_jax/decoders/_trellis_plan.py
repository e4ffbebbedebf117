"""Which search of the trellis to run, in which form, and whether it fits in memory."""

import dataclasses
from typing import Any

import jax
import numpy as np

from aircomp_jax._core.batching import chunk_size, map_in_chunks
from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.decoders import _full_state, _native, _reduced_state
from aircomp_jax.decoders._batching import over_blocks
from aircomp_jax.decoders._rails import Rails
from aircomp_jax.decoders._trellis import UNREACHED, AllPaths, BestPath, Likelihoods, Trellis

# The most working memory for one block, and for the blocks that run side by side on a CPU.
MAX_BYTES, CHUNK_BYTES = 2**30, 2**28
# The same on an accelerator, where each chunk costs a few launches at every step.
ACCELERATOR_CHUNK_BYTES = 2**33
MAX_STATES = 2**20
# BCJR's gradient holds this many times what the forward pass leaves.
GRADIENT_COPIES = 5
_MAX_NATIVE_USERS = 10


@dataclasses.dataclass(frozen=True)
class TrellisPlan:
    """A search of the best `keep` states of `trellis`, or of all if None: BCJR if `soft`, else Viterbi."""

    trellis: Trellis
    keep: int | None
    soft: bool

    def search(self, likelihoods: Likelihoods) -> Any:
        """`AllPaths` if `soft`, and else the `BestPath`."""
        native = self.native if self.trellis.users <= _MAX_NATIVE_USERS else self.plain
        decode = _native.fastest(native, self.plain)
        if not self.soft:
            return decode(likelihoods)

        # The gradient decodes each chunk again, so that memory does not grow with the number of blocks.
        def pull_back(chunk: tuple[Likelihoods, AllPaths]) -> Likelihoods:
            return jax.vjp(self._side_by_side, chunk[0])[1](chunk[1])[0]

        differentiable = jax.custom_vjp(lambda values: decode(values))
        differentiable.defvjp(
            lambda values: (decode(values), values),
            lambda *both: (over_blocks(pull_back, both, self._chunk),),
        )
        return differentiable(likelihoods)

    def plain(self, likelihoods: Likelihoods) -> Any:
        return map_in_chunks(self._side_by_side, likelihoods, self._chunk)

    def _side_by_side(self, likelihoods: Likelihoods) -> Any:
        states: Any = _full_state if self.keep is None else _reduced_state
        sizes = (self.trellis,) if self.keep is None else (self.trellis, self.keep)
        return (states.all_paths if self.soft else states.best_path)(*sizes, likelihoods)

    def native(self, likelihoods: Likelihoods) -> Any:
        """`plain`, by `_native/full_state.h` and `_native/reduced_state.h`."""
        code, users, blocks, soft = self.trellis.code, self.trellis.users, len(likelihoods), self.soft
        calls = (2 if self.keep else 1) * code.steps + 1
        sums, margins, posterior, score = _native.call(
            "search",
            [
                ((blocks, 0 if soft else code.k), np.int32),
                ((blocks, 0 if soft else calls), np.float32),
                ((blocks, self.trellis.levels, code.k if soft else 0), np.float32),
                ((blocks,), np.float32),
            ],
            likelihoods,
            users=users,
            quadrature=self.trellis.rails.quadrature,
            memory=code.memory,
            first_taps=code.generators[0],
            second_taps=code.generators[1],
            k=code.k,
            keep=self.keep or 0,
            systematic=bool(code.systematic),
            soft=soft,
            unreached=UNREACHED,
        )
        return AllPaths(posterior, score) if soft else BestPath(sums, margins, score)

    @property
    def _chunk(self) -> int:
        """Blocks that fit, with what every step leaves behind and a few arrays of one step's branches."""
        kept = 24 if self.keep else 4 if self.soft else 3
        steps, branches = kept * self.trellis.code.steps, 16 * self.trellis.combinations
        each = (self.keep or self.trellis.states) * (steps + branches) * (2 if self.soft else 1)
        memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)
        fitting = max(chunk_size(CHUNK_BYTES, int(min(ACCELERATOR_CHUNK_BYTES, memory / 3))) // each, 1)
        return min(2 ** (fitting.bit_length() - 1), chunk_size(32, 4096))


def plan_search(
    code: ConvolutionalCode, users: int, states: int | None, soft: bool, qpsk: bool = False
) -> TrellisPlan:
    """Plans a search of the best `states` states, or of all if None, for BCJR if `soft` and else Viterbi.

    Raises:
        UsageError: one block would need more than `MAX_BYTES`.
    """
    trellis, keep = Trellis(code, users, Rails.of(users, qpsk)), None
    remedy = f"use decoder={'reduced_bcjr' if soft else 'reduced'}"
    if states is not None:
        require_integer("states", states, 1, MAX_STATES)
        keep, remedy = min(int(states), trellis.states), "lower states"
    words = (keep or trellis.states) * ((3 if keep else 1) * code.steps + 4 * trellis.combinations)
    needed = 4 * words * (GRADIENT_COPIES if soft else 1)
    if needed > MAX_BYTES:
        raise UsageError(
            f"{states or trellis.states:,} states for {users} users need {needed / 2**30:,.1f} GiB for "
            f"each block, over the limit of {MAX_BYTES / 2**30:g} GiB; {remedy} or shorten the block."
        )
    return TrellisPlan(trellis, keep, soft)
