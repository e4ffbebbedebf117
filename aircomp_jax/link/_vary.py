"""A link with some of its settings changed, by the names of their flags."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._cell import Cell, Ring
from aircomp_jax.channel._channel import FADING_PARAMETERS, Channel
from aircomp_jax.link._link import Link, _as_channel
from aircomp_jax.link.settings import Fields, _fading_fields, _scheme_fields
from aircomp_jax.schemes._names import scheme_class
from aircomp_jax.schemes.interface import Scheme


def listed(vary: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(vary, Mapping):
        raise UsageError("vary must be a dict from settings to lists, such as {'cfo_hz': [0, 100]}.")
    lists = {}
    for name, values in vary.items():
        values = values.tolist() if hasattr(values, "tolist") else values
        lists[name] = (
            list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        )
        if name == "snr_db" or not lists[name]:
            raise UsageError(
                f"vary needs values for {name}." if name != "snr_db" else "Give snr_db as an argument."
            )
    return lists


def grid_size(lists: Mapping[str, list[Any]]) -> int:
    return math.prod(map(len, lists.values()))


def variants(links: list[tuple[Any, Link]], lists: Mapping[str, list[Any]]) -> list[tuple[Any, Link]]:
    """Each labelled link with each combination of the settings that it has a use for."""
    found, used = {}, set()
    for number, (label, link) in enumerate(links):
        for places in itertools.product(*(range(len(values)) for values in lists.values())):
            at = dict(zip(lists, places, strict=True))
            changed, names = _changed(link, {name: lists[name][place] for name, place in at.items()})
            found[number, *((name, at[name]) for name in sorted(names))] = label, changed
            used |= names
    if idle := [name for name in lists if name not in used]:
        raise UsageError(f"None of these links has a setting {idle[0]}.")
    return list(found.values())


def _changed(link: Link, changes: dict[str, Any]) -> tuple[Link, set[str]]:
    """The link, and the names that it took."""
    used: set[str] = set()

    def taken(fields: Fields) -> dict[str, Any]:
        used.update(fields.keys() & changes.keys())
        return {field.name: changes[name] for name, field in fields.items() if name in changes}

    def replaced(part: Any, fields: Fields) -> Any:
        return dataclasses.replace(part, **own) if (own := taken(fields)) else part

    scheme = changes.get("scheme", link.scheme)
    used.update({"scheme"} & changes.keys())
    scheme = scheme if isinstance(scheme, Scheme) else scheme_class(scheme)(users=link.scheme.users)
    scheme, own = replaced(scheme, _scheme_fields(type(scheme))), dict(options_of(Link))
    if scheme.default_channel is None:
        off_air: dict[str, Any] = {"channel": None, "csi": None, "cell": None, "power_control": "none"}
        options = taken({name: field for name, field in own.items() if name not in off_air})
        return dataclasses.replace(link, scheme=scheme, **options, **off_air), used

    channel = _as_channel(scheme.default_channel) if "channel" in link._filled else link.channel
    model = changes.get("channel", channel._own or channel.name) if channel else changes.get("channel")
    used.update({"channel"} & changes.keys())
    if isinstance(model, Channel) or channel is None:
        channel = _as_channel(model or scheme.default_channel)
        model = channel._own or channel.name
    fading = _as_channel(model)._model
    model = model if isinstance(model, str) else replaced(model, _fading_fields(type(model), type(scheme)))
    idle = {name: None for name in FADING_PARAMETERS if not hasattr(fading, name)}
    options = taken({name: field for name, field in options_of(Channel).items() if name not in idle})
    if "channel" in changes or options or model is not (channel._own or channel.name):
        channel = dataclasses.replace(channel, name=model, **options, **idle)
    return dataclasses.replace(
        link, scheme=scheme, channel=channel, cell=_cell(link, taken), **taken(own)
    ), used


def _cell(link: Link, taken: Any) -> Cell | None:
    if (cell := link.cell) is None:
        return None
    if cell._ring is None:
        return dataclasses.replace(cell, **taken(options_of(Cell)))
    ring = dataclasses.replace(cell._ring, **taken(options_of(Ring)))
    max_power = taken({"max_power": options_of(Cell)["max_power"]}).get("max_power", cell.max_power)
    return Cell._on(ring, jax.random.key(0), cell.devices, max_power)
