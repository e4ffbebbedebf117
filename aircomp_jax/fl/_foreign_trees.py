"""Trees of NumPy, PyTorch or JAX arrays, taken apart and put together again. PyTorch is never imported."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aircomp_jax._core.errors import UsageError

Path = tuple[Any, ...]


def map_leaves(function: Callable[[Path, Any], Any], tree: Any, path: Path = ()) -> Any:
    """A tree like `tree`. Unlike in JAX, a dict keeps its order, its type and its attributes."""
    if isinstance(tree, dict):
        mapped = copy.copy(tree)
        mapped.update({name: map_leaves(function, each, (*path, name)) for name, each in tree.items()})
        return mapped
    if tree is not None and jax.tree_util.all_leaves([tree]):
        return function(path, tree)
    return jax.tree.map_with_path(
        lambda at, child: map_leaves(function, child, (*path, jax.tree_util.keystr(at, simple=True))),
        tree,
        is_leaf=lambda node: node is not tree,
    )


def leaves_by_path(tree: Any) -> dict[Path, Any]:
    """In the tree's own order."""
    leaves: dict[Path, Any] = {}
    map_leaves(leaves.setdefault, tree)
    return leaves


def name_of(path: Path) -> str:
    return ".".join(map(str, path))


def as_numpy(path: Path, leaf: Any) -> np.ndarray:
    """Without a copy where that is possible. Floats that are shorter than 32 bits are widened."""
    if _is_tensor(leaf):
        leaf = leaf.detach().cpu().resolve_conj()
        leaf = leaf.float() if leaf.is_floating_point() and leaf.element_size() < 4 else leaf
    try:
        array = np.asarray(leaf)
    except (TypeError, ValueError, RuntimeError):
        array = np.empty(0, object)
    if jnp.issubdtype(array.dtype, jnp.floating) and array.itemsize < 4:
        return array.astype(np.float32)
    if array.dtype.kind not in "biufc":
        remedy = "pass model.state_dict()" if hasattr(leaf, "state_dict") else "leave it out"
        remedy = "make it a dict" if isinstance(leaf, Mapping) else remedy
        raise UsageError(
            f"{name_of(path) or 'A client'} is a {type(leaf).__name__}, and not an array; {remedy}."
        )
    return array


def like(leaf: Any, values: np.ndarray) -> Any:
    """`values` as the kind of array that `leaf` is, with its type and on its device."""
    if _is_tensor(leaf):
        return leaf.new_tensor(values)
    if isinstance(leaf, jax.Array):
        return jax.device_put(values.astype(leaf.dtype), leaf.sharding)
    return values.astype(leaf.dtype) if isinstance(leaf, np.ndarray) else type(leaf)(values.item())


def _is_tensor(leaf: Any) -> bool:
    return hasattr(leaf, "new_tensor")
