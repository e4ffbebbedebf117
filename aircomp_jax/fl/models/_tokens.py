"""Finds out whether a model reads its inputs as tokens, which standardising would destroy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from aircomp_jax._core.errors import UsageError

# These operations move or clip numbers, and do not scale them.
_MOVES = {
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice", "gather", "pad"),
    *("reshape", "rev", "round", "slice", "split", "squeeze", "stop_gradient", "transpose", "unstack"),
    *("clamp", "max", "min"),
}

_Columns = range | set[int]
"""The columns of the input that an array holds: a range while they are still its last axis."""


def token_use(build: Callable[[], Any], shape: tuple[int, ...]) -> tuple[bool, set[int]]:
    """Whether the model needs integers; or else the columns that it may cast to them or test for equality.

    A model with an embedding may do neither: one for images can embed the positions of their patches.
    """

    def traced(dtype: Any) -> Any:
        try:
            return jax.make_jaxpr(lambda inputs: build()(inputs))(
                jax.ShapeDtypeStruct((2, *shape), dtype)
            ).jaxpr
        except Exception:  # What is wrong in any case is reported where the model is used.
            return None

    if program := traced(jnp.float32):
        found: set[int] = set()
        _follow(program, [range(shape[-1])], found)
        return False, found
    return traced(jnp.int32) is not None, set()


def embedding_rows(build: Callable[[], Any]) -> int:
    """Of the model's largest embedding, or 0 if it has none."""
    nodes = nnx.iter_graph(nnx.eval_shape(build))
    return max((node.num_embeddings for _, node in nodes if isinstance(node, nnx.Embed)), default=0)


def require_vocabulary(build: Callable[[], Any], largest: int) -> None:
    """Refuses a token that no embedding has a row for, since looking it up would give NaN."""
    if 0 < (rows := embedding_rows(build)) <= largest:
        raise UsageError(
            f"The inputs hold the token {largest}, and the model's embedding has {rows} rows; give it "
            f"{largest + 1} or more."
        )


def _follow(program: Any, inputs: list[_Columns], found: set[int]) -> list[_Columns]:
    """The columns that a jaxpr's outputs still hold. Those that it takes for whole numbers go in `found`."""
    held = dict(zip(map(id, program.invars), inputs, strict=True))
    for step in program.eqns:
        if not any(holds := [held.get(id(each), set()) for each in step.invars]):
            continue
        name, params, columns = step.primitive.name, step.params, set().union(*holds)
        passed: list[_Columns] = [columns if name in _MOVES else set()] * len(step.outvars)
        inner = getattr(params.get("jaxpr"), "jaxpr", params.get("jaxpr"))
        compares = name in ("eq", "ne") and not all(holds)  # x != x is only a test for NaN.
        if compares or jnp.issubdtype(params.get("new_dtype", float), jnp.integer):
            found |= columns
        elif name == "slice" and isinstance(whole := holds[0], range):
            start, stop = params["start_indices"][-1], params["limit_indices"][-1]
            passed = [whole[start : stop : (params["strides"] or [1])[-1]]]
        elif inner and len(inner.invars) == len(holds):
            passed = _follow(inner, holds, found)
        held.update(zip(map(id, step.outvars), passed, strict=True))
    return [held.get(id(each), set()) for each in program.outvars]
