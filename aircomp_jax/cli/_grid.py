"""Every combination of the flags' lists. A flag that only some combinations can use goes to those alone."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import FADING_PARAMETERS, Channel
from aircomp_jax.cli._flags import link_options
from aircomp_jax.link._budget import BUDGET
from aircomp_jax.link._link import Link
from aircomp_jax.link._vary import grid_size
from aircomp_jax.link.settings import _CELL_FIELDS, _fading_fields, _scheme_fields
from aircomp_jax.schemes._names import DEFAULT_SCHEME, scheme_class
from aircomp_jax.sweep._varied import comparable

Settings = dict[str, Any]
Lists = Mapping[str, list[Any]]


class LinkGrid:
    """The links that `settings` ask for. A list is an axis, unless its setting is a vector."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        vectors = {name for name, option in link_options().items() if not option.takes_list}
        lists = {
            name: value if isinstance(value, list) and name not in vectors else [value]
            for name, value in settings.items()
        }
        schemes = list(dict.fromkeys(map(scheme_class, lists.pop("scheme", [DEFAULT_SCHEME]))))
        self._lists = {kind: _usable(kind, lists) if len(schemes) > 1 else lists for kind in schemes}
        for name, values in lists.items():
            taken = {id(value) for own in self._lists.values() for value in own.get(name, ())}
            if unused := [value for value in values if id(value) not in taken]:
                given = f"--{name}={unused[0]}" if taken else f"--{name}"
                raise UsageError(
                    f"None of {', '.join(kind.name for kind in schemes)} has a use for {given}; leave it out."
                )

    @property
    def size(self) -> int:
        """At most so many, known before any is built."""
        return sum(map(grid_size, self._lists.values()))

    def __iter__(self) -> Iterator[Settings]:
        for kind, lists in self._lists.items():
            yield from combinations({"scheme": [kind], **lists}, _idle_in_link)


def combinations(lists: Lists, idle: Callable[[Settings], Iterable[str]]) -> list[Settings]:
    """`idle` names the settings that a combination has no use for.

    They are left out of it. Those that none has a use for stay, and are refused where it is built.
    """
    every = [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]
    return without_idle(every, idle)


def without_idle(every: list[Settings], idle: Callable[[Settings], Iterable[str]]) -> list[Settings]:
    idles = [set(idle(each)) for each in every] if len(every) > 1 else [set()]
    useless = set.intersection(*idles)
    distinct: dict[Any, Settings] = {}
    for each, own in zip(every, idles, strict=True):
        kept = {name: value for name, value in each.items() if name not in own - useless}
        distinct.setdefault(comparable({name: id(value) for name, value in kept.items()}), kept)
    return list(distinct.values())


def _usable(kind: Any, lists: Lists) -> dict[str, list[Any]]:
    fields = _scheme_fields(kind)
    known = {*fields, *options_of(Link), *BUDGET}
    if kind.default_channel is None:
        known -= {"csi", "power_control"}
    else:
        known |= {"channel", *options_of(Channel), *_CELL_FIELDS}
        known |= {name for channel in lists.get("channel", ()) for name in _fading_fields(channel, kind)}
    usable = {name: values for name, values in lists.items() if name in known}
    for name in usable.keys() & fields.keys():
        if choices := fields[name].metadata.get("choices"):
            # If it knows none of them, the scheme itself will say which it does.
            known_choices = [each for each in usable[name] if each in choices or callable(each)]
            usable[name] = known_choices or usable[name]
    return usable


def _idle_in_link(settings: Settings) -> Iterator[str]:
    """Such as --states for a decoder that has none, or --phase_deg on a channel that is not aligned."""
    kind, model = settings["scheme"], settings.get("channel")
    for name, field in (fields := _scheme_fields(kind)).items():
        other, fitting = field.metadata.get("needs", (None, ()))
        if other in fields and settings.get(other, fields[other].default) not in fitting:
            yield name
    if model is None:
        return
    fading = model if isinstance(model, type) else Channel(model)._model
    yield from (name for name in FADING_PARAMETERS if not hasattr(fading, name))
    known = {"scheme", *link_options(), *fields, *_fading_fields(model, kind)}
    yield from (name for name in settings if name not in known)
    if settings.get("backoff_db") is None:
        yield "rapp_smoothness"
