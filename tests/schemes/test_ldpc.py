import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aircomp_jax.channel._channel import Channel
from aircomp_jax.codes.ldpc import wifi_code
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.ldpc import Ldpc
from experiments import receiver
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
SEND = quick_jit(Link.send)


def bits(scheme, blocks=2):
    return np.random.default_rng(0).integers(0, 2, (scheme.users, blocks, scheme.block_size))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "channel", "csi"),
    [
        (Ldpc(users=4), "testbed", "estimated"),
        (Ldpc(users=6, block_length=648), Channel("aligned", 25), "estimated"),
        (Ldpc(users=3, decoder="separate", code_rate="5/6"), "random_phase", "perfect"),
        (Ldpc(users=2, dither=True, block_length=1944), Channel("aligned", 180), "perfect"),
        (Ldpc(users=2, code=wifi_code(648).parity_checks()[:, ::-1]), "rayleigh", "perfect"),
    ],
    ids=["testbed", "six users", "separate", "opposite but dithered", "own code"],
)
def test_without_noise_sums_are_exact_also_with_an_empty_slot(scheme, channel, csi):
    sent = bits(scheme)
    for snr_db, empty in [(400, None), (np.inf, 0), (400, scheme.users - 1)]:
        active = np.arange(scheme.users) != empty
        heard = SEND(Link(scheme, channel, snr_db, csi=csi), KEY, sent, active)
        np.testing.assert_array_equal(heard.senders, active)
        np.testing.assert_array_equal(heard.sums, sent[active].sum(0))
        np.testing.assert_array_equal(heard.posterior.argmax(1), heard.sums)
        assert heard.trusted.all()


def test_equal_bits_make_no_peaks():
    scheme = Ldpc(users=1)

    def frame(sent):
        return scheme.transmit(scheme.modulate(KEY, sent, jnp.ones(1, bool), None))

    power = np.abs(quick_jit(frame)(0 * bits(scheme))) ** 2
    assert power.max() < 12 * power.mean(), "an unscrambled symbol peaks at 44 times the mean"


def test_the_wide_form_for_accelerators_gives_the_same_decisions(monkeypatch):
    link = Link(Ldpc(users=2, block_length=648), "random_phase", 2.5)
    narrow = SEND(link, KEY, bits(link.scheme, 6))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    wide = quick_jit(lambda *arguments: Link.send(*arguments))(link, KEY, bits(link.scheme, 6))
    assert len(set(narrow.iterations.tolist())) > 2
    np.testing.assert_array_equal(wide.iterations, narrow.iterations)
    np.testing.assert_array_equal(wide.sums[wide.trusted], narrow.sums[narrow.trusted])


def wrong_shares(link, frames):
    """Frame i meets the same channel on any link."""
    return receiver.wrong_shares(link, jax.random.split(KEY, frames))


def check_trust(link, frames, snrs_db):
    runs = [wrong_shares(dataclasses.replace(link, snr_db=snr_db), frames) for snr_db in snrs_db]
    wrong, trusted = (np.concatenate(part).ravel() for part in zip(*runs, strict=True))
    assert min((wrong > 0.01).sum(), (wrong == 0).sum()) > 100, "the SNRs must span the waterfall"
    assert (wrong[trusted] > 0.01).mean() < 0.01
    assert (~trusted[wrong == 0]).mean() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("users", "snr_db"), [(2, 3.0), (3, 5.5), (4, 8.0)])
def test_estimated_csi_costs_under_a_decibel_and_trust_is_deserved(users, snr_db):
    perfect = wrong_shares(Link(Ldpc(users=users), snr_db=snr_db, csi="perfect"), 60)[0].mean(1)
    link = Link(Ldpc(users=users), snr_db=snr_db + 1)
    gain = np.asarray(perfect - wrong_shares(link, 60)[0].mean(1))
    assert gain.mean() > 2 * gain.std() / np.sqrt(len(gain))
    check_trust(link, 60, [snr_db - 0.5, snr_db + 1])


@pytest.mark.slow
def test_trust_is_deserved_when_phases_align():
    check_trust(Link(Ldpc(users=2), "aligned", csi="perfect"), 1000, [1.5, 2, 2.5, 3, 5])
