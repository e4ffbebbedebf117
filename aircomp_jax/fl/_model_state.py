"""What a model keeps beside its parameters: measured statistics, counters, masks, tables and random keys."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from aircomp_jax._core.errors import UsageError


def check_model(params: PyTree, statistics: PyTree) -> None:
    """Refuses parameters that have no gradient, and warns of what may be a key that looks like numbers."""
    for path, leaf in jax.tree.leaves_with_path(params):
        if not _is_real(leaf):
            raise UsageError(
                f"params{jax.tree_util.keystr(path)} has type {leaf.dtype}, so it cannot be learned; "
                "make it a float, or pass it among the statistics."
            )
    for path, leaf in jax.tree.leaves_with_path(statistics):
        if not _is_key(leaf) and leaf.dtype == jnp.uint32 and leaf.shape == (2,):
            warnings.warn(
                f"statistics{jax.tree_util.keystr(path)} is treated as two ordinary numbers. If it is a "
                "random key, make it with jax.random.key and not PRNGKey. Otherwise all devices will draw "
                "the same masks.",
                stacklevel=3,
            )


def with_own_keys(statistics: PyTree, key: PRNGKeyArray) -> PyTree:
    """`statistics` with each of its random keys mixed with `key`."""

    def mix(leaf: Array) -> Array:
        word = jax.random.bits(key, (), jnp.uint32)
        return jax.vmap(jax.random.fold_in, (0, None))(leaf.ravel(), word).reshape(leaf.shape)

    return jax.tree.map(lambda leaf: mix(leaf) if _is_key(leaf) else leaf, statistics)


def measured(old: PyTree, new: PyTree) -> list[Array]:
    """The real numbers that changed, and zeros for the rest: a constant mask of -inf has not diverged."""
    pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
    return [jnp.where(after == before, 0, after) for before, after in pairs if _is_real(after)]


def is_finite(tree: PyTree) -> Bool[Array, ""]:
    # One reduction, not one for each tensor: a deep model would wait for hundreds of kernels to compile.
    return jnp.isfinite(ravel_pytree(tree)[0]).all()


def merged(old: Array, rows: Array, weights: Float[Array, " devices"]) -> Array:
    """What the server makes of the devices' `rows`; `old` if none has weight.

    Numbers take the weighted mean, whole ones the nearest whole number, and switches the weighted majority.
    What all devices agree on survives exactly.
    """
    first, counts = rows[jnp.argmax(weights > 0)], jnp.expand_dims(weights > 0, range(1, rows.ndim))
    if _is_key(old):
        new = first
    elif old.dtype == bool:
        margin = jnp.tensordot(weights, jnp.where(rows, 1.0, -1.0), 1, precision="highest")
        new = jnp.where(margin == 0, old, margin > 0)
    elif _is_real(old):
        agreed = jnp.all((rows == first[None]) | ~counts, axis=0)
        new = jnp.where(agreed, first, weighted_average(rows, weights).astype(old.dtype))
    else:
        # A float cannot hold a large counter, but it can hold the counters' distances from the lowest.
        unsigned, lowest = f"uint{8 * old.dtype.itemsize}", jnp.where(counts, rows, first[None]).min(0)
        distances = jnp.where(counts, rows - lowest[None], 0).astype(unsigned)
        above = jnp.round(weighted_average(distances.astype(float), weights)).astype(unsigned)
        new = lowest + jnp.minimum(above, distances.max(0)).astype(old.dtype)
    return jnp.where(weights.any(), new, old)


def weighted_average(rows: Array, weights: Float[Array, " devices"]) -> Array:
    """The weighted mean of `rows`. A row of weight 0 may hold anything, and no weight at all gives 0."""
    weights = jnp.expand_dims(weights, range(1, rows.ndim))
    shares = weights / jnp.maximum(weights.sum(), 1)
    return jnp.sum(jnp.where(weights > 0, rows, 0) * shares, axis=0)


def with_key_data(tree: PyTree) -> PyTree:
    """Random keys as plain arrays, which can be stored."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, tree)


def with_keys(tree: PyTree, like: PyTree) -> PyTree:
    """Undoes `with_key_data` for a tree that was `like` this one."""

    def wrap(leaf: Array, old: Any) -> Array:
        return jax.random.wrap_key_data(leaf, dtype=old.dtype) if _is_key(old) else leaf

    return jax.tree.map(wrap, tree, like)


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_real(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)
