import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.sweep._kernel import split_range
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep._totals import Totals


def end_of(stopping, failures, call_size):
    done = 0
    while left := stopping.surely_left(Totals(done, int(failures[:done].sum())), 3):
        done += min(left, call_size)
    return done


@given(st.integers(0, 300), st.integers(1, 9000), st.floats(0, 1), st.integers(2, 4000))
def test_where_a_point_ends_does_not_depend_on_the_calls(min_errors, max_blocks, chance, call_size):
    stopping, failures = Stopping(min_errors, max_blocks), np.random.default_rng(0).random(3000) < chance
    end = end_of(stopping, failures, 1)
    assert end_of(stopping, failures, call_size) == end
    enough = np.searchsorted(failures.cumsum(), min_errors) + 1 if min_errors else np.inf
    most = -(-max_blocks // 3)
    assert min(enough, most) <= end <= min(max(enough + 31, enough * 1.125), most)


@given(
    st.integers(0, 2**31), st.integers(0, 999), st.lists(st.integers(1, 8), min_size=1), st.integers(1, 64)
)
def test_a_range_is_split_fairly_and_nothing_is_lost(start, count, weights, grain):
    edges = split_range(start, start + count, weights, grain)
    assert (edges[0], edges[-1]) == (start, start + count) and edges == sorted(edges)
    assert (np.diff(edges) <= count * np.array(weights) / sum(weights) + 2 * grain).all()
