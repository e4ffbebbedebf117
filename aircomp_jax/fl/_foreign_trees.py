"""Trees of NumPy, PyTorch or JAX arrays, taken apart and put together again."""

import copy
from collections.abc import Callable, Iterator, MappingView
from typing import Any

import jax

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl._foreign_arrays import is_sparse

Path = tuple[str, ...]


def as_tree(model: Any, who: str) -> Any:
    """Pairs such as those of `named_parameters()` become a dict, and any other generator a list."""
    if isinstance(model, Iterator | MappingView) and not (model := list(model)):  # type: ignore[arg-type]
        raise UsageError(f"{who} is a generator that yields nothing. It can be read only once; pass a dict.")
    if type(model) in (list, tuple) and model and all(map(is_named, model)):
        if len(named := dict(model)) < len(model):
            raise UsageError(f"{who} has two tensors of one name; pass a dict.")
        return named
    return model


def is_named(entry: Any) -> bool:
    return type(entry) is tuple and len(entry) == 2 and isinstance(entry[0], str)


def map_leaves(
    function: Callable[[Path, Any], Any],
    tree: Any,
    is_leaf: Callable[[Any], bool] = is_sparse,
    path: Path = (),
) -> Any:
    """A tree like `tree`. Unlike in JAX, a dict keeps its order, its type and its attributes."""

    def child(name: Any, node: Any) -> Any:
        return map_leaves(function, node, is_leaf, (*path, str(name)))

    if isinstance(tree, dict):
        mapped = copy.copy(tree)
        mapped.update({name: child(name, node) for name, node in tree.items()})
        return mapped
    if tree is not None and (is_leaf(tree) or jax.tree_util.all_leaves([tree])):
        return function(path, tree)
    return jax.tree.map_with_path(
        lambda at, node: child(jax.tree_util.keystr(at, simple=True), node),
        tree,
        is_leaf=lambda node: node is not tree,
    )


def leaves_by_path(tree: Any, is_leaf: Callable[[Any], bool] = is_sparse) -> dict[Path, Any]:
    """In the tree's own order."""
    leaves: dict[Path, Any] = {}

    def note(path: Path, leaf: Any) -> Any:
        if path in leaves:
            raise UsageError(f"Two tensors are named {name_of(path)}; give one of them another key.")
        return leaves.setdefault(path, leaf)

    map_leaves(note, tree, is_leaf)
    return leaves


def joined(first: Any, other: Any) -> Any:
    """`first`, and after its own entries those that only the dicts of `other` have."""
    if not (isinstance(first, dict) and isinstance(other, dict)):
        return other if first is None else first
    both = copy.copy(first)
    both.update({name: joined(first.get(name), node) for name, node in other.items()})
    return both


def name_of(path: Path) -> str:
    return ".".join(path)
