"""Legends that stand below their panels, where they can cover no data."""

from typing import Any


def legend_below(axes: Any, columns: int) -> None:
    """One legend for the whole figure, of the curves on `axes`."""
    axes.figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)


def own_legend_below(axes: Any, columns: int = 2) -> None:
    """A legend for this panel alone. If it has one already, that is moved."""
    old = axes.get_legend()
    entries = (old.legend_handles, [text.get_text() for text in old.get_texts()]) if old else ()
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18), "frameon": False, "columnspacing": 1.0}
    axes.legend(*entries, ncols=columns, **place)
