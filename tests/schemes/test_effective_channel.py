"""A round's mean is Σ gain × update, plus noise of the variance that it reports."""

import jax
import numpy as np
import pytest

import aircomp_jax as air
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
WEIGHTS, ACTIVE = np.float32([1, 3, 2, 2, 1]), np.array([True, True, False, True, True])
VALUES = 96 * 60 + 10
"""One frame, so that one channel holds for all values of a group."""


def analog(channel, snr_db=10, cell=None, csi="perfect", **fields):
    return air.Link(air.Analog(users=3, **fields), channel, snr_db, csi=csi, cell=cell)


CELL = air.Cell([0.0, -6, 3, -3, 6])
ARRAY = air.Channel("flat", antennas=2)
FLAT = {
    "inversion on samples": lambda: analog("flat", csi="estimated", repeats=3),
    "power errors": lambda: analog(air.Channel("aligned", power_spread_db=3), repeats=2, precoding="none"),
    "a biased beam in a cell": lambda: analog(ARRAY, -3, CELL, repeats=2, precoding="minimum_mse"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FLAT)
def test_on_a_flat_channel_the_rest_is_noise_of_the_reported_variance(name):
    updates = np.float32(np.random.default_rng(0).normal(0, 7, (5, VALUES)))
    updates -= updates.mean(1, keepdims=True)
    result = quick_jit(FLAT[name]().aggregate)(KEY, updates, ACTIVE, weights=WEIGHTS)
    gains, variance = np.asarray(result.gains), float(result.noise_variance)
    assert gains[2] == 0
    assert np.var(result.mean - gains @ updates) == pytest.approx(variance, rel=4 * (2 / VALUES) ** 0.5)
    fitted = np.linalg.lstsq(updates.T, result.mean)[0]
    np.testing.assert_allclose(gains, fitted, atol=4 * (variance / VALUES) ** 0.5 / 7)


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["epa", "rayleigh"])
def test_under_truncation_each_sum_has_its_own_gains_and_noise(channel):
    symbols = np.float32(np.random.default_rng(0).normal(size=(3, 60, 96)))
    got = quick_jit(analog(channel, repeats=2, truncation=0.5).send)(KEY, symbols)
    gains, variance = np.asarray(got.gains), np.broadcast_to(got.noise_variance, (60, 96))
    assert np.ptp(gains) > 0.5
    rest, heard = got.sums - (gains * symbols).sum(0), variance > 0
    assert np.mean(rest[heard] ** 2 / variance[heard]) == pytest.approx(1, rel=4 * (2 / heard.sum()) ** 0.5)
    assert not rest[~heard].any()


def test_exact_sums_have_the_weights_as_gains_and_no_noise():
    result = air.Link(air.Ideal(users=2)).aggregate(KEY, np.full((5, 700), 1e25), ACTIVE, weights=WEIGHTS)
    np.testing.assert_allclose(result.gains, WEIGHTS * ACTIVE / 7, rtol=1e-5)
    assert result.noise_variance == 0


@pytest.mark.parametrize(
    "link",
    [
        lambda: air.Link(air.Ideal(bits=4)),
        lambda: air.Link(air.SumComp()),
        lambda: air.Link(air.Analog(), keep=0.5),
        lambda: analog("flat", decoder="genie"),
        lambda: analog("flat", precoding="random"),
        lambda: analog(air.Channel("flat", cfo_hz=100)),
        lambda: analog(air.Channel("flat", backoff_db=3)),
    ],
)
def test_a_link_that_is_not_linear_reports_neither(link):
    result = jax.eval_shape(link().aggregate, KEY, np.ones((4, 10)))
    assert result.gains is None and result.noise_variance is None
