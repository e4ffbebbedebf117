"""Absurd samples, on the way from a recording to the search for frames."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.capture._streaming import Format
from aircomp_jax.capture.decoding import Placement, find_frames
from aircomp_jax.frames import wifi
from aircomp_jax.frames._outliers import OutlierFilter
from aircomp_jax.iq._recording import RecordingWarning, held_recording
from aircomp_jax.iq.iq_files import open_recording
from tests.air import noise

ABSURD = [1e5, -1e20j, 3e38 + 3e38j, np.nan, complex(0, np.inf)]


def filtered(samples, size):
    outliers = OutlierFilter()
    blocks = outliers.apply(np.split(samples.astype(np.complex64), range(size, len(samples), size)))
    return np.concatenate(list(blocks)), outliers


@given(st.dictionaries(st.integers(0, 3999), st.sampled_from(ABSURD), max_size=4), st.integers(50, 5000))
def test_only_the_absurd_samples_become_zero(spoilt, size):
    samples = noise(4000).astype(np.complex64)
    expected = samples.copy()
    samples[list(spoilt)], expected[list(spoilt)] = list(spoilt.values()), 0
    cleaned, outliers = filtered(samples, size)
    np.testing.assert_array_equal(cleaned, expected)
    finite = np.isfinite(list(spoilt.values()))
    assert (outliers.not_finite, outliers.found_absurd) == ((~finite).sum(), finite.any())


@given(
    st.integers(0, 3000), st.integers(50, 5000), st.sampled_from([1e-30, 1, 1e35]), st.sampled_from([0, 1e-6])
)
def test_a_short_frame_and_the_peaks_of_votes_after_it_are_kept(start, size, level, floor):
    samples = floor * noise(6000)
    samples[start : start + 325] = noise(325, seed=1)
    samples[start + 500 :: 256] = 300
    cleaned, outliers = filtered(level * samples, size)
    np.testing.assert_array_equal(cleaned, (level * samples).astype(np.complex64))
    assert not outliers.found_absurd


def test_a_long_header_read_as_floats_sets_no_level():
    samples = np.r_[
        np.frombuffer(np.random.default_rng(0).bytes(8000), np.complex64), noise(3000).astype("F")
    ]
    cleaned, outliers = filtered(samples, 4000)
    np.testing.assert_array_equal(cleaned[1000:], samples[1000:])
    assert np.abs(cleaned).max() < 1e4 and outliers.found_absurd


def searched(recording, placement):
    """What the search for any kind of frame is given."""
    seen = []
    list(
        find_frames(
            recording, Format(wifi.OFDM, 400, lambda samples, *_: seen.append(samples) or []), placement
        )
    )
    return np.concatenate(seen)


@pytest.mark.parametrize("value", ABSURD)
def test_no_later_step_spreads_one(value):
    samples, placement = noise(3000), Placement(offset_hz=1e6)
    samples[700] = 0
    expected = searched(held_recording(Path("a"), samples), placement)
    samples[700] = value
    with pytest.warns(RecordingWarning, match="Sample 700 of a is|1 of the 3,000"):
        np.testing.assert_array_equal(searched(held_recording(Path("a"), samples), placement), expected)


def test_buffers_are_not_taken_for_channels_in_silence(tmp_path):
    np.save(tmp_path / "a.npy", noise(3000).reshape(3, -1))
    with pytest.warns(RecordingWarning, match="3 channels of 1,000 samples.*--join_buffers"):
        searched(open_recording(tmp_path / "a.npy"), None)
    with warnings.catch_warnings(action="error"):
        searched(open_recording(tmp_path / "a.npy"), Placement(rx_channel=0))
