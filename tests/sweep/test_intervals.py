import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from aircomp_jax.sweep._intervals import error_interval
from aircomp_jax.sweep._totals import Moments

REPEATS = 1000


def interval(errors, units):
    errors, units = np.broadcast_arrays(np.asarray(errors, np.int64), units)
    second = [int(a @ b) << 149 for a, b in ((errors, errors), (errors, units), (units, units))]
    moments = Moments(int(errors.sum()), int(units.sum()), *second, int(errors.max()), int(units.max()))
    return error_interval(moments, len(errors), int((errors > 0).sum()))


def assert_covers(intervals, truth):
    """Fails one time in a thousand if the coverage is exactly 95%."""
    misses = sum(not low <= truth <= high for low, high in intervals)
    assert misses <= stats.binom.ppf(0.999, len(intervals), 0.05)


@pytest.mark.parametrize("units", [1, 648])
@pytest.mark.parametrize(("failed", "count"), [(0, 1), (0, 1000), (1, 10), (7, 5000), (99, 100), (40, 40)])
def test_all_or_nothing_losses_give_clopper_pearson(failed, count, units):
    exact = stats.binomtest(failed, count).proportion_ci(0.95, "exact")
    assert interval((np.arange(count) < failed) * units, units) == pytest.approx(tuple(exact), rel=1e-6)


def test_nothing_counted_says_nothing():
    assert error_interval(Moments(), 10, 0) == (0, 1)


# Each gives the errors among 648 symbols of a failed realisation, and their mean.
BURSTS = {
    "single": (lambda rng, n: np.ones(n, int), 1),
    "waterfall": (lambda rng, n: rng.integers(1, 160, n), 80),
    "geometric": (lambda rng, n: np.minimum(rng.geometric(1 / 20, n), 648), 20),
    "two kinds": (lambda rng, n: np.where(rng.random(n) < 0.1, 200, 2), 21.8),
}


@pytest.mark.parametrize("kind", BURSTS)
@pytest.mark.parametrize("expected_failures", [0.5, 3, 10, 30, 100])
def test_rare_bursts_are_covered(kind, expected_failures):
    rng, count, (draw, mean) = np.random.default_rng(0), 1000, BURSTS[kind]
    chance = expected_failures / count
    runs = (draw(rng, failed) for failed in rng.binomial(count, chance, REPEATS))
    assert_covers([interval(np.pad(e, (0, count - len(e))), 648) for e in runs], chance * mean / 648)


def test_treating_bits_as_independent_would_not_cover():
    rng = np.random.default_rng(0)
    totals = [BURSTS["waterfall"][0](rng, failed).sum() for failed in rng.binomial(1000, 0.03, 200)]
    naive = [(e - 1.96 * e**0.5, e + 1.96 * e**0.5) for e in totals]
    with pytest.raises(AssertionError):
        assert_covers(naive, 30 * 80)


@pytest.mark.parametrize("min_errors", [1, 5, 30])
def test_stopping_at_a_count_of_failures_keeps_coverage(min_errors):
    rng, intervals = np.random.default_rng(1), []
    for clean in rng.negative_binomial(min_errors, 0.02, REPEATS):
        intervals.append(interval(np.pad(BURSTS["waterfall"][0](rng, min_errors), (0, clean)), 648))
    assert_covers(intervals, 0.02 * 80 / 648)


def test_varying_numbers_of_symbols_are_covered_and_tight():
    rng = np.random.default_rng(2)
    units = rng.integers(0, 200, (REPEATS, 400))
    intervals = [interval(rng.binomial(row, 0.2), row) for row in units]
    assert_covers(intervals, 0.2)
    binomial_width = 2 * 1.96 * np.sqrt(0.2 * 0.8 / (400 * 99.5))
    assert np.diff(intervals).mean() < 1.25 * binomial_width


@given(st.lists(st.tuples(st.integers(0, 5000), st.floats(0, 1)), min_size=1, max_size=40))
def test_an_interval_holds_its_estimate(realisations):
    units = np.array([count for count, _ in realisations])
    errors = np.array([round(count * share) for count, share in realisations])
    low, high = interval(errors, units)
    assert 0 <= low <= errors.sum() / max(units.sum(), 1) <= high <= 1
    assert low < high
