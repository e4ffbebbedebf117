import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.protocol._calibration import Measurement, capture_samples, measure, sounding


def capture_of(lateness, devices=5, power=0.05, noise_power=0.01):
    capture = (
        np.random.default_rng(0)
        .normal(0, (noise_power / 2) ** 0.5, (capture_samples(devices), 2))
        .view(complex)[:, 0]
    )
    for device, late in lateness.items():
        capture[2000 + late :][: 512 * (device + 1)] += sounding(device) * (power / 0.375) ** 0.5
    return capture


def test_waveform():
    samples, index = sounding(2), np.arange(192)
    assert len(samples) == 3 * 512
    assert np.flatnonzero(samples)[[0, -1]].tolist() == [1024 + 128, 1024 + 383]
    spectrum = np.fft.fft(samples[1152:1408], norm="ortho")[np.r_[-100:-4, 4:100]]
    np.testing.assert_allclose(spectrum, np.exp(-3j * np.pi * index * (index + 1) / 193), atol=1e-5)


@given(st.dictionaries(st.integers(0, 4), st.integers(-640, 640)))
def test_finds_overlapping_devices_and_no_absent_one(lateness):
    capture = capture_of(lateness)
    found = {device: measure(capture, device) for device in range(5)}
    assert {device: -each.early for device, each in found.items() if each} == lateness


def test_no_root_of_25_passes_for_another():
    capture = capture_of(dict.fromkeys(range(0, 25, 2), 0), devices=25, noise_power=1e-6)
    assert [device for device in range(25) if measure(capture, device)] == list(range(0, 25, 2))


@pytest.mark.parametrize(("power", "step_db"), [(0.2, 6), (0.05, 0), (0.025, -3)])
def test_power_step_leaves_the_noise_out(power, step_db):
    assert measure(capture_of({0: 0}, power=power, noise_power=0.025), 0).correction() == (0, step_db)


def test_large_offsets_are_fed_back_whole_and_jitter_in_part():
    assert [Measurement(early, 0.05).correction()[0] for early in (320, -65, 20)] == [16_000, -3250, 250]
    assert measure(np.zeros(5000, complex), 0) is None
