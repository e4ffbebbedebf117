"""A link as flat JSON settings, named like the flags: for `run.json`, recordings and the command line."""

import dataclasses
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._recorded import channel_named
from aircomp_jax.link._link import Link
from aircomp_jax.schemes._names import DEFAULT_SCHEME, scheme_class
from aircomp_jax.schemes.interface import RadioScheme, Scheme


def settings_of(link: Link) -> dict[str, Any]:
    """Every setting of `link`, defaults included. `link_from_settings` inverts it."""
    settings = {"scheme": link.scheme.name, **_values(link.scheme), **_values(link)}
    if link.channel is not None:
        settings |= {"channel": link.channel.name, **_values(link.channel)}
    return settings


def scheme_settings(scheme: Scheme) -> dict[str, Any]:
    """The scheme's name, its users, and those of its other settings that are not at their defaults."""
    fields = options_of(scheme)
    changed = {name: value for name, value in _values(scheme).items() if value != fields[name].default}
    return {"scheme": scheme.name, "users": scheme.users, **changed}


def link_from_settings(settings: Mapping[str, Any]) -> Link:
    """The link that `settings` describe. A missing or None entry takes its default."""
    left = {name: value for name, value in settings.items() if value is not None}
    kind = scheme_class(left.pop("scheme", DEFAULT_SCHEME))
    scheme_options, link_options = _take(kind, left), _take(Link, left)
    channel = None
    if issubclass(kind, RadioScheme):
        channel = channel_named(str(left.pop("channel", kind.default_channel)), **_take(Channel, left))
    if left:
        names = ", ".join(f"--{name}" for name in left)
        raise UsageError(
            f"--scheme={kind.name} has no use for {names}; leave it out or choose another scheme."
        )
    return Link(kind(**scheme_options), channel, **link_options)


def option_type(field: dataclasses.Field[Any]) -> type:
    """The plain type of an option's setting: bool, int, float or str."""
    if field.metadata["option"].leaf and not field.metadata["option"].load:
        return float
    kinds = get_args(field.type) or (field.type,)
    return next((kind for kind in (bool, int, float) if kind in kinds), str)


def _values(part: Any) -> dict[str, Any]:
    values = {name: getattr(part, name) for name in options_of(part)}
    return {
        name: value.to_json() if hasattr(value, "to_json") else np.asarray(value).tolist()
        for name, value in values.items()
    }


def _take(kind: type, settings: dict[str, Any]) -> dict[str, Any]:
    fields = options_of(kind)
    return {name: _convert(fields[name], settings.pop(name)) for name in fields if name in settings}


def _convert(field: dataclasses.Field[Any], value: Any) -> Any:
    option, kind = field.metadata["option"], option_type(field)
    if option.load:
        return option.load(value)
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
