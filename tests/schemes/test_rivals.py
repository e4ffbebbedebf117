"""SumComp, balanced numerals and MD-AirComp against their closed forms and reference values."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import aircomp_jax as air
from aircomp_jax.schemes.md_aircomp import _recover_counts
from aircomp_jax.sources._codebook import Codebook
from tests.quick_jit import quick_jit
from tests.reference import cell_table

KEY = jax.random.key(0)


def sumcomp_errors(side, devices, snrs_db):
    """[SNRs, sums] for uniform levels."""
    scheme = air.SumComp(users=devices, bits=2 * int(np.log2(side)), precoding="none")

    def errors(snr_db):
        levels = scheme.source.draw(KEY, (devices, 500, 48))
        link = air.Link(scheme, "awgn", snr_db, "user", "perfect")
        return (link.send(jax.random.key(1), levels).sums - levels.sum(0)).ravel()

    return np.asarray(quick_jit(functools.partial(jax.lax.map, errors))(np.float32(snrs_db)), float)


@pytest.mark.slow
@pytest.mark.parametrize("side", [2, 4, 8])
@pytest.mark.parametrize("devices", [2, 10])
def test_sumcomp_meets_the_reference(shared, side, devices):
    table = cell_table(shared, "sumcomp.csv", side=side, devices=devices)
    for errors, mse, rate in zip(
        sumcomp_errors(side, devices, table["snr_db"]), table["mse"], table["error_rate"], strict=True
    ):
        assert scipy.stats.binomtest(np.count_nonzero(errors), len(errors), rate).pvalue > 1e-4
        # Where errors are rare, one on the upper axis adds side².
        variance = max(np.var(errors**2), mse * side**2)
        assert abs(np.mean(errors**2) - mse) < 4 * np.sqrt(variance / len(errors))


def test_sumcomp_meets_its_closed_form_where_clipping_is_rare():
    (errors,), steps = sumcomp_errors(4, 10, [10]), np.arange(1, 20)
    expected = 17 * 2 * np.sum((2 * steps - 1) * scipy.stats.norm.sf((steps - 0.5) * np.sqrt(0.4 / 0.05)))
    assert abs(np.mean(errors**2) - expected) < 4 * scipy.stats.sem(errors**2)


def test_sumcomp_leaves_out_a_truncated_device_and_gives_zero_where_nobody_is_heard():
    link = air.Link(air.SumComp(users=3, bits=8, truncation=0.1), "awgn", 80, cell=air.Cell([0.0, -20, 0]))
    updates = np.float32([[1, -0.2], [-1, 1], [0.6, -1]])
    aggregate = quick_jit(link.aggregate)
    np.testing.assert_allclose(aggregate(KEY, updates, np.ones(3, bool)).mean, [0.8, -0.6], atol=0.01)
    np.testing.assert_allclose(aggregate(KEY, updates, np.arange(3) == 1).mean, 0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("base", [3, 5, 7])
@pytest.mark.parametrize("digits", [1, 2])
@pytest.mark.parametrize("antennas", [1, 4])
def test_balanced_numerals_meet_the_reference(shared, base, digits, antennas):
    table = cell_table(shared, "balanced.csv", base=base, digits=digits, antennas=antennas)
    values, scheme = np.float32(table["values"][0].split()), air.Balanced(10, base, digits)
    channel, source = air.Channel("rayleigh", antennas=antennas), scheme.source

    def means(noise_power):
        link = air.Link(scheme, channel, -10 * jnp.log10(noise_power), "user")
        symbols = jnp.tile(source.encode(KEY, values)[:, None], (1, 500, scheme.block_size // digits))
        sums = jax.lax.map(lambda key: link.send(key, symbols).sums, jax.random.split(KEY, 4))
        return source.decode(sums.reshape(-1, digits), 10) / 10

    found = np.asarray(quick_jit(functools.partial(jax.lax.map, means))(np.float32(table["n0"])), float)
    for name, each in (
        ("mean", found),
        ("variance", (found - table["mean"][:, None]) ** 2),
        ("mse", (found - values.mean()) ** 2),
    ):
        assert (np.abs(each.mean(1) - table[name]) < 4 * scipy.stats.sem(each, 1)).all(), name


def test_balanced_numerals_are_the_textbooks():
    source = air.Balanced(base=3, digits=2).source
    numerals = source.encode(KEY, np.float32([-1, -0.5, 0.1, 0.3, 0.5, 1]))
    assert numerals.tolist() == [[-1, -1], [1, -1], [0, 0], [1, 0], [-1, 1], [1, 1]]


@pytest.mark.slow
def test_counts_are_recovered_in_the_reference_instance(shared):
    case = np.load(shared / "data/reference/cell/md_aircomp.npz")
    recover = quick_jit(
        lambda y: _recover_counts(y, jnp.asarray(12.0), jnp.float32(case["n0"]), case["C"], 12, 50)
    )
    found = np.asarray(recover(case["Y"].swapaxes(1, 2))).T
    assert (found.round() != case["counts"]).any(0).sum() <= 2
    assert np.median(np.abs(found - case["posterior_mean"]).max(0)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [1, 2, 4])
@pytest.mark.parametrize("length", [16, 20, 32])
def test_the_recovery_of_counts_meets_the_reference(shared, antennas, length):
    table = cell_table(shared, "md_aircomp.csv", antennas=antennas, length=length)
    random, channels, vectors = np.random.default_rng([antennas, length]), 40, 15
    sequences = air.MdAirComp(sequence_length=length)._sequences

    def gaussian(*shape):
        return random.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)

    first = np.sqrt(0.14**2 + random.exponential(size=(channels, 12, 1)))  # None is in a deep fade.
    gains = np.concatenate([np.ones_like(first), gaussian(channels, 12, antennas - 1) / first], 2)
    sent = np.eye(64)[random.integers(64, size=(channels, 12, vectors))]
    clean, counts = np.einsum("ckm,ckvn,ln->cmvl", gains, sent, sequences, optimize=True), sent.sum(1)

    @jax.jit
    def recover(received, noise_power):
        return jax.lax.map(
            lambda y: _recover_counts(y, jnp.asarray(12.0), noise_power, sequences, 12, 50), received
        )

    for row, snr_db in enumerate(table["total_snr_db"]):
        noise_power = np.float32(12 / 10 ** (snr_db / 10))
        found = np.asarray(
            recover(np.complex64(clean + noise_power**0.5 * gaussian(*clean.shape)), noise_power)
        )
        nmse = ((found - counts) ** 2).sum() / (counts**2).sum()
        wrong = (found.round() != counts).any(2).mean()
        assert abs(nmse - table["nmse"][row]) <= max(4 * table["nmse_se"][row], 0.02)
        assert abs(wrong - table["block_error_rate"][row]) <= max(4 * table["block_error_se"][row], 0.02)


@pytest.mark.parametrize(("steps", "scale"), [(0, 1e-25), (3, 1e25)])
def test_the_codebook_finds_the_clusters_of_an_active_device_at_any_scale(steps, scale):
    random = np.random.default_rng(0)
    centres = random.uniform(-1, 1, (8, 3))
    own = centres[random.integers(8, size=400)] + 1e-3 * random.normal(size=(400, 3))
    values, active = np.float32([np.zeros(1200), own.ravel() * scale]), np.array([False, True])
    found = np.asarray(
        quick_jit(lambda: Codebook.fixed(8, 3, steps).for_round(KEY, values, active).centroids)()
    )
    misses = np.linalg.norm(found[:, None] / scale - centres, axis=2).min(0)
    assert misses.max() < (6e-4 if steps else 6e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        air.Link(air.MdAirComp(2, 2, 16, sequence_length=16, iterations=10), "awgn", 40, csi="perfect"),
        air.Link(air.Ideal(users=2, bits=3), frame_blocks=1, error_feedback=True),
    ],
    ids=["codebook", "stochastic rounding"],
)
def test_error_feedback_loses_nothing_over_the_rounds(link):
    updates = np.random.default_rng(0).normal(size=(5, 3, 500)).astype(np.float32)

    def rounds():
        def step(state, own):
            result, state = link.step(own[0], state, own[1])
            return state, result.mean

        return jax.lax.scan(step, link.init(KEY, updates[0]), (jax.random.split(KEY, 5), updates))

    state, means = jax.device_get(quick_jit(rounds)())
    assert np.abs(state.residuals).mean() > 0.05
    np.testing.assert_allclose(means.sum(0) + state.residuals.mean(0), updates.mean(1).sum(0), atol=2e-3)


def test_md_aircomp_needs_its_state_in_training_and_counts_its_codebook():
    link, updates = air.Link(air.MdAirComp()), np.zeros((12, 960))
    with pytest.raises(air.UsageError, match="needs a state"):
        link.step(KEY, None, updates)
    assert jax.eval_shape(link.aggregate, KEY, updates).mean.shape == (960,)
    assert dataclasses.replace(link, error_feedback=False).init(KEY, updates) is None
    cost = link.cost(updates)
    assert (cost.channel_uses, cost.side_bits) == (960, 32 * 64 * 20 + 32 * 13 + 12 * 49)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: air.SumComp(bits=3), "2, 4, 6 or 8"),
        (lambda: air.Balanced(base=4), "odd"),
        (lambda: air.Balanced(base=7, digits=9), "48 subcarriers"),
        (lambda: air.MdAirComp(users=200, centroids=4096), "at most"),
        (lambda: air.Link(air.MdAirComp(), "rayleigh"), "choose flat"),
    ],
)
def test_mistakes_are_refused_by_name(call, cause):
    with pytest.raises(air.UsageError, match=cause):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [air.SumComp, air.Balanced, air.MdAirComp])
def test_each_passes_the_public_suite_with_its_own_defaults(kind):
    air.testing.check_scheme(kind(), csi="estimated")


@pytest.mark.slow
def test_the_public_suite_finds_a_bias_in_a_scheme_that_is_only_right_on_average():
    class Short(air.Balanced):
        def _detect_array(self, *arguments):
            reception = super()._detect_array(*arguments)
            return dataclasses.replace(reception, sums=0.7 * reception.sums)

    with pytest.raises(AssertionError, match="without noise"):
        air.testing.check_scheme(Short(users=2), "awgn", csi="perfect")
