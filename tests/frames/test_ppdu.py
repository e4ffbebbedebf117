import jax
import numpy as np
import pytest
from scipy import signal

from aircomp_jax._core.errors import UsageError
from aircomp_jax.frames import _ppdu as ppdu
from aircomp_jax.frames._ppdu_receiver import receive
from aircomp_jax.protocol.sync_block import TRIGGER

KNOWN_PAYLOAD = np.array([0] * 4 + [1] * 25)
LONG_PAYLOAD = np.random.default_rng(0).integers(0, 2, 2000)


def hexadecimal(bits):
    return np.packbits(np.asarray(bits)).tobytes().hex()


def noise(random, count, power):
    return random.normal(0, np.sqrt(power / 2), (count, 2)).view(complex)[:, 0]


def through_air(samples, random, snr_db, cfo_hz=0.0, taps=(1,), before=500):
    samples = np.pad(np.convolve(samples, taps), (before, 300))
    turned = samples * np.exp(2j * np.pi * cfo_hz / 20e6 * np.arange(len(samples)) + 1j)
    return turned + noise(random, len(samples), 10 ** (-snr_db / 10))


def test_known_answer():
    words = np.stack([ppdu.header_word(29), np.pad(KNOWN_PAYLOAD, (0, 27))])
    assert [hexadecimal(word) for word in words] == ["aa80d800000000", "0ffffff8000000"]
    assert [hexadecimal(word[56:]) for word in jax.jit(ppdu.append_crc8)(words)] == ["5b", "67"]
    assert [hexadecimal(word) for word in jax.jit(ppdu.codewords)(words)] == [
        "a0a0afaa362739d2a0af9c9636280aee",
        "19679e198f0e088f80fe61e61697f770",
    ]
    samples = ppdu.transmit(KNOWN_PAYLOAD)
    assert len(samples) == 1280
    expected = [0.09541 - 0.86907j, -0.5 - 1j, -0.4375 + 0.6875j, 0.0625 + 0.1875j]
    np.testing.assert_allclose(samples[::320], expected, atol=1e-5)


def test_training_halves_are_a_golay_pair():
    total = sum(np.correlate(half, half, "full") for half in np.split(ppdu.TRAINING, 2))
    np.testing.assert_allclose(total, 192 * (np.arange(191) == 95), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("words", "estimates"), [(16, [1]), (17, [1, 19]), (36, [1, 19, 36])])
def test_training_repeats_only_if_more_follows(words, estimates):
    bits = np.resize(LONG_PAYLOAD, words * 56)
    samples = ppdu.transmit(bits)
    symbols = samples.reshape(-1, 320)
    assert len(samples) == ppdu.frame_samples(words)
    assert np.flatnonzero(np.abs(symbols - symbols[1]).max(axis=1) < 1e-5).tolist() == estimates
    (frame,) = receive(samples)
    assert (frame.start, frame.samples, frame.crc_ok) == (0, len(samples), True)
    np.testing.assert_array_equal(frame.bits, bits)


@pytest.mark.parametrize("cfo_hz", [0, 40e3, -78e3, 130e3, -350e3])
@pytest.mark.parametrize("level", [1e-6, 3e4])
def test_finds_timing_cfo_and_noise(cfo_hz, level):
    taps = np.array([0.8, 0, 0.3j, 0, 0, -0.5, 0, 0, 0, 0.14])
    received = through_air(
        ppdu.transmit(LONG_PAYLOAD), np.random.default_rng(1), 12, cfo_hz, taps, before=777
    )
    (frame,) = receive(level * (received + 2 - 1j))
    assert frame.crc_ok
    np.testing.assert_array_equal(frame.bits, LONG_PAYLOAD)
    assert abs(frame.start - 777) <= 4
    # Four deviations: 0.8 kHz from two halves of 128 samples, and 0.45 dB from 96 empty subcarriers.
    assert abs(frame.cfo_hz - cfo_hz) < 3200
    assert abs(frame.snr_db - 12) < 1.8
    gains = np.abs(np.exp(-2j * np.pi * np.outer(ppdu.OFDM.frequencies, np.arange(10))) @ taps)
    assert np.std(np.abs(frame.channel) / level - gains) < 0.15


def test_survives_channels_that_favour_part_of_the_band():
    random = np.random.default_rng(6)
    sent = np.concatenate([TRIGGER, ppdu.transmit(KNOWN_PAYLOAD)])
    for tilt in np.linspace(-np.pi, np.pi, 40):
        for taps in (np.exp(1j * tilt * np.arange(3)), noise(random, 12, 1) * 0.8 ** np.arange(12)):
            (frame,) = receive(through_air(sent, random, 25, 20e3, taps / np.linalg.norm(taps)))
            assert frame.crc_ok
            assert -2 <= frame.start - 836 <= 12


def test_longest_frame_survives_clock_drift():
    bits = np.resize(LONG_PAYLOAD, ppdu.MAX_BITS)
    samples = np.pad(ppdu.transmit(bits), (100, 100_000 - 100 - ppdu.MAX_SAMPLES))
    for drift in (-4, 4):  # 40 ppm
        (frame,) = receive(
            through_air(signal.resample(samples, 100_000 + drift), np.random.default_rng(2), 8)
        )
        np.testing.assert_array_equal(frame.bits, bits)
        assert np.mean(np.abs(np.abs(frame.points.real) - 1)) < 0.3


def test_decodes_nine_frames_in_ten_at_2_db():
    random = np.random.default_rng(3)
    sent = ppdu.transmit(KNOWN_PAYLOAD)
    frames = [frame for _ in range(100) for frame in receive(through_air(sent, random, 2, 30e3))]
    sound = [frame for frame in frames if frame.crc_ok]
    assert len(sound) >= 90
    assert all(np.array_equal(frame.bits, KNOWN_PAYLOAD) for frame in sound)


def test_frames_back_to_back_and_a_cut_one():
    short = ppdu.transmit(KNOWN_PAYLOAD)
    frames = receive(np.concatenate([short, 0.05 * short, short, ppdu.transmit(LONG_PAYLOAD)[:-400]]))
    assert [(frame.start, frame.crc_ok) for frame in frames] == [(0, True), (1280, True), (2560, True)]


def test_a_ruined_codeword_fails_its_crc():
    samples = ppdu.transmit(LONG_PAYLOAD).copy()
    samples[5 * 320 : 6 * 320] = noise(np.random.default_rng(4), 320, 1)
    (frame,) = receive(samples)
    assert not frame.crc_ok


def test_an_absurd_sample_costs_no_frame():
    (frame,) = receive(np.concatenate([[1e20], np.zeros(500), ppdu.transmit(KNOWN_PAYLOAD)]))
    assert frame.crc_ok


def test_finds_nothing_where_nothing_is():
    tone = np.exp(2j * np.pi * np.arange(5000) / 16)
    for samples in (
        [],
        np.zeros(5000),
        np.full(5000, np.nan),
        tone,
        noise(np.random.default_rng(5), 10**6, 1),
    ):
        assert receive(samples) == []


@pytest.mark.parametrize("bits", [[], [2], [[1]], np.zeros(ppdu.MAX_BITS + 1)])
def test_refuses_bad_payloads(bits):
    with pytest.raises(UsageError, match="1 to 14,280 bits"):
        ppdu.transmit(bits)
