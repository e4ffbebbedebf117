"""Holds each call in the package to its jaxtyping shapes while the tests run.

jaxtyping's own hook would also refuse NumPy arrays where a JAX array is annotated, which users may pass, and
would speak before the package's own message on bad input. So this checks shapes alone, after the call.
"""

import functools
import importlib.machinery
import inspect
import sys
import types
import typing

import jax
from jaxtyping import AbstractArray, AnnotationError, PRNGKeyArray, Shaped, jaxtyped


def install():
    assert "aircomp_jax" not in sys.modules, "Too late: the package is imported."
    sys.meta_path.insert(0, _Finder)


def checked(function):
    """`function`, or a form of it that checks its shapes if it has any."""
    shapes = {name: shape for name, hint in function.__annotations__.items() if (shape := _shape(hint))}
    if not shapes:
        return function
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*arguments, **keywords):
        result = function(*arguments, **keywords)
        values = dict(zip(names, arguments, strict=False)) | keywords | {"return": result}
        with jaxtyped("context"):
            wrong = [name for name, shape in shapes.items() if not _fits(values.get(name), shape)]
        if wrong:
            found = {
                name: jax.tree.map(lambda x: getattr(x, "shape", x), values.get(name)) for name in shapes
            }
            complain(f"{function.__module__}:{function.__qualname__} has the wrong {wrong[0]}", found)
        return result

    return call


def complain(what, found):
    raise AssertionError(f"{what}: {found}")


def _shape(hint):
    """A type that any array of the hint's shape has, a tuple of those, or None."""
    if hint == PRNGKeyArray:
        return None
    if isinstance(hint, type) and issubclass(hint, AbstractArray):
        return Shaped[typing.Any, hint.dim_str]
    parts = [_shape(part) for part in typing.get_args(hint)]
    if typing.get_origin(hint) is tuple:
        return tuple(parts) if any(parts) and ... not in typing.get_args(hint) else None
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        return next(filter(None, parts), None)
    return None


def _fits(value, shape):
    if isinstance(shape, tuple):
        return value is None or all(_fits(*pair) for pair in zip(value, shape, strict=True))
    if shape is None or not (hasattr(value, "shape") and hasattr(value, "dtype")):
        return True
    try:
        return isinstance(value, shape)
    except AnnotationError:  # The rank fits, and a length such as 2*steps has a name that no other axis has.
        return True


class _Loader(importlib.machinery.SourceFileLoader):
    def exec_module(self, module):
        super().exec_module(module)
        own = [each for each in vars(module).values() if getattr(each, "__module__", None) == module.__name__]
        for owner in (module, *filter(inspect.isclass, own)):
            # A dataclass's generated `__init__` is left out: `vmap` and stacking add axes to its fields.
            for name, member in list(vars(owner).items()):
                if (
                    inspect.isfunction(member)
                    and member.__code__.co_filename != "<string>"
                    and member.__module__ == module.__name__
                ):
                    setattr(owner, name, checked(member))


class _Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        spec = name.startswith("aircomp_jax.") and importlib.machinery.PathFinder.find_spec(name, path)
        if not spec or not spec.origin:
            return None
        spec.loader = _Loader(name, spec.origin)
        return spec
