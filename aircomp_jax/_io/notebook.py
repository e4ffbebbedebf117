"""Tables and progress bars in Jupyter. IPython is never imported unless it is already running."""

import contextlib
import html
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

_REDRAW_S = 0.2
_MOST_ROWS = 200


def in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return getattr(shell, "kernel", None) is not None


@contextlib.contextmanager
def notebook_bar(description: str, total: int | None, done: int) -> Iterator[Callable[..., None]]:
    """Yields `update(done, note="")`. It is plain HTML, which needs no widgets."""
    show: Any = sys.modules["IPython"].display
    handle, drawn_at, latest = show.display(show.HTML(""), display_id=True), 0.0, (done, "")

    def draw() -> None:
        value = f' value="{latest[0]:g}" max="{total}"' if total else ""
        text = f"{html.escape(description)} <progress{value}></progress> {html.escape(latest[1])}"
        handle.update(show.HTML(text))

    def update(done: float, note: str = "") -> None:
        nonlocal drawn_at, latest
        latest = done, note  # type: ignore[assignment]
        if time.monotonic() - drawn_at > _REDRAW_S:
            drawn_at = time.monotonic()
            draw()

    draw()
    yield update
    draw()


def html_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """The first row's keys are the header. Text stays text, also for MathJax."""

    def line(tag: str, cells: Any) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(_shown(cell))}</{tag}>" for cell in cells) + "</tr>"

    header = list(rows[0]) if rows else []
    body = "".join(line("td", map(row.get, header)) for row in rows[:_MOST_ROWS])
    more = f"<p>and {len(rows) - _MOST_ROWS:,} more rows</p>" if len(rows) > _MOST_ROWS else ""
    return f'<table class="tex2jax_ignore mathjax_ignore">{line("th", header)}{body}</table>{more}'


def _shown(cell: Any) -> str:
    if getattr(cell, "shape", None) == ():
        with contextlib.suppress(TypeError):  # A tracer has no value.
            cell = cell.item()
    return "" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell)
