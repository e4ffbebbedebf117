"""Models that read their inputs as tokens."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl.classifier import Classifier
from aircomp_jax.fl.data._examples import Dataset
from tests.quick_jit import quick_jit

TOKENS = np.random.default_rng(0).integers(0, 20, (200, 6))
LABELS = TOKENS[:, -1] % 4
ANSWERS = 9 * np.eye(4, dtype="f")[np.arange(20) % 4]
"""An embedding that maps each token to the logits of its class."""


def model(call):
    class Net(nnx.Module):
        def __init__(self, classes, *, rngs):
            self.table = nnx.Embed(20, classes, embedding_init=lambda *_: jnp.array(ANSWERS), rngs=rngs)

        def __call__(self, inputs):
            return call(self.table, inputs)

    return Net


def look_up(table, tokens):
    return table(tokens)[:, -1]


def accuracy(call, inputs):
    classifier = Classifier.for_dataset(model(call), data := Dataset.holding_out(inputs, LABELS))
    return quick_jit(lambda key: classifier.evaluate(*classifier.init(key), data.test))(jax.random.key(0))[0]


@pytest.mark.parametrize(
    ("call", "dtype"),
    [
        (look_up, np.int64),
        (look_up, np.uint8),
        (look_up, np.float64),
        (lambda table, x: table.embedding[...][x[:, -1]], int),
        (lambda table, x: table(x.astype(int))[:, -1], int),
        (lambda table, x: table(jnp.round(jnp.flip(x, 1)[:, 0]).astype(int)), int),
        (lambda table, x: jax.nn.one_hot(x[:, -1], 20) @ table.embedding[...], int),
    ],
)
def test_tokens_reach_the_model_as_they_were_saved(call, dtype):
    assert accuracy(call, TOKENS.astype(dtype)) == pytest.approx(1)


def test_only_whole_columns_are_spared_where_the_model_casts_one():
    table = np.c_[TOKENS[:, 0] + 100.5, TOKENS[:, -1]]
    net = model(lambda table, x: table(x[:, 1].astype(int)) + x[:, :1])
    classifier = Classifier.for_dataset(net, data := Dataset.holding_out(table, LABELS))
    assert classifier.centre == pytest.approx((data.train.inputs[:, 0].mean(), 0)) and classifier.span[1] == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "category",
    [lambda x: x[:, 1], lambda x: x[..., -1], lambda x: x[:, 1:][:, 0], lambda x: x[:, 1::2].ravel()],
)
def test_a_whole_column_that_the_model_does_not_cast_is_standardised(category):
    data = Dataset.holding_out(np.c_[1000 * TOKENS[:, 0], TOKENS[:, -1]], LABELS)
    classifier = Classifier.for_dataset(
        model(lambda table, x: table(category(x).astype(int)) + x[:, :1]), data
    )
    assert classifier.centre == pytest.approx((data.train.inputs[:, 0].mean(), 0)) and classifier.span[1] == 1


def test_a_large_column_that_stays_as_it_is_draws_a_warning():
    data = Dataset.holding_out(np.c_[TOKENS[:, -1], 1000 * TOKENS[:, 0]], LABELS)
    with pytest.warns(UserWarning, match="Feature 1 reaches 19000"):
        Classifier.for_dataset(model(lambda table, x: table(x.astype(int)[:, 0]) + x[:, 1:]), data)


def test_images_are_standardised_although_the_model_compares_them():
    data = Dataset.holding_out(10 * TOKENS.reshape(-1, 2, 3, 1), LABELS)
    classifier = Classifier.for_dataset(model(lambda _, x: jnp.where(x == 0, 0.0, x)), data)
    assert classifier.centre == pytest.approx((data.train.inputs.mean(),))


def test_whole_numbers_are_standardised_for_a_model_that_embeds_only_positions():
    data = Dataset.holding_out(TOKENS, LABELS)
    classifier = Classifier.for_dataset(
        model(lambda table, x: jnp.nan_to_num(x) @ table(jnp.arange(6))), data
    )
    assert not classifier.tokens and classifier.centre == pytest.approx(data.train.inputs.mean(0).tolist())


@pytest.mark.parametrize(
    ("inputs", "cause"), [(TOKENS + 1, "token 20, .* 20 rows; give it 21"), (TOKENS / 2, "fractions")]
)
def test_tokens_that_the_embedding_cannot_take_are_refused(inputs, cause):
    with pytest.raises(UsageError, match=cause):
        Classifier.for_dataset(model(look_up), Dataset.holding_out(inputs, LABELS))


@pytest.mark.slow
def test_the_command_trains_an_embedding(tmp_path, monkeypatch):
    from aircomp_jax.cli.main import main

    monkeypatch.chdir(tmp_path)
    np.savez("tokens.npz", x=TOKENS, y=LABELS)
    (tmp_path / "embedded.py").write_text(
        "from flax import nnx\n"
        "def net(classes, rngs):\n"
        "    return nnx.Sequential(lambda tokens: tokens[:, -1], nnx.Embed(20, classes, rngs=rngs))\n"
    )
    flags = "--scheme=ideal --dataset=tokens.npz --model=embedded.py:net --devices=4 --learning_rate=1"
    assert main(["train", *flags.split(), "--rounds=5", "--workdir=run"]) == 0
    assert np.load("run/checkpoint.npz")["history/accuracy"][0, -1] == pytest.approx(1)
