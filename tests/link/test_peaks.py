import jax
import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._channel import Channel
from aircomp_jax.link._link import Link
from aircomp_jax.link.peaks import frame_pmepr_db
from aircomp_jax.schemes.ideal import Ideal
from aircomp_jax.schemes.obda import Obda
from aircomp_jax.schemes.ppm_vote import PpmVote
from tests.quick_jit import quick_jit
from tests.schemes.counting import error_rate

KEY = jax.random.key(0)
peaks = quick_jit(frame_pmepr_db)


def test_pmepr_falls_as_the_pulse_widens():
    medians = []
    for size in (1, 3, 8, 13):
        medians.append(np.median(peaks(Link(PpmVote(users=1, pulse_size=size), frame_blocks=9), KEY)))
        # A rectangular pulse would peak at E_s; this one overshoots at its edges.
        assert 0 < medians[-1] - 10 * np.log10(2 * (size + 7) / size) < 2.5
    assert (np.diff(medians) < -0.5).all()


def test_like_votes_make_obda_one_spike():
    link = Link(Obda(users=1, precoding="none"))
    np.testing.assert_allclose(peaks(link, KEY, np.ones((1, 1, 2400), int)), 10 * np.log10(1200), atol=1e-3)


def test_an_amplifier_charges_a_narrow_pulse_more_than_a_wide_one():
    def received_power(size, backoff_db):
        link = Link(PpmVote(users=1, pulse_size=size), Channel("aligned", backoff_db=backoff_db), 200)
        return float(margin(link, np.ones((1, 1, link.scheme.block_size), int))) / 1200

    margin = quick_jit(lambda link, votes: link.send(KEY, votes).estimates.sum())
    assert received_power(1, 40.0) == pytest.approx(received_power(13, 40.0), abs=0.1)
    assert received_power(1, 3.0) < 0.6 * received_power(13, 3.0)


def test_clipping_costs_errors():
    rates = [
        error_rate(
            Link(Obda(1, precoding="none"), Channel("aligned", backoff_db=backoff_db), 5, frame_blocks=1), 20
        )
        for backoff_db in (0.0, 20.0)
    ]
    assert rates[0][0] - 4 * rates[0][1] > rates[1][0] + 4 * rates[1][1]


def test_a_scheme_without_samples_has_no_peaks():
    with pytest.raises(UsageError, match="no waveform"):
        frame_pmepr_db(Link(Ideal()), KEY)
