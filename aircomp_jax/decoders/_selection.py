"""Keeping the best few of many metrics, in their order, without a sort.

Metrics are graded by their distance from the best. Each bit of the grade is packed 32 candidates to a
word, so the search for the threshold and the compaction after it touch little data.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from aircomp_jax._core.fusion import unrolled_sum, without_fusion
from aircomp_jax.decoders._kernels import look_up
from aircomp_jax.decoders._trellis import UNREACHED, best_of

WORD = 32
# A grade is the top of the float32 `1 + distance`: 16 grades an octave, for 16 octaves.
GRADE_BITS, GRADE_SHIFT, FLOAT_ONE = 8, 19, 0x3F800000
NO_PATH = 2**GRADE_BITS - 1

Words = UInt32[Array, "words blocks"]
Planes = UInt32[Array, "bits words blocks"]


def select_best(
    metrics: Float[Array, "candidates blocks"], keep: int, places: Int[np.ndarray, " places"]
) -> tuple[Int[Array, " places*blocks"], Float[Array, " blocks"]]:
    """The best `keep` candidates that a path has reached; among equal grades, the first.

    Args:
        metrics: their number is a multiple of `WORD`.
        keep: how many may stay.
        places: which of those that stay to report, counted in the candidates' order.

    Returns:
        The candidate at each place, or -1 where there is none; and the metric at which the list was cut,
        or `UNREACHED` if all fitted.
    """
    metrics = jax.lax.stop_gradient(metrics).astype(jnp.float32)
    best = _fold(best_of, metrics)
    planes = _bit_planes(without_fusion(_grades, metrics, best))
    grade, count = _threshold(planes, keep)
    cut = best + 1 - jax.lax.bitcast_convert_type((grade << GRADE_SHIFT) + FLOAT_ONE, jnp.float32)
    words, ends = without_fusion(_kept, planes, grade, keep - count)
    return _set_bits(words, ends, places), jnp.where(grade < NO_PATH, cut, UNREACHED)


def _fold(combine: Callable[[Sequence[Array]], Array], rows: Array) -> Array:
    """Reduces the leading axis by slices, which vectorise across blocks."""
    if len(rows) <= WORD:
        return combine(list(rows))
    size = -(-len(rows) // WORD)
    whole = len(rows) // size * size
    folded = without_fusion(lambda: combine(jnp.split(rows[:whole], whole // size)))
    return _fold(combine, jnp.concatenate([folded, rows[whole:]]))


def _grades(metrics: Float[Array, "candidates blocks"], best: Array) -> UInt32[Array, "words 8 blocks"]:
    """The grades of candidates i, 8 + i, 16 + i and 24 + i of each word, a byte each."""

    def grade(metric: Array) -> Array:
        bits = jax.lax.bitcast_convert_type(1 + (best[None, None] - metric), jnp.int32)
        steps = jnp.minimum(bits - FLOAT_ONE >> GRADE_SHIFT, NO_PATH - 1)
        return jnp.where(metric > UNREACHED / 2, steps, NO_PATH).astype(jnp.uint32)

    quarters = jnp.split(metrics.reshape(-1, WORD, len(best)), 4, axis=1)
    return reduce(or_, (grade(quarter) << 8 * byte for byte, quarter in enumerate(quarters)))


def _bit_planes(grades: UInt32[Array, "words 8 blocks"]) -> Planes:
    bit = np.arange(GRADE_BITS, dtype=np.uint32)[:, None, None]
    return reduce(or_, ((grades[None, :, place] >> bit & 0x01010101) << place for place in range(8)))


def _below(planes: Planes, grade: Int[Array, " blocks"]) -> Words:
    """The candidates whose grades are lower than `grade`, compared a bit at a time from the lowest."""
    below = jnp.zeros_like(planes[0])
    for bit, plane in enumerate(planes):
        below = jnp.where(grade[None] & 1 << bit > 0, below | ~plane, below & ~plane)
    return below


def _threshold(planes: Planes, keep: int) -> tuple[Int[Array, " blocks"], Int[Array, " blocks"]]:
    """The highest grade with at most `keep` candidates below it, and their number, by bisection."""

    def bisect(done: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        trial = found[0] | 2 ** (GRADE_BITS - 1) >> done
        count = _fold(unrolled_sum, without_fusion(lambda trial: _count(_below(planes, trial)), trial))
        return jnp.where(count <= keep, trial, found[0]), jnp.where(count <= keep, count, found[1])

    nothing = jnp.zeros(planes.shape[-1], jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(GRADE_BITS), bisect, (nothing, nothing))


def _kept(planes: Planes, grade: Array, room: Array) -> tuple[Words, Int[Array, "words blocks"]]:
    """The mask of those below `grade` and of the first `room` that have it, and its running count."""
    below, up_to = without_fusion(
        lambda: (_below(planes, grade), _below(planes, jnp.minimum(grade + 1, NO_PATH)))
    )
    tied = up_to & ~below
    below_ends, tied_ends = jnp.cumsum(jnp.stack([_count(below), _count(tied)]), 1)
    left = room[None] - tied_ends + _count(tied)
    first_few = tied & (jnp.uint32(1) << _nth_set_bit(tied, left).astype(jnp.uint32)) - 1
    words = below | jnp.where(left >= _count(tied), tied, first_few)
    return words, below_ends + jnp.minimum(tied_ends, room[None])


def _word_of(ends: Int[Array, "words blocks"], places: np.ndarray) -> Int[Array, "places blocks"]:
    """The word that holds each place's set bit, given the running count."""
    place = places.astype(np.int32)[:, None]
    word = jnp.zeros((len(places), ends.shape[-1]), jnp.int32)
    if len(ends) <= WORD:  # Comparing with them all beats the gathers of a binary search.
        return sum(((end[None] <= place).astype(jnp.int32) for end in ends[:-1]), word)
    for bit in reversed(range((len(ends) - 1).bit_length())):
        further = jnp.minimum(word + 2**bit, len(ends) - 1)
        word = jnp.where(without_fusion(look_up, ends, further - 1) <= place, further, word)
    return word


def _set_bits(words: Words, ends: Array, places: np.ndarray) -> Int[Array, " places*blocks"]:
    """Where the mask's set bits lie, given its running count."""
    blocks = words.shape[-1]
    word, place = (
        without_fusion(lambda: _word_of(ends, places)).ravel(),
        np.repeat(places.astype(np.int32), blocks),
    )
    bits, end = without_fusion(lambda: (look_up(words, word, blocks), look_up(ends, word, blocks)))
    found = WORD * word + _nth_set_bit(bits, _count(bits) - end + place)
    return jnp.where((place >= 0) & (place < end), found, -1)


def _nth_set_bit(words: UInt32[Array, "*shape"], rank: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The place of the set bit that has `rank` others below it; 0 if `rank` is negative."""
    position = jnp.zeros_like(words)
    for width in (16, 8, 4, 2, 1):
        below = _count(words << WORD - width - position)
        position = jnp.where(below <= rank, position + width, position)
    return position.astype(jnp.int32)


def _count(words: UInt32[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jax.lax.population_count(words).astype(jnp.int32)
