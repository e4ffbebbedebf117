"""Control over what XLA's CPU back end fuses. Nothing here changes a result, or acts on an accelerator.

Left alone, it recomputes cheap operations inside each of their consumers, and runs any kernel that
touches a complex number, a pad or a concatenation as scalar code.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from aircomp_jax._core.eager import is_staging

T = TypeVar("T")


def without_fusion(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, fused with nothing before or after it.

    Only a conditional does that: an optimisation barrier is gone by the time that fusion runs.
    """
    if jax.default_backend() != "cpu" or not is_staging():
        return function(*arguments)
    shapes = jax.eval_shape(function, *arguments)
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, function, lambda *_: jax.tree.map(jnp.zeros_like, shapes), *arguments)


def materialise(values: Array) -> Array:
    """Real `values`, computed once. In an inner loop it is cheaper than `without_fusion`.

    XLA does not repeat a division, so this divides by ones that it cannot see through.
    """
    if jax.default_backend() != "cpu":
        return values
    return values / jax.lax.optimization_barrier(jnp.ones_like(values))


def compiler_options(platform: str | None = None) -> dict[str, Any]:
    """For the outermost `jit`. A decoder's kernels are too small to share among a CPU's threads.

    `platform` is that of the devices which run the program; None means JAX's default back end.
    Pass the result as `jax.jit(function, compiler_options=...)`.

    >>> import aircomp_jax as air
    >>> air.compiler_options("cpu"), air.compiler_options("gpu")
    ({'xla_disable_hlo_passes': 'cpu-parallel-task-assigner'}, {})
    """
    on_cpu = (platform or jax.default_backend()) == "cpu"
    return {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if on_cpu else {}


def power(values: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|values|², in real arithmetic and without the square root of `abs`."""
    return values.real**2 + values.imag**2


def unrolled_sum(terms: Iterable[Array]) -> Array:
    """A sum of a few arrays, written out. It fuses and vectorises, which a reduction does not."""
    return functools.reduce(operator.add, terms)


def take_last(values: Array, positions: np.ndarray) -> Array:
    """`values[..., positions]`, as a gather of single elements, around which XLA puts no transposes."""
    indices = jnp.broadcast_to(positions.ravel(), (*values.shape[:-1], positions.size))
    taken = jnp.take_along_axis(values, indices.astype(jnp.uint32), -1, mode="promise_in_bounds")
    return taken.reshape(*values.shape[:-1], *positions.shape)
