import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aircomp_jax.channel._channel import Channel
from aircomp_jax.link._link import Link
from aircomp_jax.link.peaks import data_waveforms
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.modem.pmepr import envelope
from aircomp_jax.schemes.ppm_vote import PpmVote
from aircomp_jax.theory import vote_error_rate
from tests.quick_jit import quick_jit
from tests.schemes.counting import assert_within_sampling_error, error_rate

KEY = jax.random.key(0)
# The paper's bandwidth, in a tenth of its symbol.
SHORT = {"subcarriers": 120, "fft_size": 200, "prefix": 48, "spacing_hz": 150e3}
waveforms = quick_jit(data_waveforms)


def test_the_bins_are_the_papers():
    votes = np.random.default_rng(0).choice([-1, 1], (1, 1, 60))
    samples = waveforms(Link(PpmVote(users=1, pulse_size=3)), KEY, votes)[0, 144:]
    bins = np.fft.ifft(np.fft.fft(samples, norm="ortho")[np.arange(-600, 600)], norm="ortho").reshape(
        60, 2, 10
    )
    chosen = (votes[0, 0] + 1) // 2
    pulses = bins[np.arange(60), chosen] / np.sqrt(2 * (3 + 7) / 3)
    np.testing.assert_allclose(pulses / pulses[:, :1], np.tile([1, -1, 1, *[0] * 7], (60, 1)), atol=1e-4)
    assert set(np.round(pulses[:, 0], 3)) == {1, 1j, -1, -1j}
    np.testing.assert_allclose(bins[np.arange(60), 1 - chosen], 0, atol=1e-4)


@pytest.mark.slow
def test_the_alternating_pulse_is_flat_and_a_constant_one_is_not():
    def ripple_db(pulse):
        scheme = PpmVote(users=1, pulse=pulse)
        samples = waveforms(Link(scheme), KEY, -np.ones((1, 1, 30), int))
        top = np.asarray(envelope(samples, scheme.ofdm))[0, 0, : 12 * 4 * 2048 // 1200]
        return 10 * np.log10(top.max() / top.min())

    assert ripple_db((-1.0) ** np.arange(13)) < 2
    assert ripple_db(np.ones(13)) > 20


def test_any_pulse_has_unit_power_even_with_bins_left_over():
    link = link_from_settings({"scheme": "ppm_vote", "users": 1, "pulse": "[3e-30, −1e-30]", "gap_size": 9})
    samples = waveforms(link, KEY, np.ones((1, 1, 54), int))[0, 144:]
    assert np.sum(np.abs(samples) ** 2) == pytest.approx(1200, rel=1e-4)


def test_eq_14_is_exact_for_one_bin_on_flat_fading():
    scheme = PpmVote(users=3, votes_for=2, gap_size=0, subcarriers=12, fft_size=16, prefix=2)
    link = Link(scheme, Channel("tdl_a", delay_spread_ns=0.0), 3)
    assert_within_sampling_error(error_rate(link, 2000), vote_error_rate(3, 3, votes_for=2))


def test_resolved_paths_give_a_diversity_that_eq_14_lacks():
    link = Link(PpmVote(users=10, votes_for=8, **SHORT), Channel("epa", delay_ns=55.6), 0, "user")
    measured, standard_error = error_rate(link, 150)
    assert 0 < measured < vote_error_rate(10, 0, votes_for=8, snr_per="user") - 4 * standard_error


@pytest.mark.filterwarnings("ignore:The gap")
def test_the_gap_absorbs_a_timing_error_no_longer_than_itself():
    def rate(delay_ns):
        channel = Channel("aligned", delay_ns=delay_ns, delay_room_ns=1600)
        return error_rate(Link(PpmVote(users=1, **SHORT), channel, 30), 100)[0]

    assert rate(7 * 55.5) == 0
    assert rate(16 * 55.5) > 0.2


def test_a_short_gap_draws_a_warning_that_names_a_long_enough_one():
    with warnings.catch_warnings(action="error"):
        Link(PpmVote(gap_size=5), Channel("epa", delay_ns=55.6))
    # The paper's 4 × 43.1 ns + 55.6 ns.
    with pytest.warns(UserWarning, match="228 ns.*gap_size=5"):
        Link(PpmVote(gap_size=4), Channel("epa", delay_ns=55.6))
    with pytest.warns(UserWarning, match="gap_size=26"):
        Link(PpmVote(), "eva")
    with pytest.warns(UserWarning, match="spreads each pulse"):
        Link(PpmVote(), "rayleigh")


def test_the_pulse_is_a_leaf_with_the_gradient_of_finite_differences():
    link = Link(PpmVote(users=3, pulse_size=3, **SHORT))
    assert any(leaf is link.scheme.pulse for leaf in jax.tree.leaves(link))

    def margin(pulse):
        tuned = dataclasses.replace(link, scheme=dataclasses.replace(link.scheme, pulse=pulse))
        return jnp.log(tuned.send(KEY, np.ones((3, 2, 6), int)).estimates.mean())

    evaluate, pulse, step = quick_jit(jax.value_and_grad(margin)), np.float32([1, -0.5, 0.2]), 0.01
    slopes = [
        (evaluate(pulse + shift)[0] - evaluate(pulse - shift)[0]) / (2 * step) for shift in step * np.eye(3)
    ]
    assert np.abs(slopes).max() > 0.01
    np.testing.assert_allclose(evaluate(pulse)[1], slopes, atol=1e-3)
