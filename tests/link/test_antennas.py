"""Block fading and several antennas, against closed forms."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

import aircomp_jax as air
from aircomp_jax.frames._uplink import DATA_OFDM
from tests.channel.test_models import DEVICES, draw
from tests.extending.manual import Repetition
from tests.quick_jit import quick_jit
from tests.schemes.cases import case_link
from tests.schemes.counting import assert_within_sampling_error, error_rate

pytestmark = pytest.mark.slow


def diversity(single, branches):
    """The error rate with so many Rayleigh branches, from that with one (Proakis, 13.4-15 and 13.4-35)."""
    return single**branches * sum(math.comb(branches - 1 + k, k) * (1 - single) ** k for k in range(branches))


@pytest.mark.parametrize("k_db", [None, 6.0])
def test_flat_gains_are_rician_and_hold_for_a_frame(k_db):
    gains = draw(air.Channel("flat", rician_k_db=k_db, antennas=2), symbols=3)[1]
    assert gains.shape == (DEVICES, 2, 3, 48) and (gains == gains[:, :, :1, :1]).all()
    first, second = gains[:, :, 0, 0].T
    kappa = 0 if k_db is None else 10 ** (k_db / 10)
    assert (
        stats.kstest(np.abs(second), "rice", (np.sqrt(2 * kappa), 0, (2 + 2 * kappa) ** -0.5)).pvalue > 1e-3
    )
    assert stats.kstest(np.angle(first), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    assert abs(stats.pearsonr(np.abs(first), np.abs(second)).statistic) < 4 / np.sqrt(DEVICES)


def test_antennas_share_a_devices_offsets_and_not_its_fading():
    realisation, gains = draw(air.Channel("testbed", antennas=2))
    powers = np.mean(np.abs(gains) ** 2, axis=(2, 3))
    np.testing.assert_allclose(powers[:, 0], powers[:, 1], rtol=0.03)
    unknown = np.angle(gains * realisation.knowledge.conj())[:, :, 0, 10]
    assert np.median(np.abs(unknown[:, 0] - unknown[:, 1])) < 0.01
    assert abs(np.mean(gains[:, 0] * gains[:, 1].conj())) < 4 / np.sqrt(DEVICES)


def test_each_antennas_samples_see_its_own_gains():
    def both(key):
        realisation = air.Channel("epa", antennas=2).draw(key, 3, DATA_OFDM, 4)
        grid = jax.random.normal(key, (3, 4, 48), complex)
        on_samples = DATA_OFDM.demodulate(realisation.superpose(DATA_OFDM.modulate(grid)), early=6)
        return on_samples, (realisation.response(DATA_OFDM, 4) * grid[:, None]).sum(0)

    np.testing.assert_allclose(*quick_jit(both)(jax.random.key(0)), atol=0.05)


def test_adding_log_likelihoods_is_maximal_ratio_combining():
    link = air.Link(Repetition(users=1), air.Channel("flat", antennas=3), -8, csi="perfect", frame_blocks=1)
    snr = 3 * 10**-0.8
    assert_within_sampling_error(error_rate(link, 4000), diversity((1 - np.sqrt(snr / (1 + snr))) / 2, 3))


def test_adding_energies_is_square_law_combining():
    link = air.Link(air.FskVote(users=1), air.Channel("rayleigh", antennas=3), 0, frame_blocks=1)
    assert_within_sampling_error(error_rate(link, 100), diversity(1 / (2 + 2), 3))


@pytest.mark.parametrize(
    ("name", "snr_db"), [("ldpc", -6), ("conv", -6), ("orthogonal", -6), ("ppm_vote", -10)]
)
def test_many_antennas_carry_what_one_cannot(name, snr_db):
    """At these SNRs one antenna's capacity is below the codes' rates, and many votes are lost."""
    flat = {"channel": "flat", "phase_deg": None, "delay_ns": None, "cfo_hz": None}
    link = case_link(name, **flat, antennas=256 if name == "ppm_vote" else 64, snr_db=snr_db, csi="perfect")
    updates = np.tile(np.float32(np.random.default_rng(0).choice([-1, 1], 50)), (link.scheme.users, 1))
    result = quick_jit(air.Link.aggregate)(link, jax.random.key(0), updates)
    np.testing.assert_allclose(result.mean, updates[0], atol=1e-5)


@pytest.mark.parametrize("name", ["conv", "orthogonal", "fsk_vote"])
def test_real_receivers_gain_from_antennas(name):
    """At -2 dB one antenna's capacity is below the codes' rates, and a fourth of the votes are lost."""
    flat = {"channel": "flat", "phase_deg": None, "delay_ns": 100, "cfo_hz": 10}
    link = case_link(name, **flat, antennas=128 if name == "fsk_vote" else 16, snr_db=-2)
    updates = np.tile(np.float32(np.random.default_rng(0).choice([-1, 1], 50)), (link.scheme.users, 1))
    result = quick_jit(air.Link.aggregate)(link, jax.random.key(0), updates)
    assert link.csi == "estimated"
    np.testing.assert_allclose(result.mean, updates[0], atol=1e-5)


class OwnReceiver(air.Ldpc):
    def receive(self, samples, blocks, announced=None):
        return super().receive(samples[::-1], blocks, announced)


@pytest.mark.parametrize(
    ("scheme", "csi", "cause"),
    [
        (OwnReceiver(), None, "samples of only one antenna; use csi=perfect"),
        *[(scheme, "perfect", "one antenna") for scheme in (air.Analog(), air.Obda(), air.Lattice())],
    ],
)
def test_a_receiver_of_one_antenna_refuses_several(scheme, csi, cause):
    with pytest.raises(air.UsageError, match=cause):
        air.Link(scheme, air.Channel("flat", antennas=2), csi=csi)
