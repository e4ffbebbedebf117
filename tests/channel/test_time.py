"""How fading moves: within a frame by Doppler, and from round to round."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy

import aircomp_jax as air
from aircomp_jax.channel._recorded import save_channels
from aircomp_jax.frames._uplink import DATA_OFDM
from aircomp_jax.link._round import known_gains
from tests.quick_jit import quick_jit

DEVICES, SYMBOLS, DOPPLER_HZ = 4000, 40, 5000.0
NARROW = dataclasses.replace(DATA_OFDM, subcarriers=(-7, 20))
TIMES_S = (16 + 31.5 + 80 * np.arange(SYMBOLS)) / 10e6


def responses(channel):
    """[devices, symbols] on one subcarrier and antenna, and what each device knows of that."""

    def draw(key):
        realisation = channel.draw(key, DEVICES, NARROW, SYMBOLS)
        return realisation.response(NARROW, SYMBOLS), realisation.knowledge

    return [
        part.reshape(DEVICES, -1, *part.shape[-2:])[:, 0, :, 1] for part in quick_jit(draw)(jax.random.key(0))
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "channel",
    [
        air.Channel("flat", doppler_hz=DOPPLER_HZ),
        air.Channel("flat", doppler_hz=DOPPLER_HZ, rician_k_db=6, antennas=2),
        air.Channel("eva", doppler_hz=DOPPLER_HZ),
        air.Channel("aligned", doppler_hz=DOPPLER_HZ),
    ],
    ids=["rayleigh", "rician", "multipath", "unfaded"],
)
def test_doppler_keeps_the_law_and_gives_the_autocorrelation_j0(channel):
    gains, known = map(np.asarray, responses(channel))
    tolerance = 4.5 / np.sqrt(DEVICES)
    np.testing.assert_allclose(np.mean(np.abs(gains) ** 2, 0), 1, atol=tolerance)
    for start in (0, 17):
        expected = scipy.special.j0(2 * np.pi * DOPPLER_HZ * (TIMES_S - TIMES_S[start]))
        np.testing.assert_allclose(np.mean(gains * gains[:, [start]].conj(), 0), expected, atol=tolerance)
    ageing = scipy.special.j0(2 * np.pi * DOPPLER_HZ * TIMES_S)
    np.testing.assert_allclose(np.mean(gains * known.conj(), 0), ageing, atol=tolerance)
    kappa = 10**0.6 if channel.rician_k_db else 1e9 * (channel.name == "aligned")
    fourth = 2 - (kappa / (1 + kappa)) ** 2
    assert np.mean(np.abs(gains[:, -1]) ** 4) == pytest.approx(
        fourth, abs=4.5 * np.sqrt(20 / DEVICES) * (fourth - 0.99)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flat", "epa"])
def test_samples_meet_the_same_moving_channel_as_the_grid(name):
    channel = air.Channel(name, doppler_hz=400.0, cfo_hz=100.0, antennas=2)
    grid = np.exp(2j * np.pi * np.random.default_rng(0).random((3, 200, 48))).astype(np.complex64)

    def both(key):
        realisation = channel.draw(key, 3, DATA_OFDM, 200)
        gains = realisation.response(DATA_OFDM, 200, -4)
        return DATA_OFDM.demodulate(realisation.superpose(DATA_OFDM.modulate(grid)), 4), gains

    heard, gains = jax.device_get(quick_jit(both)(jax.random.key(1)))
    assert np.mean(np.abs(heard - (gains * grid[:, None]).sum(0)) ** 2) < 1e-3
    assert np.mean(np.abs(gains[:, :, 0] - gains[:, :, -1]) ** 2) > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("age", [0, 2])
def test_in_a_cell_fading_has_its_power_and_correlation_and_knowledge_ages(age):
    channel = air.Channel("flat", correlation=0.8, csi_age=age)
    cell = air.Cell(np.resize([0.0, 20.0], DEVICES), max_power=4)
    link, updates = (
        air.Link(air.Analog(users=1, repeats=1), channel, 10, csi="perfect", cell=cell),
        np.ones((1, 4)),
    )

    def two_rounds(key):
        first, second = jax.random.split(key)
        state = link.init(key, updates)
        known = known_gains(link, first, state)
        state = link.step(first, state, updates, devices=[0])[1]
        return known, state.fading, link.step(second, state, updates, devices=[0])[1].fading

    known, now, later = (np.ravel(part) for part in quick_jit(two_rounds)(jax.random.key(0)))
    known = known / np.sqrt(10 ** (cell.gain_db / 10) * 4 / 0.1)
    found = [np.mean(one * other.conj()) for one, other in ((known, known), (later, now), (now, known))]
    np.testing.assert_allclose(found, [1, 0.8, 0.8**age], atol=4 / np.sqrt(DEVICES))


def test_measured_channels_keep_their_shape_across_gaps_in_the_band_and_can_keep_their_levels(tmp_path):
    powers = np.array([1, 1, 100, 4.0])
    echo = 1 + 0.5 * np.exp(-4j * np.pi * DATA_OFDM.frequencies)
    save_channels(tmp_path / "channels.npz", np.sqrt(powers)[:, None] * echo, DATA_OFDM)

    def levels(**options):
        channel = air.Channel(tmp_path / "channels.npz", **options)
        gains = quick_jit(lambda key: channel.draw(key, 4, DATA_OFDM, 1).response(DATA_OFDM, 1))(
            jax.random.key(0)
        )
        found = np.abs(np.asarray(gains)[:, 0]) ** 2 / np.abs(echo) ** 2 * np.mean(np.abs(echo) ** 2)
        np.testing.assert_allclose(found / found.mean(1, keepdims=True), 1, rtol=0.1)
        return np.sort(found.mean(1))

    np.testing.assert_allclose(levels(), 1, rtol=0.03)
    np.testing.assert_allclose(levels(keep_levels=True), np.sort(powers) / powers.mean(), rtol=0.03)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("rayleigh", {"doppler_hz": 5}, "choose flat"),
        ("flat", {"csi_age": 1}, "needs correlation"),
        ("flat", {"keep_levels": True}, "measured channels"),
    ],
)
def test_what_has_no_meaning_is_refused(name, options, cause):
    with pytest.raises(air.UsageError, match=cause):
        air.Channel(name, **options)
