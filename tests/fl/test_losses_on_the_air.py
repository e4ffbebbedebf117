"""What a round makes of a link that loses devices, values or everything, and of ballots over a sum."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import aircomp_jax as air
from aircomp_jax._core.pytree import pytree
from aircomp_jax.fl.data.partitions import Shards
from aircomp_jax.link import nomographic
from aircomp_jax.schemes.interface import Reception
from tests.quick_jit import quick_jit

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
SIZES = np.array([15, 1, 7, 3, 9], np.int32)
SHARDS = Shards(np.arange(SIZES.sum(), dtype=np.int32), SIZES)
TARGETS = np.random.default_rng(0).normal(size=(5, 6)).astype(np.float32)
START = np.full(6, 3, np.float32)
run_round = quick_jit(air.Federation.round)


@pytree
class Lossy(air.Ideal):
    """Blocks of two values. It loses the `lost` blocks of a group that has an empty slot, if `short_only`,
    or else of every group; and it misses the devices in the `deaf` slots."""

    lost: np.ndarray = None
    short_only: bool = False
    deaf: np.ndarray = None
    block_size = 2

    def emulate(self, key, symbols, active, snr_db):
        senders = active & ~self.deaf
        dropped = self.lost & ~(self.short_only & active.all())
        return Reception(self.source.truth(symbols, senders), senders, ~dropped)


def lossy(lost=(0, 0, 0), short_only=False, deaf=(0, 0)):
    return air.Link(Lossy(2, None, np.array(lost, bool), np.bool_(short_only), np.array(deaf, bool)))


def loss(params, batch):
    return 0.5 * jnp.sum((params[None] - batch) ** 2, axis=1).mean()


def one_round(rule, link, state=None, targets=TARGETS, **keywords):
    federation = air.Federation(loss, rule, selected=5, **keywords)
    state = state or federation.init(START, devices=5)
    return run_round(federation, KEY, state, link, np.repeat(targets, SIZES, axis=0), SHARDS)


def weights_heard(lost, short_only, deaf):
    """[devices, values]. Device 4 is alone in the last group."""
    devices = np.arange(5)[:, None]
    dropped = np.repeat(lost, 2)[None] & ((devices == 4) | (not short_only))
    return SIZES[:, None] * ~(dropped | deaf[devices % 2])


LOSSES = given(arrays(bool, 3), st.booleans(), arrays(bool, 2))


@pytest.mark.parametrize("payload", ["updates", "weights"])
@LOSSES
def test_fedavg_takes_the_weighted_mean_of_those_heard_and_leaves_the_rest(payload, lost, short_only, deaf):
    state, report = one_round(air.FedAvg(1.0, 1, payload=payload), lossy(lost, short_only, deaf))
    weights = weights_heard(lost, short_only, deaf)
    mean = (weights * TARGETS).sum(0) / np.maximum(weights.sum(0), 1)
    np.testing.assert_allclose(state.params, np.where(weights.any(0), mean, START), atol=1e-5)
    if payload == "weights":
        exact = np.average(TARGETS, 0, SIZES)
        assert report.nmse == pytest.approx(
            np.sum((mean - exact) ** 2) / np.sum(exact**2), rel=1e-3, abs=1e-6
        )


weighted = quick_jit(lambda link: nomographic.weighted_mean(SIZES).compute(KEY, link, TARGETS))


@LOSSES
def test_so_does_the_nomographic_weighted_mean(lost, short_only, deaf):
    weights = weights_heard(lost, short_only, deaf)
    expected = (weights * TARGETS).sum(0) / np.maximum(weights.sum(0), 1)
    np.testing.assert_allclose(weighted(lossy(lost, short_only, deaf)).mean, expected, atol=1e-5)


@pytest.mark.parametrize(("channel", "repeats"), [("rayleigh", 1), ("etu", 3)])
def test_devices_that_are_truncated_do_not_rescale_the_model(channel, repeats):
    """Every device sends the weights that it has, so whoever is heard, they stay."""
    link = air.Link(air.Analog(users=3, repeats=repeats, truncation=1.0), channel, 100, csi="perfect")
    federation = air.Federation(loss, air.FedAvg(0.0, 1, payload="weights"), selected=5)
    start = np.linspace(1, 2, 200, dtype=np.float32)
    state, _ = run_round(federation, KEY, federation.init(start), link, np.zeros((35, 200)), SHARDS)
    np.testing.assert_allclose(state.params, start, rtol=1e-3)


def test_a_mean_of_ones_own_between_the_two_halves_is_still_weighted():
    federation = air.Federation(loss, air.FedAvg(1.0, 1), selected=5)

    def own_round(state):
        offer = federation.local_updates(KEY, state, lossy(), np.repeat(TARGETS, SIZES, axis=0), SHARDS)
        return federation.server_step(state, offer, offer.payload.mean(0))

    state = quick_jit(own_round)(federation.init(START))
    np.testing.assert_allclose(state.params, np.average(TARGETS, 0, SIZES), atol=1e-5)


ADAM = air.FedAvg(server_optimizer=optax.adam, server_learning_rate=0.1)


@pytest.mark.parametrize(
    ("link", "dropout"), [(lossy(), 1.0), (lossy((1, 1, 1)), 0.0), (lossy(deaf=(1, 1)), 0.0)]
)
def test_the_server_optimiser_rests_when_nothing_was_heard(link, dropout):
    before, _ = one_round(ADAM, lossy())
    assert (before.params != START).all()
    jax.tree.map(np.testing.assert_array_equal, one_round(ADAM, link, before, dropout=dropout)[0], before)


def test_momentum_does_not_move_a_value_that_was_lost():
    before, _ = one_round(ADAM, lossy())
    after, _ = one_round(ADAM, lossy((0, 1, 0)), before)
    assert list(after.params == before.params) == [False, False, True, True, False, False]


def test_no_device_steps_by_the_downlink_when_nobody_voted():
    link = air.Link(air.FskVote(users=5, downlink=True), "rayleigh")
    assert (one_round(air.SignSGD(), link, dropout=1.0, own_models=True)[0].params == 3).all()


@pytest.mark.parametrize(
    "link",
    [
        air.Link(air.Ideal(users=2, bits=2)),
        air.Link(air.Ideal(users=5, bits=8)),
        air.Link(air.Analog(users=5, repeats=1), "aligned", 40, csi="perfect"),
    ],
    ids=["2 bits", "8 bits", "analog"],
)
@given(arrays(np.float32, (5, 6), elements=st.sampled_from([-1, 0, 0, 1])))
def test_signsgd_over_a_sum_steps_by_the_majority_and_not_on_zeros_or_ties(link, votes):
    state, _ = one_round(air.SignSGD(1.0, 1), link, targets=3 + votes)
    np.testing.assert_array_equal(state.params, 3 + np.sign(votes.sum(0)))


def test_a_small_mean_of_ones_own_still_counts_where_devices_hand_over_gradients():
    federation, link = air.Federation(loss, air.SignSGD(1.0, 1), selected=5), air.Link(air.FskVote(users=5))

    def own_round(state):
        offer = federation.local_updates(KEY, state, link, np.full((SIZES.sum(), 6), 3.01), SHARDS)
        return federation.server_step(state, offer, offer.payload.mean(0))

    assert (quick_jit(own_round)(federation.init(START)).params == 4).all()
