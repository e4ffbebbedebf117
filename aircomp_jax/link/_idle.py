"""Which setting has no use in which combination of a grid. Flags and `run_sweep` both follow this."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._cell import Ring
from aircomp_jax.channel._channel import FADING_PARAMETERS, Channel
from aircomp_jax.channel._fading import Fading
from aircomp_jax.channel._names import ALIASES
from aircomp_jax.link._budget import BUDGET
from aircomp_jax.link._link import Link, _as_channel
from aircomp_jax.link.settings import _CELL_FIELDS, Fields, _fading_fields, _scheme_fields
from aircomp_jax.schemes.interface import Scheme

Settings = dict[str, Any]
Lists = Mapping[str, list[Any]]
Build = Callable[[Settings], Link]

_LDPC_DECODING = ("schedule", "iterations", "stop_early")
_SWITCHED_OFF: tuple[tuple[str, Callable[[Any], bool], tuple[str, ...]], ...] = (
    ("code", lambda code: code is not None, ("block_length", "code_rate")),
    ("coded", lambda coded: not coded, ("block_length", "code_rate", "code_seed", *_LDPC_DECODING)),
    ("coding", lambda coding: coding == "conv", ("code", *_LDPC_DECODING)),
    ("coding", lambda coding: coding == "ldpc", ("generators", "systematic")),
    ("decoder", lambda decoder: decoder == "iterative", ("schedule",)),
)
"""Beside the fields' own `needs`: an option of a scheme, a test of its value, and what is then idle."""
_PROBES = {
    "keep": 0.5,
    "error_feedback": True,
    "power_control": "slow",
    "correlation": 0.5,
    "doppler_hz": 1.0,
    "device_csi_error_db": -20.0,
}
"""A link has no use for one of these if it refuses this harmless value, so its rules are not repeated."""


def usable(scheme: Any, lists: Lists) -> dict[str, list[Any]]:
    """The lists that a scheme, or its class, has a setting for, with those of their choices that it knows."""
    kind = _class_of(scheme)
    fields = _scheme_fields(kind)
    known = {*fields, *options_of(Link), *BUDGET}
    if kind.default_channel is None:
        known -= {"csi", "power_control"}
    else:
        known |= {"channel", *options_of(Channel), *_CELL_FIELDS}
        known |= {name for channel in lists.get("channel", ()) for name in fading_fields(channel, kind)}
    own = {name: values for name, values in lists.items() if name in known}
    for name in own.keys() & fields.keys():
        if choices := fields[name].metadata.get("choices"):
            # If it knows none of them, the scheme itself will say which it does.
            fitting = [each for each in own[name] if each is None or callable(each) or each in choices]
            own[name] = fitting or own[name]
    return own


def unclaimed(lists: Lists, claims: Sequence[Lists]) -> str | None:
    """The first setting, or `name=value`, of `lists` that is in none of the `claims` which `usable` made."""
    for name, values in lists.items():
        taken = {id(value) for own in claims for value in own.get(name, ())}
        if left := [value for value in values if id(value) not in taken]:
            return f"{name}={left[0]}" if taken else name
    return None


def without_idle(every: Sequence[Settings], idles: Sequence[Iterable[str]]) -> dict[int, Settings]:
    """The distinct combinations by their places, each without the settings that are idle in it.

    A setting that is idle in all of them stays, and so is refused where the first is built.
    """
    every = [{name: value for name, value in each.items() if value is not None} for each in every]
    used = {name for each, idle in zip(every, idles, strict=True) for name in each.keys() - idle}
    distinct: dict[Any, tuple[int, Settings]] = {}
    for place, (each, idle) in enumerate(zip(every, idles, strict=True)):
        kept = {name: value for name, value in each.items() if name not in used or name not in idle}
        distinct.setdefault(frozenset((name, id(value)) for name, value in kept.items()), (place, kept))
    return dict(distinct.values())


def idle_in_link(settings: Settings, build: Build) -> set[str]:
    """Such as `states` for a decoder that has none, or `keep` without the rotated quantiser.

    `build` makes the link of such settings. Their scheme and channel may be classes or instances.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    idle = {*_idle_in_scheme(given), *_idle_on_air(given)}
    if given.keys() & {"antennas", *_PROBES}:
        asked = {"csi_age", *_PROBES, *BUDGET}
        with warnings.catch_warnings(action="ignore"):
            idle |= {*_refused(given, {name: given[name] for name in given.keys() - idle - asked}, build)}
    return idle | ({"csi_age"} if "correlation" in idle else set())


def warn_of_lone_antennas(every: Sequence[Settings], kept: Mapping[int, Settings]) -> None:
    """Unlike an idle setting of a scheme, this one makes a comparison unequal."""
    lone = [
        _class_of(own["scheme"]).name
        for place, own in kept.items()
        if "antennas" not in own and every[place].get("antennas") not in (None, 1)
    ]
    if lone:
        warnings.warn(
            "antennas goes only to the links that can combine several. Those of "
            f"{', '.join(dict.fromkeys(lone))} that cannot have one antenna.",
            stacklevel=2,
        )


def fading_fields(channel: Any, scheme: type) -> Fields:
    """The options of a user's fading, which `channel` is the class of, or is, or holds."""
    fading = channel._own if isinstance(channel, Channel) else channel
    return _fading_fields(type(fading) if isinstance(fading, Fading) else fading, scheme)


def _class_of(scheme: Any) -> Any:
    return type(scheme) if isinstance(scheme, Scheme) else scheme


def _idle_in_scheme(given: Settings) -> Iterator[str]:
    """The options that another option of the scheme leaves without a use."""
    fields = _scheme_fields(_class_of(given["scheme"]))

    def value(name: str) -> Any:
        return fields[name].default if given.get(name) is None else given[name]

    for name, field in fields.items():
        other, fitting = field.metadata.get("needs", (None, ()))
        if other in fields and value(other) not in (None, *fitting):  # None leaves it to the scheme.
            yield name
    for switch, is_off, names in _SWITCHED_OFF:
        # A plug-in's plain field may have the same name, and another meaning.
        if switch in fields and "undecided" not in fields[switch].metadata and is_off(value(switch)):
            yield from names
    if "bits" in fields and value("bits") is None and isinstance(given.get("quantiser"), str):
        yield "quantiser"


def _idle_on_air(given: Settings) -> Iterator[str]:
    kind = _class_of(given["scheme"])
    if kind.default_channel is None:
        return
    model = given.get("channel", kind.default_channel)
    fading = model if isinstance(model, type) else _as_channel(model)._model
    own = {*_scheme_fields(kind), *fading_fields(model, kind)}
    yield from (name for name in FADING_PARAMETERS if not (hasattr(fading, name) or name in own))
    if isinstance(model, str) and model in ALIASES and given.get("phase_deg"):
        yield "phase_deg"
    yield from given.keys() - {"scheme", "channel", *own, *BUDGET, *_shared_names()}
    if "backoff_db" not in given:
        yield "rapp_smoothness"
    if "correlation" not in given:
        yield "csi_age"
    if "cell_radius_m" not in given:
        yield from options_of(Ring)
        yield from ["max_power"] * ("gain_db" not in given)


def _shared_names() -> set[str]:
    return {*options_of(Link), *options_of(Channel), *_CELL_FIELDS}


def _refused(given: Settings, bare: Settings, build: Build) -> Iterator[str]:
    def built(settings: Settings) -> Link | None:
        try:
            return build(settings)
        except UsageError:
            return None

    if (link := built(bare)) is None:
        bare = {name: value for name, value in bare.items() if name != "antennas"}
        if (link := built(bare)) is None:
            return  # It is refused in any case, and will say why.
    if "antennas" in given and link.channel is not None:
        try:
            link.scheme._on_air()._require_antennas(2)
        except UsageError:
            yield "antennas"
    refused = [name for name in _PROBES if name in given and built(bare | {name: _PROBES[name]}) is None]
    # Without a quantiser, error feedback has a use once `keep` leaves something out.
    if "error_feedback" in refused and built(bare | {"error_feedback": True, "keep": given.get("keep")}):
        refused.remove("error_feedback")
    yield from refused
