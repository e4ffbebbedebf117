"""Writing result tables."""

import csv
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from aircomp_jax._io.csv_reading import FORMULA
from aircomp_jax._io.files import atomic_write


def write_csv(
    path: str | os.PathLike[str], columns: Sequence[str], rows: Iterable[Mapping[str, Any]]
) -> None:
    """Replaces `path` with a UTF-8 table.

    Numbers keep every digit; None and missing cells are empty. Text that a spreadsheet would run as
    a formula gets a leading apostrophe, which `read_csv` takes off again.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode(errors="replace"))


def _cell(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        text = str(value).replace("\r\n", "\n").replace("\r", "\n")
        return "'" + text if FORMULA.match(text) else text
    return "" if value is None else str(value)
