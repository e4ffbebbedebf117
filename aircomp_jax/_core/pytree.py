"""Frozen dataclasses that JAX can trace.

A plain field is an array leaf: it can be vmapped and differentiated, and a new value does not
recompile. A `static` field is structure: it must be hashable, and a new value compiles anew.
An `option` is a field of either kind that the command line also offers as a flag.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from types import MappingProxyType
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import Array, Float

from aircomp_jax._core.defaults import HasDefaults, Remarks
from aircomp_jax._core.errors import UsageError, require_choice

T = TypeVar("T")
Scalar = float | Float[Array, ""]

LAYOUTS: dict[type, tuple[tuple[str, ...], tuple[str, ...]]] = {}
"""The static fields and the leaves of each class that JAX knows."""


@dataclasses.dataclass(frozen=True)
class Option:
    """How a field appears as a flag.

    Attributes:
        help: the flag's text.
        leaf: whether the field is an array leaf.
        load: for an option that names a file. It turns the flag's text into the field's value, and also
            what that value's `to_json()` returns, so that stored settings hold the content.
        low, high: bounds that a plain number must keep.

    >>> import aircomp_jax as air
    >>> options_of(air.Link)["snr_db"].metadata["option"].leaf
    True
    """

    help: str
    leaf: bool = False
    load: Callable[[Any], Any] | None = None
    low: float | None = None
    high: float | None = None


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Marks a field as structure: it must be hashable, and a new value compiles anew.

    Args:
        default: its value unless one is given.

    >>> import aircomp_jax as air, jax
    >>> class Echo(air.Fading):
    ...     delay_s: float = air.static(default=1e-6)
    >>> jax.tree.leaves(Echo())
    []
    """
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
    """Marks a field as a flag and a setting of the same name.

    Args:
        help: the flag's text.
        default: its value unless one is given.
        leaf: whether it is an array leaf. Otherwise it is static.
        load: turns the flag's text, such as the name of a file, into the value.
        low, high: bounds on a number.

    >>> import aircomp_jax as air
    >>> class Echo(air.Fading):
    ...     share: float = air.option("The echo's share of the power.", default=0.5, leaf=True, high=1)
    >>> Echo(share=2)
    Traceback (most recent call last):
    aircomp_jax._core.errors.UsageError: share must be at most 1, not 2.
    """
    metadata = {"static": not leaf, "option": Option(help, leaf, load, low, high)}
    return dataclasses.field(default=default, metadata=metadata)


def marked(field: Any, **marks: Any) -> Any:
    """An `option` with facts that generic code reads.

    Args:
        choices: all the values that it takes.
        needs: another option's name, and those of its values with which this one has a use.
        together: the options that must all be given for this one to have a use.
        only: "sweep" or "train", if no other command has a use for it.
        added: it is keyword-only, and settings leave it out at its default. Folders that were made before
            it existed then still resume.
        takes_schedule: it may be a function of the rounds.
        gives_way: a subclass's field of this name is the subclass's own, and takes none of its marks.
        shapes_frame: it changes what is sent, so a recording cannot be decoded without it.
        has_commas: its text is one value, and no list of them.
        takes_function: it may be a function of the user's in place of one of its `choices`.
    """
    field.metadata = MappingProxyType({**field.metadata, **marks})
    field.kw_only = True if marks.get("added") else field.kw_only
    return field


@dataclass_transform(frozen_default=True, field_specifiers=(static, option))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` a frozen dataclass and registers it with JAX.

    JAX rebuilds instances around tracers and placeholders without calling `__init__`,
    so `__post_init__` validates what a user passes, once.

    >>> import jax
    >>> @pytree
    ... class Amplifier:
    ...     gain: float
    ...     stages: int = static(default=2)
    >>> jax.tree.leaves(Amplifier(3.0))
    [3.0]
    """
    prepare(cls.__mro__[1:])
    register(dataclasses.dataclass(frozen=True)(cls))
    return cls


def prepare(classes: Iterable[type]) -> None:
    """Lets those of `classes` that are `Extensible` become pytrees, the last first."""
    for cls in reversed(list(classes)):
        if cls not in LAYOUTS and hasattr(cls, "_become_pytree"):
            cls._become_pytree()


def register(cls: type) -> None:
    """Tells JAX of a dataclass's fields, or that their marks have changed."""
    fields = [field for field in dataclasses.fields(cls) if "hidden" not in field.metadata]
    statics = tuple(field.name for field in fields if field.metadata.get("static"))
    if cls not in LAYOUTS:
        jax.tree_util.register_pytree_with_keys(cls, _flatten, functools.partial(_unflatten, cls))
    LAYOUTS[cls] = statics, tuple(field.name for field in fields if field.name not in statics)


def _flatten(node: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
    statics, leaves = LAYOUTS[type(node)]
    notes: list[Any] = [Remarks(node)] if isinstance(node, HasDefaults) else []
    if attributes := hasattr(node, "_attributes") and node._attributes():
        leaves = (*(name for name in leaves if name not in attributes.constants), *attributes.leaves)
        notes.append(attributes)
    children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
    return children, (tuple((name, getattr(node, name)) for name in statics), leaves, *notes)


def _unflatten(cls: type[T], structure: tuple[Any, ...], children: Any) -> T:
    (statics, leaves, *notes), node = structure, object.__new__(cls)
    vars(node).update(statics, **dict(zip(leaves, children, strict=True)))
    for note in notes:
        note.attach(node)
    return node


def options_of(cls: Any) -> dict[str, dataclasses.Field[Any]]:
    """The `option` fields of `cls`, a class or an instance, by name.

    >>> import aircomp_jax as air
    >>> list(options_of(air.Ideal))
    ['users', 'quantiser', 'bits']
    """
    prepare(getattr(cls, "__mro__", ()))
    return {field.name: field for field in dataclasses.fields(cls) if "option" in field.metadata}


def check_options(instance: Any) -> None:
    """Refuses numbers that are not finite, not whole where they must be, or outside their option's bounds.

    It also refuses text as a switch, since even "false" would switch it on.

    >>> import aircomp_jax as air
    >>> check_options(instance=air.Ideal(users=2))
    """
    for name, field in options_of(instance).items():
        value, bounds = getattr(instance, name), field.metadata["option"]
        if field.metadata.get("takes_function") and callable(value):
            continue
        if "choices" in field.metadata and value is not field.default:
            require_choice(name, value, field.metadata["choices"])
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
