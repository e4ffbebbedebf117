"""Weighted means. Devices scale their updates, and the server divides by the weight that it heard."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._aggregation import Aggregate, nmse_of
from aircomp_jax.schemes.interface import Scheme
from aircomp_jax.sources._gaussian import COARSE_DISTORTION, common_variance
from aircomp_jax.stages import Round, Stage
from aircomp_jax.stages._updates import active_rows, live_weights, weight_factors

_EQUAL_WEIGHTS = 0.98
"""The least weight over the largest that still counts as equal, as shards do that differ by an example."""
_NOTABLE_NMSE = 0.03


class Weigh(Stage):
    """The devices' half of a weighted mean. The server's follows the air directly, block by block."""

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        return weighed(updates, round.weights, round.active), weight_factors(round.weights, round.active)

    def echo(
        self, context: Any, delivered: Float[Array, "devices values"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        return delivered / jnp.where(context > 0, context, 1)[:, None], memory


def checked_weights(weights: Any) -> Any:
    if any(isinstance(w, jax.core.Tracer) for w in jax.tree.leaves(weights)):
        return jnp.asarray(weights, float)
    weights = np.asarray(weights, np.float32)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise UsageError("A device's weight must be a finite number, 0 or more.")
    return weights


def weighed(updates: PyTree, weights: Any, active: Bool[Array, " devices"]) -> PyTree:
    """Updates of the same size on average, whose plain mean is the weighted one."""
    factors = weight_factors(weights, active)
    return jax.tree.map(lambda each: jax.vmap(jnp.multiply)(jnp.asarray(each), factors), updates)


def over_heard_weight(
    result: Aggregate, updates: PyTree, weights: Any, active: Bool[Array, " devices"]
) -> Aggregate:
    """`result` for `updates` that were `weighed`.

    The link divides by the number of devices that it heard. Where some were lost, that is not their weight.
    """
    if (heard := result._heard) is None:
        return result
    mean = heard.reweighted(result.mean, weight_factors(weights, active))
    error = nmse_of(mean, active_rows(updates, active), active)
    return dataclasses.replace(result, mean=mean, nmse=unless_nobody(error, weights, active))


def unless_nobody(nmse: Float[Array, ""], weights: Any, active: Bool[Array, " devices"]) -> Float[Array, ""]:
    """NaN for a round in which no device has any weight. There is no mean, and 0 would pass for perfect."""
    return jnp.where(live_weights(weights, active).sum() > 0, nmse, jnp.nan)


def warn_of_erased_weights(scheme: Scheme, weights: Any) -> None:
    """Devices that must share one σ lose their weights to few levels, or else pay for them in noise."""
    distortion = scheme.source.rotated_distortion
    if distortion is None or scheme.decodes_each_device or isinstance(weights, jax.core.Tracer):
        return
    weights = np.asarray(weights, float).ravel()
    if not weights.any() or weights.min() >= _EQUAL_WEIGHTS * weights.max():
        return
    # All devices round as coarsely as suits the heaviest.
    variances = (weights / weights.max()) ** 2
    excess = common_variance(distortion, variances, len(weights)) / variances.mean()
    nmse = excess * distortion / (1 - distortion)
    if distortion > COARSE_DISTORTION:
        harm = "erases much of that"
    elif excess > 2 and nmse > _NOTABLE_NMSE:
        harm = f"then has an NMSE of {nmse:.2g} or more"
    else:
        return
    bits = getattr(scheme.source, "bits", None)
    levels, more = (f"bits={bits}", "bits") if bits else ("so few levels", "levels")
    warnings.warn(
        f"The devices' weights differ, and quantiser=rotated with {levels} {harm}, since this "
        f"{scheme.name} receiver has only sums. Give more {more}, or use ldpc with decoder=iterative.",
        stacklevel=2,
    )
