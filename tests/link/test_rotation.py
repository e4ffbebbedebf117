"""The rotated quantiser against Max's table, and what `keep` and `error_feedback` promise."""

import dataclasses
import functools
import re

import jax
import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.sources._gaussian import best_spacing
from aircomp_jax.sources._rotated import RotatedQuantiser
from aircomp_jax.stages import _rotate
from aircomp_jax.stages._rotate import Rotation
from tests.quick_jit import quick_jit

slow = pytest.mark.slow
KEY = jax.random.key(0)
VALUES = 20_000
# Δ and D of the best uniform quantiser for a unit Gaussian (Max, 1960, table II).
TABLE = {
    1: (1.596, 0.3634),
    2: (0.9957, 0.1188),
    3: (0.5860, 0.03744),
    4: (0.3352, 0.01154),
    5: (0.1881, 0.00349),
}
AGGREGATE = quick_jit(
    lambda link, updates, weights=None, key=KEY: link.aggregate(key, updates, weights=weights)
)


def rotated(bits=1, **settings):
    return link_from_settings({"scheme": "ideal", "quantiser": "rotated", "bits": bits} | settings)


def drawn(kind, devices=4, values=VALUES):
    random = np.random.default_rng(0)
    updates = {
        "gaussian": lambda: random.normal(size=(devices, values)),
        "heavy": lambda: random.standard_t(2.5, (devices, values)),
        "sparse": lambda: random.normal(size=(devices, values)) * (random.random((devices, values)) < 0.01),
        "one value": lambda: np.eye(devices, values, 7),
    }
    return np.float32(updates[kind]())


def nmse(mean, exact):
    return np.sum((np.float64(mean) - exact) ** 2) / np.sum(np.float64(exact) ** 2)


def unbiased_error(bits):
    return TABLE[bits][1] / (1 - TABLE[bits][1])


@pytest.mark.parametrize("bits", range(1, 17))
def test_the_spacing_is_the_best_for_a_gaussian(bits):
    spacing, distortion = best_spacing(2**bits), RotatedQuantiser(bits).rotated_distortion
    assert bits not in TABLE or (spacing, distortion) == pytest.approx(TABLE[bits], rel=2e-3)

    def error(spacing):
        """By Gauss-Legendre in each cell, and in cells of the same width beyond the last."""
        cells, (nodes, weights) = np.arange(9 / spacing)[:, None], np.polynomial.legendre.leggauss(8)
        values, levels = (
            (cells + (nodes + 1) / 2) * spacing,
            (np.minimum(cells, 2 ** (bits - 1) - 1) + 0.5) * spacing,
        )
        return np.sum((values - levels) ** 2 * scipy.stats.norm.pdf(values) * weights) * spacing

    assert error(spacing) == pytest.approx(distortion, rel=1e-3)
    assert error(spacing) < min(error(0.97 * spacing), error(1.03 * spacing))


@functools.cache
def there_and_back(values):
    def both(key, rows):
        rotation = Rotation.draw(key, values)
        return (turned := rotation.apply(rows, values)), rotation.undo(turned)

    return quick_jit(both)


@given(values=st.sampled_from([1, 2, 97]), seed=st.integers(0, 999))
def test_a_rotation_keeps_inner_products_and_is_undone(values, seed):
    rows = np.random.default_rng(seed).normal(size=(3, values)).astype(np.float32)
    turned, back = map(np.asarray, there_and_back(values)(jax.random.key(seed), rows))
    np.testing.assert_allclose(turned @ turned.T, rows @ rows.T, atol=1e-4)
    np.testing.assert_allclose(back, rows, atol=1e-5)


@pytest.mark.parametrize("values", [1031, 2**14, 20_011])
def test_a_long_rotation_takes_short_ffts_and_makes_a_lone_value_gaussian(values, monkeypatch):
    monkeypatch.setattr(_rotate, "_LONGEST_FFT_ON_CPU", 1024)
    rows = np.zeros((3, values), np.float32)
    rows[[0, 1, 2], [0, values // 2, -1]] = 1  # Some passes leave out the first, and some the last.
    both = there_and_back.__wrapped__(values)
    turned, back = map(np.asarray, both(jax.random.key(0), rows))
    np.testing.assert_allclose(turned @ turned.T, np.eye(3), atol=1e-5)
    np.testing.assert_allclose(back, rows, atol=1e-5)
    assert all(scipy.stats.kstest(row * values**0.5, "norm").pvalue > 1e-3 for row in turned)
    lengths = re.findall(r"FFT, length = \[(\d+), (\d+)\]", both.lower(jax.random.key(0), rows).as_text())
    assert lengths and all(int(short) <= 1024 and int(other).bit_count() == 1 for short, other in lengths)


@slow
@pytest.mark.parametrize("bits", [1, 2, 4])
def test_the_error_is_that_of_gaussian_values_whatever_the_update(bits):
    for kind in ("gaussian", "heavy", "sparse", "one value"):
        result = AGGREGATE(rotated(bits), updates := drawn(kind))
        error = nmse(result.mean, updates.mean(0))
        assert result.nmse == pytest.approx(error, rel=1e-3)
        # A ratio of two sums of 20,000 squares is off by 1.5%, and by 2% with the tails of four bits.
        assert error == pytest.approx(
            unbiased_error(bits), rel=0.08 if kind in ("gaussian", "one value") else 0.2
        ), kind
    for scale in (1e-30, 1e30):
        scaled = AGGREGATE(rotated(bits), updates * np.float32(scale))
        assert nmse(scaled.mean / np.float32(scale), result.mean) < 1e-3
    assert not np.any(AGGREGATE(rotated(bits), 0 * updates).mean)


@slow
@pytest.mark.parametrize(
    "settings",
    [
        {"scheme": "ldpc", "decoder": "iterative", "antennas": 2},
        {"scheme": "ldpc", "decoder": "separate", "antennas": 4},
        {"scheme": "orthogonal"},
    ],
    ids=str,
)
def test_a_receiver_that_has_each_word_keeps_weights_and_norms(settings):
    link = rotated(**settings, users=3, channel="rayleigh", snr_db=20)
    updates, weights = (
        drawn("heavy", 5) * np.float32([1, 30, 0.1, 0, 3])[:, None],
        np.float32([20, 1, 100, 1, 5]),
    )
    error = nmse(AGGREGATE(link, updates, weights).mean, np.average(updates, 0, weights))
    assert error == pytest.approx(unbiased_error(1), rel=0.08)


@slow
@pytest.mark.parametrize(
    "settings",
    [
        {"scheme": "lattice", "base": 3, "channel": "aligned", "csi": "perfect", "snr_db": 40},
        {"scheme": "table", "error_rate": 0.0},
    ],
    ids=str,
)
def test_any_scheme_that_sums_digits_gives_what_the_ideal_link_does(settings):
    updates = drawn("heavy", values=500)
    np.testing.assert_allclose(
        *(AGGREGATE(rotated(2, **own), updates).mean for own in (settings, {})), atol=1e-4
    )


@slow
@pytest.mark.parametrize("decoder", ["joint", "iterative"])
def test_below_the_waterfall_soft_aggregation_has_the_least_error(decoder):
    link = rotated(2, scheme="ldpc", decoder=decoder, users=2, channel="rayleigh", snr_db=2)
    updates = drawn("heavy", 2, 5000)
    soft, trusted, hard = (
        AGGREGATE(dataclasses.replace(link, aggregation=each), updates).nmse
        for each in ("soft", "trusted", "hard")
    )
    assert soft < 0.8 * min(trusted, hard)


def test_a_receiver_of_sums_warns_that_few_bits_erase_weights():
    def trace(link, weights):
        jax.eval_shape(lambda: link.aggregate(KEY, np.ones((2, 9)), weights=weights))

    with pytest.warns(UserWarning, match="weights differ"):
        trace(rotated(2), [1, 2])
    federation, shards = (
        air.Federation(lambda w, x: (w * x).sum()),
        air.partition(np.zeros(9, int), devices=4),
    )
    with pytest.warns(UserWarning, match="weights differ"):
        jax.eval_shape(
            lambda: federation.local_updates(KEY, federation.init(0.0), rotated(), np.ones(9), shards)
        )
    with pytest.warns(UserWarning) as caught:
        trace(rotated(3), [1, 2]), trace(rotated(1), [2, 2]), trace(rotated(1), [2, 3])
    assert len(caught) == 1


@slow
def test_a_kept_share_is_unbiased_and_has_the_error_of_the_rest():
    updates, link = drawn("sparse", values=2000) + 0.1, rotated(8, keep=0.25)
    means = np.array([AGGREGATE(link, updates, key=key).mean for key in jax.random.split(KEY, 100)])
    assert np.mean([nmse(mean, updates.mean(0)) for mean in means]) == pytest.approx(3, rel=0.03)
    assert nmse(means.mean(0), updates.mean(0)) == pytest.approx(3 / 100, rel=0.15)


@slow
@pytest.mark.parametrize(
    "settings", [{}, {"scheme": "orthogonal", "channel": "awgn", "csi": "perfect"}], ids=str
)
def test_error_feedback_owes_exactly_what_has_not_arrived(settings):
    link, updates = rotated(**settings, users=2, keep=0.5, error_feedback=True), drawn("heavy", 3, 300)
    state, step = link.init(KEY, updates, population=5), quick_jit(air.Link.step)
    active, devices, arrived = np.array([True, False, True]), np.array([4, 0, 1]), 0
    for key in jax.random.split(KEY, 30):
        result, state = step(link, key, state, updates, active, devices=devices)
        arrived += 2 * np.asarray(result.mean)
    residuals, due = np.asarray(state.residuals), 30 * updates[active].sum(0)
    assert not residuals[[0, 2, 3]].any()
    # Over the three rows, residuals are what the mean lacks.
    np.testing.assert_allclose(arrived + 2 * residuals.sum(0) / 3, due, atol=0.01)
    assert nmse(arrived, due) < 0.02


@slow
def test_gradients_pass_straight_through_the_rotation():
    updates, direction = drawn("gaussian", values=50), drawn("heavy", 1, 50)[0]
    slope = quick_jit(jax.grad(lambda updates: rotated().aggregate(KEY, updates).mean @ direction))(updates)
    np.testing.assert_allclose(slope, np.tile(direction / 4, (4, 1)), atol=1e-5)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: rotated(None), "rotated needs bits"),
        (lambda: rotated(None, scheme="analog"), "--quantiser"),
        (lambda: air.Ldpc(quantiser="spun"), "uniform, rotated"),
        (lambda: air.Link(air.Ldpc(), keep=0.5), "keep needs"),
        (lambda: air.Link(air.Analog(), error_feedback=True), "error_feedback needs"),
        *[(functools.partial(rotated, keep=keep), "keep must") for keep in (0, 1.5, np.nan)],
        (
            lambda: rotated(error_feedback=True).aggregate(KEY, np.ones((4, 9))),
            "error_feedback.*needs a state",
        ),
        (lambda: rotated(error_feedback=True).init(KEY, np.ones((4, 10**4)), population=10**5), "the limit"),
        (lambda: air.FedAvg(payload="weights").check_scheme(rotated().scheme), "payload=weights"),
    ],
)
def test_what_cannot_use_it_refuses_it_by_name(build, cause):
    with pytest.raises(air.UsageError, match=cause):
        build()
