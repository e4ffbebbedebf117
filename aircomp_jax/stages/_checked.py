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
from aircomp_jax.stages._returned import (
    alike,
    as_memory,
    check_overrides,
    checked_bits,
    checked_pair,
    described,
    fault,
    is_real,
    same_memory,
)
from aircomp_jax.stages._updates import count_values


def check_methods(stage: Stage, behind_feedback: bool) -> None:
    """Refuses a `stage` that lacks a method, without which it would do nothing, or the wrong thing."""
    name, has = type(stage).__name__, functools.partial(overrides, stage, Stage)
    check_overrides(stage, Stage)
    if not any(map(has, ("encode", "decode", "echo"))) and not stage.ends_feedback:
        raise UsageError(f"{name} does nothing: give it encode(self, round, updates, memory).")
    if has("init") and not has("echo"):
        raise UsageError(
            f"{name}.init gives each device a memory, but nothing ever changes it. Add echo(self, context, "
            "delivered, memory), which returns delivered and the new memory."
        )
    if has("init_server") and not has("decode"):
        raise UsageError(
            f"{name}.init_server gives the server a memory, but nothing ever changes it. Add decode(self, "
            "context, received), which returns received.replace(server_memory=...)."
        )
    if behind_feedback and has("encode") and has("decode") and not has("echo"):
        raise UsageError(
            f"{name}.decode undoes encode at the server. The error feedback before this stage needs the "
            "devices to undo it too. Add echo(self, context, delivered, memory), which undoes encode on "
            "delivered."
        )


def first_memories(stage: Stage, values: int, devices: int) -> tuple[PyTree, PyTree]:
    """Those of so many `devices`, and the server's."""
    own = as_memory(stage, "init", stage.init(values))
    every = jax.tree.map(lambda part: jnp.broadcast_to(part, (devices, *part.shape)), own)
    return every, as_memory(stage, "init_server", stage.init_server(values))


def checked_encode(stage: Stage, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
    sent, context = checked_pair(stage, "encode", stage.encode(round, updates, memory), "(sent, context)")
    leaves, devices = jax.tree.leaves(sent), len(round.active)
    fits = all(is_real(leaf) and leaf.shape[:1] == (devices,) for leaf in leaves)
    if not fits or not sum(leaf.size for leaf in leaves):
        raise fault(stage, "encode", f"send real arrays with a leading axis of {devices} devices", sent)
    return jax.tree.map(jnp.asarray, sent), context


def checked_decode(stage: Stage, context: Any, received: Received, updates: PyTree) -> Received:
    """`updates` are those that `encode` got."""
    result = stage.decode(context, received)
    if not isinstance(result, Received):
        raise fault(stage, "decode", "return received.replace(mean=...)", result)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf)[1:], float), updates)
    if not overrides(stage, Stage, "decode") and not alike(result.mean, one):
        wanted = (
            f"send what it got, {described(one)} for each device (see from_rows), unless decode undoes it"
        )
        raise fault(stage, "encode", wanted, result.mean)
    if not alike(result.mean, one) or not all(map(is_real, jax.tree.leaves(result.mean))):
        raise fault(stage, "decode", f"undo encode, and give a mean of {described(one)}", result.mean)
    return result.replace(
        mean=jax.tree.map(lambda part: jnp.asarray(part, float), result.mean),
        server_memory=same_memory(
            stage, "decode", result.server_memory, received.server_memory, "init_server"
        ),
    )


def checked_echo(
    stage: Stage, context: Any, delivered: Float[Array, "devices sent"], memory: PyTree, updates: PyTree
) -> tuple[Any, PyTree]:
    """`updates` are those that `encode` got, or None if no earlier stage reads the echo."""
    rows, new = checked_pair(stage, "echo", stage.echo(context, delivered, memory), "(delivered, memory)")
    if updates is not None and not (is_real(rows) and rows.shape == count_values(updates)):
        wanted = "undo encode for an earlier stage, and give an array [devices={}, values={}]"
        raise fault(stage, "echo", wanted.format(*count_values(updates)), rows)
    return rows, same_memory(stage, "echo", new, memory, "init")


def checked_side_bits(stage: Stage, devices: int, values: int) -> int:
    return checked_bits(stage, stage.side_bits(devices, values))
