"""The base of what users subclass: no decorator, no name, and annotated fields that become settings.

A class becomes a pytree at its first use and not as it is defined, since a decorator may still follow.
"""

import copy
import dataclasses
import functools
import sys
import traceback
import typing
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import chex
import jax
import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import LAYOUTS, Option, check_options, marked, prepare, register

_FLAG_TYPES = (bool, int, float, str)
_CONSTRUCTORS = ("__new__", "__init__", "__post_init__", "__setstate__")


class _ClassName:
    def __get__(self, instance: Any, owner: type) -> str:
        return owner.__name__


class _SettledOnceBuilt:
    """Under `jit` a method gets a copy of its object, so an assignment there would be lost in silence."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name.startswith("__") or _is_being_built(self)):
            self._object_to_assignment(f"{type(self).__name__}.{name}")
        super().__setattr__(name, value)

    def _object_to_assignment(self, member: str) -> None:
        warnings.warn(
            f"{member} is assigned to after the object was built. Under jit a method gets a copy of its "
            "object, so the assigned value is lost. Set it in __post_init__, or use dataclasses.replace.",
            stacklevel=3,
        )


def _is_being_built(instance: Any) -> bool:
    """The callers show it. A metaclass could too, but would clash with those of released subclasses."""
    return any(
        frame.f_code.co_name in _CONSTRUCTORS and any(each is instance for each in frame.f_locals.values())
        for frame, _ in traceback.walk_stack(sys._getframe())
    )


@dataclasses.dataclass(frozen=True)
@typing.dataclass_transform(frozen_default=True)
class Extensible(_SettledOnceBuilt):
    """Floats and arrays among a subclass's fields are leaves; sizes, switches and text are static."""

    def __new__(cls, *_: Any, **__: Any) -> Self:
        prepare(cls.__mro__)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        check_options(self)

    @classmethod
    def _become_pytree(cls) -> None:
        inherited = {} if cls is Extensible else _fields(cls.__mro__[1:])
        if "__dataclass_fields__" not in vars(cls) and not any(map(_has_own_init, cls.__mro__)):
            _make_dataclass(cls, inherited)
        for field in dataclasses.fields(cls):
            if not field.metadata and field is not inherited.get(field.name):
                _mark(cls, field, inherited.get(field.name))
        register(cls)

    def _attributes(self) -> "_Attributes | None":
        """What `__init__` or `__post_init__` has set beside the fields, which must outlive a `jit`.

        The fields that `pin_untraceable` has made constants of this instance are among them.
        """
        kind, fields = type(self), _fields(type(self).__mro__).keys() - vars(self).get("_pinned", ())
        own = {
            name: value
            for name, value in vars(self).items()
            if name not in fields and not isinstance(getattr(kind, name, None), functools.cached_property)
        }
        return _Attributes(own) if own else None


class Named(Extensible):
    """Results carry a subclass's own name unless it sets `name`."""

    if typing.TYPE_CHECKING:
        name: ClassVar[str]
    else:
        name = _ClassName()


class Frozen(Named):
    """For new base classes, where a late assignment is an error. Released ones can only warn."""

    _where_state_belongs: ClassVar[str] = "Keep any lasting state in its memory"

    def _object_to_assignment(self, member: str) -> None:
        raise UsageError(
            f"{member} cannot be assigned to, since it is frozen once it is built. "
            f"{self._where_state_belongs}, and change a field with dataclasses.replace."
        )


class _Attributes:
    """Attributes as part of a pytree's structure. JAX arrays are leaves, and the rest constants."""

    def __init__(self, own: dict[str, Any]) -> None:
        pinned = own.get("_pinned", ())
        arrays = tuple(
            name for name, value in own.items() if isinstance(value, jax.Array) and name not in pinned
        )
        self.leaves: tuple[str, ...] = own.pop("_leaf_attributes", arrays)
        self.constants = {name: value for name, value in own.items() if name not in self.leaves}

    def attach(self, owner: Any) -> None:
        vars(owner).update(self.constants, _leaf_attributes=self.leaves)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Attributes) or self.constants.keys() != other.constants.keys():
            return False
        return all(_same(value, other.constants[name]) for name, value in self.constants.items())

    def __hash__(self) -> int:
        return hash(frozenset(self.constants))


def _same(a: Any, b: Any) -> bool:
    """Whether a program that was compiled for the constant `a` serves for `b`. 2 is not 2.0."""
    if a is b:
        return True
    if isinstance(a, list | tuple):
        return type(a) is type(b) and len(a) == len(b) and all(map(_same, a, b))
    plain = all(isinstance(each, (*_FLAG_TYPES, np.generic, np.ndarray, jax.Array)) for each in (a, b))
    try:
        return plain and np.asarray(a).dtype == np.asarray(b).dtype and np.array_equal(a, b)
    except TypeError:  # NumPy takes neither tracers nor random keys.
        return False


def overrides(instance: Any, base: type, method: str) -> bool:
    """Whether `instance` has a `method` other than that of `base`."""
    return getattr(type(instance), method, None) is not getattr(base, method)


def latest_of(instance: Any, *members: str) -> set[str]:
    """Those of `members` that the most derived class with any of them defines.

    What a parent class says about a method does not hold once a subclass has replaced that method.
    """
    return next(filter(None, (vars(kind).keys() & members for kind in type(instance).__mro__)), set())


def check_shape(owner: Any, what: str, array: Any, **axes: int | set[int] | None) -> None:
    """Refuses an `array` that a user's code gave unless its `axes` have these lengths; None is any."""
    try:
        chex.assert_shape(array if hasattr(array, "shape") else np.empty(()), tuple(axes.values()))
    except AssertionError:
        wanted = ", ".join(name if size is None else f"{name}={size}" for name, size in axes.items())
        found = f"shape {array.shape}" if hasattr(array, "shape") else type(array).__name__
        raise UsageError(f"{type(owner).__name__}.{what} must be an array [{wanted}], not {found}.") from None


def check_real(owner: Any, what: str, array: Any) -> None:
    """Refuses an `array` of complex numbers that a user's code gave, half of which would be dropped."""
    if np.iscomplexobj(array):
        raise UsageError(f"{type(owner).__name__}.{what} must be real; take the real part.")


def pin_untraceable(instance: Any, use: Callable[[Any], Any]) -> bool:
    """Makes constants of those unmarked floats and arrays whose values `use(instance)` needs while it traces.

    Which they are can depend on the other fields, so the instance keeps the answer, and not its class.

    Returns:
        False if `use` fails in any case, which leaves the instance as it was.
    """

    def traces(*names: str) -> bool:
        def run(values: dict[str, Any]) -> Any:
            probe = copy.copy(concrete)
            vars(probe).update(values)
            return use(probe)

        try:
            jax.eval_shape(run, {name: getattr(concrete, name) for name in names})
        except Exception:  # What is wrong in any case is reported where it is used.
            return False
        return True

    unmarked = [field.name for field in dataclasses.fields(instance) if field.metadata.get("undecided")]
    if not unmarked or type(instance) not in LAYOUTS:
        return True
    # What replaces a traced value is a valid delay in any unit.
    concrete = jax.tree.map(lambda x: np.full(x.shape, 1e-7) if is_traced(x) else x, instance)
    if traces(*unmarked):
        return True
    if not traces():
        return False
    known = (name for name in unmarked if not is_traced(getattr(instance, name)))
    if pinned := tuple(name for name in known if not traces(name)):
        vars(instance).update(_pinned=pinned)
    return True


def is_traced(values: Any) -> bool:
    """Whether any leaf of `values` is a tracer."""
    return any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(values))


def _fields(classes: tuple[type, ...]) -> dict[str, dataclasses.Field[Any]]:
    """With the class variables that have an annotation."""
    return {name: f for cls in classes[::-1] for name, f in vars(cls).get("__dataclass_fields__", {}).items()}


def _has_own_init(cls: type) -> bool:
    return "__init__" in vars(cls) and "__dataclass_fields__" not in vars(cls) and issubclass(cls, Extensible)


def _make_dataclass(cls: Any, inherited: dict[str, dataclasses.Field[Any]]) -> None:
    own, fields = vars(cls), {field.name for field in dataclasses.fields(cls)}
    # `users = 8` sets a new default, and `name: str = "mine"` is no field.
    hints = {name: inherited[name].type for name in own if name in fields} | own.get("__annotations__", {})
    constants = inherited.keys() - fields | {"name"}
    cls.__annotations__ = {name: hint for name, hint in hints.items() if name not in constants}
    for name, hint in cls.__annotations__.items():
        if "ClassVar" in str(hint):
            continue
        if name not in own:
            setattr(cls, name, dataclasses.field(kw_only=bool(fields)))
        elif own[name].__hash__ is None:
            setattr(cls, name, dataclasses.field(default_factory=lambda default=own[name]: default))  # type: ignore[misc]
    if issubclass(cls, Named) and cls is not Named and "name" not in own:
        cls.name = _ClassName()
    dataclasses.dataclass(frozen=True)(cls)
    del cls.__setattr__  # Its `__post_init__` may set attributes in the usual way.


def _mark(cls: type, field: dataclasses.Field[Any], inherited: dataclasses.Field[Any] | None) -> None:
    """Gives a plain field the marks that its annotation, or else its default, suggests."""
    if inherited and inherited.metadata and not inherited.metadata.get("gives_way"):
        marked(field, **inherited.metadata)
        return
    try:
        field.type = typing.get_type_hints(cls)[field.name] if isinstance(field.type, str) else field.type
    except (NameError, TypeError):
        field.type = type(field.default)
    parts = typing.get_args(field.type)
    if typing.get_origin(field.type) is typing.Literal:
        marked(field, choices=parts)
        field.type = type(parts[0])
    kinds = parts if type(None) in parts or "Union" in str(type(field.type)) else (field.type,)
    default = field.default_factory() if callable(field.default_factory) else field.default
    if kind := next((kind for kind in (float, bool, int, str) if kind in kinds), None):
        text = f"A field of {cls.__name__}."
        marked(field, option=Option(text, leaf=kind is float), static=kind is not float)
    else:
        values = [] if default is dataclasses.MISSING else jax.tree.leaves(default)
        numeric = all(isinstance(value, float | np.ndarray | jax.Array) for value in values)
        is_code = any(word in str(field.type) for word in ("tuple", "Tuple", "Callable"))
        marked(field, static=is_code or not numeric)
    marked(field, undecided=not field.metadata["static"])
