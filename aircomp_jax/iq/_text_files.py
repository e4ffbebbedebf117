"""Reads I/Q from text: a sample on each line, or all of them along one or two lines."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.csv_reading import _rows
from aircomp_jax._io.files import read_text
from aircomp_jax.iq import _text_table
from aircomp_jax.iq._datatypes import Datatype, to_full_scale
from aircomp_jax.iq._recording import Recording, held_recording, warn

MAX_TEXT_BYTES = 256 << 20
_MIN_TREND = 8
"""A column that rises through more rows than this holds times, and not I."""

_IN_PHASE = re.compile(r"(^|[^a-z])(i|re|real|in.?phase)($|[^a-z])", re.IGNORECASE)
_QUADRATURE = re.compile(r"(^|[^a-z])(q|im|imag|imaginary|quadrature)($|[^a-z])", re.IGNORECASE)


def _heading_columns(heading: str, width: int) -> tuple[int, int] | None:
    """The columns that the heading calls I and Q."""
    names = re.split(r"[,;|\t]" if re.search(r"[,;|\t]", heading) else r"\s+", heading.strip(" "))
    names = [name.strip() for name in names if name.strip()]
    found = [[at for at, name in enumerate(names) if kind.search(name)] for kind in (_IN_PHASE, _QUADRATURE)]
    # pandas and R leave the index column unnamed.
    unnamed = width - len(names)
    if unnamed in (0, 1) and len(found[0]) == len(found[1]) == 1 and found[0] != found[1]:
        return found[0][0] + unnamed, found[1][0] + unnamed
    return None


def _named_columns(text: str, path: Path) -> str | None:
    """Only the columns that a heading calls I and Q, line for line, of a table that has others too."""
    for number, line in enumerate(text.split("\n", _text_table.MAX_HEADER_LINES)[:-1], 1):
        mark = max(",;|\t", key=line.count)
        names = line.split(mark)
        if len(names) > 2 and (
            chosen := _heading_columns(";".join(name or "_" for name in names), len(names))
        ):
            lines = text.split("\n")
            kept = [""] * len(lines)
            for first, row in _rows(path, lines, mark, number):
                cells = (row[at].replace("\n", " ") for at in chosen if at < len(row))
                kept[first - 1] = ";".join(cells)
            return "\n".join(kept)
    return None


def _rises(column: np.ndarray) -> bool:
    return bool(np.all(column.imag == 0) and np.all(column.real[1:] > column.real[:-1]))


def _along_rows(table: _text_table.Table, path: Path) -> np.ndarray:
    """[samples, 2] from one complex row, from rows of I and Q, or from one row in which they alternate."""
    rows = table.cells[:, 1:] if table.is_indexed and not table.labels else table.cells
    labels = table.labels if len(table.labels) == len(rows) else []
    if named := _heading_columns(";".join(labels), len(rows)):
        return rows[list(named)].real.T
    if len(rows) == (2 if np.iscomplexobj(rows) else 3) and _rises(rows[0]):
        rows = rows[1:]
    if len(rows) == 1 and np.iscomplexobj(rows):
        return np.stack([rows[0].real, rows[0].imag], axis=1)
    if len(rows) == 1:
        warn(f"{path} is one row of real numbers, so I and Q are assumed to alternate in it.")
        return _paired(rows[0], path)
    if len(rows) == 2 and not np.iscomplexobj(rows):
        return rows.T
    raise UsageError(
        f"{path} has {len(rows)} rows of {rows.shape[1]:,} numbers; keep one complex row, or the rows of "
        "I and Q, or name two columns with --columns."
    )


def _paired(values: np.ndarray, path: Path) -> np.ndarray:
    if len(values) % 2:
        warn(f"{path} has an odd count of numbers, so the last is left out.")
    return values[: len(values) // 2 * 2].reshape(-1, 2)


def _real_columns(cells: np.ndarray, is_complex: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells with each complex column as two, and which of those columns are halves of one."""
    if not np.iscomplexobj(cells):
        return cells, is_complex
    kept = np.stack([np.ones_like(is_complex), is_complex], axis=1).ravel()
    return cells.view(float)[:, kept], np.repeat(is_complex, 2)[kept]


def _samples(
    table: _text_table.Table, path: Path, columns: Sequence[int] | None, alternate: bool
) -> np.ndarray:
    """[samples, 2]: I and Q. With `alternate`, a single real column holds them by turns."""
    cells, halves = _real_columns(table.cells, table.is_complex)
    count, width = cells.shape
    if columns:
        if len(columns) != 2 or not all(1 <= column <= width for column in columns):
            raise UsageError(
                f"--columns needs two numbers from 1 to {width} for {path}: the columns of I and Q."
            )
        return cells[:, [column - 1 for column in columns]]
    if named := next(filter(None, (_heading_columns(line, width) for line in table.headings[:-3:-1])), None):
        return cells[:, named]
    if count <= _text_table.MAX_ROWS and table.cells.shape[1] > _text_table.MAX_COLUMNS:
        return _along_rows(table, path)
    if halves.sum() == 2 and (table.is_indexed or all(map(_rises, cells.T[~halves]))):
        return cells[:, halves]
    first = int(table.is_indexed and width > 1)
    while width - first > 2 and count > _MIN_TREND and _rises(cells[:, first]):
        first += 1
    if width - first == 2:
        if count > _MIN_TREND and _rises(cells[:, first]):
            warn(
                f"The column that is read as I in {path} only rises, as time stamps do. Check that the "
                "columns are I and Q, or choose others with --columns."
            )
        return cells[:, first:]
    if width - first == 1 and alternate:
        return _paired(cells[:, first], path)
    if width - first == 1:
        raise UsageError(
            f"{path} has one number a line; write I and Q of one sample on each line. If they alternate, "
            "give --datatype (cf32 for plain numbers, ci16 for 16-bit samples)."
        )
    raise UsageError(
        f"{path} has {width} numbers a line; name those of I and Q, as in --columns=2,3. "
        "Numbers with decimal commas need semicolons, tabs or spaces between them."
    )


def read_text_samples(path: Path, datatype: Datatype | None, columns: Sequence[int] | None) -> Recording:
    """Reads a text file whole.

    Args:
        datatype: scales the numbers as if they had been stored so.
        columns: those of I and Q, counted from 1. Needed only where neither a heading nor a
            leading column of times tells them.
    """
    text = read_text(path, MAX_TEXT_BYTES)
    try:
        table = _text_table.parse_table(text, path)
    except UsageError:
        # The other columns may hold dates or notes.
        if columns or (named_text := _named_columns(text, path)) is None:
            raise
        table = _text_table.parse_table(named_text, path)
    pairs = _samples(table, path, columns, alternate=datatype is not None)
    parts = to_full_scale(pairs, datatype.component if datatype else None)
    return held_recording(path, parts.view(np.complex64))
