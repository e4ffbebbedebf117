"""Radios replace only the air, so whatever else a link does gives the same result on them."""

import jax
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.radio._emulated_network import emulated_network
from tests.fl.test_rules import DATA, SHARDS, STEPS, Scaffold, quadratic
from tests.quick_jit import quick_jit
from tests.stages.manual import Momentum, Pool, median

KEY = jax.random.key(0)
UPDATES = np.random.default_rng(0).normal(size=(5, 700)).astype(np.float32)


@pytest.mark.slow
def test_stages_feedback_weights_and_a_median_give_the_simulated_result():
    parts = {"stages": [Momentum(), Pool()], "error_feedback": True, "combine": median}
    link = air.Link(air.Ldpc(users=2, bits=4), "awgn", snr_db=30, frame_blocks=2, **parts)
    network, more = emulated_network(link), {"weights": np.arange(1.0, 6), "devices": np.arange(2, 7)}
    on_radios = simulated = link.init(KEY, UPDATES, population=7)
    step = quick_jit(air.Link.step)
    for key in jax.random.split(KEY, 2):
        result, on_radios = network.step(key, on_radios, UPDATES, **more)
        expected, simulated = step(link, key, simulated, UPDATES, **more)
        assert (result.senders, result.error_rate, expected.error_rate) == (5, 0, 0)
        np.testing.assert_allclose(result.mean, expected.mean, atol=1e-5)
    np.testing.assert_allclose(on_radios.residuals, simulated.residuals, atol=1e-5)
    assert on_radios.residuals[2:].any(1).all() and not on_radios.residuals[:2].any()


@pytest.mark.slow
def test_voters_on_radios_may_send_a_part_of_the_values():
    signs = np.sign(UPDATES[:1])
    network = emulated_network(air.Link(air.FskVote(users=1), snr_db=30, keep=0.25))
    mean = np.asarray(network.aggregate(KEY, signs).mean)
    assert np.count_nonzero(mean) == 175 and (mean * signs[0] >= 0).all()


@pytest.mark.slow
def test_a_federation_takes_radios_in_a_links_place():
    link = air.Link(air.Ldpc(users=2, bits=4), "awgn", snr_db=30, frame_blocks=2)
    federation = air.Federation(quadratic, Scaffold(**STEPS), 2, scheduler="round_robin")
    first, network = federation.init(0.0, devices=4), emulated_network(link)
    state, report = federation.round(KEY, first, network, DATA, SHARDS)
    expected, _ = quick_jit(federation.round)(KEY, first, link, DATA, SHARDS)
    assert report.senders == 2 and network.airtime_s > 0 and state.params != 0
    jax.tree.map(lambda found, wanted: np.testing.assert_allclose(found, wanted, atol=1e-5), state, expected)
    with pytest.raises(air.UsageError, match="outside jit"):
        jax.eval_shape(lambda: federation.round(KEY, first, network, DATA, SHARDS))
