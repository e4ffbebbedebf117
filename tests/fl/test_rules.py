"""A user's rule, on losses a_k (w - t_k)² / 2, whose limits are known in closed form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax.fl.data.partitions import Shards
from tests.quick_jit import quick_jit
from tests.stages.manual import definitions

SOURCE, _NAMES = definitions("docs/rules.md")
FedProx, Scaffold = _NAMES["FedProx"], _NAMES["Scaffold"]

KEY = jax.random.key(0)
SIZES = np.int32([1, 2, 3, 2])
CURVATURES, TARGETS = np.float32([0.5, 1, 2, 4]), np.float32([-3, 1, 2, 5])
DATA = {"a": CURVATURES.repeat(SIZES), "t": TARGETS.repeat(SIZES)}
SHARDS = Shards(np.arange(8), SIZES)
EXACT = air.Link(air.Ideal(users=2))
STEPS = {"learning_rate": 0.05, "local_steps": 5, "batch_size": 1}


def quadratic(w, batch):
    return (batch["a"] * (w - batch["t"]) ** 2).mean() / 2


def _trained(federation, link, rounds):
    def step(state, key):
        return federation.round(key, state, link, DATA, SHARDS)

    return jax.lax.scan(step, federation.init(0.0, devices=4, link=link), jax.random.split(KEY, rounds))


_trained = quick_jit(_trained, static_argnums=2)


def trained(rule, rounds, link=EXACT, selected=4, **settings):
    return jax.device_get(_trained(air.Federation(quadratic, rule, selected, **settings), link, rounds))


@given(st.floats(0, 5, width=32))
def test_fedprox_ends_where_its_closed_form_says(mu):
    pulls = (1 - (1 - 0.05 * (CURVATURES + mu)) ** 5) * CURVATURES / (CURVATURES + mu)
    state, reports = trained(FedProx(mu=mu, **STEPS), 100)
    assert state.params == pytest.approx(np.average(TARGETS, weights=SIZES * pulls), rel=1e-4)
    assert len(state) == 3  # Without a memory, programs can still unpack it.

    moved = [
        TARGETS * CURVATURES / (CURVATURES + mu) * (1 - (1 - 0.05 * (CURVATURES + mu)) ** n) for n in range(5)
    ]
    assert reports.train_loss[0] == pytest.approx(np.mean(CURVATURES * (moved - TARGETS) ** 2 / 2), rel=1e-4)


def test_scaffold_finds_the_optimum_although_few_devices_send_and_some_drop_out():
    state, _ = trained(Scaffold(**STEPS), 400, selected=2, dropout=0.2)
    best = np.average(TARGETS, weights=SIZES * CURVATURES)
    assert state.params == pytest.approx(best, abs=1e-3)
    np.testing.assert_allclose(state.device_memory, CURVATURES * (best - TARGETS), atol=1e-2)
    assert state.server_memory == pytest.approx(0, abs=1e-3)


class Counting(air.SignSGD):
    """Counts each device's turns and the server's steps. Device 1 always diverges."""

    def init_device(self, params):
        return 0

    def init_server(self, params):
        return 0

    def after_training(self, update, device):
        return jnp.where(device.index == 1, jnp.nan, update), device.memory + 1

    def after_aggregation(self, mean, server):
        return mean, server.memory + 1


@pytest.mark.slow
@pytest.mark.parametrize("own_models", [False, True])
def test_only_those_who_take_part_change_their_memory(own_models):
    link = air.Link(air.FskVote(users=1, downlink=own_models), "awgn", snr_db=40, csi="perfect")
    state, _ = trained(Counting(), 8, link, selected=1, scheduler="round_robin", own_models=own_models)
    assert state.device_memory.tolist() == [2, 0, 2, 2]
    assert state.server_memory.tolist() == ([6] * 4 if own_models else 6)


class TwoTrees(air.FedAvg):
    def after_training(self, update, device):
        return {"twice": 2 * update, "once": jnp.stack([update, device.examples])}, None

    def after_aggregation(self, mean, server):
        return mean["twice"] - mean["once"][0], None


@pytest.mark.slow
def test_a_rule_may_send_other_things_than_an_update_through_a_link_with_a_state():
    link = air.Link(air.Ideal(users=2, bits=16), error_feedback=True)
    state, _ = trained(TwoTrees(**STEPS), 3, link)
    assert state.link.residuals.shape == (4, 3)
    assert state.params == pytest.approx(trained(air.Rule(**STEPS), 3)[0].params, abs=1e-3)


def test_methods_see_this_rounds_rate_and_new_keys_and_python_may_read_a_field():
    class Noisy(air.Rule):
        noise: float = 1.0

        def local_loss(self, loss, params, batch, device):
            return params * (jax.random.normal(device.key) if self.noise > 0 else 0.0)

        def init_device(self, params):
            return jnp.zeros(2)

        def after_training(self, update, device):
            return update, jnp.stack([self.learning_rate, update])

    state, _ = trained(Noisy(learning_rate=optax.linear_schedule(0, 1, 2), local_steps=400), 2)
    rates, walks = np.transpose(state.device_memory)
    assert rates.tolist() == [0.5] * 4 and len(set(walks)) == 4
    # 400 independent steps of 0.5 have a deviation of 10. With one key for all steps it would be 200.
    assert np.abs(walks).max() < 40


def rule_with(**methods):
    return type("Mine", (air.Rule,), methods)()


def remembering(after_training):
    return rule_with(init_device=lambda self, params: jnp.zeros(3), after_training=after_training)


def start(rule, **more):
    federation = air.Federation(quadratic, rule)
    return federation, federation.init(0.0, **more)


def trace(rule, link=EXACT):
    federation, state = start(rule, devices=4)
    return jax.eval_shape(federation.round, KEY, state, link, DATA, SHARDS)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: trace(FedProx), r"write FedProx\(\)"),
        (lambda: trace("fedavg"), "another air.Rule, not 'fedavg'"),
        (lambda: trace(FedProx(), air.Link(air.FskVote())), "FedProx needs values.*subclass of SignSGD"),
        (lambda: trace(rule_with(init_server=lambda self, params: 0.0)), "Add after_aggregation"),
        (lambda: trace(rule_with(local_loss=lambda self, *_: jnp.ones(2))), r"local_loss must.*float32\[2\]"),
        (lambda: trace(rule_with(local_loss=lambda self, *_: None)), "Mine.local_loss must return one real"),
        (
            lambda: trace(remembering(lambda self, update, device: update)),
            "after_training must return a pair",
        ),
        (lambda: trace(remembering(lambda self, update, device: (update, 0.0))), "as init_device made it"),
        (lambda: trace(remembering(lambda self, u, device: ([u, u], device.memory))), "must send an update"),
        (
            lambda: trace(remembering(lambda self, u, device: (1j * u, device.memory))),
            "must send real arrays",
        ),
        (lambda: trace(rule_with(after_aggregation=lambda self, m, _: ([m], None))), "must give an update"),
        (lambda: trace(TwoTrees(payload="weights")), "must send an update with payload=weights"),
        (lambda: start(Scaffold()), "init needs the number of devices"),
        (lambda: start(Scaffold(), devices=2**30), "the limit is"),
        (
            lambda: start(Scaffold(), devices=4)[0].round(KEY, start(air.Rule())[1], EXACT, DATA, SHARDS),
            "init",
        ),
        (
            lambda: air.Federation.round(*_with_key(*start(Scaffold(), devices=3))),
            "partitioned among 4 devices",
        ),
        (
            lambda: air.Federation.local_updates(*_with_key(*start(Scaffold(), devices=4))),
            "only Federation.round keeps",
        ),
    ],
)
def test_a_mistake_is_named(call, cause):
    with pytest.raises(air.UsageError, match=cause):
        call()


def _with_key(federation, state):
    return federation, KEY, state, EXACT, DATA, SHARDS


def test_the_servers_memory_is_counted_as_side_bits():
    params = {"w": jnp.zeros((3, 5)), "b": jnp.zeros(5)}
    assert (Scaffold().side_bits(4, params), FedProx().side_bits(4, params)) == (20 * 32, 0)


class _Halving(air.Federation):
    """As a release let users write it: both halves deal in weighted payloads."""

    def local_updates(self, *arguments):
        offer = super().local_updates(*arguments)
        return offer._replace(payload=offer.payload / 2)

    def server_step(self, state, offer, mean):
        return super().server_step(state, offer, mean + offer.payload.mean(0))


@dataclasses.dataclass(frozen=True)
class _Registered(air.FedAvg):
    """Its user has told JAX of it, as a release required."""

    extra: float = 1.0


jax.tree_util.register_static(_Registered)


def test_released_subclasses_of_a_federation_and_of_a_rule_still_act():
    federation = _Halving(quadratic, _Registered(**STEPS), 4)
    state, _ = quick_jit(lambda: federation.round(KEY, federation.init(0.0), EXACT, DATA, SHARDS))()
    assert state.params == pytest.approx(
        np.average(TARGETS * (1 - (1 - 0.05 * CURVATURES) ** 5), weights=SIZES)
    )


def test_a_method_with_the_wrong_name_arguments_or_optimiser_is_named():
    class Misspelt(air.Rule):
        def after_aggregate(self, mean, server):
            return mean, None

    class Short(air.Rule):
        def local_loss(self, params, batch):
            return 0.0

    class Unbuilt(air.Rule):
        def on_server(self):
            return optax.adam

    with pytest.warns(UserWarning, match="Misspelt.after_aggregate; did you mean after_aggregation"):
        air.Federation(jnp.vdot, Misspelt())
    with pytest.raises(air.UsageError, match=r"local_loss must take \(self, loss, params, batch, device\)"):
        air.Federation(jnp.vdot, Short())
    with pytest.raises(air.UsageError, match=r"Unbuilt.on_server must return an optimiser that is built"):
        air.Federation(jnp.vdot, Unbuilt())
