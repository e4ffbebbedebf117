import dataclasses
import zlib

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.frames import wifi
from aircomp_jax.link._link import Link
from aircomp_jax.protocol import trigger_mac
from aircomp_jax.protocol._trigger_frame import Trigger, trigger_samples, trigger_waveform
from aircomp_jax.protocol.airtime import BurstTiming
from aircomp_jax.protocol.trigger_mac import TriggerNetwork, lock_on
from aircomp_jax.radio._emulated_network import USRPS, emulated_network, emulated_radios
from aircomp_jax.schemes.fsk_vote import FskVote
from aircomp_jax.schemes.ldpc import Ldpc
from tests.protocol.faulty_radios import deafen, jam

TRIGGER = Trigger((0, 1), "ldpc", 1296, 648, 18, 50, 100_000, 200_000, -13.98, -24.0)
LINK = Link(Ldpc(users=2), snr_db=20, frame_blocks=4)
KEY = jax.random.key(0)
UPDATES = np.random.default_rng(1).normal(size=(2, 900)).astype(np.float32)  # Three frames.
STEP = 2 * np.abs(UPDATES).max() / 255


def test_the_trigger_is_an_802_11_broadcast():
    psdu = TRIGGER.psdu()
    assert psdu[:10].hex() == "08000000ffffffffffff"
    assert psdu[24:-4].hex(" ", -8).split() == [
        *("aaaa0300000088b5", "016c647063000000", "0000001005000088"),
        *("02000012003200a0", "860100400d03008a", "faa0f60001"),
    ]
    assert int.from_bytes(psdu[-4:], "little") == zlib.crc32(psdu[:-4])
    assert len(trigger_waveform(psdu)) == trigger_samples(2) + 1
    assert Trigger.parse(psdu) == TRIGGER


@given(st.integers(0, 8 * len(TRIGGER.psdu()) - 1))
def test_a_flipped_bit_is_no_trigger(bit):
    psdu = bytearray(TRIGGER.psdu())
    psdu[bit // 8] ^= 1 << bit % 8
    assert Trigger.parse(bytes(psdu)) is None


def test_foreign_frames_and_newer_versions_are_no_trigger():
    body = TRIGGER.psdu()[:-4]
    for other in (b"", body[:40], b"\x80" + body[1:], body[:32] + b"\x02" + body[33:]):
        assert Trigger.parse(wifi.with_fcs(other)) is None
    with pytest.raises(UsageError, match="cannot hold"):
        dataclasses.replace(TRIGGER, frames=70_000).psdu()


@pytest.mark.parametrize(("start", "cfo_hz", "gain_db"), [(40.0, 0, 0), (43.3, 29e3, -6), (38.75, -14e3, -3)])
def test_a_device_takes_time_frequency_and_power_from_it(start, cfo_hz, gain_db):
    spectrum = np.fft.fft(0.2 * trigger_waveform(TRIGGER.psdu()), 2817)
    samples = np.fft.ifft(spectrum * np.exp(-2j * np.pi * np.fft.fftfreq(2817) * start))
    samples += (
        np.random.default_rng(0).normal(0, 0.2 * (0.1 / 2) ** 0.5, (2817, 2)).view(complex)[:, 0]
    )  # 10 dB
    lock = lock_on(
        10 ** (gain_db / 20) * samples * np.exp(2j * np.pi * cfo_hz / 10e6 * np.arange(2817)), 10e6, 5.85e9
    )
    assert lock.trigger == TRIGGER
    assert lock.start == pytest.approx(start, abs=0.1)
    assert 10e6 * lock.cfo == pytest.approx(cfo_hz, abs=60)  # Four times the deviation of two halves.
    assert lock.rate == pytest.approx(1 - cfo_hz / 5.85e9, abs=2e-8)
    assert lock.attenuation_db == pytest.approx(24 - 13.98 + gain_db, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("testbed", [USRPS, dataclasses.replace(USRPS, carrier_hz=1e9, clock_ppm=20)])
def test_frames_arrive_together_to_the_end_of_a_burst(monkeypatch, testbed):
    """Left alone, these clocks would be up to 20 or 160 samples and 15 or 20 kHz off."""
    receptions, receive = [], trigger_mac.reception_of
    monkeypatch.setattr(
        trigger_mac, "reception_of", lambda *args: receptions.append(receive(*args)) or receptions[-1]
    )
    link = dataclasses.replace(LINK, channel="aligned")
    server, *devices = emulated_radios(link, 0, testbed)
    network = TriggerNetwork(link, server, devices, BurstTiming(reply_s=0.01, interval_s=0.4, burst_s=1.2))
    result = network.aggregate(KEY, UPDATES)
    assert (len(receptions), server.block.triggers, result.error_rate, result.trusted) == (3, 1, 0, 1)
    np.testing.assert_allclose(result.mean, UPDATES.mean(0), atol=STEP)
    for estimates in (reception.estimates for reception in receptions):
        assert np.abs(np.asarray(estimates.delay) - 16).max() < 1
        assert np.abs(np.asarray(estimates.cfo_hz)).max() < 100
        assert np.abs(np.asarray(estimates.snr_db) - 17).max() < 2
    assert network.airtime_s == pytest.approx(1.21, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [deafen, lambda *args, when: jam(*args, slice(1200, 1600), when)], ids=["trigger", "fcs"]
)
def test_a_device_that_misses_the_trigger_sits_the_round_out(monkeypatch, fault):
    network = emulated_network(LINK, seed=1)
    fault(network.devices[0], monkeypatch, when=lambda count: count == 0)
    result = network.aggregate(KEY, UPDATES)
    assert (result.senders, result.error_rate, result.trusted) == (1, 0, 0)  # It lacks a sender.
    np.testing.assert_allclose(result.mean, UPDATES[1], atol=STEP)
    np.testing.assert_allclose(network.aggregate(KEY, UPDATES).mean, UPDATES.mean(0), atol=STEP)
    assert network.summary() == "Devices missed 1 of 4 triggers."


@pytest.mark.slow
def test_only_named_devices_send_and_noise_moves_nothing():
    result = emulated_network(LINK).aggregate(KEY, UPDATES, np.array([True, False]))
    np.testing.assert_allclose(result.mean, UPDATES[0], atol=STEP)
    result = emulated_network(dataclasses.replace(LINK, snr_db=-20)).aggregate(KEY, UPDATES)
    assert (result.senders, result.trusted, np.any(result.mean)) == (0, 0, False)


def test_refuses_radios_that_do_not_fit():
    server, *devices = emulated_radios(Link(FskVote(users=2)), 0, USRPS)
    with pytest.raises(UsageError, match="10000000 samples a second"):
        TriggerNetwork(LINK, server, devices)
    with pytest.raises(UsageError, match="as many device radios"):
        TriggerNetwork(LINK, server, devices[:1])
    with pytest.raises(UsageError, match="carries ldpc"):
        TriggerNetwork(Link(FskVote(users=2)), server, devices)
