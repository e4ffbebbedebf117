"""All that steers XLA's CPU back end. Nothing here changes more than rounding, or acts on an accelerator.

Left alone, it recomputes cheap operations inside each of their consumers, and runs any kernel that
touches a complex number, a pad or a concatenation as scalar code.
"""

import contextlib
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
    """For the outermost `jit`. On a CPU the link then compiles in half the time, and runs as fast.

    It also keeps XLA from sharing small kernels among threads, so use the cores as JAX devices.
    `platform` is that of the devices which run the program; None means JAX's default back end.
    Pass the result as `jax.jit(function, compiler_options=...)`.

    >>> import aircomp_jax as air
    >>> air.compiler_options("cpu")["xla_disable_hlo_passes"], air.compiler_options("gpu")
    ('cpu-parallel-task-assigner', {})
    """
    on_cpu = (platform or jax.default_backend()) == "cpu"
    return {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", **quickly(1)} if on_cpu else {}


@functools.cache
def quickly(optimisation_level: int) -> dict[str, Any]:
    """Options that shorten compiling, as far as this release of XLA knows them. Level 0 gives slow code."""
    known = {}
    wanted: dict[str, Any] = {
        "xla_backend_optimization_level": optimisation_level,
        "xla_cpu_use_fusion_emitters": False,
    }
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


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
