"""Votes on the sign of several local steps."""

import dataclasses

import jax
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.training._driver import _plans
from tests.quick_jit import quick_jit

CURVATURE = np.float32([[2, 1.8], [1.8, 2]])
TARGET = np.float32([1, -0.5])


def loss(params, batch):
    return (params - batch[0]) @ CURVATURE @ (params - batch[0]) / 2


@pytest.mark.parametrize(
    ("steps", "rate", "signs"), [(1, None, [1, 1]), (30, None, [1, -1]), (30, 1e-3, [1, 1])]
)
def test_a_device_votes_on_where_its_steps_end(steps, rate, signs):
    """In a narrow valley, the first gradient points away from the second weight's optimum."""
    shrink = np.linalg.matrix_power(np.eye(2) - (rate or 0.1) * CURVATURE, steps)
    assert np.sign(TARGET - shrink @ TARGET).tolist() == signs
    federation = air.Federation(loss, air.SignSGD(0.5, 1, local_steps=steps, local_learning_rate=rate))
    data, shards = np.tile(TARGET, (3, 1)), air.partition(np.zeros(3, int), devices=3)
    state, link = federation.init(np.zeros(2, np.float32)), air.Link(air.Ideal(users=3))
    after = quick_jit(lambda: federation.round(jax.random.key(0), state, link, data, shards)[0])()
    assert (2 * after.params).tolist() == signs


class Plain(air.SignSGD):
    local_steps = 3


class Annotated(air.SignSGD):
    local_steps: int = 3


@dataclasses.dataclass(frozen=True)
class Decorated(air.SignSGD):
    local_steps = 3


class Computed(air.SignSGD):
    @property
    def local_steps(self):
        return 3


@pytest.mark.parametrize("kind", [Plain, Annotated, Decorated, Computed])
def test_a_released_subclass_keeps_its_steps_their_size_and_its_arguments(kind):
    rule = jax.tree.map(lambda leaf: leaf, kind(0.5, 7, 0.25))
    assert (rule.local_steps, rule.batch_size, rule.absentee_threshold) == (3, 7, 0.25)
    assert rule.on_device().update(np.float32(2), rule.on_device().init(0.0))[0] == -2
    assert air.SignSGD.local_steps == air.SignSGD(0.5, 7, 0.25).local_steps == 1


def test_beside_fedavg_the_steps_reach_the_voters_only_with_a_rate():
    def steps(*links, **settings):
        return [plan.settings.get("local_steps") for plan in _plans(list(links), None, settings, None)]

    summing, voting = air.Link(air.Ideal()), air.Link(air.FskVote())
    assert steps(voting) == [None]
    assert steps(voting, local_steps=5) == [5]
    assert steps(summing, voting, local_steps=5) == [5, None]
    assert steps(summing, voting, local_steps=5, local_learning_rate=0.1) == [5, 5]
