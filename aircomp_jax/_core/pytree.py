"""Frozen dataclasses that JAX can trace.

A plain field is an array leaf: it can be vmapped and differentiated, and a new value does not
recompile. A `static` field is structure: it must be hashable, and a new value compiles anew.
An `option` is a field of either kind that the command line also offers as a flag.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from aircomp_jax._core.defaults import HasDefaults, Remarks
from aircomp_jax._core.errors import UsageError

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Option:
    """How a field appears as a flag.

    Attributes:
        help: the flag's text.
        leaf: whether the field is an array leaf.
        load: for an option that names a file. It turns the flag's text into the field's value, and also
            what that value's `to_json()` returns, so that stored settings hold the content.
        low, high: bounds that a plain number must keep.
    """

    help: str
    leaf: bool = False
    load: Callable[[Any], Any] | None = None
    low: float | None = None
    high: float | None = None


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Marks a field as structure."""
    return dataclasses.field(default=default, metadata={"static": True})


def option(
    help: str,
    *,
    default: Any,
    leaf: bool = False,
    load: Callable[[Any], Any] | None = None,
    low: float | None = None,
    high: float | None = None,
) -> Any:
    """Marks a field as a flag of the same name; see `Option`. It is static unless `leaf`."""
    metadata = {"static": not leaf, "option": Option(help, leaf, load, low, high)}
    return dataclasses.field(default=default, metadata=metadata)


@dataclass_transform(frozen_default=True, field_specifiers=(static, option))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` a frozen dataclass and registers it with JAX.

    JAX rebuilds instances around tracers and placeholders without calling `__init__`,
    so `__post_init__` validates what a user passes, once.
    """
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = [field for field in dataclasses.fields(cls) if "hidden" not in field.metadata]  # type: ignore[arg-type]
    statics = tuple(field.name for field in fields if field.metadata.get("static"))
    leaves = tuple(field.name for field in fields if not field.metadata.get("static"))

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
        remarks = [Remarks(node)] if isinstance(node, HasDefaults) else []
        return children, (*(getattr(node, name) for name in statics), *remarks)

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(statics + leaves, (*structure[: len(statics)], *children), strict=True))
        for remarks in structure[len(statics) :]:
            remarks.attach(node)
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def options_of(cls: Any) -> dict[str, dataclasses.Field[Any]]:
    """The `option` fields of a class or an instance, by name."""
    return {field.name: field for field in dataclasses.fields(cls) if "option" in field.metadata}


def check_options(instance: Any) -> None:
    """Refuses numbers that are not finite, not whole where they must be, or outside their option's bounds.

    It also refuses text as a switch, since even "false" would switch it on.
    """
    for name, field in options_of(instance).items():
        value, bounds = getattr(instance, name), field.metadata["option"]
        if value is None or isinstance(value, jax.core.Tracer):
            continue
        if field.type is bool and isinstance(value, str):
            raise UsageError(f"{name} must be True or False, not the text {value!r}.")
        if field.metadata.get("takes_schedule") and callable(value):
            continue
        if not bounds.leaf and bounds.low is None and bounds.high is None:
            continue
        whole = field.type in (int, int | None)
        numbers = np.asarray(value)
        are_numbers = numbers.size and numbers.dtype.kind in ("iu" if whole else "iuf")
        if not are_numbers or not np.isfinite(numbers).all():
            raise UsageError(f"{name} must be a {'whole' if whole else 'finite'} number, not {value}.")
        if bounds.low is not None and (numbers < bounds.low).any():
            raise UsageError(f"{name} must be at least {bounds.low:,}, not {value}.")
        if bounds.high is not None and (numbers > bounds.high).any():
            raise UsageError(f"{name} must be at most {bounds.high:,}, not {value}.")
