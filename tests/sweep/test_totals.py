import dataclasses
import math
from fractions import Fraction

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.link._trial import Trial
from aircomp_jax.sweep._totals import MAX_CHUNK, Totals, add_trials, empty_tally, read_tally, real

COUNTS = ("symbols", "symbol_errors", "blocks", "block_errors", "trusted_blocks", "iterations")


@jax.jit
def tally_of(counts, reals, counted, repeats=1):
    trials = Trial(**dict.fromkeys(COUNTS, counts), squared_error=reals, energy=2 * reals)
    return jax.lax.fori_loop(0, repeats, lambda _, tally: add_trials(tally, trials, counted), empty_tally())


def eight(elements):
    return st.lists(elements, min_size=8, max_size=8)


@given(
    eight(st.integers(0, 2**31 - 1)),
    eight(st.floats(0, 2.0**120, width=32, allow_subnormal=False)),
    eight(st.booleans()),
)
def test_sums_are_exact(counts, reals, counted):
    totals = read_tally(tally_of(np.int32(counts), np.float32(reals), np.array(counted), 3))
    counts, reals = (np.array(values, object)[counted].tolist() for values in (counts, reals))
    assert totals.realisations == 3 * len(counts)
    assert totals.failed == 3 * np.count_nonzero(counts)
    assert totals.symbols.errors == totals.blocks.units == totals.iterations == 3 * sum(counts)
    assert totals.symbols.most_errors == max(counts, default=0)
    assert Fraction(totals.squared_error, 2**149) == 3 * sum(map(Fraction, reals))
    assert math.isclose(real(totals.blocks.errors_squared), 3 * sum(c * c for c in counts), rel_tol=1e-6)
    assert Totals.from_dict(dataclasses.asdict(totals)) == totals


def test_the_largest_counts_in_the_largest_chunks_do_not_overflow():
    counts, reals = np.full(MAX_CHUNK, 2**31 - 1, np.int32), np.full(MAX_CHUNK, 2**24 - 1, np.float32)
    totals = read_tally(tally_of(counts, reals, np.ones(MAX_CHUNK, bool), 20))
    assert totals.symbols.units == 20 * MAX_CHUNK * (2**31 - 1)
    assert real(totals.squared_error) == 20 * MAX_CHUNK * (2**24 - 1)
    assert (totals + totals).symbols.units == 2 * totals.symbols.units
    assert (totals + totals).symbols.most_units == 2**31 - 1


def test_a_value_that_is_not_finite_shows_only_if_it_is_counted():
    reals, counts = np.float32([np.nan] + [1] * 7), np.zeros(8, np.int32)
    assert real(read_tally(tally_of(counts, reals, np.arange(8) >= 0, 1)).squared_error) == math.inf
    assert real(read_tally(tally_of(counts, reals, np.arange(8) >= 1, 1)).squared_error) == 7
