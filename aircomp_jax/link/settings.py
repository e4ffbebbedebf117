"""A link as flat JSON settings, named like the flags: for `run.json`, recordings and the command line."""

import dataclasses
import functools
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import FADING_PARAMETERS, Channel
from aircomp_jax.channel._interference import interference_settings
from aircomp_jax.link._budget import BUDGET, level_name, snr_offset_db
from aircomp_jax.link._budget_warnings import warn_of_budget
from aircomp_jax.link._build import build_link
from aircomp_jax.link._fields import Fields, fading_fields, link_names, prefixed, scheme_fields, stage_fields
from aircomp_jax.link._fields import option_type as option_type
from aircomp_jax.link._file_cell import with_implied_levels
from aircomp_jax.link._kept_names import KeptNames
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.interface import Scheme
from aircomp_jax.sources import Source

__all__ = ["link_from_settings", "option_type", "scheme_settings", "settings_of"]

_SOURCE_DIGESTS: dict[Any, str] = {}
"""Of each class or function that a flag has loaded."""
_LOADED_NAMES: dict[Any, str] = {}
"""By which a flag has loaded a function, which may be a lambda or a partial."""


def settings_of(link: Link) -> dict[str, Any]:
    """The settings of `link`, defaults included. `link_from_settings` inverts it.

    Those that format 1 of the stored files lacks, such as `antennas`, are left out at their defaults.
    A ring is given by its sizes, and not by its places.

    >>> import aircomp_jax as air
    >>> settings_of(air.Link(air.Ideal(), snr_db=3))
    {'scheme': 'ideal', 'users': 4, 'bits': None, 'snr_db': 3.0, 'snr_per': 'total', ...}
    """
    return KeptNames.in_grid({}, [link]).outward(_inner_settings(link))


def _inner_settings(link: Link) -> dict[str, Any]:
    scheme = link.scheme
    settings = _identity("scheme", scheme) | _values(scheme, scheme_fields(scheme)) | _values(link)
    if link.channel is not None:
        settings |= _channel_settings(link.channel, scheme) | interference_settings(link.channel)
    if (cell := link.cell) is not None and "cell" not in link._filled:
        settings |= (
            _values(cell)
            if cell.annulus is None
            else _values(cell.annulus) | {"max_power": _plain(cell.max_power)}
        )
    return settings | _stage_settings(link, settings)


def scheme_settings(scheme: Scheme) -> dict[str, Any]:
    """The name of `scheme`, its users, and those of its other settings that are not at their defaults.

    >>> import aircomp_jax as air
    >>> scheme_settings(air.Ldpc(bits=4))
    {'scheme': 'ldpc', 'users': 4, 'bits': 4}
    """
    fields = scheme_fields(scheme)
    changed = {
        name: value
        for name, value in _values(scheme, fields).items()
        if name not in fields or value != fields[name].default
    }
    return KeptNames.of([scheme], (), ()).outward({"scheme": scheme.name, "users": scheme.users, **changed})


def link_from_settings(settings: Mapping[str, Any]) -> Link:
    """The link that `settings` describe. A missing or None entry takes its default.

    It imports nothing: for a scheme or channel of your own, put its class in place of its name, for
    `stages` a list of their classes, and for `combine` the function.
    A ring gets one device for each of the users, at places of seed 0.

    >>> link_from_settings({"scheme": "conv", "channel": "flat", "cfo_hz": 100}).channel.cfo_hz
    100.0
    """
    kept = KeptNames.in_grid({name: [value] for name, value in settings.items()})
    return _from_inner_settings(kept.inward(settings))


def _from_inner_settings(settings: Mapping[str, Any]) -> Link:
    level = level_name(settings)
    budget = {name: _number(name, settings[name]) for name in BUDGET if settings.get(name) is not None}
    others = {name: value for name, value in settings.items() if name not in BUDGET}
    link = build_link(others | {"snr_per": "user"} if level == "power_dbm" else others)
    if budget:
        link = _at_level(with_implied_levels(link, budget), level, budget[level], budget)
    warn_of_budget(link, settings)
    return link


def _describe_frames(links: Iterable[Link]) -> list[str]:
    """A line for each default that a link has filled in, and that a receiver of its frames must know."""
    lines = (
        f"With {link.scheme.users} users on {link.channel.name}, --{name} is "
        f"{getattr(link.scheme, name)} by default."
        for link in links
        for name, field in options_of(link.scheme).items()
        if field.metadata.get("shapes_frame") and name in getattr(link.scheme, "_filled", ())
    )
    return list(dict.fromkeys(lines))


def _at_level(link: Link, level: str, value: float, budget: Mapping[str, Any]) -> Link:
    """`link` at this `value` of snr_db, ebn0_db or power_dbm, whichever `level` names."""
    snr_db = value if level == "snr_db" else round(value + snr_offset_db(link, level, budget), 5)
    return dataclasses.replace(link, snr_db=snr_db)


def _stage_settings(link: Link, others: Collection[str]) -> dict[str, Any]:
    """A user's scheme or channel keeps a setting `stages` or `combine`, and the link's is `link_NAME`."""
    stages, combine = (prefixed("link", name, others) for name in ("stages", "combine"))
    settings = {} if link.combine is None else _function_settings(combine, link.combine)
    if not link.stages:
        return settings
    kinds = [type(stage) for stage in link.stages]
    settings[stages] = "+".join(stage.name for stage in link.stages)
    if digests := [_SOURCE_DIGESTS[kind] for kind in kinds if kind in _SOURCE_DIGESTS]:
        settings[f"{stages}_source"] = "+".join(dict.fromkeys(digests))
    taken = link_names([link.scheme], [link.channel and link.channel.fading])
    for stage, fields in zip(link.stages, stage_fields(kinds, taken), strict=True):
        settings |= _values(stage, fields)
    return settings


def _identity(role: str, part: Any) -> dict[str, Any]:
    digest = _SOURCE_DIGESTS.get(type(part))
    return {role: part.name} | ({f"{role}_source": digest} if digest else {})


def _function_settings(role: str, function: Any) -> dict[str, Any]:
    """A user's function by its name, and by its source if a flag has loaded it."""
    if isinstance(function, str):  # A built-in one.
        return {role: function}
    if function in _LOADED_NAMES:
        return {role: _LOADED_NAMES[function], f"{role}_source": _SOURCE_DIGESTS[function]}
    name = getattr(function, "__name__", None)
    if isinstance(function, functools.partial):
        given = [*map(str, function.args), *(f"{key}={value}" for key, value in function.keywords.items())]
        name = f"{_function_settings(role, function.func)[role]}({', '.join(given)})"
    return {role: name or type(function).__name__}


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise UsageError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def _channel_settings(channel: Channel, *schemes: Scheme) -> dict[str, Any]:
    fading = channel.fading
    handed_on = {
        name: _plain(value)
        for name in FADING_PARAMETERS
        if (value := getattr(fading, name, None)) is not None
    }
    own = _values(fading, fading_fields(fading, *schemes))
    return _identity("channel", fading) | {"channel": channel.name} | _values(channel) | handed_on | own


def _values(part: Any, fields: Fields | None = None) -> dict[str, Any]:
    values = {
        name: (field, getattr(part, field.name)) for name, field in (fields or options_of(part)).items()
    }
    settings: dict[str, Any] = {}
    for name, (field, value) in values.items():
        at_default = field.metadata.get("added") and np.array_equal(value, field.default)  # type: ignore[arg-type]
        if not at_default and not isinstance(value, Source):
            settings |= _function_settings(name, value) if callable(value) else {name: _plain(value)}
    return settings


def _plain(value: Any) -> Any:
    return value.to_json() if hasattr(value, "to_json") else np.asarray(value).tolist()
