"""Test data for any source, and how a receiver's sums are scored. No transmitter or receiver uses these."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.rows import sum_of_rows
from aircomp_jax.sources._packing import Packing


def random_symbols(
    source: Any, key: PRNGKeyArray, shape: tuple[int, ...]
) -> Num[Array, "users blocks symbols"]:
    """Uniform votes, as in the papers, or else the symbols of uniform values."""
    if hasattr(source, "votes_for"):
        if source.votes_for is None:
            return jax.random.rademacher(key, shape, int)
        seats = jnp.arange(shape[0])[:, None, None] + jax.random.randint(key, (1, *shape[1:]), 0, shape[0])
        return jnp.where(seats % shape[0] < source.votes_for, 1, -1)
    packing = Packing.of(1, source.symbols_per_value, shape[-1], 1, source.vector_size)
    values = jax.random.uniform(key, (*shape[:-1], packing.block_values), minval=-1)
    return packing.encode(source, jax.random.fold_in(key, 1), values)


def flawless_sums(
    source: Any, symbols: Num[Array, "users blocks symbols"], active: Bool[Array, " users"]
) -> Num[Array, "blocks symbols"]:
    """For votes the majority, or 0 on a tie."""
    sums = sum_of_rows(jnp.where(active[:, None, None], symbols, 0))
    return jnp.sign(sums) if source.majority else sums


def errors(source: Any, sums: Num[Array, "*shape"], truth: Num[Array, "*shape"]) -> tuple[Array, Array]:
    """Ties do not count. A real sum is wrong unless it arrives with its sign."""
    if not source.discrete:
        return jnp.sign(sums) != jnp.sign(truth), truth != 0
    return sums != truth, truth != 0 if source.majority else jnp.ones(sums.shape, bool)


def exact_aggregate(
    source: Any, values: Float[Array, "devices values"], count: Int[Array, ""]
) -> Float[Array, " values"]:
    if not source.majority:
        return sum_of_rows(values) / jnp.maximum(count, 1)
    cast = jnp.abs(values) >= getattr(source, "absentee_threshold", 0)
    return jnp.sign(jnp.where(cast, jnp.sign(values), 0).sum(0))
