"""Finding multi-user frames, apart from decoding them."""

import itertools

import numpy as np
import pytest

from aircomp_jax.capture import _slotted_frames as slotted_frames
from aircomp_jax.capture import _triggered_frames as triggered_frames
from aircomp_jax.frames import _uplink as uplink
from aircomp_jax.frames._detection import find_preambles
from aircomp_jax.frames._excerpts import levelled
from aircomp_jax.modem.ofdm import Ofdm
from tests.air import noise, stretched, tone, wifi_frame
from tests.quick_jit import quick_jit

USERS = 4


def everywhere(samples):
    return levelled(samples)[0], range(-1000, len(samples))


@pytest.mark.parametrize(("snr_db", "gap"), [(1, 0), (1, 500), (40, 0), (40, 320)])
def test_every_set_of_senders_among_other_traffic(snr_db, gap):
    rng = np.random.default_rng(0)
    each = np.asarray(quick_jit(uplink.transmit)(rng.choice([-1, 1 + 0j], (USERS, 27, 48))))
    parts, starts = [], []
    for index, senders in enumerate(list(itertools.product([0, 1], repeat=USERS))[1:]):
        other = [wifi_frame(24, 14)[1], wifi_frame(6, 400)[1], noise(700, seed=index), []][index % 4]
        parts += [other, np.zeros(gap)] * (index > 0)
        starts.append(sum(map(len, parts)))
        parts += [(senders * np.exp(2j * np.pi * rng.random(USERS))) @ each, np.zeros(gap * (index < 14))]
    sent = np.concatenate(parts)
    samples = sent * tone(len(sent), 0.02) + 0.7 + noise(len(sent), snr_db)
    found = list(slotted_frames.find_slotted(*everywhere(samples), USERS, each.shape[1]))
    np.testing.assert_allclose([frame.start for frame in found], starts, atol=1)
    assert len(list(slotted_frames.find_slotted(*everywhere(samples[1000:-100]), USERS, each.shape[1]))) == 13


@pytest.mark.parametrize("width", [1, 3])
def test_white_and_narrow_noise_hold_no_preamble(width):
    samples = np.convolve(noise(2_000_000), np.ones(width)) + noise(2_000_000 + width - 1, 20, seed=1)
    assert not len(find_preambles(levelled(samples)[0]).start)


@pytest.mark.parametrize("gap", [0, 700])
def test_turns_of_which_some_are_empty(gap):
    bits = np.random.default_rng(0).choice([-1, 1 + 0j], (1, 27, 48))
    turn = np.pad(np.asarray(quick_jit(uplink.transmit)(bits))[0], (0, 80))
    patterns = [(1, 1, 1), (0, 1, 1), (1, 0, 1), (1, 1, 0), (1, 1, 1), (0, 0, 1)]
    sent = np.concatenate([np.pad(np.kron(senders, turn)[:-80], (gap, 0)) for senders in patterns])
    samples = stretched(sent, 1 + 1e-4)
    samples += noise(len(samples), 10)
    found = list(slotted_frames.find_turns(*everywhere(samples), 3, len(turn), len(turn) - 80))
    assert [tuple(frame.window[100 :: len(turn)] != 0) for frame in found] == patterns
    starts = gap + np.arange(6) * len(sent) / 6 / (1 + 1e-4)
    np.testing.assert_allclose([frame.start for frame in found], starts, atol=2)


@pytest.mark.parametrize(("fft_size", "symbols"), [(64, 500), (2048, 20)])
def test_triggers_undo_a_front_end(fft_size, symbols):
    ofdm = Ofdm(fft_size, fft_size // 8, 1.0, tuple(range(-fft_size // 4, fft_size // 4)))
    grid = noise(symbols * fft_size // 2).reshape(symbols, -1)
    data = np.asarray(quick_jit(ofdm.modulate)(grid))
    frame = triggered_frames.triggers(len(data)) + np.pad(data, triggered_frames.LEAD)
    samples = stretched(np.concatenate([frame, frame, wifi_frame(24, 14)[1], frame, np.zeros(30)]), 1 - 50e-6)
    samples = 1e-3j * (samples * tone(len(samples), 0.013) + 0.5 + noise(len(samples), 30))
    found = list(triggered_frames.find_triggered(*everywhere(samples), ofdm, len(data)))
    assert len(found) == 3
    for each in found:
        assert (each.cfo, each.drift) == pytest.approx((0.013, -50e-6), abs=1e-6)
        error = np.asarray(quick_jit(ofdm.demodulate)(each.window)) - grid
        assert np.mean(np.abs(error) ** 2) < 2e-3  # Twice the noise.
