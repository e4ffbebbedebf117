import jax
import numpy as np
import pytest
from scipy import stats

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.schemes.conv import DECODERS, Conv
from aircomp_jax.sweep.driver import run_sweep
from tests.quick_jit import quick_jit
from tests.reference import aff3ct_points


def conv_link(**settings):
    return link_from_settings({"scheme": "conv", "users": 2, "csi": "perfect"} | settings)


def measure(link, snr_db, blocks):
    return run_sweep(link, snr_db, min_errors=0, max_blocks=blocks)[0]


def assert_rate_agrees(point, expected, their_blocks):
    """To four standard deviations, on a log scale, of the difference of two measurements."""
    half_widths = 2 * np.sqrt(1 + point.blocks / their_blocks)
    low, high = (
        point.error_rate * (end / point.error_rate) ** half_widths for end in point.error_rate_interval
    )
    assert low <= expected <= high, (point.error_rate, low, high)


def test_defaults_follow_the_number_of_users():
    chosen = [(scheme.decoder, scheme.states) for scheme in (Conv(users=users) for users in (1, 2, 3, 4))]
    assert chosen == [("full", None), ("full", None), ("reduced", 1024), ("reduced", 4096)]
    assert Conv(users=2, decoder="reduced_bcjr").states == 256
    assert Conv(users=2, states=64).decoder == "reduced"
    assert (Conv().block_size, Conv().block_uses) == (642, 1296)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"decoder": "joint"}, "choose from full"),
        ({"users": 4, "decoder": "full"}, "decoder=reduced or"),
        ({"users": 3, "decoder": "bcjr"}, "decoder=reduced_bcjr"),
        ({"users": 6}, "decoder=separate"),
        ({"decoder": "full", "states": 64}, "no use for states"),
        ({"states": 0}, "states"),
        ({"decoder": "exhaustive"}, "shorten the block"),
        ({"generators": "133,191"}, "octal"),
        ({"generators": "133"}, "octal"),
        ({"block_length": 1295}, "multiple of 2"),
        ({"code_rate": "1/3"}, "choose from 1/2"),
    ],
)
def test_bad_settings_are_refused(options, complaint):
    with pytest.raises(UsageError, match=complaint):
        Conv(**options)


@pytest.mark.slow
@pytest.mark.parametrize("decoder", DECODERS)
def test_every_decoder_sums_the_devices_that_send(decoder):
    scheme = Conv(users=2, decoder=decoder, block_length=15, code_rate="2/3", generators="7,5")
    link = Link(scheme, "random_phase", snr_db=30)
    symbols = np.random.default_rng(0).integers(0, 2, (2, 2, scheme.block_size))
    send = quick_jit(lambda active: link.send(jax.random.key(0), symbols, active))
    for active in np.array([[True, True], [False, True]]):
        reception = send(active)
        np.testing.assert_array_equal(reception.sums, symbols[active].sum(0))
        assert reception.trusted.all() and (reception.posterior is not None) == ("bcjr" in decoder)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "ebn0s_db"),
    [
        ("conv_140_64_viterbi", (1, 2, 3)),
        ("conv_140_64_viterbi", (0, 0.5, 1.5, 2.5, 3.5, 4)),
        ("rsc_140_64_viterbi", np.arange(9) / 2),
    ],
)
def test_one_user_follows_aff3ct(request, curve, ebn0s_db):
    link = conv_link(users=1, channel="aligned", block_length=140, systematic=curve.startswith("rsc"))
    for ebn0_db, (frames, wrong, wrong_bits) in aff3ct_points(request, curve, ebn0s_db).items():
        snr_db = ebn0_db + 10 * np.log10(64 / 140)
        (point,) = run_sweep(link, snr_db, min_errors=2000, max_blocks=300_000)
        counts = [[wrong, frames - wrong], [point.block_errors, point.blocks - point.block_errors]]
        assert stats.chi2_contingency(counts).pvalue > 1e-4
        assert_rate_agrees(point, wrong_bits / (64 * frames), frames)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "rates"),
    [
        ({"channel": "aligned", "phase_deg": 90}, {2: 1.1e-2, 3: 6.6e-4}),
        ({"channel": "random_phase"}, {3: 1.4e-3}),
        ({"channel": "aligned", "dither": True}, {3: 1.4e-3}),
        ({"channel": "aligned"}, {6: 7.7e-2, 10: 7.6e-2, 20: 7.6e-2}),
    ],
)
def test_two_users_match_a_textbook_decoder(settings, rates):
    """The rates are those of 256 blocks through a double-precision joint Viterbi decoder."""
    for snr_db, expected in rates.items():
        assert_rate_agrees(measure(conv_link(**settings), snr_db, 512), expected, 256)


@pytest.mark.slow
def test_the_systematic_encoder_removes_the_floor():
    link = conv_link(channel="aligned", systematic=True)
    assert measure(link, 6, 1024).error_rate < 1e-4
    assert measure(link, 10, 256).error_rate == measure(link, 20, 256).error_rate == 0


@pytest.mark.slow
def test_256_states_lose_under_half_a_decibel():
    full = measure(conv_link(channel="random_phase"), 2.95, 2048)
    reduced = measure(conv_link(channel="random_phase", states=256), 3.45, 2048)
    assert full.error_rate == pytest.approx(1e-3, rel=0.4)
    assert reduced.error_rate < full.error_rate
