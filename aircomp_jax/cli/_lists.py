"""Flags that take a list or a range."""

import decimal
import os
import warnings
from typing import Any

from aircomp_jax._core.errors import UsageError

MAX_LIST = 10_000
_SWITCHES = dict.fromkeys(("true", "t", "1"), True) | dict.fromkeys(("false", "f", "0"), False)
_EXAMPLES = {
    str: "names such as a,b",
    int: "whole numbers such as 2,3,4",
    float: "finite numbers such as 0,2,4 or 0:6:0.5",
    bool: "switches such as true,false",
}


def parse_list(name: str, text: str, kind: type = float, *, optional: bool = False) -> list[Any]:
    """The distinct values in `a,b,c`. A number may be a range `first:last[:step]` that includes `last`.

    Among `optional` numbers, `none` stands for leaving the flag out. A file's name may have commas.
    """
    home, _, member = text.rpartition(":")
    paths = [text, home] if member.isidentifier() else [text]
    if kind is str and any(os.path.exists(os.path.expanduser(path)) for path in paths):
        return [text]
    items = [item.strip() for item in text.strip("[] ").replace("−", "-").split(",") if item.strip()]
    for item in items if kind in (int, float) else ():
        _check_order(name, item)
    values: list[Any] = []
    try:
        for item in items:
            values += _values(item, kind, optional)
            if len(values) > MAX_LIST:
                raise ValueError
        if not values:
            raise ValueError
    except (ValueError, ArithmeticError, KeyError):
        raise UsageError(f"--{name}={text} must be 1 to {MAX_LIST:,} {_EXAMPLES[kind]}.") from None
    return list(dict.fromkeys(values))


def _values(item: str, kind: type, optional: bool) -> list[Any]:
    if kind in (str, bool):
        return [item if kind is str else _SWITCHES[item.lower()]]
    if optional and item.lower() == "none":
        return [None]
    numbers = _numbers(item)
    if kind is int and any(number.adjusted() > 30 or number != int(number) for number in numbers):
        raise ValueError
    return list(map(kind, numbers))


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
        remedy = (
            (" For the first meaning, list the values, or end the range exactly on its last value.")
            if ours
            else ""
        )
        raise UsageError(readings + remedy)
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
