"""Figures that fit a paper's column. Matplotlib is imported on first use, and no display is needed."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aircomp_jax._io.files import atomic_write

# Okabe and Ito's palette, which colour-blind readers can tell apart; markers and dashes serve grey print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^vDPX<"
_MARKS = 8
"""Markers on a long curve."""
_DASHES = ("-", "--", "-.", ":")
_STYLE: dict[Any, Any] = {
    "font.family": "serif",
    "font.serif": ["STIXGeneral", "DejaVu Serif"],
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.85",
    "grid.linewidth": 0.5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "legend.fontsize": 8,
    "legend.edgecolor": "0.8",
    "legend.fancybox": False,
    "savefig.dpi": 250,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "text.usetex": False,
}


@contextlib.contextmanager
def figure(
    path: str | os.PathLike[str],
    rows: int = 1,
    columns: int = 1,
    *,
    panel_inches: tuple[float, float] = (3.5, 2.7),
    pdf: bool = True,
    **subplot_options: Any,
) -> Iterator[Any]:
    """Yields axes as `plt.subplots` would, then saves `path` and, if `pdf`, a PDF of the same stem.

    Each file is replaced in one step. The figure itself is `axes.figure`.
    """
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    path = Path(path)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        matplotlib.rcParams["axes.prop_cycle"] = cycler(color=_COLOURS)
        drawing = Figure(figsize=(panel_inches[0] * columns, panel_inches[1] * rows), layout="constrained")
        yield drawing.subplots(rows, columns, **subplot_options)
        for target in dict.fromkeys([path, path.with_suffix(".pdf")] if pdf else [path]):
            with atomic_write(target) as file:
                drawing.savefig(file, format=target.suffix[1:])
            drawing.set_layout_engine("none")  # Laying out costs as much as drawing: do it once.


def line_style(index: int) -> dict[str, Any]:
    """Keywords for `plot` or `errorbar` that set curve number `index` apart from the others."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index // len(_COLOURS) % len(_DASHES)],
    }


def curve_style(index: int, curves: int, points: int, marked: int = 2 * _MARKS) -> dict[str, Any]:
    """`line_style`, with hollow markers that all show where `curves` of so many `points` coincide.

    On a curve of up to `marked` points they are nested, and along a longer one they take turns.
    """
    style = line_style(index) | {"markerfacecolor": "none", "zorder": 3}
    if points > marked:
        every = max(points // _MARKS, min(curves, points // 4))
        return style | {"markevery": (index * every // curves, every)}
    return style | {"markersize": 3 + 3.5 * (curves - 1 - index) / max(curves - 1, 3)}


def literal(text: object) -> str:
    """A user's text as a label: no mathtext, and not hidden from the legend by a leading underscore."""
    label = str(text).encode(errors="replace").decode().replace("$", r"\$")
    return " " + label if label.startswith("_") else label
