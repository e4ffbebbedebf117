"""Users' subclasses that had a member before their base class had a field of that name. They keep theirs."""

import functools
import inspect
import sys
import warnings
from collections.abc import Collection
from typing import Any, ClassVar, Self


class KeepsUsersMembers:
    """A base of classes that have gained the fields `_newer_fields` since a release."""

    _newer_fields: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *_: Any, **__: Any) -> Self:
        if not is_ours(cls):  # By now any decorator has been applied.
            _keep_members(cls)  # type: ignore[arg-type]
        return super().__new__(cls)


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("aircomp_jax.")


def annotations_of(cls: type) -> dict[str, Any]:
    return vars(cls).get("__annotations__", {})


@functools.cache
def _keep_members(cls: Any) -> None:
    base: Any = next(kind for kind in cls.__mro__ if is_ours(kind))
    for kind in (kind for kind in cls.__mro__ if not is_ours(kind)):
        for name in {*vars(kind), *annotations_of(kind)} & {*cls._newer_fields}:
            member, ours = vars(kind).get(name), base.__dataclass_fields__[name]
            if not isinstance(inspect.getattr_static(cls, name, None), _TwoMeanings):
                is_field = cls.__dataclass_fields__[name] is not ours
                setattr(cls, name, _TwoMeanings(name, member, is_field, ours.default))
                warnings.warn(
                    f"{cls.__name__}.{name} is your class's own attribute, and does not switch on the "
                    f"setting {name} of {base.__name__}. To use both, rename your attribute.",
                    stacklevel=3,
                )
    keep_argument_order(cls, cls._newer_fields)


class _TwoMeanings:
    """The user's code reads the user's member, and the package's code reads the package's setting."""

    def __init__(self, name: str, member: Any, is_field: bool, default: Any) -> None:
        self.name, self.member, self.is_field, self.default = name, member, is_field, default

    def __get__(self, instance: Any, owner: type) -> Any:
        reader = sys._getframe(1).f_globals.get("__name__", "")
        only_copies = reader == "dataclasses" or reader.startswith("aircomp_jax._core.")
        in_package = reader.startswith("aircomp_jax.") and not only_copies
        if instance is not None and self.is_field:
            return self.default if in_package else vars(instance).get(self.name, self.member)
        if instance is not None and (in_package or only_copies):
            return vars(instance).get(self.name, self.default)
        return self.member.__get__(instance, owner) if hasattr(self.member, "__get__") else self.member

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self.name] = value


@functools.cache
def keep_argument_order(cls: type, names: Collection[str]) -> None:
    """A dataclass moves a field up to where a base has one of these `names`, which reorders the arguments."""
    for kind in cls.__mro__:
        init: Any = vars(kind).get("__init__")
        if not (inspect.isfunction(init) and init.__code__.co_filename == "<string>"):
            continue  # Only a generated one has that fault.
        found = init.__code__.co_varnames[1 : init.__code__.co_argcount]
        declared = (
            name
            for base in reversed(kind.__mro__)
            if "__dataclass_fields__" in vars(base)
            for name in vars(base).get("_declared", annotations_of(base))
            if name in found and (name not in names or not is_ours(base))
        )
        if set(names) & set(found):
            kind.__init__ = _with_order(init, list(dict.fromkeys(declared)))  # type: ignore[misc]


def _with_order(init: Any, names: list[str]) -> Any:
    @functools.wraps(init)
    def __init__(self: Any, *arguments: Any, **keywords: Any) -> None:
        init(self, *arguments[len(names) :], **dict(zip(names, arguments, strict=False)), **keywords)

    return __init__
