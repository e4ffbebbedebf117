"""Reductions over the devices' rows. A few rows are written out, which needs no copy of them on a CPU."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float, Num

from aircomp_jax._core.fusion import unrolled_sum

_FEW_ROWS = 8


def sum_of_rows(rows: Num[Array, "devices *shape"]) -> Num[Array, "*shape"]:
    is_few = len(rows) <= _FEW_ROWS and jnp.issubdtype(rows.dtype, jnp.floating)
    return unrolled_sum(jnp.unstack(rows)) if is_few else rows.sum(0)


def largest_magnitude(rows: Float[Array, "devices values"]) -> Float[Array, ""]:
    """0 if there are no values."""
    magnitudes = jnp.abs(rows)
    if len(rows) <= _FEW_ROWS:
        magnitudes = functools.reduce(jnp.maximum, jnp.unstack(magnitudes))
    return magnitudes.max(initial=0)
