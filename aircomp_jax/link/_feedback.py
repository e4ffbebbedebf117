"""Error feedback (Karimireddy et al., 2019): a device adds to its update what it has not yet sent."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from aircomp_jax.link._aggregation import Aggregate, Payload, nmse_of
from aircomp_jax.link._updates import active_rows, device_rows, like_one_update
from aircomp_jax.sources import Source
from aircomp_jax.transceiver._precoding import NUMBER_BITS

_TOLERATED_ERROR = 0.5
"""Of a tensor's energy. A quantiser that errs by no more is left as it is."""


def carry_owed(
    carry: Callable[[PyTree], tuple[Aggregate, Payload]],
    source: Source,
    key: PRNGKeyArray,
    updates: PyTree,
    active: Bool[Array, " devices"],
    residuals: Float[Array, "devices values"],
) -> tuple[Aggregate, Float[Array, "devices values"]]:
    """What `carry` makes of `updates` plus `residuals`, and what the quantiser has now left out."""
    rows = active_rows(updates, active)
    owed = rows + jnp.where(active[:, None], residuals, 0)
    as_tensors = jax.vmap(lambda row: like_one_update(row, updates))
    result, payload = carry(as_tensors(owed))
    mean, quantised = result.mean, payload.quantised(key)
    if not source._contracts:
        quantised = jnp.where(active[:, None], quantised, 0)
        gains = jax.tree.map(_contracting_gain, as_tensors(owed), as_tensors(quantised))
        mean = jax.tree.map(jnp.multiply, gains, mean)
        quantised = jnp.concatenate(device_rows(jax.tree.map(jnp.multiply, gains, as_tensors(quantised))), 1)
    residuals = jnp.where(active[:, None], owed - quantised, residuals)
    return dataclasses.replace(result, mean=mean, nmse=nmse_of(mean, rows, active)), residuals


def _contracting_gain(owed: Float[Array, "devices *shape"], sent: Float[Array, "devices *shape"]) -> Array:
    """The factor on a quantised tensor that keeps its error smaller than the tensor.

    Residuals grow without bound otherwise. The least-squares factor never leaves more than there was.
    """
    owed, sent = jax.lax.stop_gradient((owed, sent))
    peak = jnp.abs(owed).max(initial=0)
    owed, sent = (part / jnp.where(peak > 0, peak, 1) for part in (owed, sent))
    best = jnp.clip((owed * sent).sum() / jnp.maximum((sent**2).sum(), jnp.finfo(sent.dtype).tiny), 0, 1)
    return jnp.where(((owed - sent) ** 2).sum() > _TOLERATED_ERROR * (owed**2).sum(), best, 1)


def feedback_bits(source: Source, devices: int, tensors: int) -> int:
    """For that factor each device reports three inner products of a tensor, and the server announces it."""
    return 0 if source._contracts or source._rotates else NUMBER_BITS * tensors * (3 * devices + 1)
