"""A summary as plain text, Markdown, LaTeX or CSV. A user's labels stay text in each."""

import re
import unicodedata
from pathlib import Path

from aircomp_jax._io.files import atomic_write
from aircomp_jax.report._summary import Summary
from aircomp_jax.report._summary_cells import Cells, cells_of
from aircomp_jax.report._summary_latex import as_latex
from aircomp_jax.report._tables import write_csv

FORMATS = (".tex", ".md", ".csv")
_MARKUP = re.compile(r"[\\`*_{}\[\]<>|#~&$!^@]|:(?=//|\w+:)|(?<=www)\.")


def write_summary(path: Path, summary: Summary) -> None:
    """Replaces `path` in one step, in the one of `FORMATS` that it ends in."""
    if path.suffix.lower() == ".csv":
        columns = summary.columns()
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        return write_csv(path, list(columns), rows)
    write_cells(path, cells_of(summary))


def write_cells(path: Path, cells: Cells) -> None:
    """Replaces `path` in one step: with LaTeX if it ends in .tex, and otherwise with Markdown."""
    text = (as_latex if path.suffix.lower() == ".tex" else _as_markdown)(_on_one_line(cells))
    with atomic_write(path) as file:
        file.write(text.encode())


def as_text(summary: Summary) -> str:
    return cells_as_text(cells_of(summary))


def cells_as_text(cells: Cells) -> str:
    cells = _on_one_line(cells)
    lines = ["  ".join(row).rstrip() for row in _padded([cells.header, *cells.rows], cells.text_columns)]
    return "\n".join(filter(None, [cells.title, *lines, *cells.notes]))


def _as_markdown(cells: Cells) -> str:
    def literal(text: str) -> str:
        return _MARKUP.sub(r"\\\g<0>", text)

    texts = cells.text_columns
    rows = [[*map(literal, row[:texts]), *row[texts:]] for row in cells.rows]
    header, *rows = _padded([cells.header, *rows], texts)
    rule = [
        f":{'-' * (len(name) - 1)}" if at < texts else f"{'-' * (len(name) - 1)}:"
        for at, name in enumerate(header)
    ]
    # Behind our own words, a label cannot begin a list or a heading.
    notes = [*([f"All rows: {cells.title}."] if cells.title else []), *cells.notes]
    lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
    return "\n".join([*lines, "", literal(" ".join(notes)), ""])


def _padded(rows: list[list[str]], text_columns: int) -> list[list[str]]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        [
            text.ljust(widths[at]) if at < text_columns else text.rjust(widths[at])
            for at, text in enumerate(row)
        ]
        for row in rows
    ]


def _on_one_line(cells: Cells) -> Cells:
    """Line ends and control characters become spaces, and what is no character U+FFFD."""

    def plain(text: str) -> str:
        kinds = {"Cc": " ", "Cs": "\ufffd"}
        return " ".join("".join(kinds.get(unicodedata.category(each), each) for each in text).split())

    rows = [list(map(plain, row)) for row in cells.rows]
    return cells._replace(title=plain(cells.title), rows=rows, notes=list(map(plain, cells.notes)))
