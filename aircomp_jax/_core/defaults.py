"""Defaults that follow other fields, and go on following them through `dataclasses.replace`.

`replace` hands every field to the constructor as if the user had given it. So an instance notes the very
objects that it filled in, in a hidden field that `replace` copies and a fresh call lacks. A field that still
holds its noted object was not given, and is worked out again.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np


class _Note(NamedTuple):
    """Of one field: what was passed, the default that took its place, and the object that now stands there.

    The last two differ once JAX has rebuilt the instance, for instance around tracers.
    """

    passed: Any
    default: Any
    held: Any


@dataclasses.dataclass(frozen=True)
class HasDefaults:
    """A base for dataclasses whose `__post_init__` fills in fields, which it does through `Defaults`."""

    _filled: Mapping[str, _Note] = dataclasses.field(
        default_factory=dict, kw_only=True, repr=False, compare=False, metadata={"hidden": True}
    )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickling makes two objects of one float.
        vars(self).update(state)
        Remarks(self).attach(self)


class Defaults:
    """Takes back the defaults that `replace` copied into `owner`, and fills in new ones."""

    def __init__(self, owner: HasDefaults) -> None:
        self._owner = owner
        self._copied = {
            name: note
            for name, note in owner._filled.items()
            if getattr(owner, name) is note.held and _may_equal(note.held, note.default)
        }
        vars(owner).update({name: note.passed for name, note in self._copied.items()}, _filled={})

    def fill(self, **defaults: Any) -> None:
        """Sets those of the fields that are None."""
        for name, default in defaults.items():
            if getattr(self._owner, name) is None:
                self.put(name, default)

    def put(self, name: str, default: Any) -> None:
        """Sets a field. If the default is the one that it had, its tracers stay, and so does a gradient."""
        old = self._copied.get(name)
        if old and _is_traced(old.held) and _may_equal(default, old.default):
            return self.keep(name)
        _note(self._owner, name, getattr(self._owner, name), default, _unshared(default))

    def keep(self, name: str) -> None:
        """Leaves a field as `replace` copied it, where its default cannot be worked out again."""
        if name in self._copied:
            _note(self._owner, name, *self._copied[name])


def is_default(instance: HasDefaults, name: str) -> bool:
    """Whether the field `name` was filled in, and not given."""
    return name in instance._filled


def with_default(instance: Any, name: str, default: Any) -> Any:
    """`instance` with a default that comes from outside it, unless the user gave that field."""
    if getattr(instance, name) is not None and not is_default(instance, name):
        return instance
    changed = dataclasses.replace(instance, **{name: default})
    _note(changed, name, None, default, _unshared(default))
    return changed


class Remarks:
    """An instance's notes as part of a pytree's structure.

    All are equal, so that a default and the same value given can be stacked, and share a compiled program.
    """

    def __init__(self, owner: HasDefaults) -> None:
        self._notes = {name: note[:2] for name, note in vars(owner).get("_filled", {}).items()}

    def attach(self, owner: HasDefaults) -> None:
        """Makes them notes on the fields that `owner` holds."""
        filled = {
            name: _Note(passed, default, getattr(owner, name))
            for name, (passed, default) in self._notes.items()
        }
        vars(owner).update(_filled=filled)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remarks)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "..."


class _Whole(int):
    """Python keeps one object for each small integer, but not for instances of a subclass."""


def _unshared(value: Any) -> Any:
    """An equal object that no literal of the user's can be."""
    if isinstance(value, str):
        return "".join(list(value))
    if isinstance(value, float):
        return value * 1.0
    return _Whole(value) if isinstance(value, int) else value


def _note(owner: HasDefaults, name: str, passed: Any, default: Any, held: Any) -> None:
    vars(owner).update({name: held}, _filled={**owner._filled, name: _Note(passed, default, held)})


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _may_equal(value: Any, default: Any) -> bool:
    """False for a value that `jax.tree.map` or an optimiser has moved, which makes it the user's own."""
    (leaves, structure), (defaults, default_structure) = jax.tree.flatten(value), jax.tree.flatten(default)
    return structure == default_structure and all(  # type: ignore[operator]
        isinstance(leaf, jax.core.Tracer) or np.array_equal(leaf, other)
        for leaf, other in zip(leaves, defaults, strict=True)
    )
