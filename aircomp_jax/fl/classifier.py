"""A Flax NNX classifier as the pure functions that a federation takes."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import require_choice
from aircomp_jax.fl.data._examples import Dataset, Examples
from aircomp_jax.fl.models import MODELS, ModelBuilder

__all__ = ["Classifier"]

# Test examples go through the model this many at a time, which bounds memory and stays in cache.
_EVALUATION_BATCH = 100
_SAMPLED_VALUES = 1 << 23
_NOT_LEARNED = nnx.Not(nnx.Param)


@dataclasses.dataclass(frozen=True)
class Classifier:
    """A model with softmax cross-entropy. It is hashable, so it can be a static argument.

    Attributes:
        build: makes the module from the shape of one input, the number of classes and `nnx.Rngs`.
        shape: of one input: (height, width, channels) or (features,).
        classes: the number of logits.
        centre, span: for each channel or feature, what is subtracted from the inputs and what divides them.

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

    @classmethod
    def for_dataset(cls, model: str | ModelBuilder, dataset: Dataset) -> "Classifier":
        """Fits `model`, a name in `MODELS` or your builder, to `dataset`.

        Each channel or feature is standardised, by the mean and spread of the training inputs.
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
        return cls(model, inputs.shape[1:], dataset.classes, tuple(centre.tolist()), tuple(span.tolist()))

    def init(self, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        """Fresh parameters, and other state such as batch statistics and dropout keys, as nested dicts.

        `key` draws the initial values.
        """
        module = self._module(key)
        params, statistics = nnx.state(module, nnx.Param), nnx.state(module, _NOT_LEARNED)
        return nnx.to_pure_dict(params), nnx.to_pure_dict(statistics)

    def loss(self, params: PyTree, statistics: PyTree, batch: Examples) -> tuple[Float[Array, ""], PyTree]:
        """The mean loss in training mode, and the statistics that the batch leaves behind.

        `params` and `statistics` are as `init` gives them. `batch` holds inputs, [examples, *shape] and not
        yet standardised, and their labels, [examples].
        """
        module = self._merge(params, statistics)
        logits = module(self._scale(batch.inputs))
        loss = optax.softmax_cross_entropy_with_integer_labels(logits, batch.labels).mean()
        return loss, nnx.to_pure_dict(nnx.state(module, _NOT_LEARNED))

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

    def _module(self, key: PRNGKeyArray) -> nnx.Module:
        return self.build(self.shape, self.classes, nnx.Rngs(key))

    @functools.cached_property
    def _graph(self) -> nnx.GraphDef:
        return nnx.graphdef(nnx.eval_shape(lambda: self._module(jax.random.key(0))))

    def _merge(self, params: PyTree, statistics: PyTree) -> Any:
        return nnx.merge(self._graph, params, jax.tree.map(jnp.asarray, statistics))

    def _scale(self, inputs: Any) -> Array:
        centre, span = (np.array(each, np.float32, ndmin=inputs.ndim) for each in (self.centre, self.span))
        return (jnp.asarray(inputs, jnp.float32) - centre) / span
