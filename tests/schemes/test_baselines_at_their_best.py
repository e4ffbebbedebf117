"""The rotation for balanced numerals and codebooks, the learned codebook's recipe, and analog's means."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax.link._grid import LinkGrid
from aircomp_jax.link.settings import settings_of
from aircomp_jax.sources._codebook import Codebook, GaussianCodebook, _kmeans_plus_plus
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
ONE_DIGIT = {"base": 3, "digits": 1, "quantiser": "rotated"}
SMALL_MD = {"users": 2, "vector_size": 2, "centroids": 8, "sequence_length": 24, "iterations": 12}


class RotatedSign(air.Source):
    """A user's source that asks for the rotation."""

    rotated_distortion = 1 - 2 / np.pi

    def agree_range(self, tensors):
        return jnp.sqrt(jnp.mean(tensors**2))

    def encode(self, key, values):
        return (values > 0).astype(int)[..., None]

    def decode(self, sums, senders):
        return (2.0 * sums[..., 0] - senders) * np.sqrt(np.pi / 2)


class Flawless(air.Ideal):
    """Carries any source without errors."""

    carried: air.Source = None

    @property
    def source(self):
        return self.carried


def peaky(devices, values):
    """Rows of unit RMS, in which one value in a hundred has nearly all the energy."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(devices, values)) * np.where(random.random((devices, values)) < 0.01, 50, 1)
    return np.float32(rows / np.sqrt(np.mean(rows**2, 1, keepdims=True)))


def test_three_levels_are_those_of_max():
    source = air.Balanced(**ONE_DIGIT).source
    assert source.rotated_distortion == pytest.approx(0.1902, abs=1e-4)
    assert source.agree_range(np.float32([[1, -1]])) == pytest.approx(1.224, abs=1e-3)


@seed(0)
@settings(max_examples=20, deadline=None)
@given(st.sampled_from([3, 5, 7]), st.integers(1, 2), st.floats(0.3, 5))
def test_clipped_numerals_are_unbiased_on_gaussians_at_any_range(base, digits, clip_sigmas):
    """By the midpoint rule over the quantiles."""
    source = air.Balanced(base=base, digits=digits, quantiser="rotated", clip_sigmas=clip_sigmas).source
    values = scipy.special.ndtri((np.arange(100_000) + 0.5) / 100_000)
    with jax.disable_jit():
        found = (
            np.float64(source.decode(source.encode(KEY, np.float32(values / clip_sigmas)), 1)) * clip_sigmas
        )
    distortion = source.rotated_distortion
    assert np.mean(found * values) == pytest.approx(1, abs=2e-3)
    assert np.mean((found - values) ** 2) == pytest.approx(distortion / (1 - distortion), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "distortion"),
    [
        (air.Balanced(**ONE_DIGIT).source, 0.1902),
        (air.SumComp(quantiser="rotated").source, 0.01154),
        (air.MdAirComp(quantiser="rotated").source, None),
        (RotatedSign(), 0.3634),
    ],
    ids=["balanced", "sumcomp", "md_aircomp", "a user's"],
)
def test_after_the_rotation_a_peaky_update_has_the_error_of_a_gaussian(source, distortion):
    updates, distortion = peaky(4, 40_000), distortion or source.rotated_distortion
    mean = np.float64(quick_jit(air.Link(Flawless(carried=source)).aggregate)(KEY, updates).mean)
    exact, nmse = updates.mean(0), distortion / (1 - distortion)
    assert mean @ exact / (exact @ exact) == pytest.approx(1, abs=4 * np.sqrt(nmse / len(exact)) + 0.005)
    assert np.sum((mean - exact) ** 2) / (exact @ exact) == pytest.approx(nmse, rel=0.06)


def test_the_fixed_codebook_errs_as_brute_force_says_and_no_less_than_any_code_must():
    source, vectors = (
        air.MdAirComp(quantiser="rotated").source,
        np.random.default_rng(1).normal(size=(8000, 20)),
    )
    rounded = source.centroids[scipy.spatial.distance.cdist(vectors, source.centroids).argmin(1)]
    errors = np.mean((vectors - (1 - source.rotated_distortion) / source.slope * rounded) ** 2, 1)
    assert abs(errors.mean() - source.rotated_distortion) < 5 * scipy.stats.sem(errors)
    assert 2 ** (-2 * 6 / 20) < source.rotated_distortion < 0.77
    assert GaussianCodebook.of(2, 1).rotated_distortion == pytest.approx(1 - 2 / np.pi, abs=2e-3)


def test_each_centroid_is_the_best_of_six_draws():
    """The law of two centroids among four points, by enumeration."""
    points, draws = np.float32([0, 1, 3, 7]), 4000
    squares = np.float64(points[:, None] - points) ** 2

    def best_of_six(chances, losses):
        worse, tied = (losses > losses[:, None]) @ chances, (losses == losses[:, None]) @ chances
        return ((worse + tied) ** 6 - worse**6) * chances / np.maximum(tied, 1e-30)

    expected = np.zeros((4, 4))
    for first, chance in enumerate(best_of_six(np.full(4, 0.25), squares.sum(1))):
        losses = np.minimum(squares[first], squares).sum(1)
        expected[first] = chance * best_of_six(squares[first] / squares[first].sum(), losses)
    seeds = jax.vmap(lambda key: _kmeans_plus_plus(key, jnp.asarray(points)[:, None], 2)[:, 0])
    found = np.searchsorted(points, quick_jit(seeds)(jax.random.split(KEY, draws)))
    assert expected[2].sum() > 0.8  # A single draw would give 0.25.
    for pair in itertools.product(range(4), repeat=2):
        assert scipy.stats.binomtest((found == pair).all(1).sum(), draws, expected[pair]).pvalue > 1e-4


def test_vectors_run_along_the_inputs_of_a_kernel():
    """Each unit has one of four patterns of weights, which four centroids hold only if read that way."""
    random = np.random.default_rng(0)
    patterns = np.float32(random.normal(size=(4, 6)))
    dense, convolution = (patterns[random.integers(4, size=(2, count))].swapaxes(1, 2) for count in (31, 17))
    updates = {"dense": dense, "convolution": convolution.reshape(2, 1, 1, 6, 17)}
    link = air.Link(air.Ideal(users=2, quantiser=Codebook.fixed(4, 6, 0)), error_feedback=True)
    result, state = quick_jit(lambda: link.step(KEY, link.init(KEY, updates), updates))()
    for name, tensor in updates.items():
        np.testing.assert_allclose(result.mean[name], tensor.mean(0), atol=1e-5)
    np.testing.assert_allclose(state.residuals, 0, atol=1e-5)


def test_a_transposed_kernel_keeps_its_residuals_and_its_lost_values_in_place():
    class Losing(air.Ideal):
        def emulate(self, *arguments):
            reception = super().emulate(*arguments)
            return dataclasses.replace(reception, trusted=jnp.arange(len(reception.trusted)) > 0)

    updates = np.float32(np.random.default_rng(0).normal(size=(2, 18, 30)))

    def step(kind):
        link = air.Link(kind(users=2, quantiser=Codebook.fixed(8, 2, 0)), error_feedback=True)
        return quick_jit(lambda: link.step(KEY, link.init(KEY, updates), updates))()

    whole, state = step(air.Ideal)
    np.testing.assert_allclose(
        whole.mean + state.residuals.mean(0).reshape(18, 30), updates.mean(0), atol=1e-5
    )
    result = step(Losing)[0]
    heard = result._heard.spread(result._heard.slots.any(0), result.mean)
    # The first block has 81 vectors, which are nine outputs.
    np.testing.assert_array_equal(heard, np.broadcast_to(np.arange(30) >= 9, (18, 30)))
    np.testing.assert_array_equal(result.mean != 0, heard)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        air.Balanced(**ONE_DIGIT).source,
        air.Balanced(**ONE_DIGIT, clip_sigmas=3).source,
        GaussianCodebook.of(64, 20),
    ],
    ids=["best range", "wide range", "codebook"],
)
def test_with_feedback_and_keep_the_residual_settles_where_the_distortion_says(source):
    """For independent updates e = L (e + 1), where a round leaves the fraction L of the energy."""
    link, values = air.Link(Flawless(users=2, carried=source), keep=0.5, error_feedback=True), 8000

    def rounds():
        def step(state, key):
            updates = jax.random.normal(jax.random.fold_in(key, 1), (2, values))
            result, state = link.step(key, state, updates)
            return state, result.mean - updates.mean(0)

        return jax.lax.scan(step, link.init(KEY, jnp.zeros((2, values))), jax.random.split(KEY, 40))

    state, errors = quick_jit(rounds)()
    left = 0.5 + 0.5 * source.rotated_distortion
    assert np.mean(state.residuals**2) == pytest.approx(left / (1 - left), rel=0.06)
    np.testing.assert_allclose(errors.sum(0), -state.residuals.mean(0), atol=1e-3)


@pytest.mark.slow
def test_fine_numerals_keep_unequal_weights_and_coarse_ones_warn():
    updates, weights, active = (
        peaky(4, 20_000),
        np.float32([30, 1, 8, 5]),
        np.array([True, True, True, False]),
    )
    link = air.Link(Flawless(carried=air.Balanced(quantiser="rotated").source))
    mean = quick_jit(lambda: link.aggregate(KEY, updates, active, weights=weights).mean)()
    found = np.linalg.lstsq(updates.T, np.asarray(mean))[0]
    # The common σ is 0.9 of the heaviest device's, so clipping takes a hundredth of that.
    np.testing.assert_allclose(found, weights * active / 39, rtol=0.015, atol=0.003)
    for scheme in (air.Balanced(**ONE_DIGIT), air.MdAirComp(4, quantiser="rotated")):
        with pytest.warns(UserWarning, match="so few levels erases"):
            jax.eval_shape(lambda own=scheme: air.Link(own).aggregate(KEY, updates, weights=weights))


def test_the_rotation_costs_a_seed_and_one_range_in_place_of_a_codebook():
    updates = {"a": np.zeros((12, 900)), "b": np.zeros((12, 60))}
    learned, fixed = (
        air.Link(air.MdAirComp(quantiser=name)).cost(updates) for name in ("learned", "rotated")
    )
    assert fixed.side_bits == learned.side_bits - 32 * 64 * 20 + 32 + 32 * 13
    assert fixed.channel_uses == learned.channel_uses
    plain, clipped = (air.Link(air.Balanced(12, **own)).cost(updates) for own in ({}, ONE_DIGIT))
    assert (plain.channel_uses, clipped.channel_uses) == (8 * 960, 2 * 960)


@pytest.mark.slow
def test_without_its_means_analog_cannot_answer_through_noise_and_keeps_its_limit():
    readings, cell = np.full((4, 960), 20, np.float32), air.Cell([0.0, 3, 6, 9], max_power=0.5)
    links = [
        air.Link(air.Analog(repeats=1, precoding="minimum_mse", subtract_mean=choice), "flat", -60, cell=cell)
        for choice in (True, False)
    ]
    assert links[0].cost(readings).side_bits - links[1].cost(readings).side_bits == 4 * 32
    assert quick_jit(links[0].aggregate)(KEY, readings).nmse < 1e-10
    aggregate = quick_jit(lambda link: link.aggregate(KEY, readings))
    noisy, clean = aggregate(links[1]), aggregate(dataclasses.replace(links[1], snr_db=60))
    assert noisy.nmse > 0.98 and clean.nmse < 1e-3
    # In so much noise the design has every device at its limit.
    np.testing.assert_allclose(noisy.energy / links[1].cost(readings).airtime_s, 0.5, rtol=1e-3)
    assert (clean.energy / links[1].cost(readings).airtime_s).max() < 0.501


def test_analog_without_its_means_has_the_mse_of_its_design():
    """Four equal devices on AWGN: the Wiener filter's N0 / (K + N0), for values of any mean."""
    updates = np.float32(np.random.default_rng(0).normal(size=(4, 9600)))
    link = air.Link(air.Analog(repeats=1, precoding="minimum_mse", subtract_mean=False), "awgn", 0, "user")
    assert quick_jit(link.aggregate)(KEY, updates).nmse == pytest.approx(1 / 5, rel=4 * np.sqrt(4 / 9600))


def test_a_grid_gives_each_new_setting_to_the_links_that_have_a_use_for_it():
    def drawn(name, **lists):
        return [(each.link.scheme.name, settings_of(each.link).get(name)) for each in LinkGrid(lists, None)]

    assert drawn(
        "quantiser", scheme=["sumcomp", "balanced", "md_aircomp"], quantiser=["uniform", "rotated"]
    ) == [
        (scheme, quantiser)
        for scheme in ("sumcomp", "balanced", "md_aircomp")
        for quantiser in (None, "rotated")
    ]
    found = drawn(
        "clip_sigmas", scheme=["balanced"], quantiser=["uniform", "rotated"], clip_sigmas=[1.0, 2.0]
    )
    assert [value for _, value in found] == [None, 1, 2]
    found = drawn(
        "subtract_mean", scheme=["analog"], precoding=["inversion", "minimum_mse"], subtract_mean=[False]
    )
    assert [value for _, value in found] == [None, False]


def test_mistakes_are_refused_by_name():
    for call, cause in (
        (lambda: air.Balanced(clip_sigmas=2), "clip_sigmas applies only"),
        (lambda: air.Balanced(quantiser="rotated", clip_sigmas=0), "clip_sigmas must be at least"),
        (lambda: air.Balanced(quantiser="learned"), "quantiser"),
        (lambda: air.Balanced(quantiser=air.Quantiser(2)), "quantiser"),
        (lambda: air.MdAirComp(quantiser="rotated", kmeans_steps=2), "kmeans_steps has no use"),
        (lambda: air.Link(air.MdAirComp(), keep=0.5), "keep needs quantiser=rotated"),
        (lambda: air.FedAvg(payload="weights").check_scheme(air.Balanced(**ONE_DIGIT)), "payload=weights"),
    ):
        with pytest.raises(air.UsageError, match=cause):
            call()
    with pytest.warns(UserWarning, match="subtract_mean has no effect"):
        air.Link(air.Analog(subtract_mean=False))


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme",
    [
        air.Balanced(users=2, quantiser="rotated"),
        air.MdAirComp(**SMALL_MD, quantiser="rotated"),
        air.Analog(users=2, repeats=1, precoding="minimum_mse", subtract_mean=False),
    ],
    ids=lambda scheme: scheme.name,
)
def test_each_passes_the_public_suite(scheme):
    air.testing.check_scheme(scheme, "flat", csi="perfect")


@pytest.mark.slow
def test_the_learned_codebook_reaches_88_percent_within_20_rounds():
    link = air.Link(air.Ideal(quantiser=air.MdAirComp().source), error_feedback=True)
    accuracy = air.run_training(link, rounds=20, runs=2, devices=40, selected=4).table()["accuracy"]
    assert np.reshape(accuracy, (2, 20)).max(1).min() >= 0.88
