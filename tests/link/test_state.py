"""`Link.init` and `Link.step`: who each row is, what it weighs, and what lasts from round to round."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
STEP = quick_jit(air.Link.step)


class PowerGains(air.RadioScheme):
    """Value k of the mean is the power gain that slot k met, whatever was sent."""

    source, block_size, max_frame_blocks = air.Reals(), 48, 1

    def modulate(self, key, symbols, active, knowledge):
        return air.Transmission(symbols + 0j, announced=active)

    def receive_grid(self, grid, gains, noise_power, blocks, announced=None):
        powers = announced.sum() * jnp.abs(gains[:, 0, 0]) ** 2
        return air.Reception(jnp.pad(powers, (0, 48 - self.users))[None], announced, jnp.ones(1, bool))


def correlated(correlation, name="flat", **more):
    return air.Link(PowerGains(users=2), air.Channel(name, correlation=correlation, **more))


def powers(state):
    return np.abs(np.asarray(state.fading)[..., 0, 0]) ** 2


def test_a_device_keeps_its_fading_in_any_row_and_every_frame():
    link, updates = correlated(1.0), np.ones((2, 96), np.float32)
    state = link.init(KEY, updates, population=5)
    for number, devices in enumerate([[3, 1], [1, 4]]):
        result, after = STEP(link, jax.random.key(number), state, updates, devices=np.array(devices))
        np.testing.assert_allclose(result.mean.reshape(2, 48)[:, :2], [powers(state)[devices]] * 2, rtol=1e-5)
        np.testing.assert_array_equal(after.fading, state.fading)
    assert len(set(powers(state))) == 5
    outside, _ = STEP(link, KEY, state, updates, devices=np.array([-1, 5]))
    assert np.isnan(outside.mean[:2]).all()


@pytest.mark.parametrize(("name", "more"), [("flat", {}), ("epa", {}), ("flat", {"rician_k_db": 0.0})])
def test_every_devices_fading_is_gauss_markov(name, more):
    link, updates, count = correlated(0.8, name, **more), np.ones((2, 1), np.float32), 4000

    def two_rounds():
        state = link.init(KEY, updates, population=count)
        return state, link.step(KEY, state, updates, devices=[0, 1])[1]

    before, after = (np.asarray(state.fading).sum(2) for state in quick_jit(two_rounds)())
    sight = 0.5 if more else 0
    assert np.mean(np.abs(after) ** 2) == pytest.approx(1, abs=4 / np.sqrt(count))
    assert np.mean(after * before.conj()) == pytest.approx(sight + 0.8 * (1 - sight), abs=4 / np.sqrt(count))


def test_without_state_step_is_aggregate():
    link, updates = air.Link(PowerGains(users=2), "flat"), np.ones((2, 2), np.float32)
    result, state = link.step(KEY, link.init(KEY, updates, population=9), updates)
    assert state is None
    np.testing.assert_array_equal(result.mean, link.aggregate(KEY, updates).mean)


@given(st.lists(st.tuples(st.integers(0, 1000), st.booleans()), min_size=5, max_size=5))
def test_weights_give_the_weighted_mean_of_the_active(devices):
    weights, active = map(np.array, zip(*devices, strict=True))
    updates = np.float32(np.random.default_rng(0).normal(size=(5, 3)))
    result, _ = STEP(air.Link(air.Ideal(users=2)), KEY, None, updates, active, weights=np.float32(weights))
    np.testing.assert_allclose(result.mean, weights * active @ updates / max(weights @ active, 1), atol=1e-5)


def test_weights_are_shared_among_those_that_were_heard():
    trusted = iter([False, True])

    def send(key, symbols, active):
        return air.Reception(symbols.sum(0), active, jnp.full(symbols.shape[1], next(trusted)))

    link, updates = air.Link(air.Ideal(users=2)), np.float32([50, 50, 1, 5])
    result = quick_jit(lambda: link.aggregate(KEY, updates, weights=[9, 9, 3, 1], send=send))()
    assert result.mean.item() == pytest.approx(2)


def test_a_federation_carries_the_state_and_says_who_each_row_is():
    federation = air.Federation(lambda w, batch: w.sum(), air.FedAvg(1.0, local_steps=1))
    link, data = correlated(1.0), np.zeros(6, np.float32)
    shards, state = (
        air.partition(np.zeros(6, int), devices=6),
        federation.init(np.zeros(2), link=link, devices=6),
    )
    one_round, met = quick_jit(federation.round), set()
    first, other_seed = (one_round(jax.random.key(seed), state, link, data, shards)[0] for seed in (0, 9))
    assert not np.allclose(powers(first.link), powers(other_seed.link))
    for number in range(1, 9):
        after, _ = one_round(jax.random.key(number), first, link, data, shards)
        misfit = np.abs(np.abs(after.params - first.params)[:, None] - powers(first.link)[None])
        assert misfit.min(1).max() < 1e-4
        met |= set(misfit.argmin(1).tolist())
    assert len(met) > 2
    with pytest.raises(air.UsageError, match=r"Federation\.init"):
        one_round(KEY, federation.init(np.zeros(2)), link, data, shards)


def test_the_optax_transformation_carries_the_state():
    optimizer = air.over_the_air(correlated(0.5), KEY, population=5)
    before = optimizer.init(np.zeros(2))
    mean, after = quick_jit(optimizer.update)(np.ones((2, 2)), before, devices=np.array([4, 2]))
    np.testing.assert_allclose(mean, powers(after.link)[[4, 2]], rtol=1e-5)
    assert (powers(after.link) != powers(before.link)).all()
    with pytest.raises(air.UsageError, match="population"):
        air.over_the_air(correlated(0.5), KEY)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"state": None}, "link.init"),
        ({"devices": None}, "argument devices to say which"),
        ({"devices": [1, 1]}, "distinct"),
        ({"devices": [1, 5]}, "population of 5"),
        ({"devices": [0.0, 1.0]}, "whole numbers"),
        ({"weights": [1, -1]}, "0 or more"),
        ({"weights": [1, 2, 3]}, "one weight each"),
    ],
)
def test_bad_arguments_are_refused_by_cause(changes, cause):
    link, updates = correlated(0.5), np.ones((2, 2), np.float32)
    arguments = {"state": link.init(KEY, updates, population=5), "devices": [0, 1]} | changes
    with pytest.raises(air.UsageError, match=cause):
        link.step(KEY, updates=updates, **arguments)


def test_votes_refuse_weights():
    with pytest.raises(air.UsageError, match="one vote"):
        air.Link(air.FskVote(users=2)).aggregate(KEY, np.ones((2, 2)), weights=[1, 2])


def test_a_subclass_of_link_keeps_its_own_send_and_aggregate():
    class Deaf(air.Link):
        def send(self, key, symbols, active=None):
            return air.Reception(jnp.zeros(symbols.shape[1:]), active, jnp.ones(symbols.shape[1], bool))

    class Doubled(air.Link):
        def aggregate(self, key, updates, active=None):
            result = super().aggregate(key, updates, active)
            return dataclasses.replace(result, mean=2 * result.mean)

    updates = np.float32([1, 3])
    assert quick_jit(Deaf(air.Ideal()).aggregate)(KEY, updates).mean == 0
    optimizer = air.over_the_air(Doubled(air.Ideal()), KEY)
    assert quick_jit(optimizer.update)(updates, optimizer.init(0.0))[0] == 4
