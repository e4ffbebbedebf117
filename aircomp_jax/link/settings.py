"""A link as flat JSON settings, named like the flags: for `run.json`, recordings and the command line."""

import dataclasses
import functools
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, get_args

import jax
import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._cell import Cell, Ring
from aircomp_jax.channel._channel import FADING_PARAMETERS, Channel
from aircomp_jax.channel._fading import Fading
from aircomp_jax.link._budget import BUDGET, snr_offset_db, stand_in
from aircomp_jax.link._budget_warnings import warn_of_budget
from aircomp_jax.link._link import Link
from aircomp_jax.schemes._names import DEFAULT_SCHEME, SCHEMES, scheme_class
from aircomp_jax.schemes.interface import Scheme
from aircomp_jax.sources import Source
from aircomp_jax.stages import Stage

__all__ = ["link_from_settings", "option_type", "scheme_settings", "settings_of"]

_SOURCE_DIGESTS: dict[Any, str] = {}
"""Of each class or function that a flag has loaded."""
_LOADED_NAMES: dict[Any, str] = {}
"""By which a flag has loaded a function, which may be a lambda or a partial."""
_CELL_FIELDS = options_of(Ring) | options_of(Cell)


def settings_of(link: Link) -> dict[str, Any]:
    """The settings of `link`, defaults included. `link_from_settings` inverts it.

    Those that format 1 of the stored files lacks, such as `antennas`, are left out at their defaults.
    A ring is given by its sizes, and not by its places.

    >>> import aircomp_jax as air
    >>> settings_of(air.Link(air.Ideal(), snr_db=3))
    {'scheme': 'ideal', 'users': 4, 'bits': None, 'snr_db': 3.0, 'snr_per': 'total', ...}
    """
    scheme = link.scheme
    settings = _identity("scheme", scheme) | _values(scheme, _scheme_fields(type(scheme))) | _values(link)
    if link.channel is not None:
        settings |= _channel_settings(link.channel, type(scheme))
    if (cell := link.cell) is not None:
        settings |= (
            _values(cell)
            if cell._ring is None
            else _values(cell._ring) | {"max_power": _plain(cell.max_power)}
        )
    return settings | _stage_settings(link, settings)


def scheme_settings(scheme: Scheme) -> dict[str, Any]:
    """The name of `scheme`, its users, and those of its other settings that are not at their defaults.

    >>> import aircomp_jax as air
    >>> scheme_settings(air.Ldpc(bits=4))
    {'scheme': 'ldpc', 'users': 4, 'bits': 4}
    """
    fields = _scheme_fields(type(scheme))
    changed = {
        name: value
        for name, value in _values(scheme, fields).items()
        if name not in fields or value != fields[name].default
    }
    return {"scheme": scheme.name, "users": scheme.users, **changed}


def link_from_settings(settings: Mapping[str, Any]) -> Link:
    """The link that `settings` describe. A missing or None entry takes its default.

    It imports nothing: for a scheme or channel of your own, put its class in place of its name, for
    `stages` a list of their classes, and for `combine` the function.
    A ring gets one device for each of the users, at places of seed 0.

    >>> link_from_settings({"scheme": "conv", "channel": "flat", "cfo_hz": 100}).channel.cfo_hz
    100.0
    """
    link = _link_from(settings)
    warn_of_budget(link, settings)
    return link


def _link_from(settings: Mapping[str, Any]) -> Link:
    """Without the warnings about its budget, for a caller that knows all the levels of a grid."""
    left = {name: value for name, value in settings.items() if value is not None}
    kind = scheme_class(left.pop("scheme", DEFAULT_SCHEME))
    scheme_options = _take(kind, _scheme_fields(kind), left)
    link_options = _take(Link, options_of(Link), left)
    level, channel, cell = stand_in(settings), None, {}
    budget = {name: _number(name, left.pop(name)) for name in BUDGET if name in left}
    if kind.default_channel is not None:
        left.setdefault("channel", kind.default_channel)
        channel = _take_channel(left, kind)
        cell = {name: _convert(field, left.pop(name)) for name, field in _CELL_FIELDS.items() if name in left}
    link_options |= _take_stages(left, kind, channel)
    if left:
        names = ", ".join(f"--{name}" for name in left)
        raise UsageError(
            f"--scheme={kind.name} has no use for {names}; leave it out or choose another scheme."
        )
    scheme = kind(**scheme_options)
    link_options |= {"snr_per": "user"} if level == "power_dbm" else {}
    link = Link(scheme, channel, **link_options, cell=_cell(cell, scheme.users))
    if level == "snr_db":
        return link
    return dataclasses.replace(link, snr_db=round(budget[level] + snr_offset_db(link, level, budget), 5))


def option_type(field: dataclasses.Field[Any]) -> type:
    """The plain type of the setting of an option's `field`: bool, int, float or str.

    >>> import aircomp_jax as air
    >>> option_type(options_of(air.Link)["frame_blocks"])
    <class 'int'>
    """
    if field.metadata["option"].leaf and not field.metadata["option"].load:
        return float
    kinds = get_args(field.type) or (field.type,)
    return next((kind for kind in (bool, int, float) if kind in kinds), str)


Fields = Mapping[str, dataclasses.Field[Any]]


def _scheme_fields(kind: type) -> Fields:
    """A scheme's options by their flags. One that the link or the channel has too becomes `scheme_NAME`."""
    taken = {"scheme", "channel", *options_of(Link), *options_of(Channel), *_CELL_FIELDS, *BUDGET}
    return {"scheme_" * (name in taken) + name: field for name, field in options_of(kind).items()}


def _fading_fields(kind: Any, *schemes: type) -> Fields:
    """A fading's options by their flags. One that anything else in a link has too becomes `channel_NAME`."""
    if not (isinstance(kind, type) and (own := options_of(kind))):
        return {}
    taken = _link_names(*schemes) - FADING_PARAMETERS.keys()
    return {"channel_" * (name in taken) + name: field for name, field in own.items()}


def _stage_fields(kinds: Sequence[type], taken: Collection[str]) -> list[Fields]:
    """Each stage's options by their flags. One that is `taken`, or has come before, is `stageN_NAME`."""
    fields: list[Fields] = []
    for number, kind in enumerate(kinds, 1):
        used = {"stages", "combine", *taken, *(name for own in fields for name in own)}
        named = options_of(kind).items()
        fields.append({f"stage{number}_{name}" if name in used else name: field for name, field in named})
    return fields


def _link_names(*parts: type) -> set[str]:
    """The flags of all built-in parts of a link, and of these."""
    every = (Link, Channel, Ring, Cell, *parts, *map(scheme_class, SCHEMES))
    return {"scheme", "channel", *BUDGET, *(name for part in every for name in options_of(part))}


def _names_beside_stages(scheme: type, channel: Channel | None) -> set[str]:
    fading = {} if channel is None else _fading_fields(type(channel.fading), scheme)
    return {*_link_names(scheme), *fading}


def _stage_settings(link: Link, others: Collection[str]) -> dict[str, Any]:
    """A user's scheme or channel keeps a setting `stages` or `combine`, and the link's is `link_NAME`."""
    stages, combine = (f"link_{name}" if name in others else name for name in ("stages", "combine"))
    settings = {} if link.combine is None else _function_settings(combine, link.combine)
    if not link.stages:
        return settings
    kinds = [type(stage) for stage in link.stages]
    settings[stages] = "+".join(stage.name for stage in link.stages)
    if digests := [_SOURCE_DIGESTS[kind] for kind in kinds if kind in _SOURCE_DIGESTS]:
        settings[f"{stages}_source"] = "+".join(dict.fromkeys(digests))
    taken = _names_beside_stages(type(link.scheme), link.channel)
    for stage, fields in zip(link.stages, _stage_fields(kinds, taken), strict=True):
        settings |= _values(stage, fields)
    return settings


def _take_stages(settings: dict[str, Any], scheme: type, channel: Channel | None) -> dict[str, Any]:
    """Takes `stages`, their fields and `combine` out of `settings`, after the scheme and the channel."""
    given, combine = (
        settings.pop(f"link_{name}", settings.pop(name, None)) for name in ("stages", "combine")
    )
    for name in ("stages", "combine", "link_stages", "link_combine"):
        settings.pop(f"{name}_source", None)
    stages = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    kinds = [stage if isinstance(stage, type) else type(stage) for stage in stages]
    if not all(issubclass(kind, Stage) for kind in kinds):
        raise UsageError(f"stages must be a list of subclasses of air.Stage, not {given!r:.60}.")
    fields = _stage_fields(kinds, _names_beside_stages(scheme, channel)) if stages else []
    built = [
        stage(**_take(stage, own, settings)) if isinstance(stage, type) else stage
        for stage, own in zip(stages, fields, strict=True)
    ]
    return {"stages": built, "combine": combine}


def _identity(role: str, part: Any) -> dict[str, Any]:
    digest = _SOURCE_DIGESTS.get(type(part))
    return {role: part.name} | ({f"{role}_source": digest} if digest else {})


def _function_settings(role: str, function: Any) -> dict[str, Any]:
    """A user's function by its name, and by its source if a flag has loaded it."""
    if function in _LOADED_NAMES:
        return {role: _LOADED_NAMES[function], f"{role}_source": _SOURCE_DIGESTS[function]}
    name = getattr(function, "__name__", None)
    if isinstance(function, functools.partial):
        given = [*map(str, function.args), *(f"{key}={value}" for key, value in function.keywords.items())]
        name = f"{_function_settings(role, function.func)[role]}({', '.join(given)})"
    return {role: name or type(function).__name__}


def _cell(given: dict[str, Any], users: int) -> Cell | None:
    max_power = given.pop("max_power", None)
    if "gain_db" in given:
        if others := [name for name in given if name != "gain_db"]:
            raise UsageError(f"--gain_db gives the gains itself; leave out --{others[0]}.")
        return Cell(given["gain_db"], 1.0 if max_power is None else max_power)
    if "cell_radius_m" in given:
        devices = users if np.size(max_power) == 1 else np.size(max_power)
        return Cell._on(Ring(**given), jax.random.key(0), devices, 1.0 if max_power is None else max_power)
    if given or max_power is not None:
        raise UsageError(f"--{next(iter(given), 'max_power')} needs a cell: give --cell_radius_m.")
    return None


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise UsageError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def _channel_settings(channel: Channel, *schemes: type) -> dict[str, Any]:
    fading = channel.fading
    handed_on = {
        name: _plain(value)
        for name in FADING_PARAMETERS
        if (value := getattr(fading, name, None)) is not None
    }
    own = _values(fading, _fading_fields(type(fading), *schemes))
    return _identity("channel", fading) | {"channel": channel.name} | _values(channel) | handed_on | own


def _take_channel(settings: dict[str, Any], *schemes: type) -> Channel:
    """Takes what describes the channel out of `settings`."""
    model = settings.pop("channel")
    if isinstance(model, type):
        model = model(**_take(model, _fading_fields(model, *schemes), settings))
    options = _take(Channel, options_of(Channel), settings)
    if isinstance(model, Channel):
        return dataclasses.replace(model, **options)
    return Channel(model if isinstance(model, Fading) else str(model), **options)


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


def _take(kind: type, fields: Fields, settings: dict[str, Any]) -> dict[str, Any]:
    taken = {
        field.name: _convert(field, settings.pop(name)) for name, field in fields.items() if name in settings
    }
    for field in dataclasses.fields(kind) if kind is not Link else ():
        if field.name not in taken and field.default is field.default_factory is dataclasses.MISSING:
            flag = next(
                (f"--{name}" for name in fields if fields[name] is field), f"a default for {field.name}"
            )
            raise UsageError(f"{kind.__name__} needs {flag}.")
    return taken


def _convert(field: dataclasses.Field[Any], value: Any) -> Any:
    option, kind = field.metadata["option"], option_type(field)
    if option.load:
        return option.load(value)
    if callable(value) and field.metadata.get("takes_function"):
        return value
    if option.leaf and isinstance(value, list):
        try:
            return np.array(value, np.float32)
        except (TypeError, ValueError):
            raise UsageError(f"{field.name} must be a list of numbers.") from None
    if kind is float and isinstance(value, int):
        return float(value)
    if not isinstance(value, kind):
        raise UsageError(f"{field.name} must be of type {kind.__name__}, not {value!r}.")
    return value
