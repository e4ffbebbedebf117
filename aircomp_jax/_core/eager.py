"""Calls outside `jit`. Left to itself, JAX compiles their loops again every time.

Under `jit`, nothing here changes a program.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

_ARRAYS = (jax.Array, np.ndarray, np.number, np.bool_)
_KEPT_PROGRAMS = 64
_programs: dict[bytes, Any] = {}


def is_staging() -> bool:
    """Whether a program is being built, as under `jit` or in the body of a loop."""
    return isinstance(jax.lax.neg(np.int32(0)), jax.core.Tracer)


def compiled_once(function: Callable[P, T]) -> Callable[P, T]:
    """Outside `jit`, compiles a pure `function` once for each structure of its arguments.

    Text, whole numbers and frozen dataclasses that are passed to it are structure. It runs as it stands
    on what `jit` cannot take, such as a user's scheme that computes with NumPy.
    """

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def program(structure: Any, statics: tuple[Any, ...], arrays: list[Any]) -> T:
        arguments, keywords = _join(structure, statics, arrays)
        return function(*arguments, **keywords)

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        if not is_staging():
            structure, statics, arrays = _split(arguments, keywords)
            if all(map(_is_constant, statics)):
                try:
                    return program(structure, statics, arrays)
                except (TypeError, jax.errors.JAXIndexError):
                    pass
        return function(*arguments, **keywords)

    return call


def compiled_outside_jit(function: Callable[P, T]) -> Callable[P, T]:
    """`compiled_once` for the place of a call. Under `jit` it adds nothing to a traceback."""
    return function if is_staging() else _compiled_once_each(function)


_compiled_once_each: Any = functools.cache(compiled_once)


def traced_each_time(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, compiled only if its program is new.

    This is for a user's own function, which may read a variable that has changed since the last call.
    """
    if is_staging() or jax.config.values["jax_disable_jit"]:
        return function(*arguments)
    structure, statics, arrays = _split(arguments, {})
    closed, shapes = jax.make_jaxpr(
        lambda arrays: function(*_join(structure, statics, arrays)[0]), return_shape=True
    )(arrays)
    run, inputs = functools.partial(jax.core.eval_jaxpr, closed.jaxpr), [*closed.consts, *arrays]
    if not closed.effects and not any(isinstance(each, jax.core.Tracer) for each in inputs):
        lowered = jax.jit(run, keep_unused=True).lower(closed.consts, *arrays)
        if "callback" not in (text := lowered.as_text()):  # The text does not say which callback.
            places = [each.devices() for each in inputs if getattr(each, "committed", False)]
            identity = f"{text}{lowered.args_info}{places}"
            run = _compiled(hashlib.sha256(identity.encode()).digest(), lowered)
    return jax.tree.unflatten(jax.tree.structure(shapes), run(closed.consts, *arrays))


def _compiled(digest: bytes, lowered: Any) -> Any:
    _programs[digest] = program = _programs.pop(digest, None) or lowered.compile()
    if len(_programs) > _KEPT_PROGRAMS:
        del _programs[next(iter(_programs))]
    return program


@dataclasses.dataclass(frozen=True)
class _Size:
    """A whole number that was passed by itself, and so is no leaf of a user's pytree."""

    value: int


def _split(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, tuple[Any, ...], list[Any]]:
    def boxed(value: Any) -> Any:
        return _Size(value) if isinstance(value, int | np.integer) else value  # type: ignore[arg-type]

    leaves, structure = jax.tree.flatten(
        (list(map(boxed, arguments)), {name: boxed(value) for name, value in keywords.items()})
    )
    statics = tuple(None if isinstance(leaf, (*_ARRAYS, int, float)) else leaf for leaf in leaves)
    return structure, statics, [leaf for leaf, static in zip(leaves, statics, strict=True) if static is None]


def _join(structure: Any, statics: tuple[Any, ...], arrays: list[Any]) -> Any:
    remaining = iter(arrays)
    unboxed = (each.value if isinstance(each, _Size) else each for each in statics)
    return structure.unflatten([next(remaining) if each is None else each for each in unboxed])


def _is_constant(leaf: Any) -> bool:
    """Whether a leaf that compares equal later still means the same."""
    declared = vars(type(leaf)).get("__dataclass_params__")
    if declared and declared.frozen:
        try:
            hash(leaf)
        except TypeError:
            return False
        return True
    return leaf is None or isinstance(leaf, str)
