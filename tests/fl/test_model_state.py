"""Models and optimisers as people bring them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import aircomp_jax as air
from aircomp_jax.fl._model_state import merged
from aircomp_jax.fl.classifier import Classifier
from aircomp_jax.fl.data._examples import Dataset
from tests.quick_jit import quick_jit

pytestmark = pytest.mark.slow

KEY, LINK = jax.random.key(0), air.Link(air.Ideal(users=4))
SHARDS = air.partition(np.arange(60) % 3, 4, "dirichlet")
run_round, merge = quick_jit(air.Federation.round), quick_jit(merged)


def squared(w, batch):
    return jnp.mean((w - batch) ** 2) / 2


def train(federation, rounds, statistics=None):
    """The state after each round, in which every device pulls one number from 0 towards 1."""
    states = [federation.init(np.float32(0), statistics)]
    for key in jax.random.split(KEY, rounds):
        states.append(run_round(federation, key, states[-1], LINK, np.ones(60), SHARDS)[0])
    return states[1:]


WEIGHTS = arrays(np.float32, 4, elements=st.integers(0, 50))


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.uint32, np.float32, bool])
@given(st.data(), WEIGHTS)
def test_what_all_senders_agree_on_survives_exactly(dtype, data, weights):
    elements = {"allow_nan": False, "allow_subnormal": False}
    old, agreed, junk = data.draw(arrays(dtype, (3, 5), elements=elements))
    rows = np.where(weights[:, None] > 0, agreed, junk)
    np.testing.assert_array_equal(merge(old, rows, weights), agreed if weights.any() else old)


@pytest.mark.parametrize(
    ("dtype", "offset"), [(np.int8, 0), (np.int32, 2**31 - 200), (np.uint32, 2**32 - 200)]
)
@given(arrays(np.int64, (4, 5), elements=st.integers(-128, 127)), WEIGHTS.filter(np.any))
def test_whole_numbers_take_the_nearest_to_their_mean(dtype, offset, rows, weights):
    result = np.int64(merge(np.zeros(5, dtype), (rows + offset).astype(dtype), weights))
    assert np.abs(result - offset - np.average(rows, 0, weights)).max() <= 0.5001


@given(arrays(bool, (5, 5)), WEIGHTS)
def test_switches_take_the_weighted_majority_and_keep_their_place_on_a_tie(rows, weights):
    margin = weights @ (2 * rows[1:].astype(int) - 1)
    np.testing.assert_array_equal(merge(rows[0], rows[1:], weights), np.where(margin, margin > 0, rows[0]))


def test_counters_tables_and_masks_come_through_training():
    def loss(w, kept, batch):
        return squared(w, batch), {**kept, "batches": kept["batches"] + 1}

    kept = {"batches": 2**24 + 1, "index": np.arange(6), "on": [True, False], "mask": np.array([0, -np.inf])}
    last = train(air.Federation(loss), 3, kept)[-1]
    jax.tree.map(np.testing.assert_array_equal, last.statistics, kept | {"batches": 2**24 + 61})
    assert last.params > 0.99


def test_each_device_in_each_round_draws_from_a_key_of_its_own():
    def loss(w, kept, batch):
        key, use = jax.random.split(kept["key"])
        return squared(w, batch), {"key": key, "drawn": jax.random.uniform(use)}

    federation = air.Federation(loss, air.FedAvg(local_steps=2))

    def draws(state, key):
        offer = federation.local_updates(key, state, LINK, np.ones(60), SHARDS)
        return federation.server_step(state, offer, offer.payload.mean()), offer.statistics["drawn"]

    start = federation.init(np.float32(0), {"key": KEY, "drawn": np.float32(0)})
    last, drawn = quick_jit(lambda: jax.lax.scan(draws, start, jax.random.split(KEY, 3)))()
    assert len(np.unique(drawn)) == 12 and last.statistics["key"].dtype == KEY.dtype


def test_a_flax_model_with_dropout_learns_and_is_tested_without_it():
    def build(shape, classes, rngs):
        return nnx.Sequential(nnx.Dropout(0.5, rngs=rngs), nnx.Linear(shape[0], classes, rngs=rngs))

    labels = np.arange(60) % 3
    dataset = Dataset.from_arrays(np.eye(3)[labels], labels, np.eye(3)[labels], labels)
    classifier = Classifier.for_dataset(build, dataset)
    federation = air.Federation(classifier.loss, air.FedAvg(learning_rate=0.5))
    shards = air.partition(labels, 4)
    state, report = run_round(
        federation, KEY, federation.init(*classifier.init(KEY)), LINK, dataset.train, shards
    )
    accuracy, loss = classifier.evaluate(state.params, state.statistics, dataset.test)
    assert accuracy == 1 and loss < report.train_loss


RATES = np.array([0.5, 0.25, 0.125])


def halving(rounds):
    return 0.5 ** (rounds + 1)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (air.FedAvg(halving, 2), 1 - np.cumprod((1 - RATES) ** 2)),
        (air.FedAvg(1.0, 1, server_learning_rate=halving), 1 - np.cumprod(1 - RATES)),
        (air.SignSGD(halving), np.cumsum(RATES)),
        (
            air.FedAvg(local_steps=1, optimizer=optax.sgd(0.5), server_optimizer=optax.sgd(0.5)),
            1 - 0.75 ** np.r_[1:4],
        ),
    ],
    ids=["devices", "server", "signs", "built"],
)
def test_schedules_run_over_rounds_and_built_optimisers_keep_their_rate(rule, expected):
    np.testing.assert_allclose(
        [state.params for state in train(air.Federation(squared, rule), 3)], expected, 1e-6
    )


def test_a_round_that_nobody_sent_in_counts_for_the_schedule():
    rule = air.FedAvg(halving, 2)
    (idle,) = train(air.Federation(squared, rule, dropout=1.0), 1)
    state, _ = run_round(air.Federation(squared, rule), KEY, idle, LINK, np.ones(60), SHARDS)
    assert state.params == pytest.approx(1 - 0.75**2)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: air.FedAvg(0.3, optimizer=optax.adam(0.01)), "learning_rate would do nothing"),
        (lambda: air.FedAvg(optimizer="adam"), "optax.adam"),
        (lambda: air.Federation(squared, optax.adam(0.01)), "not a learning rule"),
        (lambda: air.Federation(squared).init({"w": 0.0, "key": KEY}), "among the statistics"),
    ],
)
def test_what_would_be_ignored_or_cannot_be_learned_is_refused(build, cause):
    with pytest.raises(air.UsageError, match=cause):
        build()


@pytest.mark.parametrize(
    ("rule", "statistics", "cause"),
    [
        (air.FedAvg(optimizer=optax.adam(halving)), None, "starts again in every round"),
        (air.FedAvg(optimizer=optax.inject_hyperparams(optax.sgd)(halving)), None, "starts again"),
        (air.FedAvg(), {"rng": jax.random.PRNGKey(0)}, "same masks"),
    ],
)
def test_what_would_work_otherwise_than_it_looks_draws_a_warning(rule, statistics, cause):
    with pytest.warns(UserWarning, match=cause):
        air.Federation(squared, rule).init(0.0, statistics)


def labelled(test_labels):
    return Dataset.from_arrays(np.eye(3), [0, 1, 2], np.eye(3)[[0, 1, 2, 0]], test_labels)


def test_test_labels_that_training_never_has_are_named():
    with pytest.warns(UserWarning, match=r"4 of 4 .* \(-1\).* 0.0%.* hidden"):
        labelled([-1] * 4)
    with pytest.warns(UserWarning, match=r"1 of 4 .* \(3\).* 75.0%"):
        labelled([1, 2, 3, 1])
