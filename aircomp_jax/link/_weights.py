"""Weighted means. Devices scale their updates, and the server divides by the weight that it heard."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._aggregation import Aggregate, nmse_of
from aircomp_jax.link._updates import active_rows


def checked_weights(weights: Any) -> Any:
    if any(isinstance(w, jax.core.Tracer) for w in jax.tree.leaves(weights)):
        return jnp.asarray(weights, float)
    weights = np.asarray(weights, np.float32)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise UsageError("A device's weight must be a finite number, 0 or more.")
    return weights


def live_weights(weights: Any, active: Bool[Array, " devices"]) -> Float[Array, " devices"]:
    """0 for a device that sits out. Without `weights`, 1 for the others."""
    if weights is not None and np.shape(weights) != active.shape:
        raise UsageError(f"{len(active)} devices need one weight each, not {np.shape(weights)}.")
    return jnp.where(active, 1.0 if weights is None else weights, 0.0)


def weighed(updates: PyTree, weights: Any, active: Bool[Array, " devices"]) -> PyTree:
    """Updates of the same size on average, whose plain mean is the weighted one."""
    factors = _factors(weights, active)
    return jax.tree.map(lambda each: jax.vmap(jnp.multiply)(jnp.asarray(each), factors), updates)


def _factors(weights: Any, active: Bool[Array, " devices"]) -> Float[Array, " devices"]:
    weights = live_weights(weights, active)
    return weights * active.sum() / jnp.where(weights.sum() > 0, weights.sum(), 1)


def over_heard_weight(
    result: Aggregate, updates: PyTree, weights: Any, active: Bool[Array, " devices"]
) -> Aggregate:
    """`result` for `updates` that were `weighed`.

    The link divides by the number of devices that it heard. Where some were lost, that is not their weight.
    """
    if (heard := result._heard) is None:
        return result
    mean = heard.reweighted(result.mean, _factors(weights, active))
    error = nmse_of(mean, active_rows(updates, active), active)
    return dataclasses.replace(result, mean=mean, nmse=unless_nobody(error, weights, active))


def unless_nobody(nmse: Float[Array, ""], weights: Any, active: Bool[Array, " devices"]) -> Float[Array, ""]:
    """NaN for a round in which no device has any weight. There is no mean, and 0 would pass for perfect."""
    return jnp.where(live_weights(weights, active).sum() > 0, nmse, jnp.nan)
