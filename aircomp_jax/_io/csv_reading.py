"""Reading CSV tables as a spreadsheet may have saved them."""

import collections
import csv
import dataclasses
import math
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.files import read_text

# Text that a spreadsheet would run, after any apostrophes that guard it.
FORMULA = re.compile(r"'*[=+\-@\t\r]")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # A spreadsheet's #N/A or #DIV/0! is no comment.
_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:([,.' \u202f\u2019])\d{3})(?:\1\d{3})*")
_DECIMAL = re.compile(r"[+-]?\d*\.\d+(?:[eE][+-]?\d+)?")
_MAX_COUNT_CHARACTERS = 100


@dataclasses.dataclass(frozen=True)
class Record:
    """One row of a table. Its accessors name the line and the value when they refuse one."""

    cells: Mapping[str, str]
    place: str
    decimal_comma: bool

    def text(self, column: str) -> str:
        """The cell, or "" if the table has no such column."""
        cell = self.cells.get(column, "")
        return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell

    def number(self, column: str) -> float:
        """The cell as a number; percentages are understood, and decimal commas where they are plain."""
        cell = self.text(column).removeprefix("'")
        if "," in cell and not self.decimal_comma and _GROUPED.fullmatch(cell):
            raise self.error(column, "is ambiguous; write it with a decimal point or no separator")
        try:
            value = float(cell.removesuffix("%").replace(",", "."))
        except ValueError:
            raise self.error(column, "is not a number") from None
        return value / 100 if cell.endswith("%") else value

    def count(self, column: str) -> int:
        """The cell as a whole number, with or without separators between thousands."""
        cell = self.text(column).removeprefix("'")
        if len(cell) > _MAX_COUNT_CHARACTERS:
            raise self.error(column, "is too long for a count")
        grouped = _GROUPED.fullmatch(cell) and not (_DECIMAL.fullmatch(cell) and self._has_decimal_points())
        if cell.isdecimal() or grouped:
            return int(re.sub(r"[^\d-]", "", cell))
        value = self.number(column)
        if not (math.isfinite(value) and value.is_integer()):
            raise self.error(column, "is not a whole number")
        return int(value)

    def _has_decimal_points(self) -> bool:
        """Beside 0.025, the count 5.000 is five."""
        cells = self.cells.values()
        return not self.decimal_comma and any(
            _DECIMAL.fullmatch(cell) and not _GROUPED.fullmatch(cell) for cell in cells
        )

    def error(self, column: str, complaint: str) -> UsageError:
        """An error to raise about one cell."""
        return UsageError(f"{self.place}: {column} {self.text(column)[:40]!r} {complaint}.")


def read_csv(path: str | os.PathLike[str], required: Collection[str]) -> list[Record]:
    """The rows under the first line that names all `required` columns, in a file of up to 64 MiB.

    Any common encoding and delimiter will do. Titles above the header, empty rows, `#` comments,
    repeats of the header, and case and spaces in column names are ignored.
    """
    lines = read_text(path).split("\n")
    start, delimiter, header = _find_header(lines[:_HEADER_WITHIN_LINES], required)
    if missing := [name for name in required if name not in header]:
        found = f" Its line {start} has no {' or '.join(missing)}." if len(missing) < len(required) else ""
        raise UsageError(f"{path} is not a CSV table with the columns {', '.join(required)}.{found}")
    if twice := [name for name, count in collections.Counter(header).items() if name and count > 1]:
        raise UsageError(f"{path} has two columns named {twice[0]}; remove one.")
    records = []
    for line, cells in _rows(path, lines, delimiter, start):
        place = f"{Path(path)}, line {line}"
        if not any(cells) or _COMMENT.match(cells[0]) or _names(cells) == header:
            continue
        if any(cells[len(header) :]):
            raise UsageError(f"{place} has more cells than the header; quote cells that hold {delimiter!r}.")
        records.append(Record(dict(zip(header, cells, strict=False)), place, delimiter == ";"))
    return records


def _names(cells: Iterable[str]) -> list[str]:
    return [re.sub(r"[\s-]+", "_", cell.strip().lstrip("# ").lower()) for cell in cells]


def _find_header(lines: Sequence[str], required: Collection[str]) -> tuple[int, str, list[str]]:
    """The number, delimiter and names of the first of the lines that name the most `required` columns."""
    splits = (
        (number, mark, _names(next(csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=True))))
        for number, line in enumerate(lines, 1)
        for mark in _DELIMITERS
    )
    return max(splits, key=lambda split: len(set(required).intersection(split[2])))


def _rows(path: object, lines: Sequence[str], delimiter: str, skip: int) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the line on which it begins: a quoted cell can run over several."""
    first = skip + 1

    def remaining() -> Iterator[str]:
        for number, line in enumerate(lines[skip:], skip + 1):
            # A quotation mark in a comment opens no cell.
            is_comment = number == first and _COMMENT.match(line.partition(delimiter)[0].strip())
            yield "\n" if is_comment else f"{line}\n"
        if first <= len(lines):
            raise csv.Error("a quotation mark is never closed")

    reader = csv.reader(remaining(), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield first, [cell.strip() for cell in cells]
            first = skip + reader.line_num + 1
    except csv.Error as error:
        raise UsageError(f"{path}, line {first}: {error}.") from None
