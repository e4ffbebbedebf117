"""The flags that describe a link, made from the options of the schemes, the channel and the link."""

import dataclasses
import decimal
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._fading import Fading
from aircomp_jax.cli._parsing import HIDDEN, last_value
from aircomp_jax.cli._plugins import load_plugin
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import _fading_fields, _scheme_fields, option_type
from aircomp_jax.report.design_file import load_design
from aircomp_jax.schemes._names import DEFAULT_SCHEME, SCHEMES, scheme_class
from aircomp_jax.schemes.interface import Scheme

MAX_LIST = 10_000
_PLUGIN = "a class of yours as file.py:Name or module:Name"
_PLUGIN_BASES: dict[str, type] = {"scheme": Scheme, "channel": Fading}
DEFINE: dict[type, Any] = {
    bool: absl.DEFINE_boolean,
    int: absl.DEFINE_integer,
    float: absl.DEFINE_float,
    str: absl.DEFINE_string,
}


def define_link_flags(
    flags: absl.FlagValues, lists: Collection[str] = (), refused: Collection[str] = (), own_snr: bool = False
) -> None:
    """Defines a flag for every setting of a link.

    Args:
        lists: those that take several values.
        refused: those that the command refuses, and that therefore stay out of its help.
        own_snr: whether the command has another default SNR than a link's.
    """
    for name, (kind, text) in _link_options(own_snr).items():
        _define_setting(flags, name, kind, text, name in lists, HIDDEN if name in refused else "link")
    text = "A design.json from `aircomp design`. It sets the scheme; other flags add to it or replace parts."
    absl.DEFINE_string("design", None, text, flag_values=flags, module_name="link")


class _Setting(NamedTuple):
    """What a link's flag holds."""

    kind: type
    is_list: bool


def _define_setting(
    flags: absl.FlagValues, name: str, kind: type, text: str, is_list: bool, module: str
) -> None:
    if is_list:
        text += f" Takes a list{': 0,2,4 or 0:6:0.5' * (kind is float)}."
    DEFINE[str if is_list else kind](name, None, text, flag_values=flags, module_name=module)
    vars(flags[name])["setting"] = _Setting(kind, is_list)


def _settings(flags: absl.FlagValues) -> dict[str, _Setting]:
    return {name: vars(flags[name])["setting"] for name in flags if "setting" in vars(flags[name])}


def define_plugin_flags(flags: absl.FlagValues, words: Sequence[str]) -> None:
    """Loads the classes that `words` give as --scheme and --channel, and defines flags for their fields."""
    if "scheme" not in (settings := _settings(flags)):
        return
    texts = {role: last_value(role, words) for role in _PLUGIN_BASES}
    listed = (
        parse_list("scheme", texts["scheme"], str)
        if texts["scheme"] and settings["scheme"].is_list
        else [texts["scheme"]]
    )
    schemes = [kind for text in listed if isinstance(kind := _loaded("scheme", text), type)]
    fading = _loaded("channel", texts["channel"])
    for kind, fields in [
        *((kind, _scheme_fields(kind)) for kind in schemes),
        (fading, _fading_fields(fading, *schemes)),
    ]:
        for name, field in fields.items():
            known = _settings(flags).get(name)
            if name in flags and not known:
                raise UsageError(
                    f"{kind.__name__} has a field {name}, but --{name} is this command's; rename the field."
                )
            if name != field.name and last_value(field.name, words) is not None:
                warnings.warn(
                    f"--{field.name} does not set {kind.__name__}'s field; --{name} does.", stacklevel=2
                )
            text = f"[{kind.__name__}] {_describe(field)}"
            if known and known.kind is option_type(field):
                flags[name].help += f"\n{text}"
                continue
            if known:
                delattr(flags, name)
            _define_setting(flags, name, option_type(field), text, bool(known and known.is_list), "link")


def _loaded(role: str, value: Any) -> Any:
    """The class that a flag's text names, or else that text."""
    if isinstance(value, list):
        return [_loaded(role, each) for each in value]
    return value and (load_plugin(role, value, _PLUGIN_BASES[role]) or value)


def link_settings(flags: absl.FlagValues) -> dict[str, Any]:
    """The link flags that were given, over the settings of `--design`, for `link_from_settings`.

    A flag defined in `lists` gives a list.
    """
    settings, design = {}, {} if flags.design is None else load_design(flags.design)
    for name, (kind, is_list) in _settings(flags).items():
        if (value := flags[name].value) is not None:
            value = parse_list(name, value, kind) if is_list else value
            settings[name] = _loaded(name, value) if name in _PLUGIN_BASES else value
        elif name in design:
            settings[name] = [design[name]] if is_list else design[name]
    return settings


def only_for(*commands: str) -> tuple[str, ...]:
    """The link's flags that nothing but one of these `commands` has a use for."""
    kinds = Link, Channel, *map(scheme_class, SCHEMES)
    fields = (field for kind in kinds for field in options_of(kind).values())
    return tuple(dict.fromkeys(field.name for field in fields if field.metadata.get("only") in commands))


def refuse_unused(names: Iterable[str], who: str) -> None:
    """Stops if there are any `names`: flags that `who` has no use for."""
    if listed := ", ".join(f"--{name}" for name in names):
        raise UsageError(f"{who} has no use for {listed}; leave it out.")


def warn_of_idle_snr(schemes: Iterable[Scheme]) -> None:
    for name in dict.fromkeys(scheme.name for scheme in schemes if scheme._ignores_snr):
        warnings.warn(f"--snr_db has no effect on this {name} link, which has no noise.", stacklevel=2)


def parse_list(name: str, text: str, kind: type = float) -> list[Any]:
    """The distinct values in `a,b,c`. A number may be a range `first:last[:step]` that includes `last`."""
    items = [item.strip() for item in text.strip("[] ").replace("−", "-").split(",") if item.strip()]
    for item in items if kind is not str else ():
        _check_order(name, item)
    try:
        values = items if kind is str else [number for item in items for number in _numbers(item)]
        if (
            not values
            or len(values) > MAX_LIST
            or (kind is int and any(value != int(value) for value in values))
        ):
            raise ValueError
    except (ValueError, ArithmeticError):
        example = {str: "names such as a,b", int: "whole numbers such as 2,3,4"}.get(kind)
        raise UsageError(
            f"--{name}={text} must be 1 to {MAX_LIST:,} {example or 'numbers such as 0,2,4 or 0:6:0.5'}."
        ) from None
    return list(dict.fromkeys(map(kind, values)))


def _check_order(name: str, item: str) -> None:
    """Speaks up where a range has more points in MATLAB's order, first:step:last, than in ours."""
    try:
        first, second, third = map(decimal.Decimal, item.split(":"))
        ours, matlabs = (_count(first, *rest) for rest in ((second, third), (third, second)))
        ends = ours > 0 and first + (ours - 1) * third == second
    except (ValueError, ArithmeticError):
        return
    if matlabs <= ours or matlabs > MAX_LIST:
        return
    readings = (
        f"--{name}={item} reads as first:last:step, which gives {_shown(first, third, ours)}. In MATLAB's "
        f"order it gives {_shown(first, second, matlabs)}; for that write {first}:{third}:{second}."
    )
    if ours <= 2 or not ends:
        raise UsageError(readings + " For ours, list the values or end the range on the last." * (ours > 0))
    warnings.warn(readings, stacklevel=3)


def _count(first: decimal.Decimal, last: decimal.Decimal, step: decimal.Decimal) -> int:
    """The points of a range, or just more than a list may have."""
    steps = (last - first) / step if step else decimal.Decimal(-1)
    return 0 if steps < 0 else int(min(steps, decimal.Decimal(MAX_LIST))) + 1


def _shown(first: decimal.Decimal, step: decimal.Decimal, count: int) -> str:
    points = [str(first + index * step) for index in range(count)]
    return ", ".join(points if count <= 4 else [*points[:2], "...", points[-1]]) or "no point"


def _numbers(item: str) -> list[Any]:
    # Decimal arithmetic makes 0:1:0.1 hold the very 0.3 that a user would type.
    parts = [decimal.Decimal(part) for part in item.split(":")]
    if len(parts) > 3 or not all(part.is_finite() for part in parts):
        raise ValueError
    if len(parts) == 1:
        return parts
    first, last, step = (*parts, decimal.Decimal(1))[:3]
    if not (count := _count(first, last, step)):
        raise ValueError
    return [first + index * step for index in range(count)]


def _link_options(own_snr: bool) -> dict[str, tuple[type, str]]:
    """Each flag's type and text."""
    described: dict[str, tuple[type, str]] = {
        "scheme": (str, f"One of {', '.join(SCHEMES)} (default {DEFAULT_SCHEME}), or {_PLUGIN}."),
        "channel": (
            str,
            f"One of {', '.join(Channel.names())}, the channels.npz that `decode` wrote, or {_PLUGIN}. "
            "The default is the scheme's own.",
        ),
    }
    for name, field in (options_of(Link) | options_of(Channel)).items():
        text = field.metadata["option"].help if own_snr and name == "snr_db" else _describe(field)
        described[name] = (option_type(field), text)
    owners: dict[str, dict[str, list[str]]] = {}
    kinds = {}
    for scheme in SCHEMES:
        for name, field in options_of(scheme_class(scheme)).items():
            kinds[name] = option_type(field)
            owners.setdefault(name, {}).setdefault(_describe(field), []).append(scheme)
    for name, texts in owners.items():
        lines = [f"[{', '.join(schemes)}] {text}" for text, schemes in texts.items()]
        described[name] = (kinds[name], "\n".join(lines))
    return described


def _describe(field: dataclasses.Field[Any]) -> str:
    text = field.metadata["option"].help
    return (
        text if field.default in (None, False, dataclasses.MISSING) else f"{text} Default: {field.default}."
    )
