import dataclasses

import jax
import numpy as np
import pytest
from scipy.special import exp1

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._channel import Channel
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.analog import Analog, equal_airtime_repeats
from tests.quick_jit import quick_jit
from tests.schemes.counting import assert_within_sampling_error, nmse

KEY = jax.random.key(0)


def test_the_default_takes_the_channel_uses_of_eight_coded_bits():
    assert (equal_airtime_repeats(), equal_airtime_repeats(4, 1)) == (32, 8)
    assert Link(Analog()).cost(np.zeros((4, 960))).channel_uses == 960 * 16


@pytest.mark.parametrize("repeats", [1, 7])
def test_aligned_devices_have_the_nmse_of_the_noise(repeats):
    link = Link(Analog(repeats=repeats), "aligned", 3, frame_blocks=2)
    assert_within_sampling_error(nmse(link, 200), 10**-0.3 / repeats)


@pytest.mark.parametrize("snr_db", [10, 25])
def test_on_rayleigh_fading_the_default_truncation_is_near_the_best(snr_db):
    snr, cuts = 10 ** (snr_db / 10), np.logspace(-5, 0, 200)
    best = np.min(1 - np.exp(-cuts) + np.exp(-cuts) * exp1(cuts) / snr)
    link = Link(Analog(users=1, repeats=1), "rayleigh", snr_db, frame_blocks=100)
    assert_within_sampling_error(nmse(link, 20), best, bias=0.01)


def test_those_heard_stand_in_for_those_truncated():
    link = Link(Analog(users=8, repeats=1, truncation=0.2), "rayleigh", 100)
    update = np.linspace(-1, 1, 96, dtype=np.float32)
    mean = quick_jit(link.aggregate)(KEY, np.tile(update, (8, 1))).mean
    np.testing.assert_allclose(mean, update, atol=1e-3)


def test_a_silent_link_gets_every_sign_wrong_and_is_not_trusted():
    link = Link(Analog(users=4, repeats=1, truncation=100.0), "rayleigh")
    trial = quick_jit(Link.trial)(link, jax.random.key(0))
    assert (trial.symbol_errors, trial.symbols, trial.trusted_blocks) == (96, 96, 0)


def test_a_sum_is_wrong_without_its_sign_however_small_and_one_of_zero_does_not_count():
    sums, truth = np.float32([[0, -1e-30, np.nan, 1e-30, 1], [1, 1e-30, 1, 1e-30, 0]])
    wrong, counted = Analog().source.errors(sums, truth)
    assert (list(wrong & counted), list(counted)) == ([1, 1, 1, 0, 0], [1, 1, 1, 1, 0])


def test_each_tensor_is_scaled_to_its_own_norm():
    rows = np.random.default_rng(0).normal(size=(2, 2, 4800)).astype(np.float32)
    rows[1, :, 1:] /= 30
    updates = {"huge": 1e25 * rows[0], "tiny and peaky": 1e-25 * rows[1]}
    mean = quick_jit(Link(Analog(users=2, repeats=1), "aligned", 10).aggregate)(KEY, updates).mean
    for name, tensor in updates.items():
        exact = tensor.mean(0, dtype=float)
        assert np.sum((np.asarray(mean[name]) - exact) ** 2) / np.sum(exact**2) == pytest.approx(0.1, rel=0.3)


@pytest.mark.slow
def test_the_papers_carrier_offsets_leave_a_floor_that_the_phase_drift_explains():
    link = Link(Analog(repeats=1, precoding="none"), Channel("aligned", cfo_hz=350), 60)
    seconds = (np.arange(500) * 80 + 48) / 10e6
    assert_within_sampling_error(nmse(link, 100), np.mean(2 - 2 * np.sinc(2 * 350 * seconds)))


def test_random_phases_leave_nothing_of_the_sum():
    link = Link(Analog(repeats=1, precoding="random"), "aligned", 60, frame_blocks=2)
    assert_within_sampling_error(nmse(link, 200), 2)


def test_the_genie_takes_the_best_repeat_and_the_receiver_alone_cannot():
    scheme = Analog(users=2, repeats=4, decoder="genie")
    link, everybody = Link(scheme, "aligned", 0), np.ones(2, bool)
    values = np.random.default_rng(0).uniform(-1, 1, (2, 3, 96)).astype(np.float32)

    @quick_jit
    def receptions():
        samples, announced = link.received_samples(KEY, values, everybody)
        plain = dataclasses.replace(link, scheme=dataclasses.replace(scheme, decoder="average"))
        return link.send(KEY, values), scheme.receive(samples, 3, announced), plain.send(KEY, values)

    genie, alone, plain = jax.device_get(receptions())
    errors = np.sum((alone.estimates - values.sum(0)) ** 2, (1, 2))
    np.testing.assert_allclose(genie.sums, alone.estimates[errors.argmin()], atol=1e-5)
    np.testing.assert_allclose(alone.sums, alone.estimates.mean(0), atol=1e-5)
    np.testing.assert_allclose(alone.sums, plain.sums, atol=1e-5)


def test_what_cannot_work_is_refused():
    with pytest.raises(UsageError, match="announced"):
        Analog(repeats=1).receive(np.zeros(80, np.complex64), 1)
    with pytest.raises(UsageError, match="precoding=none"):
        Analog().modulate(KEY, np.zeros((4, 1, 96)), np.ones(4, bool), None)
    with pytest.raises(UsageError, match="only to precoding=inversion"):
        Analog(precoding="random", truncation=0.1)
