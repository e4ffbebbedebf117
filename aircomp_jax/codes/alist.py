"""Parity-check matrices in files: MacKay's alist format, or zeros and ones."""

import operator
import os
import warnings
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.files import read_text
from aircomp_jax.codes import _dense_text
from aircomp_jax.codes.ldpc_matrix import MatrixCode, require_size

__all__ = ["load_code", "read_alist"]

_LOWEST_LIKELY_RATE = 1 / 6
"""A matrix read the wrong way round has its share of redundant checks for a rate: 0.154 in IEEE 802.3an."""

_Lists = tuple[tuple[int, ...], ...]


def read_alist(path: str | os.PathLike[str]) -> MatrixCode:
    """The code in the text file at `path`: an alist, or zeros and ones with a check on each line.

    An alist may be padded with zeros or not, and list either side first. Where both readings give a code, a
    warning says which was taken. The file may have up to 64 MiB.

    >>> import pathlib
    >>> _ = pathlib.Path("hamming.txt").write_text("1 1 0 1 1 0 0\\n1 0 1 1 0 1 0\\n0 1 1 1 0 0 1\\n")
    >>> code = read_alist("hamming.txt")
    >>> code.n, code.k
    (7, 4)
    """
    lines = _dense_text.lines_of(read_text(path))
    try:
        if _dense_text.is_matrix(lines):
            code = _dense_text.parse_matrix(lines)
            doubtful = len(code.checks) > code.n and code.k <= _LOWEST_LIKELY_RATE * code.n
            remedy = "transpose it" if doubtful else None
        else:
            code, remedy = _parse([_entry(word, line.number) for line in lines for word in line.words])
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    if remedy:
        warnings.warn(
            f"{path} is read as {len(code.checks):,} checks on {code.n:,} bits, of which {code.k:,} carry "
            f"data. If it is meant as {code.n:,} checks on {len(code.checks):,} bits, {remedy}.",
            stacklevel=2,
        )
    return code


def _entry(word: str, line: int) -> int:
    number = _dense_text.whole_number(word)
    if number is None or number < 0:
        hint = " Expand a base matrix of shifts to zeros and ones." if number == -1 else ""
        raise UsageError(f"Line {line} has {word[:20]!r}, which is not a whole number from 0 up.{hint}")
    return number


def load_code(source: Any) -> MatrixCode:
    """The code in `source`: the name of a file for `read_alist`, or what `MatrixCode.to_json` gave.

    >>> repetition = load_code({"n": 3, "checks": [[0, 1], [1, 2]]})
    >>> repetition.n, repetition.k
    (3, 1)
    """
    if isinstance(source, str | os.PathLike):
        return read_alist(source)
    try:
        n = operator.index(source["n"])
        checks = tuple(tuple(map(operator.index, check)) for check in source["checks"])
    except (KeyError, TypeError, ValueError):
        raise UsageError("A stored code must have a length n and a list of checks.") from None
    return MatrixCode(n, checks)


def _parse(numbers: list[int]) -> tuple[MatrixCode, str | None]:
    """The code, and how to get the other reading if there is one."""
    if len(numbers) < 4:
        raise UsageError(
            "It is neither zeros and ones nor an alist, which begins with the size and the largest degrees."
        )
    first, second = numbers[:2]
    require_size(max(first, second), min(first, second))
    degrees = numbers[4 : 4 + first + second]
    entries = [number - 1 for number in numbers[4 + first + second :] if number]
    if len(degrees) < first + second:
        raise UsageError(f"As an alist of {first} by {second} it is cut short, within its degrees.")
    if len(entries) != sum(degrees):
        raise UsageError(f"Its degrees add up to {sum(degrees)}, but it lists {len(entries)} entries.")
    remaining = iter(entries)
    lists = [tuple(sorted(next(remaining) for _ in range(degree))) for degree in degrees]
    if any(len(set(others)) < len(others) for others in lists):
        raise UsageError("One of its lists has the same entry twice.")
    by_first = {(index, other) for index, others in enumerate(lists[:first]) for other in others}
    by_second = {(other, index) for index, others in enumerate(lists[first:]) for other in others}
    if by_first != by_second:
        column, row = min(by_first ^ by_second)
        raise UsageError(f"Its column and row lists disagree at column {column + 1}, row {row + 1}.")
    if first >= second:
        return MatrixCode(first, tuple(lists[first:])), None
    return _likelier_reading(tuple(lists[:first]), tuple(lists[first:]))


def _likelier_reading(fewer: _Lists, more: _Lists) -> tuple[MatrixCode, str | None]:
    """By the format, the `fewer` lists that come first are the bits'. Some programs put the checks' first."""
    try:
        as_defined = MatrixCode(len(fewer), more)
    except UsageError:
        return MatrixCode(len(more), fewer), None
    try:
        transposed = MatrixCode(len(more), fewer)
    except UsageError:
        return as_defined, None
    likelier = as_defined if as_defined.k > _LOWEST_LIKELY_RATE * as_defined.n else transposed
    return likelier, "save it as zeros and ones, with a check on each line"
