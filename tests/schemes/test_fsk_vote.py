import jax
import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._link import Link
from aircomp_jax.link.downlink import broadcast
from aircomp_jax.schemes._energy_vote import MAPPINGS
from aircomp_jax.schemes.fsk_vote import FskVote
from aircomp_jax.schemes.obda import Obda
from aircomp_jax.sweep.driver import run_sweep
from aircomp_jax.theory import vote_error_rate
from tests.quick_jit import quick_jit
from tests.schemes.counting import assert_within_sampling_error, error_rate

KEY = jax.random.key(0)
VOTES = np.random.default_rng(0).integers(-1, 2, (1, 3, 96))
PLUTO_SUBCARRIERS = [*range(-100, -4), *range(4, 100)]


@quick_jit
def waveform(scheme):
    return scheme.transmit(scheme.modulate(KEY, VOTES, np.ones(1, bool), None))[0]


receive = quick_jit(lambda scheme, samples: scheme.receive(samples, 3).sums)


def subcarriers(samples):
    return np.fft.fft(np.reshape(samples, (-1, 320))[:, 64:], norm="ortho")[:, PLUTO_SUBCARRIERS]


def test_the_waveform_is_that_of_the_papers_radios():
    grid = subcarriers(waveform(FskVote(users=1))) / np.sqrt(2)
    np.testing.assert_allclose(np.abs(grid[:, 0::2]), VOTES[0] == -1, atol=1e-5)
    np.testing.assert_allclose(np.abs(grid[:, 1::2]), VOTES[0] == 1, atol=1e-5)
    assert set(np.round(grid, 3).ravel()) == {0, 1, 1j, -1, -1j}


@pytest.mark.parametrize("mapping", MAPPINGS)
def test_a_mapping_puts_each_vote_where_it_says_and_finds_it_again(mapping):
    scheme = FskVote(users=1, mapping=mapping)
    positions, samples = scheme.positions(3), waveform(scheme)
    assert sorted(positions.ravel()) == list(range(3 * 192))
    filled = np.abs(subcarriers(samples)).ravel() > 1
    np.testing.assert_array_equal(filled[positions], np.stack([VOTES[0] == -1, VOTES[0] == 1], -1))
    np.testing.assert_array_equal(np.asarray(receive(scheme, samples))[VOTES[0] != 0], VOTES[VOTES != 0])


@pytest.mark.parametrize(("late", "level"), [(-8, 1e-6), (56, 1e4j)])
def test_the_receiver_needs_neither_the_level_nor_exact_timing(late, level):
    scheme = FskVote(users=1)
    samples = (np.roll(waveform(scheme), late) * level).astype(np.complex64)
    np.testing.assert_array_equal(np.asarray(receive(scheme, samples))[VOTES[0] != 0], VOTES[VOTES != 0])


def test_a_short_capture_is_refused():
    with pytest.raises(UsageError, match="960 samples"):
        FskVote().receive(np.zeros(959, np.complex64), 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("users", "votes_for", "snr_per"), [(5, 4, "user"), (10, 0, "total"), (4, None, "total")]
)
def test_rayleigh_fading_gives_eq_14(users, votes_for, snr_per):
    for snr_db in (-5, 6):
        link = Link(FskVote(users, votes_for=votes_for), "rayleigh", snr_db, snr_per)
        expected = vote_error_rate(users, snr_db, votes_for=votes_for, snr_per=snr_per)
        assert_within_sampling_error(error_rate(link, 200), expected)


@pytest.mark.slow
def test_a_sweeps_intervals_hold_eq_14():
    links = {
        str(count): Link(FskVote(10, votes_for=count), "rayleigh", snr_per="user") for count in (6, 8, 10)
    }
    points = run_sweep(links, [-10, -5, 0, 5, 10], min_errors=0, max_blocks=4000)
    expected = [
        vote_error_rate(10, snr_db, votes_for=count, snr_per="user")
        for count in (6, 8, 10)
        for snr_db in range(-10, 11, 5)
    ]
    inside = [
        p.error_rate_interval[0] <= rate <= p.error_rate_interval[1]
        for p, rate in zip(points, expected, strict=True)
    ]
    # Four misses among fifteen 95% intervals happen once in 180 seeds.
    assert sum(inside) >= 12


def test_the_downlink_is_one_voter_at_one_devices_power_with_a_channel_for_each():
    link, devices = Link(FskVote(users=5, absentee_threshold=3.0), "rayleigh", 10), 3
    votes = {"majority": np.resize(np.float32([1, -1, 0.2]), (200, 100)), "ties": np.zeros(2000, np.float32)}
    heard = jax.device_get(quick_jit(broadcast, static_argnums=3)(link, KEY, votes, devices))
    wrong = heard["majority"] != np.sign(votes["majority"])
    rate = vote_error_rate(1, 10 - 10 * np.log10(5))
    assert wrong.shape == (devices, 200, 100)
    assert wrong.mean() == pytest.approx(rate, abs=4 * np.sqrt(rate / wrong.size))
    assert (wrong[0] & wrong[1]).mean() == pytest.approx(rate**2, abs=4 * rate / np.sqrt(wrong[0].size))
    disagreement = np.mean(heard["ties"][0] != heard["ties"][1])
    assert disagreement == pytest.approx(2 * rate * (1 - rate), abs=4 * np.sqrt(0.25 / 2000))


def test_only_fsk_has_a_downlink():
    with pytest.raises(UsageError, match="fsk_vote"):
        broadcast(Link(Obda()), KEY, np.ones(3), 2)


def test_it_votes_on_the_grid_of_the_coded_uplink():
    scheme = FskVote(users=1, subcarriers=48, fft_size=64, prefix=16, spacing_hz=156_250.0)
    votes = np.random.default_rng(0).choice([-1, 1], (1, 3, 24))
    samples = quick_jit(lambda: scheme.transmit(scheme.modulate(KEY, votes, np.ones(1, bool), None))[0])()
    assert (scheme.ofdm.sample_rate_hz, samples.shape) == (10e6, (3 * 80,))
    np.testing.assert_array_equal(receive(scheme, samples), votes[0])
