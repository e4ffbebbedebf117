import jax
import numpy as np
import pytest
from scipy import stats

from aircomp_jax.channel._threefry import random_words
from aircomp_jax.channel.noise import complex_normal, ebn0_to_snr_db, noise_power, random_phasors
from tests.quick_jit import quick_jit

COUNT = 200_000


@pytest.mark.parametrize("key", [jax.random.key(5), jax.random.PRNGKey(6), jax.random.key(7, impl="rbg")])
@pytest.mark.parametrize("partitionable", [True, False])
def test_the_unrolled_generator_is_jaxs_own(key, partitionable):
    with jax.threefry_partitionable(partitionable):
        ours, theirs = quick_jit(lambda key: (random_words(key, 1001), jax.random.bits(key, (1001,))))(key)
    np.testing.assert_array_equal(ours, theirs)


def test_noise_is_circular_white_and_gaussian():
    values = np.asarray(
        quick_jit(lambda key: complex_normal(key, (2, COUNT // 2)))(jax.random.key(0))
    ).ravel()
    for part in (values.real, values.imag):
        assert stats.kstest(part * np.sqrt(2), "norm").pvalue > 1e-3
    assert stats.kstest(np.abs(values) ** 2, "expon").pvalue > 1e-3
    for correlation in (np.mean(values**2), np.mean(values[1:] * values[:-1].conj())):
        assert abs(correlation) < 5 / np.sqrt(COUNT)


def test_phasors_are_uniform_on_the_unit_circle():
    values = np.asarray(quick_jit(lambda key: random_phasors(key, (COUNT,)))(jax.random.key(1)))
    np.testing.assert_allclose(np.abs(values), 1, atol=2e-6)
    assert stats.kstest(np.angle(values), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3


def test_snr_conventions():
    assert noise_power(10, 4) == pytest.approx(0.4)
    assert noise_power(10, 4, "user") == pytest.approx(0.1)
    assert ebn0_to_snr_db(1.0, 0.5) == pytest.approx(-2.0103, abs=1e-4)
    assert ebn0_to_snr_db(1.0, 0.5, users=2) == pytest.approx(1.0)
