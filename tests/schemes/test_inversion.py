import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import exp1

from aircomp_jax.transceiver._precoding import invert
from tests.quick_jit import quick_jit

jitted_invert = quick_jit(invert)


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


@given(st.integers(0, 99), st.lists(st.booleans(), min_size=3, max_size=3), st.sampled_from([0, 0.2, 1, 50]))
def test_what_is_sent_arrives_at_one_amplitude_for_unit_mean_power(seed, active, truncation):
    grid, gains, active = gaussian(seed, 3, 2, 16), gaussian(seed + 100, 3, 1, 16), np.array(active)
    gains[0, 0, 0] = 0
    sent, alignment = jax.device_get(jitted_invert(grid, active, gains, float(truncation)))
    heard = (np.abs(gains) ** 2 > truncation) & active[:, None, None]
    np.testing.assert_array_equal(alignment.heard, heard)
    np.testing.assert_allclose(sent * gains, alignment.amplitude * grid * heard, atol=1e-5)
    assert np.mean(np.abs(sent) ** 2, (1, 2)).sum() == pytest.approx(active.sum() * heard.any(), rel=1e-5)


def test_the_amplitude_on_rayleigh_fading_is_zhus():
    gains = gaussian(0, 4, 1, 50_000)
    alignment = jitted_invert(np.ones_like(gains), np.ones(4, bool), gains, 0.2)[1]
    # 1 / |h|² lies between 0 and 5, so its deviation is under 2.5.
    assert alignment.amplitude**-2 == pytest.approx(exp1(0.2), abs=4 * 2.5 / np.sqrt(gains.size))


def test_a_dead_channel_has_finite_gradients():
    def arrival(scale):
        sent, alignment = invert(
            np.ones((1, 1, 2), complex), np.ones(1, bool), scale * np.zeros((1, 1, 2)), 0.0
        )
        return sent.real.sum() + alignment.amplitude

    assert quick_jit(jax.grad(arrival))(1.0) == 0
