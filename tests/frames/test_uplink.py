"""The receiver is given frames built here in NumPy, with impairments that the simulator does not have."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.frames import _training as training
from aircomp_jax.frames import _uplink as uplink
from aircomp_jax.frames._estimation import FREQUENCIES, smooth_channel
from aircomp_jax.frames._uplink_receiver import SEARCH_SAMPLES, observe
from tests.quick_jit import quick_jit

USERS, SYMBOLS, NOISE = 3, 400, 0.03
OBSERVE = quick_jit(lambda samples: observe(samples, USERS, SYMBOLS))
DATA = np.random.default_rng(0).choice([-1.0, 1.0], (USERS, SYMBOLS, 48))
TIME = np.arange(USERS * 320 + SYMBOLS * 80 + SEARCH_SAMPLES)


def waveform(user, time):
    """A device's frame at any instants, straight from the definition of OFDM."""
    columns = np.zeros((SYMBOLS + 2 * USERS + 1, 52), complex)
    columns[2 * user : 2 * user + 2] = training.SHORT_TRAINING, training.LONG_TRAINING
    columns[2 * USERS : -1, training.DATA_COLUMNS] = DATA[user]
    columns[2 * USERS : -1, training.PILOT_COLUMNS] = uplink.pilots(USERS, SYMBOLS)[user]
    edges = np.concatenate([np.arange(2 * USERS) * 160, USERS * 320 + np.arange(SYMBOLS + 1) * 80])
    row = np.searchsorted(edges, time, "right") - 1
    since = time - edges[row] - np.where(row < 2 * USERS, 32, 16)
    return (columns[row] * np.exp(2j * np.pi * since[:, None] * FREQUENCIES)).sum(1) / 8


def capture(gains=(1, 1j, -0.8), delays=(20, 21.5, 19.2), cfo_hz=(0, 0, 0), drift_ppm=(0, 0, 0), wander=0):
    rng = np.random.default_rng(1)
    samples = rng.normal(size=(len(TIME), 2)) @ [1, 1j] * np.sqrt(NOISE / 2)
    for user in range(USERS):
        phase = 2 * np.pi * cfo_hz[user] / 10e6 * TIME + np.cumsum(rng.normal(size=len(TIME))) * wander
        samples += (
            gains[user]
            * np.exp(1j * phase)
            * waveform(user, TIME * (1 + drift_ppm[user] * 1e-6) - delays[user])
        )
    return np.complex64(samples)


def excess_noise_db(samples, seen):
    """How far the data lie from what the estimates predict, over the true noise."""
    miss = np.asarray(seen.data - (seen.channels[:, None] * seen.turns * DATA).sum(0))
    return 10 * np.log10(np.mean(np.abs(miss) ** 2) * np.mean(np.abs(samples) ** 2) / NOISE)


def test_the_transmitter_sends_the_defined_waveform():
    sent = quick_jit(uplink.transmit)(np.complex64(DATA))
    expected = [waveform(user, TIME[:-SEARCH_SAMPLES]) for user in range(USERS)]
    np.testing.assert_allclose(sent, expected, atol=1e-4)


@given(st.integers(1, 32))
def test_each_pilot_has_one_owner_and_every_device_an_equal_share(users):
    pilots = np.abs(uplink.pilots(users, 3 * users))
    assert (pilots.sum(0) == 1).all()
    assert (pilots.sum(1) == 3).all()


@pytest.mark.slow
@pytest.mark.parametrize("level", [1e-18, 1, 1e15])
def test_it_finds_each_devices_delay_offsets_and_snr_at_any_level(level):
    cfo_hz, drift_ppm = 180e3 + np.array([-1900, 300, 1700]), (35, -20, 0)
    samples = capture(cfo_hz=cfo_hz, drift_ppm=drift_ppm)
    seen = OBSERVE(samples * np.float32(level))
    assert seen.senders.all()
    np.testing.assert_allclose(seen.estimates.cfo_hz, cfo_hz, atol=5)
    np.testing.assert_allclose(seen.estimates.drift_ppm, drift_ppm, atol=2)
    np.testing.assert_allclose(seen.estimates.delay, (20, 21.5, 19.2), atol=0.15)
    np.testing.assert_allclose(seen.estimates.snr_db, 10 * np.log10(np.array([1, 1, 0.64]) / NOISE), atol=0.7)
    assert excess_noise_db(samples, seen) < 0.5


@pytest.mark.parametrize("start", [0, 31, 60])
def test_the_frame_may_begin_anywhere_in_the_search(start):
    samples = capture(delays=(start, start + 1.3, start + 2.5), cfo_hz=(9e3, 10e3, 11e3))
    assert excess_noise_db(samples, OBSERVE(samples)) < 0.4


def test_it_follows_phase_noise():
    """Over the frame the phase wanders by 0.27 rad, which alone would cost 2 dB."""
    samples = capture(wander=1.5e-3)
    assert excess_noise_db(samples, OBSERVE(samples)) < 1


@pytest.mark.parametrize("gains", [(0, 1, 1), (1, 0, 0.2), (0, 0, 1), (0, 0, 0)])
def test_it_tells_which_slots_are_empty(gains):
    np.testing.assert_array_equal(OBSERVE(capture(gains)).senders, np.array(gains) > 0)


@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_a_dead_capture_has_no_senders_and_finite_results(value):
    seen = OBSERVE(np.full(len(TIME), value, np.complex64))
    assert not seen.senders.any()
    assert all(np.isfinite(part).all() for part in (*seen[:-1], *seen.estimates))


@pytest.mark.parametrize(("paths", "most"), [(1, 0.08), (6, 0.25), (40, 1.0)])
def test_smoothing_gains_what_the_channel_allows_and_knows_its_error(paths, most):
    rng = np.random.default_rng(paths)
    taps = rng.normal(size=(300, paths, 2)) @ [1, 1j] / np.sqrt(2 * paths)
    gains = taps @ np.exp(-2j * np.pi * np.outer(3.3 + np.arange(paths), FREQUENCIES))
    noisy = np.complex64(gains + rng.normal(size=(300, 52, 2)) @ [1, 1j] * np.sqrt(0.05))
    smoothed = quick_jit(lambda noisy: smooth_channel(noisy, np.full(52, 2.0), 0.2))(noisy)
    error = np.mean(np.abs(smoothed.gains - gains) ** 2)
    assert error < most * 0.1
    assert 0.5 < smoothed.error.mean() / error < 2
