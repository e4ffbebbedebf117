"""`check_scheme` must fail where a scheme is wrong. `test_all_schemes.py` runs it on those that are right."""

import dataclasses

import jax.numpy as jnp
import pytest

import aircomp_jax as air
from tests.extending.manual import Cophased, OneBit


class TooLoud(Cophased):
    def modulate(self, *arguments):
        sent = super().modulate(*arguments)
        return dataclasses.replace(sent, grid=2 * sent.grid)


class HidesItsPreamble(Cophased):
    def transmit(self, transmission):
        return jnp.pad(super().transmit(transmission), [(0, 0), (160, 0)])


class Misscaled(Cophased):
    def receive_grid(self, grid, *rest):
        return super().receive_grid(grid / 2, *rest)


class Peeks(Cophased):
    def modulate(self, key, symbols, active, knowledge):
        sums = (symbols * active[:, None, None]).sum(0)
        return air.Transmission(super().modulate(key, symbols, active, knowledge).grid, (active, sums))

    def receive_grid(self, grid, gains, noise_power, blocks, announced=None):
        return air.Reception(announced[1], announced[0], jnp.ones(blocks, bool))


class ForgetsItsSenders(OneBit):
    def decode(self, sums, senders):
        return 2.0 * sums[..., 0] - 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "fault"),
    [
        (TooLoud(users=3), r"mean power of (3.9|4)"),
        (HidesItsPreamble(users=3), "states 320 samples, and sends 480"),
        (Misscaled(users=3), "without noise, 0.25 of the aggregate"),
        (Peeks(users=3), "must see what was sent"),
        (air.Ideal(quantiser=ForgetsItsSenders()), "sum of their values"),
    ],
)
def test_a_fault_is_named(scheme, fault):
    with pytest.raises(AssertionError, match=fault):
        air.testing.check_scheme(scheme)
