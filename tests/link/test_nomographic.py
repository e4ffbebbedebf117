import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link import nomographic
from aircomp_jax.link._link import Link
from aircomp_jax.link.nomographic import Nomographic
from aircomp_jax.schemes.fsk_vote import FskVote
from aircomp_jax.schemes.ideal import Ideal
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
EXACT = Link(Ideal(users=4))
# Six devices make one full group and one short one.
VALUES = np.random.default_rng(0).uniform(0.5, 4, (6, 20)).astype(np.float32)
WEIGHTS = np.array([1, 50, 3, 0, 7, 200])
ACTIVE = np.array([True, True, False, True, True, True])
EDGES = [1, 2, 2.5, 3.5]
compute = quick_jit(Nomographic.compute)

CASES = {
    "mean": (nomographic.mean(), lambda rows: rows.mean(0)),
    "weighted": (nomographic.weighted_mean(WEIGHTS), lambda rows: np.average(rows, 0, WEIGHTS[ACTIVE])),
    "geometric": (nomographic.geometric_mean(), scipy.stats.gmean),
    "norm": (nomographic.euclidean_norm(), lambda rows: np.linalg.norm(rows, axis=0)),
    "histogram": (nomographic.histogram(EDGES), lambda rows: [np.histogram(x, EDGES)[0] for x in rows.T]),
    "harmonic": (Nomographic(jnp.reciprocal, lambda total, count: count / total), scipy.stats.hmean),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_functions_equal_their_definitions(name):
    function, reference = CASES[name]
    result = compute(function, KEY, EXACT, VALUES, ACTIVE)
    np.testing.assert_allclose(result.mean, reference(VALUES[ACTIVE]), rtol=1e-5)
    assert result.senders == 5


@given(arrays(np.float32, 6, elements=st.integers(0, 10**6)), arrays(bool, 6))
def test_a_weighted_mean_for_any_weights_and_absences(weights, active):
    result = compute(nomographic.weighted_mean(weights), KEY, EXACT, VALUES, active)
    live = weights * active
    np.testing.assert_allclose(result.mean, live @ VALUES / max(live.sum(), 1), rtol=1e-5)


def test_histogram_edges_follow_numpy_and_counts_survive_the_quantiser():
    values = np.array([0.9, 1, 2, 2.5, 3.5, 3.6], np.float32)
    result = compute(nomographic.histogram(EDGES), KEY, Link(Ideal(bits=6)), {"reading": values})
    np.testing.assert_array_equal(result.mean["reading"], np.histogram(values, EDGES)[0])


def test_a_device_outside_the_domain_sits_out():
    values = VALUES.copy()
    values[1, 3] = -1
    result = compute(nomographic.geometric_mean(), KEY, EXACT, values, ACTIVE)
    np.testing.assert_allclose(result.mean, scipy.stats.gmean(VALUES[[0, 3, 4, 5]]), rtol=1e-5)


def test_a_norm_is_never_the_root_of_a_negative_sum():
    values = np.pad(VALUES[:, :1], [(0, 0), (0, 200)])
    norms = compute(nomographic.euclidean_norm(), KEY, Link(Ideal(bits=2)), values).mean
    assert np.isfinite(norms).all() and (norms == 0).sum() > 20


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: nomographic.mean().compute(KEY, Link(FskVote()), VALUES), "majority vote, not a sum"),
        (lambda: compute(nomographic.weighted_mean([1, 2]), KEY, EXACT, VALUES), "one weight each"),
        (lambda: nomographic.weighted_mean([1, -2]), "0 or more"),
        (lambda: nomographic.histogram([1, 1]), "increasing"),
    ],
)
def test_misuse_is_refused(attempt, message):
    with pytest.raises(UsageError, match=message):
        attempt()
