"""Checks on the methods of a stage or a rule, and on what they return. An error names the method."""

import difflib
import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import overrides


def check_overrides(owner: object, base: type) -> None:
    """Refuses a method that cannot take the arguments of that of `base`, and warns of a misspelt one."""
    kind = type(owner)
    methods = [name for name, value in vars(base).items() if inspect.isfunction(value) and name[0] != "_"]
    for name in (name for name in methods if overrides(owner, base, name) and callable(getattr(owner, name))):
        arguments = list(inspect.signature(getattr(base, name)).parameters)
        try:
            inspect.signature(getattr(owner, name)).bind(*arguments[1:])
        except TypeError:
            raise UsageError(f"{kind.__name__}.{name} must take ({', '.join(arguments)}).") from None
    unused = [name for name in methods if not overrides(owner, base, name)]
    for name, value in vars(kind).items():
        if inspect.isfunction(value) and name[0] != "_" and not hasattr(base, name):
            for meant in difflib.get_close_matches(name, unused, n=1, cutoff=0.85):
                warnings.warn(f"Nothing calls {kind.__name__}.{name}; did you mean {meant}?", stacklevel=4)


def checked_bits(owner: object, bits: Any) -> int:
    if isinstance(bits, bool) or not isinstance(bits, int | np.integer) or bits < 0:
        raise UsageError(f"{type(owner).__name__}.side_bits must be a whole number, 0 or more, not {bits!r}.")
    return int(bits)


def checked_pair(owner: object, method: str, result: Any, wanted: str) -> tuple[Any, Any]:
    if not (isinstance(result, tuple) and len(result) == 2):
        raise fault(owner, method, f"return a pair {wanted}", result)
    return result


def as_memory(owner: object, method: str, memory: PyTree) -> PyTree:
    """Of a fixed type, and no random keys, so that a loop can carry them and a checkpoint hold them."""

    def as_array(leaf: Any) -> Array:
        is_number = isinstance(leaf, int | float | complex | np.number | np.ndarray | jax.Array)
        if not is_number or jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.extended):
            raise fault(owner, method, "give arrays of numbers, or None", memory)
        return jnp.asarray(leaf, jnp.result_type(leaf))

    return jax.tree.map(as_array, memory)


def same_memory(owner: object, method: str, new: PyTree, old: PyTree, origin: str) -> PyTree:
    """In the types of `old`. Floats are refused where that has whole numbers, which would cut them."""
    new = as_memory(owner, method, new)
    if not alike(new, old) or not all(
        jnp.result_type(after, before).kind == before.dtype.kind
        for after, before in zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    ):
        raise fault(owner, method, f"keep the memory as {origin} made it, {described(old)}", new)
    return jax.tree.map(lambda after, before: after.astype(before.dtype), new, old)


def is_real(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number) and not jnp.iscomplexobj(leaf)


def alike(tree: PyTree, other: PyTree) -> bool:
    (leaves, structure), (others, other_structure) = jax.tree.flatten(tree), jax.tree.flatten(other)
    return structure == other_structure and [*map(np.shape, leaves)] == [*map(np.shape, others)]  # type: ignore[operator]


def fault(owner: object, method: str, wanted: str, found: Any) -> UsageError:
    return UsageError(f"{type(owner).__name__}.{method} must {wanted}, not {described(found)}.")


def described(tree: PyTree) -> str:
    def describe(leaf: Any) -> str:
        if not hasattr(leaf, "shape"):
            return type(leaf).__name__
        return f"{jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)}{list(leaf.shape)}"

    return f"{jax.tree.map(describe, tree)!s:.200}".replace("'", "")
