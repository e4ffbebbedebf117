"""Progress in a notebook, or on standard error if that is a terminal. Elsewhere nothing is shown."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from aircomp_jax._io.notebook import in_notebook, notebook_bar

Cells = Sequence[Sequence[str]]


def can_show_progress() -> bool:
    return in_notebook() or sys.stderr.isatty()


@contextlib.contextmanager
def progress_bar(
    description: str, total: int | None, done: int = 0, *, shown: bool = True
) -> Iterator[Callable[..., None]]:
    """Shows a bar with the time left. Yields `update(done, note="")`; `done` counts from the very start."""
    if shown and in_notebook():
        with notebook_bar(description, total, done) as update:
            yield update
        return
    if not (shown and sys.stderr.isatty()):
        yield lambda done, note="": None
        return
    from rich import progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
    )
    with progress.Progress(*columns, console=_console(), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total, completed=done, note="")
        yield lambda done, note="": bar.update(task, completed=done, note=note)


@contextlib.contextmanager
def live_table(header: Sequence[str]) -> Iterator[Callable[[Cells, str], None]]:
    """Shows a table that changes in place. Yields `show(rows, footer)`; the last rows that fit are shown."""
    if not sys.stderr.isatty():
        yield lambda rows, footer: None
        return
    from rich.live import Live
    from rich.text import Text

    console = _console()
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:

        def show(rows: Cells, footer: str) -> None:
            table = format_table(header, rows[-max(console.height - 4, 1) :])
            live.update(Text(f"{table}\n{footer}", no_wrap=True, overflow="ellipsis"), refresh=True)

        yield show


def format_table(header: Sequence[str], rows: Cells) -> str:
    """Plain text in columns: the first flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in (header, *rows))
    return "\n".join("  ".join(line).rstrip() for line in lines)


def format_duration(seconds: float) -> str:
    """For example "42 s", "7 min" or "3.5 h"."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 172_800 else f"{seconds / 86_400:,.0f} days"


def _console() -> Any:
    from rich.console import Console

    return Console(stderr=True)
