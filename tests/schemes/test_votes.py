import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.schemes.fsk_vote import FskVote
from aircomp_jax.schemes.obda import Obda
from aircomp_jax.schemes.ppm_vote import PpmVote
from aircomp_jax.sources._votes import Votes
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
aggregate = quick_jit(lambda link, gradients: link.aggregate(KEY, gradients))


def exact_counter(**options):
    """Aligned QPSK adds the votes exactly."""
    return Link(Obda(users=3, precoding="none", **options), "aligned", 100, csi="perfect")


@given(
    arrays(
        np.float32,
        (3, 8),
        elements=st.sampled_from(np.float32([-1e30, -0.25, -1e-30, 1e-30, 0.25, 7]).tolist()),
    ),
    st.sampled_from([0.0, 0.25, 0.3, 10.0]),
)
def test_the_majority_is_of_those_who_do_not_abstain_and_ties_are_no_errors(gradients, threshold):
    result = aggregate(exact_counter(absentee_threshold=threshold), gradients)
    tally = np.where(np.abs(gradients) >= threshold, np.sign(gradients), 0).sum(0)
    np.testing.assert_array_equal(result.mean[tally != 0], np.sign(tally[tally != 0]))
    assert (np.abs(result.mean) == 1).all()
    assert result.error_rate == 0


def test_groups_count_by_their_size():
    gradients = np.array([[1, 1], [1, 1], [-9, 1], [-1, 1]], np.float32)
    np.testing.assert_allclose(aggregate(exact_counter(), gradients).mean, [0.5, 1])


def test_a_zero_tosses_a_coin_unless_it_abstains():
    encode = quick_jit(lambda threshold: Votes(threshold).encode(KEY, np.zeros(4000)))
    assert set(np.unique(encode(0.0))) == {-1, 1}
    assert abs(encode(0.0).mean()) < 4 / np.sqrt(4000)
    assert not encode(1e-9).any()


@pytest.mark.parametrize("votes_for", [0, 2, 5])
def test_votes_for_fixes_the_count_and_favours_no_device(votes_for):
    votes = np.asarray(quick_jit(lambda: Votes(votes_for=votes_for).draw(KEY, (5, 4, 500)))())
    assert ((votes == 1).sum(0) == votes_for).all()
    assert ((votes == -1).sum(0) == 5 - votes_for).all()
    np.testing.assert_allclose((votes == 1).mean((1, 2)), votes_for / 5, atol=4 * np.sqrt(0.25 / 2000))


@pytest.mark.parametrize(
    ("scheme", "parameters", "symbols"),
    [
        (PpmVote(pulse_size=1), 123_090, 1642),
        (PpmVote(pulse_size=3), 123_090, 2052),
        (PpmVote(pulse_size=8), 123_090, 3078),
        (PpmVote(pulse_size=13), 123_090, 4103),
        (Obda(), 123_090, 52),
        (FskVote(), 29_034, 303),
    ],
)
def test_symbol_counts_are_the_papers(scheme, parameters, symbols):
    cost = Link(scheme).cost(jax.ShapeDtypeStruct((scheme.users, parameters), np.float32))
    assert cost.channel_uses == symbols * len(scheme.ofdm.subcarriers)


def test_frames_shorten_so_that_many_devices_fit_in_memory():
    assert (PpmVote(users=50).max_frame_blocks, FskVote(users=50).max_frame_blocks) == (140, 320)
    for scheme in (PpmVote(users=1024), Obda(users=1024), FskVote(users=1024)):
        assert scheme.users * scheme.frame_samples(scheme.max_frame_blocks) <= 2**24


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"scheme": "fsk_vote", "votes_for": 2}, "ties"),
        ({"scheme": "fsk_vote", "votes_for": 5}, "at most users"),
        ({"scheme": "fsk_vote", "absentee_threshold": -1}, "at least 0"),
        ({"scheme": "fsk_vote", "mapping": "other"}, "choose from"),
        ({"scheme": "fsk_vote", "device_csi_error_db": -10}, "use no channel knowledge"),
        ({"scheme": "ppm_vote", "pulse_size": 600}, "shorten"),
        ({"scheme": "ppm_vote", "pulse": "1,x"}, "real numbers"),
        ({"scheme": "ppm_vote", "pulse": "1,nan"}, "finite"),
        ({"scheme": "ppm_vote", "pulse": "0,0"}, "not zero"),
        ({"scheme": "ppm_vote", "pulse": "1,-1", "pulse_size": 3}, "pulse_size weights"),
        ({"scheme": "ppm_vote", "downlink": True}, "no use"),
        ({"scheme": "obda", "fft_size": 1024}, "at most fft_size"),
        ({"scheme": "obda", "precoding": "none", "truncation": 0.1}, "only to precoding=inversion"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, complaint):
    with pytest.raises(UsageError, match=complaint):
        link_from_settings(settings)
