"""The running sums of a sweep of values, and how often their interval covers the long-run NMSE."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax.sweep._draw_sums import Draw, DrawSums, Traits, estimate
from aircomp_jax.sweep._plan import SweepPlan
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep._value_driver import _CurveRun

REPETITIONS = 200


def rows_of(errors):
    rows = np.ones((len(errors), len(Draw._fields)))
    rows[:, 0] = errors
    return rows


def shares(rows, draws, traits, truth):
    """Of the repetitions: those that cover, those that say too few draws, and those that do neither."""
    cut = rows[: REPETITIONS * draws].reshape(REPETITIONS, draws, -1)
    found = [estimate(DrawSums().add(each), traits) for each in cut]
    covers, too_few = np.array([(each.low <= truth <= each.high, each.too_few) for each in found]).T
    return covers.mean(), too_few.mean(), np.mean(~covers & ~too_few)


@given(st.lists(st.integers(0, 700), min_size=1, max_size=6))
def test_sums_do_not_depend_on_the_calls_and_do_not_grow(sizes):
    rows, sums = np.random.default_rng(0).exponential(size=(sum(sizes) + 1, len(Draw._fields))), DrawSums()
    for part in np.split(rows, np.cumsum(sizes)):
        sums = sums.add(part)
    assert sums == DrawSums().add(rows).checked() and len(sums.batches) <= 32
    assert sums.totals.truth == pytest.approx(np.add.reduceat(rows[:, 1], np.cumsum(sums.sizes) - sums.sizes))


@pytest.mark.slow
def test_the_interval_covers_under_fading():
    link = air.Link(air.Analog(users=4, repeats=1), "flat", snr_db=20, csi="perfect")
    plan = SweepPlan.of(link, 20, 0, Stopping(), values="gaussian", length=96)
    run = _CurveRun(next(iter(plan.links)), link, plan.values[0], 0, jax.devices(), None)
    rows = np.array(run._team.first(link, 80_000)).T
    truth = rows[:, 0].sum() / rows[:, 1].sum()
    for draws in (2, 10, 30, 100):
        covers, too_few, _ = shares(rows, draws, run._traits, truth)
        assert covers >= 0.9 or too_few > 0.99
    covers, too_few, _ = shares(rows, 400, run._traits, truth)
    assert covers >= 0.9 and too_few < 0.5


@pytest.mark.parametrize("draws", [30, 300])
def test_losses_too_rare_to_be_seen_are_allowed_for(draws):
    rng, size = np.random.default_rng(1), REPETITIONS * draws
    rows = rows_of(1e-4 * rng.gamma(100, 0.01, size) + (rng.random(size) < 0.002))
    assert shares(rows, draws, Traits(sudden_loss=1.0), 0.0021)[0] >= 0.9
    assert shares(rows, draws, Traits(), 0.0021)[2] > 0.3


@pytest.mark.parametrize("draws", [30, 300])
def test_errors_without_a_mean_always_have_too_few_draws(draws):
    rows = rows_of(1 / np.random.default_rng(2).exponential(size=REPETITIONS * draws))
    assert shares(rows, draws, Traits(), np.inf)[1] > 0.98


def test_correlated_draws_widen_the_interval_or_are_too_few():
    noise = np.random.default_rng(3).normal(size=REPETITIONS * 500 + 19)
    rows = rows_of(20 + np.convolve(noise, np.ones(20) / 20**0.5, "valid"))
    assert shares(rows, 50, Traits(), 20)[2] <= 0.1
    covers, too_few, _ = shares(rows, 500, Traits(), 20)
    assert covers >= 0.9 and too_few < 0.2


def test_an_error_that_is_not_finite_is_shown_as_infinite():
    found = estimate(DrawSums().add(rows_of([1.0, np.nan, 2.0])), Traits())
    assert (found.nmse, found.high, found.too_few) == (np.inf, np.inf, True)
