import numpy as np
import pytest
from scipy.special import exp1
from scipy.stats import norm

from aircomp_jax.channel._channel import Channel
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.obda import Obda
from tests.schemes.counting import assert_within_sampling_error, error_rate


@pytest.mark.parametrize(("truncation", "snr_db"), [(None, 0), (None, 20), (0.02, 6)])
def test_one_device_on_rayleigh_fading_has_the_closed_form(truncation, snr_db):
    link = Link(Obda(users=1, truncation=truncation), "rayleigh", snr_db, frame_blocks=1)
    cut = truncation or 0.2
    expected = (1 - np.exp(-cut)) / 2 + np.exp(-cut) * norm.sf(np.sqrt(10 ** (snr_db / 10) / exp1(cut)))
    assert_within_sampling_error(error_rate(link, 20), expected)


def test_it_needs_inversion_and_exact_timing():
    def rate(precoding, delay_ns):
        scheme = Obda(
            users=5, votes_for=5, precoding=precoding, subcarriers=60, fft_size=100, prefix=32, spacing_hz=3e5
        )
        return error_rate(Link(scheme, Channel("epa", delay_ns=delay_ns), 20, "user", frame_blocks=1), 100)

    assert rate("inversion", 0.0)[0] < 0.002
    assert rate("inversion", 55.6)[0] > 0.1
    assert_within_sampling_error(rate("none", 0.0), 0.5)
