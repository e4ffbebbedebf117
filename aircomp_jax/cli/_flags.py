"""The flags that describe a link, made from the options of the schemes, the channel and the link."""

import dataclasses
import decimal
import warnings
from collections.abc import Collection, Iterable
from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import Channel
from aircomp_jax.cli._parsing import HIDDEN
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import option_type
from aircomp_jax.report.design_file import load_design
from aircomp_jax.schemes._names import DEFAULT_SCHEME, SCHEMES, scheme_class
from aircomp_jax.schemes.interface import Scheme

MAX_LIST = 10_000
DEFINE: dict[type, Any] = {
    bool: absl.DEFINE_boolean,
    int: absl.DEFINE_integer,
    float: absl.DEFINE_float,
    str: absl.DEFINE_string,
}


def define_link_flags(
    flags: absl.FlagValues, lists: Collection[str] = (), refused: Collection[str] = ()
) -> None:
    """Defines a flag for every setting of a link. Those in `lists` take several values.

    The command refuses those in `refused`, so they stay out of its help.
    """
    for name, (kind, text) in _link_options().items():
        if name in lists:
            example = ": 0,2,4 or 0:6:0.5" if kind is float else ""
            kind, text = str, f"{text} Takes a list{example}."
        DEFINE[kind](name, None, text, flag_values=flags, module_name=HIDDEN if name in refused else "link")
    text = "A design.json from `aircomp design`. It sets the scheme; other flags add to it or replace parts."
    absl.DEFINE_string("design", None, text, flag_values=flags, module_name="link")


def link_settings(flags: absl.FlagValues) -> dict[str, Any]:
    """The link flags that were given, over the settings of `--design`, for `link_from_settings`.

    A flag defined in `lists` gives a list.
    """
    settings, design = {}, {} if flags.design is None else load_design(flags.design)
    for name, (kind, _) in _link_options().items():
        is_list = "Takes a list" in flags[name].help
        if (value := flags[name].value) is not None:
            settings[name] = parse_list(name, value, kind) if is_list else value
        elif name in design:
            settings[name] = [design[name]] if is_list else design[name]
    return settings


def refuse_unused(names: Iterable[str], who: str) -> None:
    """Stops if there are any `names`: flags that `who` has no use for."""
    if listed := ", ".join(f"--{name}" for name in names):
        raise UsageError(f"{who} has no use for {listed}; leave it out.")


def _warn_of_idle_snr(schemes: Iterable[Scheme]) -> None:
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


def _link_options() -> dict[str, tuple[type, str]]:
    """Each flag's type and text."""
    described: dict[str, tuple[type, str]] = {
        "scheme": (str, f"One of {', '.join(SCHEMES)} (default {DEFAULT_SCHEME})."),
        "channel": (
            str,
            f"One of {', '.join(Channel.names())}, or the channels.npz that `decode` wrote. "
            "The default is the scheme's own.",
        ),
    }
    for name, field in (options_of(Link) | options_of(Channel)).items():
        described[name] = (option_type(field), _describe(field))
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
    return text if field.default in (None, False) else f"{text} Default: {field.default}."
