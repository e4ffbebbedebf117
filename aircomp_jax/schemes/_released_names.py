"""Users' schemes that had a `numerology` or `resource_blocks` before `RadioScheme` did. They keep theirs."""

import dataclasses
import warnings
from typing import Any, ClassVar, Self

from aircomp_jax._released_members import annotations_of, is_ours, keep_argument_order
from aircomp_jax.modem._numerology import NR_NAMES

NAMES = ("numerology", "resource_blocks")


class KeepsUsersNames:
    """A base of `RadioScheme`. The order is restored at a class's first use, after any decorator."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        _keep_members(cls)

    def __new__(cls, *_: Any, **__: Any) -> Self:
        scheme = super().__new__(cls)
        keep_argument_order(cls, NAMES)  # type: ignore[arg-type]
        return scheme


def users_own(cls: type, name: str) -> type | None:
    """The class from outside the package that gives `cls` a member of this `name`, if there is one."""
    outside = (kind for kind in cls.__mro__ if not is_ours(kind))
    return next((kind for kind in outside if name in vars(kind) or name in annotations_of(kind)), None)


def _keep_members(cls: type) -> None:
    """A property, a method or a constant of a new class must not become the default of an inherited field.

    It also notes the order of the class's annotations, which changes once it becomes a dataclass.
    """
    cls._declared = tuple(annotations_of(cls))  # type: ignore[attr-defined]
    for name in NAMES:
        if (owner := users_own(cls, name)) is None or _is_field(cls, name):
            continue
        member = vars(owner).get(name)
        setattr(cls, name, member)
        cls.__annotations__ = {**annotations_of(cls), name: ClassVar[Any]}
        if owner is cls and isinstance(member, str) and member in NR_NAMES and not users_own(cls, "ofdm"):
            warnings.warn(
                f"{cls.__name__}.{name} is your class's own attribute, and does not choose its numerology. "
                f'Remove it, and call {cls.__name__}(numerology="{member}").',
                stacklevel=4,
            )


def _is_field(cls: type, name: str) -> bool:
    """Whether the user has annotated it, in a class that is a dataclass or becomes one."""
    return any(
        name in annotations_of(kind) and "ClassVar" not in str(annotations_of(kind)[name])
        for kind in cls.__mro__
        if dataclasses.is_dataclass(kind) and not is_ours(kind)
    )
