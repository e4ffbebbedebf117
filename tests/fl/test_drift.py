"""FedProx and SCAFFOLD, on losses a_k (w - t_k)² / 2."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax.fl.data.partitions import Shards
from aircomp_jax.fl.rules import Device
from tests.fl.test_rules import (
    CURVATURES,
    DATA,
    EXACT,
    KEY,
    SHARDS,
    SIZES,
    STEPS,
    TARGETS,
    FedProx,
    quadratic,
    trained,
)
from tests.quick_jit import quick_jit


def _history(federation, data, shards, start, rounds):
    def step(state, key):
        state, _, usage = federation._round(key, state, EXACT, data, shards)
        return state, (state.params, usage.served)

    return jax.lax.scan(
        step, federation.init(start, devices=len(shards.sizes)), jax.random.split(KEY, rounds)
    )[1]


history = quick_jit(_history, static_argnums=4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fedavg", "fedprox", "scaffold"])
def test_the_rounds_are_the_references(shared, name):
    with open(shared / "data/reference/learning/quadratic.csv", newline="") as file:
        (row,) = (row for row in csv.DictReader(file) if row["rule"] == name)
    steps = {"learning_rate": 0.1, "local_steps": 5, "batch_size": 1}
    rule = air.Scaffold(**steps) if name == "scaffold" else air.FedAvg(prox=float(row["prox"]), **steps)
    data, shards = {"a": np.float32([1, 4]), "t": np.float32([0, 1])}, Shards(np.arange(2), np.int32([1, 1]))
    params, _ = jax.device_get(history(air.Federation(quadratic, rule), data, shards, 3.0, 100))
    wanted = [float(row[column]) for column in ("w1", "w2", "w3", "w5", "limit")]
    np.testing.assert_allclose(params[[0, 1, 2, 4, -1]], wanted, rtol=1e-5)


@given(st.floats(0, 5, width=32))
def test_prox_ends_where_its_closed_form_says(prox):
    pulls = (1 - (1 - 0.05 * (CURVATURES + prox)) ** 5) * CURVATURES / (CURVATURES + prox)
    state, _ = trained(air.FedAvg(prox=prox, **STEPS), 100)
    assert state.params == pytest.approx(np.average(TARGETS, weights=SIZES * pulls), rel=1e-4)


@pytest.mark.slow
def test_prox_acts_before_the_optimiser_and_once_in_a_subclass_with_its_own():
    class Own(air.FedAvg):
        prox: float = 2.0

        def local_loss(self, loss, params, batch, device):
            return FedProx(mu=self.prox).local_loss(loss, params, batch, device)

    built_in, own = (
        trained(kind(prox=2.0, optimizer=optax.adam, **STEPS), 3)[0] for kind in (air.FedAvg, Own)
    )
    assert built_in.params == pytest.approx(own.params, rel=1e-4)


@given(st.floats(0, 1, width=32, allow_subnormal=False), st.sampled_from([0.5, 1.0]))
def test_scaffold_agrees_with_a_loop_that_decays_every_device_in_every_round(decay, server_rate):
    """Two of four unequal devices are selected, some drop out, and the first round has a rate of 0."""
    rule = air.Scaffold(_WARM_UP, 5, 1, server_learning_rate=server_rate, decay=decay)
    params, served = jax.device_get(history(air.Federation(quadratic, rule, 2, 0.2), DATA, SHARDS, 0.0, 20))
    w, control, own = 0.0, 0.0, np.zeros(4)
    for found, senders in zip(params[1:], served[1:], strict=True):
        if senders.any():
            local = np.full(4, w)
            for _ in range(5):
                local -= 0.05 * (CURVATURES * (local - TARGETS) + control - own)
            mean = np.average(w - local, weights=SIZES * senders)
            own = decay * np.where(senders, own - control + (w - local) / 0.25, own)
            control = decay * (control + (SIZES @ senders) / 8 * (mean / 0.25 - control))
            w -= server_rate * mean
        assert found == pytest.approx(w, abs=1e-4)


_WARM_UP = jax.tree_util.Partial(lambda rounds: jnp.where(rounds > 0, 0.05, 0.0))


def test_scaffold_sends_one_payload_and_counts_its_broadcast():
    rule, params = air.Scaffold(), {"w": jnp.zeros((3, 5), jnp.bfloat16), "b": jnp.zeros(5)}
    assert rule.side_bits(4, params) == 32 * (20 + 1)  # With the number of the round.
    device = Device(KEY, 0, 1.0, params, rule.init_device(params), rule.init_server(params))
    assert rule.after_training(params, device)[0] is params


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: air.FedAvg(prox=-1), "prox must be at least 0"),
        (lambda: air.Scaffold(decay=1.1), "decay must be at most 1"),
        (lambda: air.Scaffold().check_scheme(air.FskVote()), "scaffold needs values"),
    ],
)
def test_a_mistake_is_named(call, cause):
    with pytest.raises(air.UsageError, match=cause):
        call()
