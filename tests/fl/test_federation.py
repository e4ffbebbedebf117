"""The round against NumPy, on a least-squares problem where each device's examples are all alike."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl.data.partitions import Shards
from aircomp_jax.fl.federation import Federation
from aircomp_jax.fl.rules import FedAvg, SignSGD
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.fsk_vote import FskVote
from aircomp_jax.schemes.ideal import Ideal
from tests.quick_jit import quick_jit

RNG = np.random.default_rng(0)
KEY = jax.random.key(0)
SIZES = np.array([1, 8, 3, 20, 5], np.int32)
TARGETS = RNG.normal(size=(5, 40)).astype(np.float32)
START = np.zeros(40, np.float32)
SHARDS = Shards(RNG.permutation(SIZES.sum()).astype(np.int32), SIZES)
IDEAL = Link(Ideal(users=2))
run_round = quick_jit(Federation.round)


def examples(targets=TARGETS):
    return np.repeat(targets, SIZES, axis=0)[np.argsort(SHARDS.order)]


def loss(params, batch):
    return 0.5 * jnp.sum((params[None] - batch) ** 2, axis=1).mean()


def measuring_loss(params, statistics, batch):
    return loss(params, batch), {"var": jnp.mean(batch**2, axis=0)}


def one_round(federation, link=IDEAL, data=None, statistics=None):
    state = federation.init(START, statistics, devices=5)
    return run_round(federation, KEY, state, link, examples() if data is None else data, SHARDS)


EVERYONE = Federation(loss, FedAvg(local_steps=3, batch_size=2), selected=5)
# Three steps of 0.1 go this share of the way to a device's target.
REACH = 1 - 0.9**3


def test_fedavg_weights_devices_by_their_data_across_groups():
    state, report = one_round(EVERYONE)
    np.testing.assert_allclose(state.params, REACH * np.average(TARGETS, 0, SIZES), atol=1e-6)
    first = 0.5 * (TARGETS**2).sum(1).mean()
    assert report.train_loss == pytest.approx(first * (1 + 0.81 + 0.81**2) / 3, rel=1e-5)


def test_a_device_whose_update_is_not_finite_sits_out():
    targets = TARGETS.copy()
    targets[3, 7] = np.nan
    state, report = one_round(EVERYONE, data=examples(targets))
    weights = SIZES * (np.arange(5) != 3)
    np.testing.assert_allclose(state.params, REACH * np.average(TARGETS, 0, weights), atol=1e-6)
    assert (report.senders, report.diverged) == (4, 1) and np.isfinite(report.train_loss)


def test_nothing_changes_when_every_device_drops_out():
    state, report = one_round(dataclasses.replace(EVERYONE, dropout=1.0))
    assert not state.params.any() and report.senders == 0
    assert np.isnan(report.nmse) and np.isfinite(report._replace(nmse=0)).all()


@pytest.mark.parametrize("dropout", [0.0, 1.0])
def test_sending_weights_takes_the_same_step_on_a_flawless_link(dropout):
    rule = FedAvg(local_steps=3, batch_size=2, payload="weights")
    federation, start = Federation(loss, rule, selected=5, dropout=dropout), START + 3
    state, _ = run_round(federation, KEY, federation.init(start), IDEAL, examples(), SHARDS)
    expected = start + (1 - dropout) * REACH * (np.average(TARGETS, 0, SIZES) - start)
    np.testing.assert_allclose(state.params, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("payload", "largest"), [("updates", 2), ("weights", 100)])
def test_the_quantisers_range_is_that_of_the_payload(payload, largest):
    rule = FedAvg(local_steps=3, batch_size=2, payload=payload)
    federation, link = Federation(loss, rule, selected=5), Link(Ideal(users=5, bits=4))
    far = TARGETS + 100
    state, _ = run_round(federation, KEY, federation.init(START + 100), link, examples(far), SHARDS)
    errors = np.abs(state.params - 100 - REACH * np.average(TARGETS, 0, SIZES))
    # A device's weight multiplies its payload by up to 2.7, and a level is 2/15 of the range.
    assert largest / 100 < errors.max() < 2.7 * largest * 2 / 15


def test_devices_are_drawn_evenly_and_drop_out_at_the_stated_rate():
    federation = dataclasses.replace(EVERYONE, selected=None, dropout=0.25)
    state, rounds = federation.init(START), 2000

    def draw(key):
        offer = federation.local_updates(key, state, IDEAL, examples(), SHARDS)
        return offer.devices, offer.active

    devices, active = quick_jit(jax.vmap(draw))(jax.random.split(KEY, rounds))
    assert devices.shape == (rounds, 2) and (devices[:, 0] != devices[:, 1]).all()
    np.testing.assert_allclose(np.bincount(devices.ravel()) / rounds, 0.4, atol=4 * np.sqrt(0.24 / rounds))
    assert active.mean() == pytest.approx(0.75, abs=4 * np.sqrt(0.1875 / active.size))


def test_the_server_optimiser_keeps_its_state():
    def heavy_ball(rate):
        return optax.sgd(rate, momentum=0.5)

    federation = Federation(loss, FedAvg(local_steps=3, server_optimizer=heavy_ball), selected=5)
    first, _ = one_round(federation)
    second, _ = run_round(federation, KEY, first, IDEAL, examples(), SHARDS)
    expected = first.params * 1.5 + REACH * (np.average(TARGETS, 0, SIZES) - first.params)
    np.testing.assert_allclose(second.params, expected, atol=1e-6)


@pytest.mark.parametrize("threshold", [0.0, 0.8])
def test_error_free_signsgd_steps_by_the_majority_of_those_who_vote(threshold):
    state, _ = one_round(Federation(loss, SignSGD(0.01, 2, threshold), selected=5))
    votes = np.sign(TARGETS) * (abs(TARGETS) >= threshold)
    np.testing.assert_allclose(state.params, 0.01 * np.sign(votes.sum(0)), atol=1e-8)


def test_statistics_are_exact_however_bad_the_link():
    federation = dataclasses.replace(EVERYONE, loss=measuring_loss)
    state, report = one_round(federation, Link(Ideal(users=2, bits=1)), statistics={"var": np.ones(40, "f")})
    assert report.nmse > 1
    np.testing.assert_allclose(state.statistics["var"], np.average(TARGETS**2, 0, SIZES), rtol=1e-5)


@pytest.mark.slow
def test_under_the_downlink_each_device_keeps_its_own_model_and_statistics():
    federation = Federation(measuring_loss, SignSGD(0.01, 2), own_models=True)
    # Unanimous votes, from three of the five devices.
    targets, statistics = abs(TARGETS) * np.sign(TARGETS[:1]), {"var": np.full(40, -1, "f")}

    def at(snr_db):
        link = Link(FskVote(users=3, downlink=True), "rayleigh", snr_db)
        return one_round(federation, link, examples(targets), statistics)[0]

    clean, noisy = at(100), at(0)
    np.testing.assert_allclose(clean.params, 0.01 * np.sign(targets), atol=1e-8)
    assert len(np.unique(noisy.params, axis=0)) == 5
    took_part = np.asarray(clean.statistics["var"][:, 0] >= 0)
    assert took_part.sum() == 3
    np.testing.assert_allclose(clean.statistics["var"][took_part], targets[took_part] ** 2, rtol=1e-5)


@pytest.mark.slow
def test_a_whole_run_vmaps_over_seeds_and_snrs():
    federation = Federation(loss, SignSGD(0.02, 1))
    targets = np.tile(np.sign(TARGETS[0]), (5, 1))

    def final_error(key, snr_db):
        def step(state, key):
            return federation.round(
                key, state, Link(FskVote(5), "rayleigh", snr_db), examples(targets), SHARDS
            )

        state, _ = jax.lax.scan(step, federation.init(START), jax.random.split(key, 60))
        return jnp.mean((state.params - targets[0]) ** 2)

    over_both = quick_jit(jax.vmap(jax.vmap(final_error, (0, None)), (None, 0)))
    drowned, clear = over_both(jax.random.split(KEY, 2), jnp.array([-40.0, 20.0]))
    assert (drowned > 0.8).all() and (clear < 0.01).all() and drowned[0] != drowned[1]


@pytest.mark.parametrize("rule", [FedAvg(server_optimizer=optax.adam, optimizer=optax.adam), SignSGD()])
def test_the_state_keeps_its_types_and_the_round_lowers_for_accelerators(rule):
    federation = Federation(loss, rule)
    state = federation.init(START.astype(jnp.bfloat16))

    leaves, structure = jax.tree.flatten(state)

    def of_leaves(key, leaves):
        return jax.tree.leaves(
            federation.round(key, structure.unflatten(leaves), IDEAL, examples(), SHARDS)[0]
        )

    exported = jax.export.export(jax.jit(of_leaves), platforms=("cuda", "tpu"))(KEY, leaves)
    assert [each.dtype for each in exported.out_avals] == [leaf.dtype for leaf in leaves]


@pytest.mark.parametrize(
    ("federation", "link", "data", "message"),
    [
        (Federation(loss, selected=6), IDEAL, None, "more than the 5 devices"),
        (Federation(loss), IDEAL, TARGETS, "must list the 37 examples"),
        (Federation(loss), Link(FskVote()), None, "only signs"),
        (Federation(loss, SignSGD(absentee_threshold=0.1)), Link(FskVote()), None, "on the scheme"),
        (Federation(loss, SignSGD()), Link(FskVote(downlink=True)), None, "own_models"),
    ],
)
def test_mismatches_are_refused(federation, link, data, message):
    with pytest.raises(UsageError, match=message):
        one_round(federation, link, data)
