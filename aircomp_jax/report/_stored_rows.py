"""The rows of a results.csv or a metrics.csv, each with the settings that it was measured with."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.csv_reading import Record, read_csv
from aircomp_jax.link._budget import SNR_ALTERNATIVES
from aircomp_jax.link._fields import Settings
from aircomp_jax.sweep._plan import Curve
from aircomp_jax.sweep._varied import LEVELS, as_cell, column_of, comparable, setting

Groups = dict[int, list[Record]]
"""By the number of their part."""


def read_rows(path: Path, required: Collection[str]) -> tuple[list[Record], Record | None]:
    """The whole rows, and a last one that is cut short."""
    records, cut = read_csv(path, required), None
    if len(records) > 1 and len(records[-1].cells) < min(len(each.cells) for each in records[:-1]):
        cut = records.pop()
    for record in (each for each in records if not math.isfinite(each.number("snr_db"))):
        raise record.error("snr_db", "is not finite")
    return records, cut


def by_part(
    records: Sequence[Record], parts: Sequence[Settings], measures: Collection[str], place: Sequence[str]
) -> Groups:
    """A row is of the first part that fits it, since a table may be older than the later parts.

    `measures` are the columns that are no settings, and those of them in `place` tell a part's rows apart.
    """
    names = [
        name
        for name in dict.fromkeys(name for part in parts for name in part)
        if any(column_of(name, measures).lower() in record.cells for record in records[:1])
        and (name in Curve._fields or len({comparable(setting(part, name)) for part in parts}) > 1)
    ]
    columns = {name: column_of(name, measures).lower() for name in names}
    homes: dict[Any, int | None] = {}
    found: Groups = {}
    for record in records:
        snr_db = record.number("snr_db")
        if (cells := (snr_db, *map(record.text, columns.values()))) not in homes:
            fitting = (
                number
                for number, part in enumerate(parts)
                if snr_db in part.get("snr_db", [snr_db])
                and all(_fits(record, column, setting(part, name)) for name, column in columns.items())
            )
            homes[cells] = next(fitting, None)
        if (home := homes[cells]) is None:
            listed = ", ".join(["snr_db", *names])
            raise UsageError(f"{record.place}: no run in run.json has these values of {listed}.")
        found.setdefault(home, []).append(record)
    return _without_repeats(found, place)


def own_parts(
    records: Sequence[Record], measures: Collection[str], place: Sequence[str]
) -> tuple[list[Settings], Groups]:
    """For a table without a run.json: every column that is none of the `measures` is a setting."""
    numbers: dict[Any, int] = {}
    parts: list[Settings] = []
    found: Groups = {}
    for record in records:
        columns = [name for name in record.cells if name and name not in (*measures, *SNR_ALTERNATIVES)]
        part = {name.removeprefix("set_"): _value(record, name) for name in columns}
        if (number := numbers.setdefault(comparable(part), len(parts))) == len(parts):
            offsets = {
                name: record.number("snr_db") - record.number(name)
                for name in SNR_ALTERNATIVES
                if record.text(name)
            }
            parts.append(part | {LEVELS: offsets})
        found.setdefault(number, []).append(record)
    return parts, _without_repeats(found, place)


def _without_repeats(found: Groups, place: Sequence[str]) -> Groups:
    for records in found.values():
        seen: dict[Any, Record] = {}
        for record in records:
            at = tuple(record.number(name) for name in place if name in record.cells)
            if seen.setdefault(at, record) is not record:
                raise UsageError(
                    f"{record.place} has the settings and the {', '.join(place)} of an earlier row. "
                    "Remove one, or add a column that tells them apart."
                )
    return found


def _fits(record: Record, column: str, value: Any) -> bool:
    """Whether a cell holds `value`, also as a spreadsheet would save it."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return bool(record.text(column)) and record.number(column) == value
    return record.text(column).lower() == ("" if value is None else str(as_cell(value)).lower())


def _value(record: Record, column: str) -> Any:
    if not (text := record.text(column)) or column == "label":
        return text or None
    try:
        return int(text) if text.isdecimal() else record.number(column)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)
