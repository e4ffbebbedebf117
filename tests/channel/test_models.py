import dataclasses
import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._channel import CHANNELS, Channel
from aircomp_jax.channel._filters import PRECURSOR, carrier, convolve, delay_taps, frequency_response
from aircomp_jax.channel.noise import complex_normal
from aircomp_jax.frames._uplink import DATA_OFDM
from tests.quick_jit import quick_jit

DEVICES = 2000


def draw(channel, users=DEVICES, symbols=1):
    def both(channel):
        realisation = channel.draw(jax.random.key(0), users, DATA_OFDM, symbols)
        return realisation, realisation.response(DATA_OFDM, symbols)

    return jax.device_get(quick_jit(both)(channel))


@pytest.mark.parametrize("name", ["EPA", "EVA", "ETU", "TDL-A", "TDL-B", "TDL-C"])
def test_profiles_are_those_of_3gpp(shared, name):
    table = json.loads((shared / "data/reference/delay_profiles.json").read_text())[name]
    delays, powers = Channel(
        name.lower().replace("-", "_"), delay_spread_ns=1 if "TDL" in name else None
    ).fading.profile
    np.testing.assert_allclose(delays, table.get("delays_ns") or table["delays_normalized"])
    np.testing.assert_allclose(np.diff(10 * np.log10(powers)), np.diff(table["powers_db"]), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CHANNELS if name != "ris"])  # A surface adds power.
def test_every_channel_has_unit_mean_power(name):
    powers = np.mean(np.abs(draw(Channel(name))[1]) ** 2, axis=(1, 2))
    assert abs(powers.mean() - 1) < 4 * stats.sem(powers) + 0.01


def test_fading_has_the_frequency_correlation_of_its_profile():
    gains = draw(Channel("eva"))[1][:, 0]
    delays, powers = Channel("eva").fading.profile
    spacing_hz = (DATA_OFDM.frequencies - DATA_OFDM.frequencies[0]) * 10e6
    expected = np.exp(-2j * np.pi * np.outer(spacing_hz, delays * 1e-9)) @ powers
    np.testing.assert_allclose((gains * gains[:, :1].conj()).mean(0), expected, atol=4 / np.sqrt(DEVICES))


def test_the_testbeds_offsets_are_uniform_and_hidden_from_the_devices():
    realisation, gains = draw(Channel("testbed"))
    power_db = 10 * np.log10(np.mean(np.abs(gains) ** 2, axis=(1, 2)))
    assert stats.kstest(power_db, "uniform", (-1, 2)).pvalue > 1e-3
    assert stats.kstest(realisation.cfo * 10e6, "uniform", (-2000, 4000)).pvalue > 1e-3
    unknown = (gains * realisation.knowledge.conj())[:, 0, :5]
    delays = -np.angle((unknown[:, 1:] * unknown[:, :-1].conj()).sum(1)) * 64 / (2 * np.pi)
    assert stats.kstest(delays, "uniform", (0, 2)).pvalue > 1e-3


def test_aligned_turns_device_k_by_k_steps():
    np.testing.assert_allclose(draw(Channel("aligned", 90), 4)[1][:, 0, 0], [1, 1j, -1, -1j], atol=1e-6)


def test_the_error_in_the_devices_knowledge_has_the_stated_power():
    realisation, gains = draw(Channel("epa", device_csi_error_db=-20))
    assert np.mean(np.abs(realisation.knowledge - gains) ** 2) == pytest.approx(
        0.01, rel=4 / np.sqrt(gains.size)
    )


RESPONSE = quick_jit(lambda delay: frequency_response(delay_taps(delay, 32), DATA_OFDM.frequencies))


@given(st.floats(0, 14))
def test_a_fractional_delay_is_a_linear_phase_across_the_band(delay):
    np.testing.assert_allclose(
        RESPONSE(delay), np.exp(-2j * np.pi * delay * DATA_OFDM.frequencies), atol=0.012
    )


@pytest.mark.parametrize(("time", "taps"), [(5, 17), (1000, 30), (777, 200)])
def test_overlap_save_is_a_convolution(time, taps):
    rng = np.random.default_rng(0)
    samples, kernel = (np.complex64(rng.normal(size=(1, size, 2)) @ [1, 1j]) for size in (time, taps))
    expected = np.convolve(samples[0], kernel[0])[PRECURSOR : PRECURSOR + time]
    np.testing.assert_allclose(quick_jit(convolve)(samples, kernel)[0], expected, atol=1e-4)


def test_the_carrier_keeps_its_phase_over_a_long_frame():
    frequency = np.float32(2.3e-4)
    expected = np.exp(2j * np.pi * float(frequency) * np.arange(50_001))
    np.testing.assert_allclose(quick_jit(lambda f: carrier(f, 50_001))(frequency), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("channel", "leakage"),
    [(Channel("aligned", 30), 1e-10), (Channel("epa", delay_ns=150), 1e-4), (Channel("testbed"), 1e-3)],
)
def test_samples_and_the_grid_see_the_same_channel(channel, leakage):
    def both(key):
        realisation, grid = channel.draw(key, 3, DATA_OFDM, 100), complex_normal(key, (3, 100, 48))
        on_samples = DATA_OFDM.demodulate(realisation.superpose(DATA_OFDM.modulate(grid)), early=6)
        return on_samples, (realisation.response(DATA_OFDM, 100) * grid).sum(0)

    on_samples, on_grid = jax.device_get(quick_jit(both)(jax.random.key(2)))
    assert np.mean(np.abs(on_samples - on_grid) ** 2) < leakage * np.mean(np.abs(on_grid) ** 2)


def test_new_offsets_keep_the_structure():
    channel = Channel("testbed")
    changed = dataclasses.replace(channel, cfo_hz=350.0, delay_ns=50.0)
    assert jax.tree.structure(changed) == jax.tree.structure(channel)
    assert dataclasses.replace(channel, delay_ns=900.0).delay_room_ns >= 900


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"name": "gaussian"}, "choose from awgn, aligned, flat"),
        ({"name": "awgn", "phase_deg": 3}, "choose aligned"),
        ({"name": "epa", "rician_k_db": 3}, "only to the flat channel"),
        ({"name": "rayleigh", "correlation": 0.5}, "how it evolves"),
        ({"antennas": 0}, "antennas must be at least 1"),
        ({"name": "epa", "phase_deg": 3}, "phase_deg applies only"),
        ({"name": "epa", "delay_spread_ns": 3}, "tdl"),
        ({"cfo_hz": -1}, "cfo_hz must be at least"),
        ({"delay_ns": np.nan}, "finite"),
        ({"rapp_smoothness": 3}, "backoff_db"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, cause):
    with pytest.raises(UsageError, match=cause):
        Channel(**settings)
