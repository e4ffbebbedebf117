import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from aircomp_jax._core.errors import UsageError
from aircomp_jax.design._judging import peak_point_db
from aircomp_jax.design.descent import tune
from aircomp_jax.design.losses import equivocation
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.ldpc import Ldpc
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)


def test_it_minimises_the_mean_over_keys():
    def loss(parameters, key):
        return (parameters["x"] - jax.random.exponential(key)) ** 2

    result = tune(loss, {"x": 3}, KEY, steps=300, batch_size=64, learning_rate=0.1)
    assert result.parameters["x"] == pytest.approx(1, abs=0.08)
    assert result.losses[-100:].mean() == pytest.approx(1, abs=0.15)


def test_a_descent_that_diverges_says_so():
    with pytest.raises(UsageError, match="diverged at step"):
        tune(lambda x, key: jnp.log(x), 0.5, KEY, steps=9, learning_rate=1.0)


def test_devices_at_right_angles_are_two_bpsk_channels():
    link = Link(Ldpc(users=2, device_phase_deg=[0, 90]), "aligned", 0)
    found = quick_jit(jax.vmap(lambda key: equivocation(link, key)))(jax.random.split(KEY, 32))
    # N0 = 2, so each axis sees ±1 in noise of variance 1.
    alone = integrate.quad(lambda y: stats.norm.pdf(y, 1) * np.logaddexp(0, -2 * y), -10, 10)[0]
    assert found.mean() == pytest.approx(2 * alone, abs=4 * float(found.std()) / 32**0.5)


def test_the_interval_of_the_peak_point_covers_the_truth():
    draws = np.sort(np.random.default_rng(0).uniform(size=(400, 10_000)))
    _, low, high = np.transpose([peak_point_db(row) for row in draws])
    assert 0.92 < np.mean((low <= 0.999) & (high >= 0.999)) < 0.995
