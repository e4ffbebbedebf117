"""Which setting has no use in which combination of a grid."""

import os
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._cell import Ring
from aircomp_jax.channel._channel import FADING_PARAMETERS, Channel
from aircomp_jax.channel._fading import Fading
from aircomp_jax.channel._names import ALIASES, is_file, named_fading
from aircomp_jax.link._budget import BUDGET
from aircomp_jax.link._build import build_link, take
from aircomp_jax.link._csit_settings import CSIT_SETTINGS, unused_csit_settings
from aircomp_jax.link._fields import CELL_FIELDS, SHARED_NAMES, Lists, Settings, fading_fields, scheme_fields
from aircomp_jax.link._flag_stages import SWITCHED_OFF, unused_flags
from aircomp_jax.link._link import Link, _as_channel
from aircomp_jax.schemes.interface import as_radio_scheme

_LDPC_DECODING = ("schedule", "iterations", "stop_early")
_SWITCHED_OFF: tuple[tuple[str, Callable[[Any], bool], tuple[str, ...]], ...] = (
    ("code", lambda code: code is not None, ("block_length", "code_rate")),
    ("coded", lambda coded: not coded, ("block_length", "code_rate", "code_seed", *_LDPC_DECODING)),
    ("coding", lambda coding: coding == "conv", ("code", *_LDPC_DECODING)),
    ("coding", lambda coding: coding == "ldpc", ("generators", "systematic")),
    ("numerology", lambda name: not isinstance(name, str), ("resource_blocks",)),
    ("numerology", lambda name: name is not None, ("subcarriers", "fft_size", "prefix", "spacing_hz")),
    ("numerology", lambda name: name is not None, ("shared_training",)),
    ("decoder", lambda decoder: decoder == "iterative", ("schedule",)),
    ("precoding", lambda precoding: precoding in ("inversion", "none", "random"), ("subtract_mean",)),
)
"""Beside the fields' own `needs`: an option of a scheme, a test of its value, and what is then unused."""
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
    fields = scheme_fields(scheme)
    known = {*fields, *options_of(Link), *BUDGET}
    if scheme.default_channel is None:
        known -= {"csi", "power_control"}
    else:
        known |= {"channel", *options_of(Channel), *CELL_FIELDS}
        known |= {name for channel in lists.get("channel", ()) for name in fading_fields(channel, scheme)}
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


def without_unused(
    owners: Sequence[Any], combinations: Sequence[Settings], unused: Sequence[Collection[str]]
) -> dict[int, Settings]:
    """Each owner's distinct combinations by their positions, without the settings that are unused in them.

    A setting that is unused in all of them stays, and so is refused where the first is built.
    """
    given = [{name: value for name, value in row.items() if value is not None} for row in combinations]
    used = {name for row, names in zip(given, unused, strict=True) for name in row.keys() - names}
    distinct: dict[Any, tuple[int, Settings]] = {}
    for position, (owner, row, names) in enumerate(zip(owners, given, unused, strict=True)):
        kept = {name: value for name, value in row.items() if name not in used or name not in names}
        identity = frozenset((name, id(value)) for name, value in kept.items())
        distinct.setdefault((id(owner), identity), (position, kept))
    return dict(distinct.values())


def unused_in_link(settings: Settings, template: Link | None) -> set[str]:
    """Such as `states` for a decoder that has none, or `keep` without the rotated quantiser.

    The scheme and the channel in `settings` may be classes or instances. `template` is `build_link`'s.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    unused = {*_unused_in_scheme(given), *_unused_on_air(given), *unused_flags(given)}
    if given.keys() & {"antennas", *_PROBES, *CSIT_SETTINGS}:
        asked = {"csi_age", *_PROBES, *BUDGET, *SWITCHED_OFF, *CSIT_SETTINGS}
        with warnings.catch_warnings(action="ignore"):
            unused |= {
                *_refused(given, {name: given[name] for name in given.keys() - unused - asked}, template)
            }
    return unused | ({"csi_age"} if "correlation" in unused else set())


def warn_of_lone_antennas(every: Sequence[Settings], kept: Mapping[int, Settings]) -> None:
    """Unlike an unused setting of a scheme, this one makes a comparison unequal."""
    lone = [
        own["scheme"].name
        for place, own in kept.items()
        if "antennas" not in own and every[place].get("antennas") not in (None, 1)
    ]
    if lone:
        warnings.warn(
            "antennas applies only to the links that can combine several antennas. The links of "
            f"{', '.join(dict.fromkeys(lone))} that cannot do so keep one antenna.",
            stacklevel=2,
        )


def _unused_in_scheme(given: Settings) -> Iterator[str]:
    """The options that another option of the scheme leaves without a use."""
    fields = scheme_fields(given["scheme"])

    def value(name: str) -> Any:
        return fields[name].default if given.get(name) is None else given[name]

    for name, field in fields.items():
        other, fitting = field.metadata.get("needs", (None, ()))
        if other in fields and value(other) not in (None, *fitting):  # None leaves it to the scheme.
            yield name
        if any(given.get(other) is None for other in field.metadata.get("together", ())):
            yield name
    for switch, is_off, names in _SWITCHED_OFF:
        # A plug-in's plain field may have the same name, and another meaning.
        if switch in fields and "undecided" not in fields[switch].metadata and is_off(value(switch)):
            yield from names
    if "bits" in fields and value("bits") is None and isinstance(given.get("quantiser"), str):
        yield "quantiser"


def _unused_on_air(given: Settings) -> Iterator[str]:
    scheme = given["scheme"]
    if scheme.default_channel is None:
        return
    model = given.get("channel", scheme.default_channel)
    model = os.fspath(model) if isinstance(model, os.PathLike) else model
    fields = fading_fields(model, scheme)
    if is_file(model):  # It may not open without its options.
        model = named_fading(model, **take(fields, dict(given), parse=False))
    fading = model if isinstance(model, type | Fading) else _as_channel(model)._model
    own = {*scheme_fields(scheme), *fields}
    yield from (name for name in FADING_PARAMETERS if not (hasattr(fading, name) or name in own))
    if isinstance(model, str) and model in ALIASES and given.get("phase_deg"):
        yield "phase_deg"
    yield from given.keys() - {*SHARED_NAMES, *own}
    for name, field in fields.items():
        other, fitting = field.metadata.get("needs", (None, ()))
        if other in fields and given.get(other, getattr(fading, fields[other].name, None)) not in (
            None,
            *fitting,
        ):
            yield name
    if "sir_db" not in given:
        yield from ("interferers", "interferer_channel", "whiten")
    if "backoff_db" not in given:
        yield "rapp_smoothness"
    if "correlation" not in given:
        yield "csi_age"
    if "cell_radius_m" not in given:
        yield from options_of(Ring)
        if "gain_db" not in given:
            yield "max_power"


def _refused(given: Settings, bare: Settings, template: Link | None) -> Iterator[str]:
    def built(settings: Settings) -> Link | None:
        try:
            return build_link(settings, template)
        except UsageError:
            return None

    if (link := built(bare)) is None:
        bare = {name: value for name, value in bare.items() if name != "antennas"}
        if (link := built(bare)) is None:
            return  # It is refused in any case, and will say why.
    if "antennas" in given and link.channel is not None:
        try:
            as_radio_scheme(link.scheme).check_antenna_count(2)
        except UsageError:
            yield "antennas"
    refused = [name for name in _PROBES if name in given and built(bare | {name: _PROBES[name]}) is None]
    if "keep" in refused and built(bare | {"keep": _PROBES["keep"], "mask": given.get("mask")}):
        refused.remove("keep")
    # Without a quantiser, error feedback has a use once `keep` or `top_k` leaves something out.
    dropping = {name: given.get(name) for name in ("keep", "top_k")}
    if "error_feedback" in refused and built(bare | {"error_feedback": True} | dropping):
        refused.remove("error_feedback")
    yield from refused
    yield from unused_csit_settings(link, given)
