import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.capture._resampling import resample, shift_frequency, values_at
from tests.air import noise, tone


def joined(blocks):
    return np.concatenate(list(blocks))


@pytest.mark.parametrize("step", [0.8, 1.00004, 3.072])
def test_a_tone_at_the_band_edge_is_kept_and_one_beyond_it_is_stopped(step):
    edge = -0.42 / max(step, 1)
    kept = joined(resample([tone(70_000, edge)], step))
    assert len(kept) == np.ceil(70_000 / step)
    np.testing.assert_allclose(kept[40:-40], tone(len(kept), edge * step)[40:-40], atol=3e-3)
    if step > 2:
        assert np.abs(joined(resample([tone(70_000, 0.58 / step)], step))[40:-40]).max() < 1e-3


@given(st.lists(st.integers(0, 80_000), max_size=6))
def test_where_blocks_end_makes_no_difference(cuts):
    samples = noise(80_000).astype(np.complex64)
    whole = joined(resample(shift_frequency([samples], 0.123), 3.072))
    parts = joined(resample(shift_frequency(np.split(samples, sorted(cuts)), 0.123), 3.072))
    np.testing.assert_allclose(parts, whole, atol=1e-5)


def test_retiming_and_shifting_agree_with_closed_forms():
    expected = np.exp(2j * np.pi * 0.4 * (20.3 + 0.9999 * np.arange(9000)))
    np.testing.assert_allclose(
        values_at(tone(9100, 0.4).astype(np.complex64), 20.3, 0.9999, 9000), expected, atol=3e-3
    )
    np.testing.assert_allclose(
        joined(shift_frequency([np.ones(7), np.ones(5)], 0.1)), tone(12, 0.1), atol=1e-6
    )


def test_a_rate_in_the_wrong_unit_is_refused():
    with pytest.raises(UsageError, match="in Hz"):
        resample([], 1e6)
