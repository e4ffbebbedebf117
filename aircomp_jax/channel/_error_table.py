"""A table from SNR to SUM error rate, read from a sweep's results.csv."""

import contextlib
import dataclasses
import itertools
import math
import os
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.csv_reading import Record, read_csv
from aircomp_jax.channel.noise import to_total_db

_CURVE_COLUMNS = ("scheme", "decoder", "users", "channel", "phase_deg", "csi", "snr_per", "label")
_LEVELS = ("ebn0_db", "power_dbm", "snr_db")
_MEASURES = (
    *(rate + end for rate in ("error_rate", "block_error_rate") for end in ("", "_low", "_high")),
    *("blocks", "block_errors", "realisations", "failed_realisations", "symbols", "symbol_errors"),
    *("nmse", "seconds", "trusted", "iterations", "ended_by", "csit"),
    *("uses_per_value", "airtime_s", "side_bits", "bandwidth_hz", "mean_power", "value_snr_db"),
)
_NUMBER_COLUMNS = ("users", "phase_deg")
NOT_SUMS_OF_BITS = ("fsk_vote", "ppm_vote", "obda", "analog", "sumcomp", "balanced", "md_aircomp")
_MAX_ROWS = 100_000


class Row(NamedTuple):
    """One point. `curve` holds "column=value" for each column that describes it."""

    curve: tuple[str, ...]
    snr_db: float
    error_rate: float
    block_error_rate: float | None


@dataclasses.dataclass(frozen=True)
class ErrorTable:
    """The points of one or more curves."""

    rows: tuple[Row, ...]

    @classmethod
    def load(cls, source: Any) -> "ErrorTable":
        """From the path of a CSV file with `snr_db` and `error_rate` columns, or from `to_json`."""
        if isinstance(source, ErrorTable):
            return source
        if isinstance(source, str | os.PathLike):
            records = read_csv(source, ("snr_db", "error_rate"))
            if not 1 <= len(records) <= _MAX_ROWS:
                raise UsageError(f"{source} must have 1 to {_MAX_ROWS:,} rows, not {len(records):,}.")
            columns = _curve_columns(records)
            return cls(tuple(_row(record, columns) for record in records))
        try:
            rows = tuple(_stored_row(*row) for row in source)
        except (TypeError, ValueError, OverflowError):
            rows = ()
        if not rows:
            raise UsageError(
                "table must be the path of a sweep's results.csv, or rows of "
                '[["column=value", ...], snr_db, error_rate, block_error_rate or null], rates from 0 to 1.'
            )
        return cls(rows)

    def to_json(self) -> list[list[Any]]:
        """The content and not the path, so that a run's record says which numbers it used."""
        return [[list(row.curve), *row[1:]] for row in self.rows]

    def curve(self, users: int, choice: str = "") -> list[Row]:
        """The one curve for `users` that has each "column=value" of `choice`, in rising total SNR."""
        rows = [row for row in self.rows if _cell(row.curve, "users") in ("", str(users))]
        if not rows:
            counts = ", ".join(dict.fromkeys(_cell(row.curve, "users") for row in self.rows))
            raise UsageError(f"The table has no rows for --users={users}, only for {counts}.")
        wanted = [item.partition("=") for item in choice.split(",") if item.strip()]
        curves = list(dict.fromkeys(row.curve for row in rows))
        chosen = [
            c for c in curves if all(_cell(c, name.strip()) == value.strip() for name, _, value in wanted)
        ]
        if len(chosen) != 1:
            raise UsageError(
                f"Choose one of the table's curves with --table_curve: {_choices(chosen or curves)}."
            )
        rows = sorted((row for row in rows if row.curve == chosen[0]), key=lambda row: row.snr_db)
        if (scheme := _cell(chosen[0], "scheme")) in NOT_SUMS_OF_BITS:
            raise UsageError(
                f"The table holds results of {scheme}, whose errors are not errors in sums of bits. Use the "
                "table of a scheme that sums bits, such as ldpc."
            )
        if twice := [a.snr_db for a, b in itertools.pairwise(rows) if a.snr_db == b.snr_db and a != b]:
            raise UsageError(f"The table has two error rates at {twice[0]:g} dB; remove one.")
        shift = to_total_db(users, _cell(chosen[0], "snr_per"))
        return [row._replace(snr_db=row.snr_db + shift) for row in dict.fromkeys(rows)]


def _stored_row(curve: Any, snr_db: float, rate: float, block_rate: float | None) -> Row:
    described = all(isinstance(item, str) and "=" in item for item in curve)
    rates = (rate, 0 if block_rate is None else block_rate)
    if not (described and math.isfinite(snr_db) and all(0 <= each <= 1 for each in rates)):
        raise ValueError
    return Row(tuple(curve), snr_db, rate, block_rate)


def _curve_columns(records: Sequence[Record]) -> list[str]:
    """With a sweep's varied settings. Unlike a user's remarks, those tell rows at one level apart."""
    columns, others = (
        list(_CURVE_COLUMNS),
        records[0].cells.keys() - {"", *_CURVE_COLUMNS, *_LEVELS, *_MEASURES},
    )
    if "ended_by" not in records[0].cells or not others:
        return columns
    level = [next(filter(None, map(record.text, _LEVELS)), "") for record in records]
    points = [(at, *map(record.text, columns)) for at, record in zip(level, records, strict=True)]
    for name in (name for name in records[0].cells if name in others):
        finer = [(*point, record.text(name)) for point, record in zip(points, records, strict=True)]
        if len(set(finer)) > len(set(points)):
            columns, points = [*columns, name], finer
    return columns


def _row(record: Record, columns: Sequence[str]) -> Row:
    snr_db, rate = record.number("snr_db"), record.number("error_rate")
    if not math.isfinite(snr_db):
        raise record.error("snr_db", "is not finite")
    if not 0 <= rate <= 1:
        raise record.error("error_rate", "is not from 0 to 1")
    if record.text("snr_per").lower() not in ("", "total", "user"):
        raise record.error("snr_per", "is neither total nor user")
    block_rate = None
    if record.text("blocks") and record.text("block_errors"):
        blocks, wrong = record.count("blocks"), record.count("block_errors")
        if not 0 <= wrong <= blocks or not blocks:
            raise record.error("block_errors", f"cannot be among {blocks} blocks")
        block_rate = wrong / blocks
    curve = tuple(f"{name}={_plain(record, name)}" for name in columns if record.text(name))
    return Row(curve, snr_db, rate, block_rate)


def _plain(record: Record, column: str) -> str:
    if column in _NUMBER_COLUMNS:
        return f"{record.number(column):g}"
    if column not in _CURVE_COLUMNS:
        with contextlib.suppress(UsageError):
            return f"{record.number(column):g}"
    text = unicodedata.normalize("NFC", record.text(column))
    return text if column == "label" else text.lower()


def _cell(curve: tuple[str, ...], column: str) -> str:
    return dict(item.split("=", 1) for item in curve).get(column, "")


def _choices(curves: list[tuple[str, ...]]) -> str:
    columns = dict.fromkeys(
        [*_CURVE_COLUMNS, *(item.partition("=")[0] for curve in curves for item in curve)]
    )
    varying = [name for name in columns if len({_cell(curve, name) for curve in curves}) > 1]
    names = [",".join([f"{name}={_cell(curve, name)}" for name in varying] or curve) for curve in curves[:6]]
    return " or ".join(names) + " or others" * (len(curves) > len(names))
