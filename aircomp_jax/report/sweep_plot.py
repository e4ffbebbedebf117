"""Error rates against SNR, with their intervals."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from aircomp_jax._core.errors import require_choice
from aircomp_jax.channel._error_table import NOT_SUMS_OF_BITS
from aircomp_jax.report._plotting import figure, line_style, literal
from aircomp_jax.sweep._plan import Curve
from aircomp_jax.sweep.point import Point

__all__ = ["curve_names", "draw_sweep", "plot_sweep"]

QUANTITIES = {"error_rate": "SUM error rate", "block_error_rate": "Block error rate", "nmse": "NMSE"}
_SNR_AXES = {"total": "Total SNR (dB)", "user": "SNR per device (dB)"}
_LEGEND_INSIDE = 4
_LEGEND_MOST = 60
_LEGEND_LINE_INCHES = 0.16


def plot_sweep(points: Iterable[Point], path: str | os.PathLike[str], quantity: str = "error_rate") -> None:
    """Saves a plot of a sweep as `path` and as a PDF of the same stem.

    `points` come from `run_sweep` or `load_sweep`. `quantity` is "error_rate", "block_error_rate" or "nmse".

    >>> import aircomp_jax as air, pathlib
    >>> from aircomp_jax.report.sweep_plot import plot_sweep
    >>> plot_sweep(air.run_sweep(air.Link(air.Ideal(users=2)), [0, 10], max_blocks=1), "errors.png")
    >>> sorted(path.name for path in pathlib.Path().glob("errors.*"))
    ['errors.pdf', 'errors.png']
    """
    points = list(points)
    names = curve_names(list({point.curve for point in points}))[1][:_LEGEND_MOST]
    below = _LEGEND_LINE_INCHES * len(names) / _legend_columns(names) * (len(names) > _LEGEND_INSIDE)
    with figure(path, panel_inches=(3.5, 2.8 + below)) as axes:
        draw_sweep(axes, points, quantity)


def draw_sweep(axes: Any, points: Iterable[Point], quantity: str = "error_rate") -> None:
    """Draws each curve on a log scale with its 95% intervals. An arrow marks a point with no errors.

    Args:
        axes: the Matplotlib axes to draw on.
        points: from `run_sweep` or `load_sweep`.
        quantity: "error_rate", "block_error_rate" or "nmse". The last has no intervals.

    >>> import aircomp_jax as air, matplotlib.figure
    >>> from aircomp_jax.report.sweep_plot import draw_sweep
    >>> axes = matplotlib.figure.Figure().subplots()
    >>> draw_sweep(axes, air.run_sweep(air.Link(air.Ideal(users=2)), [0, 10], max_blocks=1))
    >>> axes.get_xlabel(), axes.get_yscale()
    ('Total SNR (dB)', 'log')
    """
    require_choice("quantity", quantity, QUANTITIES)
    curves: dict[Curve, list[Point]] = {}
    for point in points:
        curves.setdefault(point.curve, []).append(point)
    title, names = curve_names(list(curves))
    axes.set_yscale("log")
    axes.set_ylim(_limits([point for curve in curves.values() for point in curve], quantity))
    lines = [
        _draw_curve(axes, sorted(curve, key=lambda point: point.snr_db), quantity, line_style(index))
        for index, curve in enumerate(curves.values())
    ]
    conventions = {_SNR_AXES[curve.snr_per] for curve in curves}
    axes.set(xlabel=conventions.pop() if len(conventions) == 1 else "SNR (dB)", ylabel=QUANTITIES[quantity])
    if quantity == "error_rate" and any(curve.scheme in NOT_SUMS_OF_BITS for curve in curves):
        axes.set_ylabel("Error rate")
    axes.set_title(literal(title), wrap=True)
    axes.grid(which="minor", axis="y", color="0.94")
    if any(names):
        outside = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17), "frameon": False}
        outside |= {"ncols": _legend_columns(names), "columnspacing": 1.0}
        labels = [literal(name) for name in names[:_LEGEND_MOST]]
        axes.legend(lines[:_LEGEND_MOST], labels, **outside if len(names) > _LEGEND_INSIDE else {})


def curve_names(curves: Sequence[Curve]) -> tuple[str, list[str]]:
    """A title of what all `curves` share, and a name for each: its label, or the settings that differ.

    >>> from aircomp_jax.report.sweep_plot import curve_names
    >>> from aircomp_jax.sweep.point import Curve
    >>> curves = [Curve("ldpc", None, users, "awgn", None, None, "total") for users in (2, 3)]
    >>> curve_names(curves)
    ('ldpc, awgn', ['2 devices', '3 devices'])
    """
    words = [_words(curve) for curve in curves]
    shared = [word for word in (words[0] if words else ()) if all(word in others for others in words)]
    own = [", ".join(word for word in mine if word not in shared) for mine in words]
    return ", ".join(shared), [curve.label or name for curve, name in zip(curves, own, strict=True)]


def _legend_columns(names: Sequence[str]) -> int:
    return 2 if max(map(len, names), default=0) <= 22 else 1


def _words(curve: Curve) -> list[str]:
    words = [
        curve.scheme,
        curve.decoder,
        f"{curve.users} device{'s' * (curve.users > 1)}",
        curve.channel,
        None if curve.phase_deg is None else f"{curve.phase_deg:g}°",
        curve.csi and f"{curve.csi} CSI",
        "SNR per device" * (curve.snr_per == "user"),
    ]
    return [word for word in words if word]


def _limits(points: list[Point], quantity: str) -> tuple[float, float]:
    """Whole decades. The interval from one or two failures reaches far down, and may not set the scale."""
    shown = []
    for point in points:
        value = getattr(point, quantity)
        low, high = getattr(point, f"{quantity}_interval", (value, value))
        shown += [max(low, value / 4) if value else high / 2.5, high]
    decades = np.log10([value for value in shown if 0 < value < np.inf] or [1e-3, 1])
    top = np.ceil(decades.max())
    return 10 ** min(np.floor(decades.min()), top - 1), 1.25 * 10**top


def _draw_curve(axes: Any, points: list[Point], quantity: str, style: dict[str, Any]) -> Any:
    snr_db = np.array([point.snr_db for point in points])
    values = np.array([getattr(point, quantity) for point in points])
    seen = (values > 0) & np.isfinite(values)
    (line,) = axes.plot(snr_db, np.where(seen, values, np.nan), markerfacecolor="white", zorder=3, **style)
    if quantity == "nmse":
        return line
    low, high = np.array([getattr(point, f"{quantity}_interval") for point in points]).T
    bars = {"fmt": "none", "color": style["color"], "elinewidth": 0.7, "capsize": 1.8, "capthick": 0.7}
    if seen.any():
        spans = np.array([values - low, high - values])
        axes.errorbar(snr_db[seen], values[seen], spans[:, seen], **bars)
    if (clean := values == 0).any():
        axes.errorbar(snr_db[clean], high[clean], high[clean] / 2, uplims=True, **bars)
        axes.plot(snr_db[clean], high[clean], "_", color=style["color"], markersize=5)
    return line
