import json

import jax
import numpy as np
import pytest

from aircomp_jax.frames import wifi
from aircomp_jax.frames.wifi_receiver import receive
from tests.air import noise, read_capture, real_captures, stretched, tone, wifi_frame

pytestmark = pytest.mark.slow

ECHOES = np.array([0.5, 0.7j, 0, -0.4, 0, 0.2 + 0.2j, 0, 0, 0.1])


def psdus(samples):
    return [frame.psdu if frame.fcs_ok else None for frame in receive(samples)]


@pytest.mark.parametrize("absurd", [1e6, 1e20, np.inf])
def test_an_absurd_sample_costs_no_frame(absurd):
    psdu, samples = wifi_frame(6, 47)
    assert psdus(np.concatenate([[absurd], np.zeros(200), samples, np.zeros(200)])) == [psdu]


def test_every_real_frame_and_no_other(shared):
    for path, expected in real_captures(shared):
        frames = receive(read_capture(path))
        assert [(frame.psdu.hex(), frame.rate_mbps, frame.samples, frame.fcs_ok) for frame in frames] == [
            (frame["psdu_hex"], frame["rate_mbps"], frame["samples"], True) for frame in expected
        ]
        np.testing.assert_allclose(
            [each.start for each in frames], [each["start"] for each in expected], atol=2
        )
        cfo_hz = [20e6 * frame.cfo for frame in frames]
        np.testing.assert_allclose(cfo_hz, [frame["cfo_hz"] for frame in expected], atol=3000)


def test_annex_g_is_decoded_and_its_fcs_is_bad(shared):
    folder = shared / "data/captures/annex_g"
    (frame,) = receive(np.loadtxt(folder / "g24_packet.csv", delimiter=",", skiprows=1)[:, 1:] @ [1, 1j])
    assert frame.psdu.hex() == json.loads((folder / "bits.json").read_text())["psdu_hex"]
    assert (frame.start, frame.rate_mbps, frame.fcs_ok) == (0, 36, False)


@pytest.mark.parametrize(("level", "cfo", "dc"), [(1, 0.002, 0), (1e-25, -0.03, 2), (1e25, 0.0157, -0.3j)])
def test_all_rates_back_to_back_through_a_poor_front_end(level, cfo, dc):
    sent = [wifi_frame(mbps, 5 + 7 * mbps) for mbps in wifi.RATES]
    gains = [1, 30, 1j, 3, -1, 10j, 1, 5]
    samples = np.concatenate([gain * waveform for gain, (_, waveform) in zip(gains, sent, strict=True)])
    samples = np.convolve(samples, ECHOES)[: len(samples)] * tone(len(samples), cfo)
    frames = receive(level * (samples + dc + noise(len(samples), 27)))
    assert [frame.psdu for frame in frames] == [psdu for psdu, _ in sent]
    np.testing.assert_allclose([frame.cfo for frame in frames], cfo, atol=1e-4)
    expected = np.abs(np.fft.fft(ECHOES, 64)[np.array(wifi.OFDM.subcarriers)])
    np.testing.assert_allclose(np.abs(frames[1].channel), expected / np.sqrt(np.mean(expected**2)), atol=0.03)


@pytest.mark.parametrize(("mbps", "snr_db", "ppm"), [(6, 4, 100), (54, 24, -40)])
def test_the_longest_frames_with_clock_drift(mbps, snr_db, ppm):
    psdu, waveform = wifi_frame(mbps, wifi.MAX_LENGTH)
    samples = stretched(np.pad(waveform, 50), 1 + ppm * 1e-6)
    (frame,) = receive(samples * tone(len(samples), 0.01) + noise(len(samples), snr_db))
    assert frame.psdu == psdu
    assert frame.clock_ppm == pytest.approx(ppm, abs=1)
    assert frame.snr_db == pytest.approx(snr_db, abs=0.7)


@pytest.mark.parametrize(("mbps", "snr_db"), [(6, 1.5), (24, 11), (54, 19.5)])
def test_sensitivity(mbps, snr_db):
    """About 1.5 dB above where Viterbi decoding with the true channel begins to lose frames."""
    psdu, waveform = wifi_frame(mbps, 5 + 7 * mbps)
    samples = np.tile(np.pad(waveform, (0, 37)), 50)
    found = psdus(samples * tone(len(samples), -0.007) + noise(len(samples), snr_db))
    assert found.count(psdu) >= 46


def test_new_lengths_and_rates_compile_nothing(caplog):
    short, long = wifi_frame(12, 89)[1], wifi_frame(54, wifi.MAX_LENGTH)[1]
    others = [wifi_frame(mbps, 5 + 7 * mbps) for mbps in wifi.RATES]
    receive(short), receive(long)
    with jax.log_compiles():
        for psdu, waveform in others:
            assert psdus(np.tile(waveform, len(psdu) % 5 + 1)) == [psdu] * (len(psdu) % 5 + 1)
    assert not caplog.records


@pytest.mark.parametrize(
    "kind", ["empty", "zeros", "nan", "noise", "tone", "short fields", "preambles", "data"]
)
def test_no_frames_where_there_are_none(kind):
    count, waveform = 300_000, wifi_frame(6, wifi.MAX_LENGTH)[1]
    samples = {
        "empty": np.zeros(0),
        "zeros": np.zeros(count),
        "nan": np.full(count, np.nan),
        "noise": noise(count),
        "tone": tone(count, 3 / 16) + noise(count, 10),
        "short fields": np.tile(waveform[16:32], 5000) + noise(80_000, 20),
        "preambles": np.tile(waveform[:320], 300) + noise(96_000, 15),
        "data": waveform[330:],
    }[kind]
    assert receive(samples) == []


def test_a_cut_frame_is_left_out_and_a_damaged_one_is_marked():
    psdu, waveform = wifi_frame(12, 89)
    damaged = waveform * (np.arange(len(waveform)) < 900)
    assert psdus(np.concatenate([waveform[400:], waveform, damaged, waveform, waveform[:-200]])) == [
        psdu,
        None,
        psdu,
    ]


def test_802_11n_is_passed_over():
    psdu, waveform = wifi_frame(6, 47)
    # Its second SIGNAL field is BPSK on the Q axis.
    newer = waveform * np.where((np.arange(len(waveform)) - 400) // 160 == 0, 1j, 1)
    pilots = np.isin(np.arange(64), np.array([-21, -7, 7, 21]) % 64)
    for start in (400, 480):
        body = np.fft.ifft(np.fft.fft(newer[start + 16 : start + 80]) * np.where(pilots, -1j, 1))
        newer[start : start + 80] = np.r_[body[-16:], body]
    assert psdus(np.concatenate([newer, waveform]) + noise(2 * len(waveform), 20)) == [psdu]
