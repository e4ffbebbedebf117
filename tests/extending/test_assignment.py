"""A plug-in may assign to itself while it is built, and not afterwards."""

import abc
import warnings

import jax
import numpy as np
import pytest

import aircomp_jax as air
from tests.extending.manual import Cophased, OneBit, TwoPath


@pytest.mark.parametrize("base", [Cophased, OneBit, TwoPath, air.FedAvg, air.SignSGD])
def test_a_released_base_class_warns_only_once_the_object_is_built(base):
    class Counting(base):
        def __post_init__(self):
            super().__post_init__()
            self.reset()

        def reset(self):
            self.calls = 0

    class WithInit(base):
        def __init__(self, other):
            self.calls = other.calls

    with warnings.catch_warnings(action="error"):
        built = WithInit(counting := Counting())
    with pytest.warns(UserWarning, match="Counting.calls is assigned to after the object was built"):
        counting.reset()
    with pytest.warns(UserWarning, match="WithInit.calls"):
        built.calls = 2
    assert built.calls == 2


def test_a_method_that_assigns_inside_a_link_draws_the_warning():
    class Remembering(OneBit):
        def encode(self, key, values):
            self.last = values
            return super().encode(key, values)

    link = air.Link(air.Ideal(users=2, quantiser=Remembering()))
    with pytest.warns(UserWarning, match="Remembering.last"):
        jax.eval_shape(link.aggregate, jax.random.key(0), np.ones((2, 3)))


def test_a_subclass_may_still_have_a_metaclass():
    class Registry(abc.ABCMeta):
        pass

    class Mine(Cophased, metaclass=Registry):
        pass

    assert Mine(copies=3).copies == 3


@pytest.mark.parametrize("base", [air.Stage, air.Rule])
def test_a_new_base_class_refuses(base):
    class Mine(base):
        size: int = 1

        def __post_init__(self):
            self.twice = 2 * self.size

    assert Mine(size=2).twice == 4
    with pytest.raises(air.UsageError, match=r"Mine.size cannot be assigned to"):
        Mine().size = 3
