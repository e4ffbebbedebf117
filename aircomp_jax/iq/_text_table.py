"""Turns text into a table of real or complex numbers, whatever parts them."""

import collections
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.iq._recording import warn

MAX_HEADER_LINES = 200
MAX_ROWS, MAX_COLUMNS = 3, 8
"""So few lines, with more numbers than that, hold a signal each and not a sample."""
_SAMPLED_LINES = 1000
_SAMPLED_CHARACTERS = 1 << 14
_PIECE_CHARACTERS = 1 << 20

# A spreadsheet's error, such as #N/A, is a spoilt sample and no comment.
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|^[ \t]*(%|//|```)).*", re.MULTILINE)
_QUOTED_DECIMAL = re.compile(r'"([+-]?\d*),(\d+(?:[eE][+-]?\d+)?)"')
_ACCOUNTING_MINUS = re.compile(r"\((\d+(?:\.\d+)?)\)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_DECORATION = str.maketrans(dict.fromkeys("\"'()[]{}\f\u200b", " "))
_UNSIGNED = r"(?:(?:\d++[.,]?\d*+|[.,]\d++)(?:e[+-]?\d++)?|nan|inf)"
_IMAGINARY = re.compile(rf"(?<![\w.]){_UNSIGNED} *+\*?[ij]\b", re.IGNORECASE)
_COMPLEX = re.compile(
    rf"(?<![\w.])([+-]?{_UNSIGNED}) *+(?:\+ *+(?=-)|(?=[+-]))([+-]) *+({_UNSIGNED}) *+\*?[ij]\b",
    re.IGNORECASE,
)
_DATA_LINE = re.compile(rf"[\s,;|]*+[+-]?{_UNSIGNED}[ij]?(?![a-z])", re.IGNORECASE)
_SAMPLE = re.compile(rf"\s*[+-]?{_UNSIGNED}\s*[,;|\t]", re.IGNORECASE)
_LABEL = re.compile(r"\s*+([a-z][\w-]*+)[\s,;|:=]++(?=[-+.\d])", re.IGNORECASE)
_SPACE = re.compile(r"\s")


class Table(NamedTuple):
    """What a text holds.

    Attributes:
        cells: [rows, columns], complex if any number is written so.
        is_complex: [columns], which are written so.
        headings: the lines of text above them.
        labels: the words with which long rows begin.
        is_indexed: whether a heading shows that the first column numbers the rows.
    """

    cells: np.ndarray
    is_complex: np.ndarray
    headings: list[str]
    labels: list[str]
    is_indexed: bool


class _Spelling(NamedTuple):
    """How a file writes its numbers."""

    is_complex: bool
    separators: dict[int, str]

    def plain(self, line: str) -> str:
        """The line with only white space between its numbers, and none within them."""
        line = line.translate(self.separators)
        return _COMPLEX.sub(r"\1\2\3j", line) if self.is_complex else line

    def numbers(self, line: str) -> Sequence[complex] | np.ndarray | None:
        """None if the line holds anything else."""
        line = self.plain(line)
        convert = _complex if self.is_complex else float
        try:
            if len(line) < _PIECE_CHARACTERS:
                return list(map(convert, line.split()))
            return np.concatenate([list(map(convert, part.split())) for part in _slices(line, _SPACE)])
        except ValueError:
            return None


def _complex(field: str) -> complex:
    if not field[-1].isdigit() and field.lstrip("+-").lower() in ("i", "j"):
        raise ValueError  # The name of a column, although Python takes it for a number.
    return complex(field[:-1] + "j" if field[-1] in "iI" else field)


def _slices(text: str, boundary: re.Pattern[str]) -> Iterator[str]:
    """The text in parts that bound the memory, without the character at which each ends."""
    start = 0
    while start < len(text):
        found = boundary.search(text, start + _PIECE_CHARACTERS)
        stop = found.start() if found else len(text)
        yield text[start:stop]
        start = stop + 1


def _pieces(text: str) -> Iterator[list[str]]:
    """Batches of lines, without comments and brackets."""
    for piece in _slices(text, re.compile("\n")):
        piece = _QUOTED_DECIMAL.sub(r"\1.\2", _ACCOUNTING_MINUS.sub(r"-\1", piece))
        yield _COMMENT.sub("", piece).translate(_DECORATION).split("\n")


def _has_decimal_commas(lines: Sequence[str]) -> bool:
    """Whether commas lie inside numbers: so they do where something else already parts the fields."""
    fields = [re.split(r"[;|\s]+", line.strip(" \t;|")) for line in lines]
    if any(re.search(r"^,|,(?!\d)|,.*[,.]|\..*,", field[:100]) for row in fields for field in row):
        return False
    return all(len(row) > 1 for row in fields)


def _refuse_thousands(fields: Sequence[str], path: Path) -> None:
    """Stops at counts such as 944 and 5,763, where the mark would pass for a decimal one."""
    marked = [field for field in fields if "." in field]
    counts = any(re.fullmatch(r"[+-]?\d{3}", field) for field in fields[1::2])
    if len(marked) > 8 and counts and all(map(_GROUPED.fullmatch, marked)):
        raise UsageError(f"The numbers in {path} seem to have thousands separators; save it without them.")


def _spelling(sample: Sequence[str], path: Path) -> _Spelling:
    starts = [
        line[:_SAMPLED_CHARACTERS].rstrip(",") if line[_SAMPLED_CHARACTERS:] else line for line in sample
    ]
    is_complex = any(map(_IMAGINARY.search, starts))
    # A complex number's parts count as fields, but 5,3+4i is a row's number and a sample.
    halves = is_complex and any("," in part for line in starts for *_, part in _COMPLEX.findall(line))
    parted = (
        _COMPLEX.sub(r"\1 \2\3" if halves else r"\1\2\3", line) if is_complex else line for line in starts
    )
    body = [line for line in parted if not re.search("[a-df-z]", line, re.IGNORECASE)]
    comma = "." if body and _has_decimal_commas(body) else "\t"
    # Spaces may lie within a complex number and tabs may not, so 3,-7j stays two numbers.
    separators = str.maketrans({",": comma, ";": "\t", "|": "\t"})
    _refuse_thousands([field for line in body for field in line.translate(separators).split()], path)
    return _Spelling(is_complex, separators)


def _without_labels(lines: list[str]) -> list[str]:
    """Takes the first word off long rows of numbers, as in `I,0.1,0.2,...`, and returns those words."""
    labels: list[str] = []
    if sum(bool(_DATA_LINE.match(line)) for line in lines[: 2 * MAX_HEADER_LINES]) > MAX_ROWS:
        return labels
    for index, line in enumerate(lines[:MAX_HEADER_LINES]):
        if (label := _LABEL.match(line)) and not _DATA_LINE.match(line):
            fields = re.split(r"[\s,;|]+", line[label.end() :], maxsplit=2 * MAX_COLUMNS)
            if len(fields) > 2 * MAX_COLUMNS and all(map(_DATA_LINE.match, fields[:-1])):
                labels.append(label[1])
                lines[index] = line[label.end() :]
    return labels


def _column_numbers(line: str) -> int:
    """How many columns the line numbers, if it is 0,1,2,... as pandas heads a table; else 0."""
    fields = re.split(r"[\s,;|]+", line[:_SAMPLED_CHARACTERS].strip(" \t,;|"))
    whole = fields[:-1] if line[_SAMPLED_CHARACTERS:] else fields
    return len(fields) if all(field == str(at) for at, field in enumerate(whole)) else 0


def _lacks_first_name(line: str) -> bool:
    return bool(re.match(r" *[,;|\t]", line))


def _is_pandas_heading(sample: Sequence[str], path: Path) -> bool:
    """Whether the first of these lines of numbers is no sample."""
    if len(sample) < 2 or not (count := _column_numbers(sample[0])):
        return False
    if _lacks_first_name(sample[0]) and not _lacks_first_name(sample[1]):
        return True
    if count != 2:
        return count > 2 or bool(_IMAGINARY.search(sample[1]))
    is_heading = all("." in line for line in sample[1:])
    taken = "a heading, not as a sample" if is_heading else "a sample; remove it if it is a heading"
    warn(f"The line {sample[0].strip()[:40]!r} of {path} is read as {taken}.")
    return is_heading


def _usual_width(sample: Sequence[str], spelling: _Spelling) -> int:
    """That of most lines, so that the odd one is blamed even where it is the first."""
    rows = (spelling.numbers(line) for line in sample)
    widths = collections.Counter(len(row) for row in rows if row is not None and len(row))
    return max(widths, key=lambda width: (widths[width], width == 2, width), default=0)


def _complaint(line: str, width: int, spelling: _Spelling) -> str:
    if width <= MAX_COLUMNS and len(line) < 80:
        count = width or (1 if spelling.is_complex else 2)
        return f"should hold {count} number{'s' if count > 1 else ''}, not {line.strip()[:40]!r}"
    if (row := spelling.numbers(line)) is not None:
        return f"should hold {width:,} numbers, not {len(row):,}"
    fields = (field[0] for field in re.finditer(r"\S+", spelling.plain(line)))
    odd = next((field for field in fields if spelling.numbers(field) is None), line)
    return f"has {odd[:40]!r}, which is not a number"


def parse_table(text: str, path: Path) -> Table:
    """Text may stand above the numbers. Among them it is refused, since leaving it out would shift time."""
    pieces = _pieces(text)
    lines = next(pieces, [])
    lines += next(pieces, [])  # A long row fills a piece, and says little without the next.
    labels = _without_labels(lines)
    places = [at for at, line in enumerate(lines) if _DATA_LINE.match(line)][:_SAMPLED_LINES]
    sample = [lines[at] for at in places]
    numbered = places[0] if _is_pandas_heading(sample, path) else -1
    sample = sample[numbered >= 0 :]
    spelling = _spelling(sample, path)
    width = _usual_width(sample, spelling)
    unended = text.count("\n") + 1
    headings: list[str] = []
    parts: list[np.ndarray] = []
    number = emptied = 0
    begun, previous = False, ""
    while lines:
        rows = []
        for line in lines:
            number += 1
            row = None if number == numbered + 1 else spelling.numbers(line)
            if row is not None and not len(row):
                emptied = emptied or (number if begun and line.strip() else 0)
                continue
            may_be_heading = not begun and len(headings) < MAX_HEADER_LINES and not 0 <= numbered < number - 1
            if row is None and may_be_heading and (number == numbered + 1 or not _is_spoilt(line)):
                headings.append(line)
                continue
            width = width or (0 if row is None else len(row))
            is_last = begun and number == unended
            # Cut before its imaginary part, a complex number still looks whole.
            halved = is_last and _IMAGINARY.search(previous) and not _IMAGINARY.search(line)
            if row is not None and len(row) == width and not halved:
                rows.append(row)
            elif is_last and width <= MAX_COLUMNS:
                warn(f"{path} is cut short in its last line, which is left out.")
            else:
                raise UsageError(
                    f"Line {number} of {path} {_complaint(line, width, spelling)}; correct it."
                    + (
                        " Raw binary samples need another extension, and --datatype."
                        if "\ufffd" in line or "\0" in line
                        else ""
                    )
                )
            if emptied > 0:
                warn(f"Line {emptied} of {path} has only empty cells; all such lines are left out.")
                emptied = -1
            begun, previous = True, line
        parts += [np.array(rows)] if rows else []
        lines = next(pieces, [])
    if headings and not parts:
        raise UsageError(
            f"{path} is text with no line of numbers; write I and Q of one sample on each line. "
            "Raw binary samples need another extension, and --datatype."
        )
    cells = np.concatenate(parts) if parts else np.zeros((0, 2))
    last = headings[-1] if headings else ""
    if numbered < 0 and any(map(_looks_like_a_cell, re.split("[,;|\t]", last))):
        warn(f"The line {last.strip()[:40]!r} of {path} is read as a heading, not as a sample.")
    has_index = _lacks_first_name(last) and len(re.findall("[,;|\t]", last.rstrip(",;|\t "))) == width - 1
    has_index = has_index and not any(map(_lacks_first_name, sample[:1]))
    return Table(cells, _complex_columns(cells, sample, spelling), headings, labels, has_index)


def _complex_columns(cells: np.ndarray, sample: Sequence[str], spelling: _Spelling) -> np.ndarray:
    """Those written as complex numbers, even if every imaginary part is 0."""
    found = np.asarray(cells.imag.any(axis=0))
    for line in sample if spelling.is_complex and len(found) <= MAX_COLUMNS else ():
        if len(fields := spelling.plain(line).split()) == len(found) and spelling.numbers(line):
            found |= [field[-1] in "ijIJ" for field in fields]
    return found


def _is_spoilt(line: str) -> bool:
    """Whether a line that is not all numbers is too much like a sample or a signal to be a heading."""
    fields = re.split(r"[\s,;|]+", line[:_SAMPLED_CHARACTERS].strip())
    is_signal = len(fields) > MAX_COLUMNS and all(map(_DATA_LINE.match, fields[1:-1]))
    return bool(_SAMPLE.match(line)) or (is_signal and not fields[0].strip(":=").isalpha())


def _looks_like_a_cell(field: str) -> bool:
    return bool(re.fullmatch(rf"[+-]?{_UNSIGNED}|#\S+", field.strip(), re.IGNORECASE))
