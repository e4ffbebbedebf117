"""Error feedback (Karimireddy et al., 2019): a device adds to its update what it has not yet sent."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from aircomp_jax.link._aggregation import Aggregate, Payload, nmse_of
from aircomp_jax.link._updates import active_rows, like_one_update


def carry_owed(
    carry: Callable[[PyTree], tuple[Aggregate, Payload]],
    key: PRNGKeyArray,
    updates: PyTree,
    active: Bool[Array, " devices"],
    residuals: Float[Array, "devices values"],
) -> tuple[Aggregate, Float[Array, "devices values"]]:
    """What `carry` makes of `updates` plus `residuals`, and what the quantiser has now left out."""
    rows = active_rows(updates, active)
    owed = rows + jnp.where(active[:, None], residuals, 0)
    result, payload = carry(jax.vmap(lambda row: like_one_update(row, updates))(owed))
    residuals = jnp.where(active[:, None], owed - payload.quantised(key), residuals)
    return dataclasses.replace(result, nmse=nmse_of(result.mean, rows, active)), residuals
