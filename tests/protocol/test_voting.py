import dataclasses

import jax
import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._channel import Channel
from aircomp_jax.frames import _ppdu as ppdu
from aircomp_jax.link._link import Link
from aircomp_jax.protocol import _calibration as calibration
from aircomp_jax.protocol.sync_block import Clock
from aircomp_jax.protocol.voting import VotingNetwork
from aircomp_jax.radio._emulated_network import PLUTOS, emulated_network
from aircomp_jax.schemes.fsk_vote import FskVote
from aircomp_jax.schemes.ideal import Ideal
from tests.protocol.faulty_radios import deafen, jam

pytestmark = pytest.mark.slow

LINK = Link(FskVote(users=5), snr_db=20)
KEY = jax.random.key(0)
SIGNS = np.random.default_rng(0).choice(np.float32([-1, 1]), 3000)
UNANIMOUS = np.tile(SIGNS, (5, 1))
PPM = np.array([-20, -10, 0, 10, 20])


def worst_clocks(link=LINK):
    network = emulated_network(link, seed=1)
    for radio, ppm in zip(network.devices, PPM, strict=True):
        radio.front_end = dataclasses.replace(radio.front_end, clock=Clock(ppm, PLUTOS.jitter_s))
    return network


def test_calibration_brings_16_us_down_to_the_jitter(monkeypatch):
    network = worst_clocks()
    np.testing.assert_allclose(1e6 * network.calibrate(), 0.8 * PPM, atol=4)
    powers, correction = [], calibration.Measurement.correction
    monkeypatch.setattr(
        calibration.Measurement, "correction", lambda each: powers.append(each.power) or correction(each)
    )
    offsets_us = 1e6 * np.array([network.calibrate() for _ in range(65)])[5:]
    # A loop gain of 1/4 gives √(8/7) times the jitter. The 60 turns fix that to about 0.06.
    assert np.sqrt(np.mean(offsets_us**2)) == pytest.approx(1.07, abs=0.22)
    assert np.abs(10 * np.log10(np.median(np.reshape(powers, (-1, 5)), axis=0) / 0.05)).max() < 1
    assert max(abs(radio.true_frequency_hz - 1e9) for radio in network.devices) < 1500


def test_feedback_has_a_row_even_for_devices_that_were_not_heard(monkeypatch):
    network, payloads, transmit = worst_clocks(), [], ppdu.transmit
    monkeypatch.setattr(ppdu, "transmit", lambda bits: payloads.append(bits) or transmit(bits))
    for device in (1, 4):
        deafen(network.devices[device], monkeypatch)
    network.calibrate()
    assert payloads[1][4:9].tolist() == [1, 0, 1, 1, 0] and len(payloads[1]) == 29 + 5 * 40
    moved_us = 1e6 * (network.state()["delay_s"] - 0.8)
    assert moved_us[0] == pytest.approx(0.8 * PPM[0], abs=4) and moved_us[1] == moved_us[4] == 0
    assert moved_us[3] == pytest.approx(0.8 * PPM[3], abs=4)


def test_votes_get_through_only_with_calibration(monkeypatch):
    network = worst_clocks()
    result = network.aggregate(KEY, UNANIMOUS)
    assert (result.senders, result.trusted) == (5, 1)
    assert np.mean(result.mean != SIGNS) < 0.03
    assert np.mean(network.feedback != np.asarray(result.mean)[None]) < 0.01
    assert network.airtime_s == pytest.approx(8 * 0.85)
    monkeypatch.setattr(VotingNetwork, "calibrate", lambda network: np.zeros(5))
    assert np.mean(worst_clocks().aggregate(KEY, UNANIMOUS).mean != SIGNS) > 0.2


def test_the_snr_is_that_of_the_simulated_link():
    """One voter on a flat channel is noncoherent FSK, whose error rate is exp(-Es / 2 N0) / 2 with Es = 2."""
    rates = []
    for seed in range(12):
        link = Link(FskVote(users=1), "aligned", snr_db=4)
        network = emulated_network(link, seed, dataclasses.replace(PLUTOS, jitter_s=0))
        rates.append(network.aggregate(jax.random.key(seed), UNANIMOUS[:1]).error_rate)
    # Each run's power is off by about 0.45 dB, from noise and steps of 1 dB: 3% in the mean of 12.
    assert -np.log(2 * np.mean(rates)) == pytest.approx(10**0.4, rel=0.12)


@pytest.mark.parametrize(
    "fault", [deafen, lambda *args, when: jam(*args, slice(1000, 1320), when)], ids=["trigger", "crc"]
)
def test_a_device_that_misses_the_command_sits_the_round_out(monkeypatch, fault):
    network = emulated_network(LINK, seed=2)
    for radio in network.devices[1:]:
        fault(radio, monkeypatch, when=lambda count: count in (6, 7))  # The first round's vote and result.
    updates = np.stack([SIGNS] + 4 * [-SIGNS])
    result = network.aggregate(KEY, updates)
    assert result.senders == 1
    assert np.mean(result.mean == SIGNS) > 0.9 > 0.1 > result.error_rate
    assert np.any(network.feedback, axis=1).tolist() == [True] + 4 * [False]
    assert "missed 8 of 40" in network.summary()
    result = network.aggregate(jax.random.key(1), updates)
    assert result.senders == 5
    assert np.mean(result.mean == -SIGNS) > 0.7


@pytest.mark.parametrize(("snr_db", "active"), [(-15, True), (20, False)])
def test_an_empty_round_moves_nothing(snr_db, active):
    network = emulated_network(dataclasses.replace(LINK, snr_db=snr_db))
    result = network.aggregate(KEY, UNANIMOUS, np.full(5, active))
    assert (result.senders, result.trusted, result.error_rate) == (0, 0, 0)
    assert not np.any(result.mean)
    assert not np.any(network.feedback)
    assert ("raise the SNR" in network.summary()) == active


def test_groups_frames_and_pytrees():
    network = emulated_network(dataclasses.replace(LINK, frame_blocks=12), seed=3)
    votes = np.tile(SIGNS, (7, 1))
    result = network.aggregate(KEY, {"a": votes[:, :1000].reshape(7, 10, 100), "b": votes[:, 1000:]})
    assert result.senders == 7
    assert np.mean(np.sign(result.mean["b"]) == SIGNS[1000:]) > 0.9
    assert network.feedback["a"].shape == (5, 10, 100)
    assert np.mean(network.feedback["b"] == SIGNS[None, 1000:]) > 0.9


def test_resumes_exactly():
    first, second = emulated_network(LINK, seed=4), emulated_network(LINK, seed=4)
    updates = np.random.default_rng(1).normal(size=UNANIMOUS.shape).astype(np.float32)
    first.aggregate(KEY, updates)
    second.restore(first.state())
    np.testing.assert_array_equal(
        *(each.aggregate(jax.random.key(1), updates).mean for each in (first, second))
    )
    np.testing.assert_equal(first.state(), second.state())


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (Link(Ideal()), "choose fsk_vote"),
        (Link(FskVote(users=26)), "1 to 25"),
        (Link(FskVote(), "rayleigh"), "no samples"),
        (Link(FskVote(), csi="perfect"), "perfect CSI"),
        (Link(FskVote(), Channel("epa", cfo_hz=10.0)), "cfo_hz has no use"),
        (Link(FskVote(), Channel("tdl_a", delay_spread_ns=1000)), "echoes"),
    ],
)
def test_refuses_what_radios_cannot_do(link, message):
    with pytest.raises(UsageError, match=message):
        emulated_network(link)
