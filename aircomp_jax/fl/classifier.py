"""A Flax NNX classifier as the pure functions that a federation takes."""

import contextlib
import dataclasses
import functools
import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax.fl._augment import augmented
from aircomp_jax.fl.data._examples import Dataset, Examples
from aircomp_jax.fl.models import MODELS, ModelBuilder
from aircomp_jax.fl.models._tokens import embedding_rows, require_vocabulary, token_use

__all__ = ["Classifier"]

# Test examples go through the model this many at a time, which bounds memory and stays in cache.
_EVALUATION_BATCH = 100
_SAMPLED_VALUES = 1 << 23
_LARGE_FEATURE = 100
_NOT_LEARNED = nnx.Not(nnx.Param)
_AUGMENT_KEY = "_augment"
"""Among the statistics, whose keys a federation makes each device's own."""
_ARGUMENTS = {
    "shape": "shape",
    "input_shape": "shape",
    "classes": "classes",
    "num_classes": "classes",
    "n_classes": "classes",
    "rngs": "rngs",
}


@dataclasses.dataclass(frozen=True)
class Classifier:
    """A model with softmax cross-entropy. It is hashable, so it can be a static argument.

    Attributes:
        build: makes the module from the shape of one input, the number of classes and `nnx.Rngs`. It gets
            those that it names: `shape` or `input_shape`, `classes` or `num_classes`, and `rngs`. If it needs
            others, it gets all three in this order.
        shape: of one input: (height, width, channels) or (features,).
        classes: the number of logits.
        centre, span: for each channel or feature, what is subtracted from the inputs and what divides them.
        augment: in training, images are moved by up to four pixels and mirrored at random.
        tokens: the model gets the inputs as integers, and `centre` and `span` have no use.

    >>> import jax
    >>> from aircomp_jax.fl.classifier import Classifier
    >>> from aircomp_jax.fl.models import mlp
    >>> classifier = Classifier(mlp, shape=(1,), classes=2, centre=(0.0,), span=(1.0,))
    >>> params, statistics = jax.eval_shape(lambda: classifier.init(jax.random.key(0)))
    >>> sum(leaf.size for leaf in jax.tree.leaves(params))  # (1 + 1) × 32 + (32 + 1) × 2
    130
    """

    build: ModelBuilder
    shape: tuple[int, ...]
    classes: int
    centre: tuple[float, ...] = dataclasses.field(repr=False)
    span: tuple[float, ...] = dataclasses.field(repr=False)
    augment: bool = dataclasses.field(default=False, kw_only=True)
    tokens: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.augment and len(self.shape) != 3:
            raise UsageError(f"augment needs images, and the inputs have shape {self.shape}; leave it out.")

    @classmethod
    def for_dataset(
        cls, model: str | ModelBuilder, dataset: Dataset, *, augment: bool = False
    ) -> "Classifier":
        """Fits `model`, a name in `MODELS` or your builder, to `dataset`; `augment` is as above.

        Each channel or feature is standardised, by the mean and spread of the training inputs. Whole
        numbers stay as they are if the model reads them as tokens, as one does that looks them up in an
        embedding. Images stay so only for a model that takes nothing but integers.
        """
        if isinstance(model, str):
            require_choice("model", model, MODELS)
            model = MODELS[model]
        inputs = dataset.train.inputs
        axes = tuple(range(inputs.ndim - 1))
        sample = inputs[:: -(-inputs.size // _SAMPLED_VALUES)].astype(np.float64)
        # The floor keeps a feature that is rarely non-zero from becoming huge when it is.
        floor = (inputs.max(axes).astype(np.float64) - inputs.min(axes)) / 8
        centre, span = sample.mean(axes), np.maximum(sample.std(axes), floor)
        span = np.where(span > np.finfo(np.float32).tiny, span, 1.0)
        scales = tuple(centre.tolist()), tuple(span.tolist())
        classifier = cls(model, inputs.shape[1:], dataset.classes, *scales, augment=augment)
        return classifier if model in MODELS.values() else classifier._sparing_tokens(dataset)

    def init(self, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        """Fresh parameters, and other state such as batch statistics and dropout keys, as nested dicts.

        `key` draws the initial values.
        """
        module = self._module(key)
        params, statistics = nnx.state(module, nnx.Param), nnx.state(module, _NOT_LEARNED)
        own = {_AUGMENT_KEY: jax.random.fold_in(key, 1)} if self.augment else {}
        return nnx.to_pure_dict(params), nnx.to_pure_dict(statistics) | own

    def loss(self, params: PyTree, statistics: PyTree, batch: Examples) -> tuple[Float[Array, ""], PyTree]:
        """The mean loss in training mode, and the statistics that the batch leaves behind.

        `params` and `statistics` are as `init` gives them. `batch` holds inputs, [examples, *shape] and not
        yet standardised, and their labels, [examples].
        """
        module, inputs, own = self._merge(params, statistics), self._scale(batch.inputs), {}
        if self.augment:
            key, own[_AUGMENT_KEY] = jax.random.split(statistics[_AUGMENT_KEY])
            inputs = augmented(key, inputs)
        logits = module(inputs)
        if jnp.shape(logits) != (len(inputs), self.classes):
            raise UsageError(
                f"For inputs of shape {inputs.shape} the model must give logits of shape "
                f"{(len(inputs), self.classes)}, not {jnp.shape(logits)}."
            )
        loss = optax.softmax_cross_entropy_with_integer_labels(logits, batch.labels).mean()
        return loss, nnx.to_pure_dict(nnx.state(module, _NOT_LEARNED)) | own

    @compiled_once
    def evaluate(self, params: PyTree, statistics: PyTree, test: Examples) -> tuple[Array, Array]:
        """Accuracy and mean loss under the running statistics. A model that overflows has infinite loss.

        `params` and `statistics` are as `init` gives them. `test` is like the batch of `loss`, of any length.
        """

        def logits_of(inputs: Array) -> Array:
            module = self._merge(params, statistics)
            module.eval()
            return module(self._scale(inputs))

        count = len(test.labels)
        size = min(count, _EVALUATION_BATCH)
        padded = jnp.pad(test.inputs, [(0, -count % size)] + [(0, 0)] * len(self.shape))
        logits = jax.lax.map(logits_of, padded.reshape(-1, size, *self.shape))
        logits = logits.reshape(-1, self.classes)[:count]
        loss = optax.softmax_cross_entropy_with_integer_labels(logits, test.labels).mean()
        return jnp.sum(logits.argmax(axis=1) == test.labels) / count, jnp.where(
            jnp.isnan(loss), jnp.inf, loss
        )

    def _sparing_tokens(self, dataset: Dataset) -> "Classifier":
        build = functools.partial(self._module, jax.random.key(0))
        needs_integers, columns = token_use(build, self.shape)
        if not needs_integers and (not columns or len(self.shape) == 3):
            return self
        parts, axes = (dataset.train.inputs, dataset.test.inputs), tuple(range(len(self.shape)))
        whole = np.all([(part % 1 == 0).all(axes) for part in parts], axis=0)
        if not needs_integers:
            # Such a model may take a table in which only some columns are categories.
            raw = whole & np.isin(np.arange(len(whole)), list(columns))
            peaks = raw * np.abs(np.array([parts[0].min(axes), parts[0].max(axes)], float)).max(0)
            if peaks.max() > max(_LARGE_FEATURE, embedding_rows(build)):
                warnings.warn(
                    f"Feature {peaks.argmax()} reaches {peaks.max():g} and is not standardised, because the "
                    "model casts or compares whole numbers. If this feature is not categorical, scale it in "
                    "the model, or cast and compare only a slice of the columns, as in x[:, :2].astype(int).",
                    stacklevel=3,
                )
            centre, span = np.where(raw, 0.0, self.centre), np.where(raw, 1.0, self.span)
            return dataclasses.replace(self, centre=tuple(centre.tolist()), span=tuple(span.tolist()))
        if not whole.all():
            raise UsageError(
                "The model takes only integers, and the training or test inputs hold fractions. Save the "
                "tokens as whole numbers, or let the model cast the columns that it embeds with astype(int)."
            )
        require_vocabulary(build, int(max(part.max() for part in parts)))
        return dataclasses.replace(self, tokens=True)

    def _module(self, key: PRNGKeyArray) -> nnx.Module:
        given: dict[str, Any] = {"shape": self.shape, "classes": self.classes, "rngs": nnx.Rngs(key)}
        build: Any = self.build
        signature = inspect.signature(
            functools.partial(build.__init__, None) if inspect.isclass(build) else build
        )
        named = {name: given[_ARGUMENTS[name]] for name in signature.parameters if name in _ARGUMENTS}
        for arguments, keywords in ((), named), (tuple(given.values()), {}):
            with contextlib.suppress(TypeError):
                if arguments or keywords:
                    signature.bind(*arguments, **keywords)
                    break
        else:
            raise UsageError(
                f"The model takes {signature}. Its constructor can have the arguments shape, classes and "
                "rngs. Any other argument needs a default."
            )
        if not isinstance(module := build(*arguments, **keywords), nnx.Module):
            raise UsageError(f"The model must be a Flax NNX module, not {type(module).__name__}.")
        return module

    @functools.cached_property
    def _graph(self) -> nnx.GraphDef:
        return nnx.graphdef(nnx.eval_shape(lambda: self._module(jax.random.key(0))))

    def _merge(self, params: PyTree, statistics: PyTree) -> Any:
        statistics = {name: each for name, each in statistics.items() if name != _AUGMENT_KEY}
        return nnx.merge(self._graph, params, jax.tree.map(jnp.asarray, statistics))

    def _scale(self, inputs: Any) -> Array:
        if self.tokens:
            return jnp.asarray(inputs).astype(jnp.int32)
        centre, span = (np.array(each, np.float32, ndmin=inputs.ndim) for each in (self.centre, self.span))
        return (jnp.asarray(inputs, jnp.float32) - centre) / span
