"""A parity-check matrix written out as zeros and ones, a check on each line."""

import functools
import re
from typing import NamedTuple

from aircomp_jax._core.errors import UsageError
from aircomp_jax.codes.ldpc_matrix import MatrixCode, require_size

_WORD = re.compile(r"[^\s,;|\"'\[\]]+")
_NUMBER = re.compile(r"[+-]?[0-9]{1,9}(\.[0-9]*)?([eE][+-]?[0-9]{1,3})?")
_DECIMAL_COMMA = re.compile(r",(0+([eE][+-]?0+)?)(?![^\s;|\"])")


class Line(NamedTuple):
    """A line that is not empty, and its place in the file, from 1."""

    number: int
    words: list[str]


@functools.lru_cache(maxsize=1024)
def whole_number(word: str) -> int | None:
    """Takes 1, 1.0, 1.000e+00 and True alike."""
    if not _NUMBER.fullmatch(word):
        return {"false": 0, "true": 1}.get(word.lower())
    return int(float(word)) if float(word).is_integer() and abs(float(word)) < 1e9 else None


def lines_of(text: str) -> list[Line]:
    """The lines from the first one of numbers on, without comments. Titles and headings may stand above."""
    text = re.sub(r"(#(?![A-Z/0]+[!?]|N/A)|%|//).*", "", text)
    lines: list[Line] = []
    for number, line in enumerate(text.split("\n"), 1):
        # In a literal, as in H = [1 1 0; 0 1 1], rows can share a line.
        for row in re.split(r";|\]", line.rpartition("=")[2]) if "[" in line else [line]:
            if re.search(r"[0-9]\"?[;\t] ?\"?[0-9]+,0", row):
                row = _DECIMAL_COMMA.sub(r".\1", row)
            words = _WORD.findall(row)
            if words and (lines or not _is_title(words)):
                lines.append(Line(number, words))
    return lines


def _is_title(words: list[str]) -> bool:
    numbers = [whole_number(word) is not None or word.isdecimal() for word in words]
    return 2 * sum(numbers) <= len(words) and not (numbers[0] or re.match(r"#|[+-]?\.?[0-9]", words[0]))


def is_matrix(lines: list[Line]) -> bool:
    """Whether the first line, or the one under a heading, is mostly zeros and ones, as no alist's is."""
    for line in lines[:2]:
        values = [whole_number(word) for word in _bits(line.words)]
        mostly_bits = 2 * sum(value in (0, 1) for value in values[1:]) >= len(values) > 2
        if mostly_bits and (values[0] or 0) < 2:
            return line is lines[0] or len(lines[0].words) == 2 or _counts_up(lines[0].words)
    return False


def _bits(words: list[str]) -> list[str]:
    """Parts a row that has no separators, such as 1101100."""
    return list(words[0]) if len(words) == 1 and re.fullmatch("[01]{4,}", words[0]) else words


def _counts_up(words: list[str]) -> bool:
    first = whole_number(words[0])
    return first in (0, 1) and all(whole_number(word) == at for at, word in enumerate(words, first or 0))


def parse_matrix(lines: list[Line]) -> MatrixCode:
    """Leaves out the row and column numbers that pandas and R add, and a first line with the size."""
    stated = [whole_number(word) for word in lines[0].words]
    has_heading = len(stated) == 2 or _counts_up(lines[0].words)
    lines = lines[has_heading:]
    if not lines:
        raise UsageError("It has a heading, but no rows.")
    rows = [_bits(line.words) for line in lines]
    # The numbers of one or two rows look like entries, unless the heading shows a column too many.
    may_be_numbered = len(rows) > 2 or (has_heading and len(rows[0]) == len(stated) + 1 > 3)
    if may_be_numbered and _counts_up([row[0] for row in rows]):
        rows = [row[1:] for row in rows]
    widths = [len(row) for row in rows]
    require_size(widths[0], len(rows))
    width, checks = sorted(widths)[len(widths) // 2], []
    for line, row in zip(lines, rows, strict=True):
        if len(row) != width:
            raise UsageError(f"Line {line.number} has {len(row)} entries, but other rows have {width}.")
        values = list(map(whole_number, row))
        if bad := next((word for word, value in zip(row, values, strict=True) if value not in (0, 1)), None):
            raise UsageError(f"Line {line.number} has {bad[:20]!r}; the matrix may hold only zeros and ones.")
        checks.append(tuple(column for column, value in enumerate(values) if value))
    if len(stated) == 2 and set(stated) != {len(rows), width}:
        raise UsageError(f"It has {len(rows)} rows and {width} columns, which is not the size above them.")
    try:
        return MatrixCode(width, tuple(checks))
    except UsageError:
        if len(rows) <= width:
            raise
        raise UsageError(
            f"It has {len(rows)} rows of {width} entries; transpose it, so that a row is a check."
        ) from None
