"""What an instance of a user's class does never depends on the instances before it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.frames._uplink import DATA_OFDM
from tests.extending.manual import Cophased, OneBit

KEY = jax.random.key(0)


def delays_under_jit(*fadings, devices=2):
    """In samples, from one jitted function."""
    drawn = jax.jit(lambda channel: jnp.asarray(channel.paths(KEY, devices, DATA_OFDM)[1]))
    return [np.round(drawn(air.Channel(fading)).tolist(), 4).tolist() for fading in fadings]


def switched():
    class Switched(air.Fading):
        echo: bool = False
        value: float | None = 1e-6

        def paths(self, key, devices, antennas):
            gain, lag_s = (
                (1.0, self.value) if self.echo else (1.0 if self.value is None else self.value, 1e-7)
            )
            return gain * jnp.ones((devices, antennas, 2), complex), [0.0, lag_s]

    return Switched


@pytest.mark.parametrize("first", [{"echo": False}, {"echo": True}, {"value": None}])
def test_a_float_is_a_leaf_in_just_those_instances_whose_delays_do_not_need_it(first):
    kind = switched()
    earlier = kind(**first)
    structure = jax.tree.structure(earlier)
    late, plain = kind(echo=True), kind(value=0.5)
    assert jax.tree.leaves(late) == [] and jax.tree.leaves(plain) == [0.5]
    assert jax.tree.structure(earlier) == structure
    others = dataclasses.replace(plain, echo=True, value=3e-7), jax.tree.map(lambda leaf: leaf, late)
    assert delays_under_jit(late, plain, *others) == [[0, 10], [0, 1], [0, 3], [0, 10]]


def test_a_subclass_does_not_inherit_what_its_parents_instances_needed():
    class Parent(air.Fading):
        value: float = 1e-6

        def paths(self, key, devices, antennas):
            return self.value * jnp.ones((devices, antennas, 1), complex), [1e-7]

    class Child(Parent):
        def paths(self, key, devices, antennas):
            return jnp.ones((devices, antennas, 1), complex), [self.value]

    assert delays_under_jit(Parent(), Child()) == [[1], [10]]
    assert jax.tree.leaves(Parent()) == [1e-6]


@pytest.mark.parametrize("array", [np.array, jnp.array, list])
def test_delays_in_an_array_beside_a_gain_for_each_device(array):
    class Taps(air.Fading):
        delays_s: np.ndarray
        levels: np.ndarray

        def paths(self, key, devices, antennas):
            return self.levels[:, None, None] * jnp.ones((devices, antennas, 2), complex), self.delays_s

    first, second, third = (Taps(array([0.0, lag_s]), np.ones(3)) for lag_s in (1e-7, 2e-7, 1e-7))
    assert delays_under_jit(first, second, third, devices=3) == [[0, 1], [0, 2], [0, 1]]
    assert jax.tree.structure(first) == jax.tree.structure(third) and len(jax.tree.leaves(first)) == 1


def test_a_gain_can_be_traced_in_the_first_instance_of_a_class():
    class Echo(air.Fading):
        gain: float = 1.0
        lag_s: float = 1e-6

        def paths(self, key, devices, antennas):
            return self.gain * jnp.ones((devices, antennas, 1), complex), [self.lag_s]

    drawn = jax.jit(lambda channel: channel.paths(KEY, 1, DATA_OFDM)[0].real.sum() ** 2)
    assert jax.grad(lambda gain: drawn(air.Channel(Echo(gain))))(3.0) == pytest.approx(6)


@pytest.mark.parametrize("base", [Cophased, OneBit])
def test_schemes_and_sources_share_a_program_only_if_their_attributes_are_the_same(base):
    class Own(base):
        def __init__(self, step):
            super().__init__()
            vars(self).update(step=step)

    scaled = jax.jit(lambda own: jnp.int8(100) * own.step)
    assert [float(scaled(Own(step))) for step in (2, 2.0, 1)] == [-56, 200, 100]
    assert jax.tree.structure(Own((1, 2))) == jax.tree.structure(Own(tuple(range(1, 3))))
