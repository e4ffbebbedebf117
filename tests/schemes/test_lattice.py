import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from scipy.stats import binom, norm

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._channel import Channel
from aircomp_jax.link._link import Link
from aircomp_jax.link.integers import sum_integers
from aircomp_jax.modem import _lattice as lattice
from aircomp_jax.schemes.lattice import Lattice
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
SEND = quick_jit(Link.send)
NOISELESS = [
    Link(Lattice(users=4, block_length=648), snr_db=400, csi="perfect"),
    Link(
        Lattice(users=3, base=3, dimensions=1, decoder="modulo", block_length=648), snr_db=400, csi="perfect"
    ),
    Link(Lattice(users=5, coded=False), snr_db=400, csi="perfect"),
]


@pytest.mark.slow
@given(st.sampled_from(NOISELESS), st.integers(0, 2**32 - 1), st.integers(1, 31), st.booleans())
def test_without_noise_every_sum_is_exact(link, seed, mask, all_alike):
    scheme = link.scheme
    digits = np.random.default_rng(seed).integers(0, scheme.base, (scheme.users, 1, scheme.block_size))
    digits = digits[[0] * scheme.users] if all_alike else digits
    active = (mask >> np.arange(scheme.users) & 1).astype(bool)
    heard = SEND(link, KEY, digits, active)
    np.testing.assert_array_equal(heard.sums, digits[active].sum(0))
    assert heard.trusted.all() == active.any()


@pytest.mark.parametrize(
    ("users", "base", "modulus"), [(1, 2, 2), (2, 2, 3), (3, 2, 5), (16, 2, 17), (4, 3, 11)]
)
def test_the_default_modulus_is_the_smallest_prime_that_fits(users, base, modulus):
    assert Lattice(users=users, base=base).q == modulus


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"users": 5, "modulus": 5}, "7 fits"),
        ({"users": 5, "modulus": 9}, "11 fits"),
        ({"users": 65}, "64 users"),
        ({"users": 32, "base": 16}, "257"),
        ({"coded": False, "code_rate": "3/4"}, "code_rate has no use"),
        ({"precoding": "none", "truncation": 0.1}, "truncation applies only to precoding=inversion"),
    ],
)
def test_bad_settings_are_refused_with_what_fits(settings, cause):
    with pytest.raises(UsageError, match=cause):
        Lattice(**settings)


@pytest.mark.parametrize("weighed", [False, True])
def test_likelihoods_equal_the_sum_over_every_image(weighed):
    rng = np.random.default_rng(0)
    received, shift, sums = rng.uniform(0, 12, 50), rng.integers(0, 5, 50), np.arange(-20, 33)
    law = lattice.sum_distributions(5, 3)[3]
    terms = -0.5 * (received - sums[:, None]) ** 2 / 0.7**2
    if weighed:
        terms += np.log(np.pad(law, 20) + 1e-300)[:, None]
    expected = [logsumexp(terms, 0, (sums[:, None] - shift) % 5 == residue) for residue in range(5)]
    log_prior = np.log(law) if weighed else None
    found = quick_jit(lambda y: lattice.residue_log_likelihoods(y, 0 * y + 0.7**-2, 5, shift, log_prior))
    np.testing.assert_allclose(softmax(found(received[None])[0], 0), softmax(expected, 0), atol=1e-5)


def test_the_law_of_a_sum_of_bits_is_binomial():
    np.testing.assert_allclose(lattice.sum_distributions(2, 6)[4], binom.pmf(np.arange(7), 4, 0.5))


def test_uncoded_errors_follow_the_closed_form():
    link = Link(Lattice(users=2, coded=False, prior="flat"), snr_db=10, csi="perfect", frame_blocks=400)
    trial = quick_jit(Link.trial)(link, KEY)
    # Points are one apart and the noise variance is 1 / SNR; half of the sums have two neighbours.
    expected = 1.5 * norm.sf(0.5 * np.sqrt(10))
    assert abs(trial.symbol_errors - expected * trial.symbols) < 4 * np.sqrt(expected * trial.symbols)


def test_32_bit_values_add_exactly_over_the_air():
    values = np.random.default_rng(0).integers(2**31, 2**32, (4, 25), np.uint32)
    values[:, 0], values[:, 1] = 2**32 - 1, 0
    sums = quick_jit(sum_integers)(dataclasses.replace(NOISELESS[0], snr_db=18), KEY, values)
    np.testing.assert_array_equal(np.uint64(sums.high) << 32 | np.uint64(sums.low), values.sum(0, np.uint64))
    assert sums.trusted.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "channel", ["rayleigh", Channel("eva", device_csi_error_db=-45)], ids=["grid", "eva"]
)
def test_on_fading_the_positions_that_a_device_cannot_serve_are_erased_and_paid_for(channel):
    link = Link(Lattice(users=3), channel, 30, csi="perfect")
    digits = np.random.default_rng(0).integers(0, 2, (3, 4, 648))
    np.testing.assert_array_equal(SEND(link, KEY, digits).sums, digits.sum(0))
    cost, aligned = link.cost(np.zeros((3, 9))), Link(Lattice(users=3)).cost(np.zeros((3, 9)))
    assert cost.device_csi
    assert not aligned.device_csi
    assert cost.side_bits >= aligned.side_bits + 3 * 48


@pytest.mark.slow
def test_the_default_truncation_leaves_no_floor_on_a_nearly_flat_channel():
    def failures(truncation):
        link = Link(Lattice(truncation=truncation), "epa", 40, csi="perfect", frame_blocks=1)
        keys = jax.random.split(KEY, 400)
        return quick_jit(lambda: jax.lax.map(link.trial, keys))().block_errors.sum()

    # The waterfall's value loses 4% of the frames: 16 ± 4.
    assert failures(0.15 / 4) > 4
    assert failures(None) == 0


@pytest.mark.slow
def test_the_learned_prior_costs_nothing_on_uniform_digits_and_pays_on_real_updates():
    rng = np.random.default_rng(0)
    uniform = rng.uniform(-1, 1, (4, 81 * 360))
    alike = rng.laplace(size=81 * 360) * 0.02 + rng.normal(size=uniform.shape) * 0.005
    trusted = {}
    for prior in ("learned", "uniform_digits", "flat"):
        aggregate = jax.jit(Link(Lattice(users=4, prior=prior), snr_db=13, csi="perfect").aggregate)
        trusted[prior] = [float(aggregate(KEY, updates).trusted) for updates in (uniform, alike)]
    margin = 3 * np.sqrt(0.25 / 360)
    assert trusted["learned"][0] > max(trusted["uniform_digits"][0] - margin, trusted["flat"][0] + margin)
    assert trusted["learned"][1] > max(trusted["uniform_digits"][1] + margin, trusted["flat"][1] - margin)
