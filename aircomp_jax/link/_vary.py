"""A link with some of its settings changed, by the names of their flags."""

import contextlib
import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._cell import Cell, Ring
from aircomp_jax.channel._channel import Channel
from aircomp_jax.link._budget import BUDGET
from aircomp_jax.link._idle import (
    Lists,
    Settings,
    fading_fields,
    idle_in_link,
    unclaimed,
    usable,
    warn_of_lone_antennas,
    without_idle,
)
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import _CELL_FIELDS, Fields, _cell, _scheme_fields
from aircomp_jax.schemes._names import scheme_class
from aircomp_jax.schemes.interface import Scheme


def grid_size(lists: Lists) -> int:
    return math.prod(map(len, lists.values()))


def combinations(lists: Lists) -> list[Settings]:
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def chosen_settings(part: Any, fields: Fields) -> Settings:
    """Those of the `fields` that `part` was given, and that are not at their defaults."""
    notes, chosen = getattr(part, "_filled", {}), {}
    for name, field in fields.items():
        value = getattr(part, field.name)
        if field.name in notes and np.array_equal(value, notes[field.name].default):
            value = notes[field.name].passed
        if value is not None and not np.array_equal(value, field.default):  # type: ignore[arg-type]
            chosen[name] = value
    return chosen


class _Variant(NamedTuple):
    """`own` are the settings of the link's parts, which count as flags with one value."""

    number: int
    own: Settings
    changes: Settings

    @property
    def settings(self) -> Settings:
        return self.own | self.changes


class Variants:
    """Each labelled link with each combination of the settings in `vary` that it has a use for."""

    def __init__(self, links: list[tuple[Any, Link]], vary: Mapping[str, Any]) -> None:
        self._links, self._lists = links, _listed(vary)
        lists = {name: values for name, values in self._lists.items() if name != "scheme"}
        any_cell = any(link.cell for _, link in links)
        self._claims = [
            (number, {"scheme": [scheme]} | _claim(link, scheme, lists, any_cell))
            for number, (_, link) in enumerate(links)
            for scheme in self._lists.get("scheme", [link.scheme])
        ]
        if links and (left := unclaimed(lists, [claim for _, claim in self._claims])):
            raise UsageError(f"None of these links has a setting {left}.")

    @property
    def size(self) -> int:
        """At most so many, known before any is built."""
        return sum(grid_size(claim) for _, claim in self._claims)

    def __iter__(self) -> Iterator[tuple[Any, Link]]:
        if not self._lists:
            return iter(self._links)
        try:
            return iter(self._built(self._variants(keeps_options=True)))
        except UsageError:
            if "scheme" not in self._lists:
                raise
            # Flags would stop here, but releases have let each scheme begin from its defaults.
            with contextlib.suppress(UsageError):
                return iter(self._built(self._variants(keeps_options=False)))
            raise

    def _variants(self, keeps_options: bool) -> list[_Variant]:
        """Link by link, in the order of the lists."""
        owns: dict[Any, Settings] = {}
        variants = []
        for number, claim in self._claims:
            for changes in combinations(claim):
                if (parts := (number, id(changes["scheme"]), id(changes.get("channel")))) not in owns:
                    owns[parts] = _inherited(self._links[number][1], changes, keeps_options)
                own = {name: value for name, value in owns[parts].items() if name not in self._lists}
                variants.append(_Variant(number, own, changes))
        places = {name: {id(value): at for at, value in enumerate(own)} for name, own in self._lists.items()}
        return sorted(
            variants,
            key=lambda each: (each.number, [at.get(id(each.changes.get(n)), 0) for n, at in places.items()]),
        )

    def _built(self, variants: list[_Variant]) -> list[tuple[Any, Link]]:
        builds = [functools.partial(_rebuilt, link) for _, link in self._links]
        idles = [idle_in_link(each.settings, builds[each.number]) for each in variants]
        # What a link came with is left out wherever it is idle; only `vary` can be refused for that.
        every = [
            {"link": builds[each.number]}
            | {name: value for name, value in each.own.items() if name not in idle}
            | each.changes
            for each, idle in zip(variants, idles, strict=True)
        ]
        kept = without_idle(every, idles)
        built, used = [], [{"snr_db", *self._lists} for _ in self._links]
        for place, settings in kept.items():
            number = variants[place].number
            built.append((self._links[number][0], builds[number](settings)))
            used[number].update(settings)
        warn_of_lone_antennas([each.settings for each in variants], kept)
        for (_, link), names in zip(self._links, used, strict=True):
            if lost := [name for name in _settings(link, link.scheme, link.channel) if name not in names]:
                warnings.warn(
                    f"The link's {', '.join(lost)} does not fit the combinations in vary, and is left out. "
                    "To keep it, give a list of links.",
                    stacklevel=5,
                )
        return built


def _listed(vary: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(vary, Mapping):
        raise UsageError("vary must be a dict from settings to lists, such as {'cfo_hz': [0, 100]}.")
    lists = {}
    for name, values in vary.items():
        values = values.tolist() if hasattr(values, "tolist") else values
        if name in ("snr_db", *BUDGET):
            raise UsageError(f"vary takes no {name}. Give snr_db or ebn0_db as an argument.")
        values = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        if not values:
            raise UsageError(f"vary needs values for {name}.")
        if name == "scheme":
            values = [each if isinstance(each, Scheme) else scheme_class(each) for each in values]
        lists[name] = values
    return lists


def _claim(link: Link, scheme: Any, lists: Lists, any_cell: bool) -> dict[str, list[Any]]:
    """A cell keeps its kind, and a link gets one only if no other has any."""
    claim = usable(scheme, {"channel": [link.channel]} | dict(lists))
    if link.cell is None:
        foreign = set(_CELL_FIELDS) if any_cell else set()
    else:
        foreign = set(options_of(Ring)) if link.cell._ring is None else {"gain_db"}
    return {name: values for name, values in claim.items() if name in lists and name not in foreign}


def _settings(link: Link, scheme: Scheme, channel: Channel | None) -> Settings:
    """What would be given as flags for `link` with these parts, but for the names of the parts."""
    settings = chosen_settings(link, options_of(Link)) | chosen_settings(scheme, _scheme_fields(type(scheme)))
    if channel is not None and not (channel is link.channel and "channel" in link._filled):
        settings |= chosen_settings(channel, options_of(Channel))
    for part in filter(None, (link.cell, link.cell and link.cell._ring)):
        settings |= chosen_settings(part, options_of(part))
    if link.cell and link.cell._ring:
        del settings["gain_db"]
    return settings


def _inherited(link: Link, changes: Settings, keeps_options: bool) -> Settings:
    """The link's settings, as far as the scheme in `changes` has them. An instance brings its own."""
    scheme, channel = changes["scheme"], changes.get("channel")
    is_whole = isinstance(scheme, Scheme)
    own = _settings(
        link, scheme if is_whole else link.scheme, channel if isinstance(channel, Channel) else link.channel
    )
    if link.channel is not None and "channel" not in link._filled:
        own["channel"] = link.channel
    own = {name: values[0] for name, values in usable(scheme, {n: [v] for n, v in own.items()}).items()}
    if not (is_whole or keeps_options):
        own = {name: value for name, value in own.items() if name not in _scheme_fields(scheme)}
    return own if is_whole else own | {"users": link.scheme.users}


def _part(template: Any, fields: Fields, settings: Settings, **more: Any) -> Any:
    """An instance with these settings, and with no others, from its class or from another instance."""
    given = {field.name: settings[name] for name, field in fields.items() if settings.get(name) is not None}
    if isinstance(template, type):
        return template(**given, **more)
    reset = {fields[name].name: fields[name].default for name in chosen_settings(template, fields)}
    reset = {name: value for name, value in reset.items() if value is not dataclasses.MISSING}
    return dataclasses.replace(template, **reset | given | more) if reset or given or more else template


def _rebuilt(link: Link, settings: Settings) -> Link:
    """The link of these `settings`. What is no setting, such as a subclass, stays as in `link`."""
    template = settings["scheme"]
    template = link.scheme if template is type(link.scheme) else template
    kind = template if isinstance(template, type) else type(template)
    scheme = _part(template, _scheme_fields(kind), settings)
    if scheme.default_channel is None:
        return _part(link, options_of(Link), settings, scheme=scheme, channel=None, cell=None)
    parts = {"channel": _channel(link, scheme, settings), "cell": _own_cell(link, scheme.users, settings)}
    return _part(link, options_of(Link), settings, scheme=scheme, **parts)


def _own_cell(link: Link, users: int, settings: Settings) -> Cell | None:
    given = {name: settings[name] for name in _CELL_FIELDS if settings.get(name) is not None}
    if link.cell and link.cell._ring is None and "gain_db" in given:
        return _part(link.cell, options_of(Cell), given)
    return _cell(given, max(users, link.cell.devices if link.cell else 0))


def _channel(link: Link, scheme: Scheme, settings: Settings) -> Channel:
    model = settings.get("channel") or scheme.default_channel
    options = options_of(Channel)
    if model is scheme.default_channel and isinstance(model, Channel):
        settings = chosen_settings(model, options) | {n: v for n, v in settings.items() if v is not None}
    fading = model._own if isinstance(model, Channel) else model
    if fields := fading_fields(model, type(scheme)):
        own = {} if isinstance(fading, type) else chosen_settings(fading, fields)
        fading = _part(fading, fields, own | settings)
    elif isinstance(fading, type):
        fading = fading()
    if isinstance(model, Channel):
        return _part(model, options, settings, **({} if fading is model._own else {"name": fading}))
    return _part(link.channel or Channel, options, settings, name=fading)
