"""Perfect CSI must know at least what a receiver could estimate, whatever the impairment."""

import dataclasses

import jax
import numpy as np
import pytest

from aircomp_jax import Analog, Channel, Lattice, Link
from aircomp_jax._core.pytree import pytree
from aircomp_jax.channel._amplifier import amplify_grid
from tests.quick_jit import quick_jit

KEY, FRAMES = jax.random.key(0), 24
NONE = {
    "cfo_hz": 0.0,
    "delay_ns": 0.0,
    "power_spread_db": 0.0,
    "device_csi_error_db": -200.0,
    "backoff_db": 60.0,
}
IMPAIRMENTS = {
    "cfo_hz": 2000.0,
    "delay_ns": 200.0,
    "power_spread_db": 4.0,
    "device_csi_error_db": -12.0,
    "backoff_db": 0.0,
}
trials = quick_jit(lambda link: jax.lax.map(link.trial, jax.random.split(KEY, FRAMES)))


def lattice_errors(users, csi, impairment, snr_db=30):
    """Each frame's. Impairments are leaves, so one program serves them all."""
    channel = Channel("epa", **NONE | {impairment: IMPAIRMENTS[impairment]})
    link = Link(Lattice(users=users, coded=False, truncation=0.0), channel, snr_db, csi=csi, frame_blocks=8)
    return np.asarray(trials(link).symbol_errors)


@pytest.mark.parametrize("impairment", ["cfo_hz", "delay_ns", "power_spread_db", "device_csi_error_db"])
def test_one_inverting_device_loses_nothing_to_a_gain_that_the_receiver_knows(impairment):
    assert not lattice_errors(1, "perfect", impairment, 80).any()


@pytest.mark.slow
@pytest.mark.parametrize("impairment", IMPAIRMENTS)
def test_the_lattice_does_no_worse_on_the_same_channels(impairment):
    perfect, estimated = (lattice_errors(2, csi, impairment) for csi in ("perfect", "estimated"))
    excess = perfect - estimated
    assert estimated.any() and excess.mean() < 3 * excess.std() / np.sqrt(FRAMES)


def test_an_amplifier_is_known_as_a_lower_gain_and_more_noise():
    @pytree
    class Spy(Analog):
        def receive_grid(self, grid, gains, noise_power, blocks, announced=None):
            reception = super().receive_grid(grid, gains, noise_power, blocks, announced)
            return dataclasses.replace(reception, estimates=(gains, noise_power))

    link = Link(
        Spy(users=1, repeats=1, precoding="none"), Channel("aligned", backoff_db=0.0), 200, csi="perfect"
    )
    symbols = np.random.default_rng(0).choice([-1.0, 1.0], (1, 20, 96))
    gains, noise_power = quick_jit(Link.send)(link, KEY, symbols).estimates
    sent = (symbols[..., ::2] + 1j * symbols[..., 1::2]) / np.sqrt(2)
    amplified = quick_jit(lambda grid: amplify_grid(grid, link.scheme.ofdm, 0.0))(sent)
    gain, (residue,), *_ = np.linalg.lstsq(sent.reshape(-1, 1), np.ravel(amplified))
    assert abs(gain[0]) < 0.85
    np.testing.assert_allclose(gains, gain[0], rtol=1e-3)
    assert noise_power == pytest.approx(residue / sent.size, rel=1e-3)


def test_a_carrier_offset_turns_the_grid_as_far_as_it_turns_the_samples():
    symbols, scheme = (
        np.random.default_rng(0).choice([-1.0, 1.0], (1, 40, 96)),
        Analog(1, 1, precoding="none"),
    )

    def points(csi):
        sums = quick_jit(Link.send)(
            Link(scheme, Channel("aligned", cfo_hz=5000.0), 200, csi=csi), KEY, symbols
        ).sums
        return np.asarray(sums).view(np.complex64)

    perfect, sent = points("perfect"), symbols[0].astype(np.float32).view(np.complex64)
    a_sample = np.angle(np.vdot(perfect[0] / sent[0], perfect[1] / sent[1])) / 80
    assert abs(np.angle(np.vdot(perfect, points("estimated")))) < abs(a_sample)
