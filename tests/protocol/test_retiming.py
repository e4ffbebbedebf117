import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.protocol._retiming import FREQUENCIES, retime

TONES = np.array([-0.39, -0.11, 0.02, 0.27, 0.4])


def tones(time):
    return np.exp(2j * np.pi * np.outer(time, TONES)).mean(axis=1)


@given(st.floats(200, 900), st.floats(-40e-6, 40e-6), st.floats(-0.01, 0.01), st.floats(0, 100))
def test_equals_the_continuous_signal(first, drift, cfo, delay):
    index = np.arange(30_000)
    response = np.exp(-2j * np.pi * FREQUENCIES * delay)
    result = retime(tones(np.arange(32_000)), first, 1 + drift, len(index), cfo=cfo, response=response)
    exact = tones(first + (1 + drift) * index - delay) * np.exp(2j * np.pi * cfo * index)
    assert np.mean(np.abs(result - exact) ** 2) < 3e-4 * np.mean(np.abs(exact) ** 2)


def test_is_zero_beyond_both_ends():
    expected = np.pad(np.ones(100), (3000, 3000))
    np.testing.assert_allclose(retime(np.ones(100), -3000, 1, len(expected)), expected, atol=1e-5)
