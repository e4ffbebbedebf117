"""Finds out whether a model reads its inputs as tokens, which standardising would destroy."""

from collections.abc import Callable
from typing import Any, Literal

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


def token_use(build: Callable[[], Any], shape: tuple[int, ...]) -> Literal["needs", "casts"] | None:
    """Whether the model `needs` integers, `casts` floats to them or tests them for equality, or does neither.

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
        return "casts" if _follow(program, program.invars)[0] else None
    return "needs" if traced(jnp.int32) else None


def require_vocabulary(build: Callable[[], Any], largest: int) -> None:
    """Refuses a token that no embedding has a row for, since looking it up would give NaN."""
    nodes = nnx.iter_graph(nnx.eval_shape(build))
    sizes = [node.num_embeddings for _, node in nodes if isinstance(node, nnx.Embed)]
    if sizes and largest >= max(sizes):
        raise UsageError(
            f"The inputs hold the token {largest}, and the model's embedding has {max(sizes)} rows; give it "
            f"{largest + 1} or more."
        )


def _follow(program: Any, inputs: list[Any]) -> tuple[bool, list[bool]]:
    """Whether a jaxpr takes the values of `inputs` for whole numbers, and which outputs still hold them."""
    held = set(map(id, inputs))
    for step in program.eqns:
        if not any(holds := [id(each) in held for each in step.invars]):
            continue
        name, inner = step.primitive.name, step.params.get("jaxpr")
        compares = name in ("eq", "ne") and not all(holds)  # x != x is only a test for NaN.
        if compares or jnp.issubdtype(step.params.get("new_dtype", float), jnp.integer):
            return True, []
        passed = [name in _MOVES] * len(step.outvars)
        if (inner := getattr(inner, "jaxpr", inner)) and len(inner.invars) == len(holds):
            found, passed = _follow(
                inner, [each for each, hit in zip(inner.invars, holds, strict=True) if hit]
            )
            if found:
                return True, []
        held.update(id(each) for each, hit in zip(step.outvars, passed, strict=True) if hit)
    return False, [id(each) in held for each in program.outvars]
