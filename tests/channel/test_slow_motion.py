"""The interpolated sum over moving rays, against a direct sum in double precision."""

import jax
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.channel._filters import PRECURSOR
from aircomp_jax.channel._slow_motion import is_slow
from tests.quick_jit import quick_jit

OFDM = air.Analog().ofdm


@pytest.mark.parametrize(
    ("antennas", "length", "limit_hz"), [(1, 3000, 555), (2, 3000, 555), (2, 140_000, 25.4)]
)
def test_both_forms_give_the_direct_sum_on_either_side_of_the_limit(antennas, length, limit_hz):
    samples = np.random.default_rng(0).normal(size=(2, length, 2)) @ [1, 1j]

    @quick_jit
    def received(doppler_hz):
        channel = air.Channel(
            "epa", antennas=antennas, cfo_hz=6e7 / length, delay_ns=200, doppler_hz=doppler_hz
        )
        drawn = channel.draw(jax.random.key(0), 2, OFDM, 1)
        return drawn.superpose(samples.astype(np.complex64)), drawn._rays, is_slow(drawn._rays[2], length)

    for doppler_hz, interpolates in [
        (0.0, True),
        (0.99 * limit_hz, True),
        (1.1 * limit_hz, False),
        (9.0 * limit_hz, False),
    ]:
        found, (gains, taps, shifts), was_slow = jax.device_get(received(doppler_hz))
        filters = (taps * gains[..., 0]).reshape(*shifts.shape, antennas, -1).astype(complex)
        wanted = np.zeros((antennas, length), complex)
        for ray, user, antenna in np.ndindex(filters.shape[:3]):
            filtered = np.convolve(samples[user], filters[ray, user, antenna])[PRECURSOR:][:length]
            wanted[antenna] += filtered * np.exp(2j * np.pi * float(shifts[ray, user]) * np.arange(length))
        assert was_slow == interpolates
        assert found.shape == wanted.squeeze().shape
        assert np.linalg.norm(found - wanted) < 5e-6 * np.linalg.norm(wanted)
