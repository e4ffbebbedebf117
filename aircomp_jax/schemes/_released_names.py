"""Users' schemes that had a member before their base class had a setting of that name. They keep theirs."""

import dataclasses
import json
import warnings
from typing import Any, ClassVar, Self

from aircomp_jax._released_members import annotations_of, is_ours, keep_argument_order
from aircomp_jax.modem._numerology import NR_NAMES


class KeepsUsersNames:
    """A base of `RadioScheme`. The order is restored at a class's first use, after any decorator."""

    _newer_names: ClassVar[tuple[str, ...]] = ("numerology", "resource_blocks")

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        _keep_members(cls)

    def __new__(cls, *_: Any, **__: Any) -> Self:
        scheme = super().__new__(cls)
        keep_argument_order(cls, cls._newer_names)  # type: ignore[arg-type]
        return scheme


def users_own(cls: type, name: str) -> type | None:
    """The class from outside the package that gives `cls` a member of this `name`, if there is one."""
    outside = (kind for kind in cls.__mro__ if not is_ours(kind))
    return next((kind for kind in outside if name in vars(kind) or name in annotations_of(kind)), None)


def setting(scheme: Any, name: str) -> Any:
    """The scheme's setting, or its default if a user's subclass means something else by that `name`."""
    if users_own(type(scheme), name) is None:
        return getattr(scheme, name)
    return _built_in_field(type(scheme), name).default


def _built_in_field(cls: Any, name: str) -> dataclasses.Field[Any]:
    return next(
        kind for kind in cls.__mro__ if is_ours(kind) and name in annotations_of(kind)
    ).__dataclass_fields__[name]


def _keep_members(cls: Any) -> None:
    """A property, a method or a constant of a new class must not become the default of an inherited field.

    It also notes the order of the class's annotations, which changes once it becomes a dataclass.
    """
    cls._declared = tuple(annotations_of(cls))
    for name in cls._newer_names:
        if (owner := users_own(cls, name)) is None or _is_field(cls, name):
            continue
        member = vars(owner).get(name)
        setattr(cls, name, member)
        cls.__annotations__ = {**annotations_of(cls), name: ClassVar[Any]}
        if owner is cls and _looks_like_setting(cls, name, member):
            warnings.warn(
                f"{cls.__name__}.{name} is your class's own attribute, and does not choose its {name}. "
                f"Remove it, and call {cls.__name__}({name}={json.dumps(member)}).",
                stacklevel=4,
            )


def _looks_like_setting(cls: type, name: str, member: Any) -> bool:
    if name in KeepsUsersNames._newer_names:
        return isinstance(member, str) and member in NR_NAMES and not users_own(cls, "ofdm")
    choices = _built_in_field(cls, name).metadata.get("choices")
    return isinstance(member, str) and member in choices if choices else type(member) is int


def _is_field(cls: type, name: str) -> bool:
    """Whether the user has annotated it, in a class that is a dataclass or becomes one."""
    return any(
        name in annotations_of(kind) and "ClassVar" not in str(annotations_of(kind)[name])
        for kind in cls.__mro__
        if dataclasses.is_dataclass(kind) and not is_ours(kind)
    )
