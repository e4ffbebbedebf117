"""A stage's methods, with what they return held to the interface. An error names the method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import overrides
from aircomp_jax.stages._interface import Received, Round, Stage
from aircomp_jax.stages._updates import count_values


def check_methods(stage: Stage, behind_feedback: bool) -> None:
    """Refuses a `stage` that lacks a method, without which it would do nothing, or the wrong thing."""
    name, has = type(stage).__name__, functools.partial(overrides, stage, Stage)
    if not any(map(has, ("encode", "decode", "echo"))):
        raise UsageError(f"{name} does nothing: give it encode(self, round, updates, memory).")
    if has("init") and not has("echo"):
        raise UsageError(
            f"{name}.init gives each device a memory, and nothing ever changes it. Add "
            "echo(self, context, delivered, memory), which returns delivered and the new memory."
        )
    if has("init_server") and not has("decode"):
        raise UsageError(
            f"{name}.init_server gives the server a memory, and nothing ever changes it. Add "
            "decode(self, context, received), which returns received.replace(server_memory=...)."
        )
    if behind_feedback and has("encode") and has("decode") and not has("echo"):
        raise UsageError(
            f"{name}.decode undoes encode at the server, and the error feedback before it needs the same "
            "on the devices. Add echo(self, context, delivered, memory), which undoes it on delivered."
        )


def first_memories(stage: Stage, values: int, devices: int) -> tuple[PyTree, PyTree]:
    """Those of so many `devices`, and the server's."""
    own = _as_arrays(stage, "init", stage.init(values))
    every = jax.tree.map(lambda part: jnp.broadcast_to(part, (devices, *part.shape)), own)
    return every, _as_arrays(stage, "init_server", stage.init_server(values))


def checked_encode(stage: Stage, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
    sent, context = _pair(stage, "encode", stage.encode(round, updates, memory), "(sent, context)")
    leaves, devices = jax.tree.leaves(sent), len(round.active)
    fits = all(_is_real(leaf) and leaf.shape[:1] == (devices,) for leaf in leaves)
    if not fits or not sum(leaf.size for leaf in leaves):
        raise _fault(stage, "encode", f"send real arrays with a leading axis of {devices} devices", sent)
    return jax.tree.map(jnp.asarray, sent), context


def checked_decode(stage: Stage, context: Any, received: Received, updates: PyTree) -> Received:
    """`updates` are those that `encode` got."""
    result = stage.decode(context, received)
    if not isinstance(result, Received):
        raise _fault(stage, "decode", "return received.replace(mean=...)", result)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf)[1:], float), updates)
    if not overrides(stage, Stage, "decode") and not _alike(result.mean, one):
        wanted = (
            f"send what it got, {_described(one)} for each device (see from_rows), unless decode undoes it"
        )
        raise _fault(stage, "encode", wanted, result.mean)
    if not _alike(result.mean, one) or not all(map(_is_real, jax.tree.leaves(result.mean))):
        raise _fault(stage, "decode", f"undo encode, and give a mean of {_described(one)}", result.mean)
    return result.replace(
        mean=jax.tree.map(lambda part: jnp.asarray(part, float), result.mean),
        server_memory=_like_before(stage, "decode", result.server_memory, received.server_memory),
    )


def checked_echo(
    stage: Stage, context: Any, delivered: Float[Array, "devices sent"], memory: PyTree, updates: PyTree
) -> tuple[Any, PyTree]:
    """`updates` are those that `encode` got, or None if no earlier stage reads the echo."""
    rows, new = _pair(stage, "echo", stage.echo(context, delivered, memory), "(delivered, memory)")
    if updates is not None and not (_is_real(rows) and rows.shape == count_values(updates)):
        wanted = "undo encode for an earlier stage, and give an array [devices={}, values={}]"
        raise _fault(stage, "echo", wanted.format(*count_values(updates)), rows)
    return rows, _like_before(stage, "echo", new, memory)


def checked_side_bits(stage: Stage, devices: int, values: int) -> int:
    bits = stage.side_bits(devices, values)
    if isinstance(bits, bool) or not isinstance(bits, int | np.integer) or bits < 0:
        raise UsageError(f"{type(stage).__name__}.side_bits must be a whole number, 0 or more, not {bits!r}.")
    return int(bits)


def _pair(stage: Stage, method: str, result: Any, wanted: str) -> tuple[Any, Any]:
    if not (isinstance(result, tuple) and len(result) == 2):
        raise _fault(stage, method, f"return a pair {wanted}", result)
    return result


def _as_arrays(stage: Stage, method: str, memory: PyTree) -> PyTree:
    """Of a fixed type, and no random keys, so that a loop can carry them and a checkpoint hold them."""

    def as_array(leaf: Any) -> Array:
        is_number = isinstance(leaf, int | float | complex | np.number | np.ndarray | jax.Array)
        if not is_number or jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.extended):
            raise _fault(stage, method, "give arrays of numbers, or None", memory)
        return jnp.asarray(leaf, jnp.result_type(leaf))

    return jax.tree.map(as_array, memory)


def _like_before(stage: Stage, method: str, new: PyTree, old: PyTree) -> PyTree:
    """In the types of `old`. Floats are refused where that has whole numbers, which would cut them."""
    new = _as_arrays(stage, method, new)
    if not _alike(new, old) or not all(
        jnp.result_type(after, before).kind == before.dtype.kind
        for after, before in zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    ):
        origin = "init" if method == "echo" else "init_server"
        raise _fault(stage, method, f"keep the memory as {origin} made it, {_described(old)}", new)
    return jax.tree.map(lambda after, before: after.astype(before.dtype), new, old)


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number) and not jnp.iscomplexobj(leaf)


def _alike(tree: PyTree, other: PyTree) -> bool:
    (leaves, structure), (others, other_structure) = jax.tree.flatten(tree), jax.tree.flatten(other)
    return structure == other_structure and [*map(np.shape, leaves)] == [*map(np.shape, others)]  # type: ignore[operator]


def _fault(stage: Stage, method: str, wanted: str, found: Any) -> UsageError:
    return UsageError(f"{type(stage).__name__}.{method} must {wanted}, not {_described(found)}.")


def _described(tree: PyTree) -> str:
    def describe(leaf: Any) -> str:
        if not hasattr(leaf, "shape"):
            return type(leaf).__name__
        return f"{jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)}{list(leaf.shape)}"

    return f"{jax.tree.map(describe, tree)!s:.200}".replace("'", "")
