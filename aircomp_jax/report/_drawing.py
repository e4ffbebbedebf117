"""Samples as curves: any measure against any setting, with a legend that fits a paper's column."""

import math
import os
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._error_table import NOT_SUMS_OF_BITS
from aircomp_jax.report._plotting import curve_style, figure, literal
from aircomp_jax.report._series import LEVEL_NAMES, MEASURES, PROGRESS, Sample, curve_titles, is_number
from aircomp_jax.sweep._varied import as_cell, comparable

_RATES = ("error_rate", "block_error_rate", "nmse", "mse")
_AXES = {
    "ebn0_db": "$E_b/N_0$ (dB)",
    "power_dbm": "Transmit power (dBm)",
    "value_snr_db": MEASURES["value_snr_db"],
    "users": "Devices at once",
    "cfo_hz": "Carrier offset (Hz)",
    "sir_db": "SIR (dB)",
    "dp_epsilon": "Target ε",
    "dp_noise": "Noise multiplier z",
}
_UNITS = {"db": "dB", "dbm": "dBm", "hz": "Hz", "ns": "ns", "deg": "°", "m": "m", "s": "s"}
_LEGEND_MOST = 60
_LEGEND_CHARACTERS = 58
"""So many fit across a column."""
_LINE_INCHES = 0.165
_MARKED_ROUNDS, _MARKED_POINTS = 16, 64
_LOGARITHMIC_SPAN = 200
_ROUNDING_NMSE = 1e-12
"""An exact scheme has less, from single precision alone, and may not set the scale."""


def save_plot(
    path: str | os.PathLike[str],
    samples: Sequence[Sample],
    x: str,
    ys: Sequence[str],
    *,
    title: str | None = None,
    pdf: bool = True,
) -> None:
    """A panel for each of `ys`, each as wide as a paper's column, with one legend below them."""
    if x not in PROGRESS and samples and all(sample.settings.get(x) is None for sample in samples):
        raise UsageError(
            f"--x={x} is not a setting of these results. Give a setting, or one of {', '.join(PROGRESS)}."
        )
    curves = _curves(samples, x)
    shared, names = curve_titles([own for own, _ in curves])
    width = _LEGEND_CHARACTERS * len(ys)
    labels, columns, lines = _legend_layout(names, width)
    heading = textwrap.fill(shared if title is None else title, width, max_lines=3)
    height = 2.55 + _LINE_INCHES * (lines + len(heading.splitlines()))
    with figure(path, columns=len(ys), panel_inches=(3.5, height), pdf=pdf, squeeze=False) as (panels,):
        for axes, y in zip(panels, ys, strict=True):
            handles = _draw(axes, curves, x, y)
        if heading:
            panels[0].figure.suptitle(literal(heading), fontsize="medium")
        if labels:
            legend = {"loc": "outside lower center", "frameon": False, "ncols": columns, "columnspacing": 1.0}
            panels[0].figure.legend(handles[: len(labels)], labels, **legend)


def draw_samples(axes: Any, samples: Sequence[Sample], x: str, y: str) -> None:
    """On a panel of somebody else's figure, with a title and a legend of its own."""
    curves = _curves(samples, x)
    title, names = curve_titles([own for own, _ in curves])
    handles, (labels, columns, _) = _draw(axes, curves, x, y), _legend_layout(names, _LEGEND_CHARACTERS)
    axes.set_title(literal(title), wrap=True)
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17), "frameon": False, "ncols": columns}
    if labels:
        axes.legend(
            handles[: len(labels)], labels, **below | {"columnspacing": 1.0} if len(labels) > 4 else {}
        )


Curves = list[tuple[dict[str, Any], list[Sample]]]


def _curves(samples: Iterable[Sample], x: str) -> Curves:
    """Each curve's settings and samples. Against a setting, a training gives its last round."""
    curves: dict[Any, tuple[dict[str, Any], dict[Any, Sample]]] = {}
    for sample in samples:
        levels = [name for name in LEVEL_NAMES if name in sample.settings]
        hidden = {x, *(levels if x in levels else levels[:-1])}
        own = {name: value for name, value in sample.settings.items() if name not in hidden}
        if x in PROGRESS and x not in sample.measures:
            raise UsageError(f"Not all of these results have {x}; choose another --x, such as snr_db.")
        progress = sample.measures["round" if sample.of_training else x].value if x in PROGRESS else None
        place = progress if x in PROGRESS else comparable(sample.settings.get(x))
        curves.setdefault(comparable(own), (own, {}))[1][place] = sample
    return [(own, list(found.values())) for own, found in curves.values()]


def _legend_layout(names: Sequence[str], width: int) -> tuple[list[str], int, int]:
    """The labels, the columns, and the lines of text."""
    names = (
        [textwrap.fill(name, width - 8, max_lines=3) for name in names[:_LEGEND_MOST]] if any(names) else []
    )
    widest = max((len(line) for name in names for line in name.splitlines()), default=0)
    rows = math.ceil(len(names) / max(width // (widest + 8), 1))
    columns = math.ceil(len(names) / max(rows, 1))
    lines = sum(name.count("\n") + 1 for name in names) if columns == 1 else rows
    return [literal(name or "default") for name in names], columns, lines


def _draw(axes: Any, curves: Curves, x: str, y: str) -> list[Any]:
    samples = [sample for _, own in curves for sample in own]
    if any(y not in sample.measures for sample in samples):
        common = [name for name in samples[0].measures if all(name in sample.measures for sample in samples)]
        raise UsageError(f"Not all of these results have {y}; choose --y from {', '.join(common)}.")
    places = _places(samples, x)
    # Where one curve has both numbers and a default that is no number, as for none,3,6, all become names.
    mixed = x not in PROGRESS and any(
        len({each.settings.get(x) is None for each in own}) > 1 for _, own in curves
    )
    ticks = _ticks(axes, x, list(map(_tick, places)) if mixed else places, samples)
    _scale(axes, y, samples)
    lines = []
    for index, (_, own) in enumerate(curves):
        at = _places(own, x)
        style = curve_style(index, len(curves), len(own), _MARKED_ROUNDS if x in PROGRESS else _MARKED_POINTS)
        if ticks:  # Side by side, and without a line, since names have no order.
            shift = 0.5 * ((index + 0.5) / len(curves) - 0.5)
            at = [ticks.index(_tick(place)) + shift for place in at]
            style |= {"linestyle": "none", "markersize": 3.5, "markevery": None}
        measured = np.array([sample.measures[y] for sample in own], float)
        if at == [None]:  # It has no such setting, so it is the same at every value.
            lines.append(axes.axhline(measured[0, 0], color=style["color"], linestyle="--"))
            continue
        order = np.argsort(np.array(at, float), kind="stable")
        band = x in PROGRESS and own[0].of_training
        lines.append(_draw_curve(axes, np.array(at, float)[order], measured[order], style, band))
    return lines


def _places(samples: Iterable[Sample], x: str) -> list[Any]:
    return [sample.measures[x].value if x in PROGRESS else sample.settings.get(x) for sample in samples]


def _draw_curve(axes: Any, at: np.ndarray, measured: np.ndarray, style: dict[str, Any], band: bool) -> Any:
    values, low, high = measured.T
    high = np.where(np.isposinf(high), 10 * axes.get_ylim()[1], high)  # An open end runs off the top.
    on_log = axes.get_yscale() == "log"
    seen = np.isfinite(values) & ((values > 0) | (not on_log))
    (line,) = axes.plot(at, np.where(seen, values, np.nan), **style)
    bars = {"fmt": "none", "color": style["color"], "elinewidth": 0.7, "capsize": 1.8, "capthick": 0.7}
    if band:
        axes.fill_between(at, low, high, where=seen, color=style["color"], alpha=0.2, lw=0)
    elif (spread := seen & (high > low)).any():
        axes.errorbar(
            at[spread], values[spread], np.array([values - low, high - values])[:, spread].clip(0), **bars
        )
    if on_log and (clean := (values == 0) & (high > 0)).any():
        axes.errorbar(at[clean], high[clean], high[clean] / 2, uplims=True, **bars)
        # With the curve's own marker, since equal counts put several curves' bounds in one place.
        axes.plot(at, np.where(clean, high, np.nan), **style | {"linestyle": "none"})
    return line


def _ticks(axes: Any, x: str, places: list[Any], samples: list[Sample]) -> list[str]:
    """Sets up the horizontal axis. It gives the names along it, or none for numbers."""
    *stem, last = x.split("_")
    name = f"{' '.join(stem)} ({_UNITS[last]})" if stem and last in _UNITS else x.replace("_", " ")
    label = (MEASURES if x in PROGRESS else _AXES).get(x, literal(name[:1].upper() + name[1:]))
    if x == "energy":
        label = _energy_label(samples)
    if x == "snr_db":
        per = {sample.settings.get("snr_per", "total") for sample in samples}
        label = "SNR (dB)" if len(per) != 1 else "SNR per device (dB)" if "user" in per else "Total SNR (dB)"
    axes.set_xlabel(label)
    numbers = [place for place in places if place is not None]
    if not all(map(is_number, numbers)):
        ticks = list(dict.fromkeys(map(_tick, places)))
        slant = {"rotation": 30, "ha": "right"} if sum(map(len, ticks)) > 40 else {}
        axes.set_xticks(range(len(ticks)), [literal(tick) for tick in ticks], **slant)
        axes.set_xlim(-0.5, len(ticks) - 0.5)
        return ticks
    positive = [place for place in numbers if place > 0]
    # A run that spends nothing, as `ideal` does, cannot keep the others from a logarithmic axis.
    fits = x in PROGRESS[1:] or (len(positive) == len(numbers) and not last.startswith("db") and x != "round")
    if fits and positive and max(positive) > _LOGARITHMIC_SPAN * min(positive):
        axes.set_xscale("log", nonpositive="mask")
    elif all(float(place).is_integer() for place in numbers):
        axes.locator_params(axis="x", integer=True)
    return []


def _scale(axes: Any, y: str, samples: list[Sample]) -> None:
    """Rates are on whole decades. The interval from one or two failures may not set the scale."""
    axes.set_ylabel(_y_label(y, samples))
    if y not in _RATES:
        return
    shown = []
    for value, low, high in (sample.measures[y] for sample in samples):
        shown += [
            max(low, value / 4) if value else high / 2.5,
            min(high, 10 * value) if value and y == "nmse" else high,
        ]
    if y == "nmse":
        shown = [value for value in shown if value > _ROUNDING_NMSE] or shown
    decades = np.log10([value for value in shown if 0 < value < np.inf] or [1e-3, 1])
    top = np.ceil(decades.max())
    axes.set_yscale("log")
    axes.set_ylim(10 ** min(np.floor(decades.min()), top - 1), 1.25 * 10**top)
    axes.grid(which="minor", axis="y", color="0.94")


def _energy_label(samples: list[Sample]) -> str:
    units = {sample.energy_unit for sample in samples if sample.measures.get("energy", [0])[0] > 0}
    if len(units) > 1:
        warnings.warn(
            "These energies have different units, so their curves cannot be compared. Set the SNR of all "
            "runs with the same flag: --snr_db, --power_dbm or --value_snr_db.",
            stacklevel=2,
        )
        return f"Energy (units differ: {', '.join(sorted(units))})"
    return {"J": "Energy (J)", "N0": "Energy over $N_0$"}.get("".join(units), MEASURES["energy"])


def _y_label(y: str, samples: list[Sample]) -> str:
    if y == "energy":
        return _energy_label(samples)
    schemes = {sample.settings.get("scheme") for sample in samples}
    if y == "error_rate" and schemes & {*NOT_SUMS_OF_BITS}:
        return "Error rate"
    if y != "nmse" or not any(of_symbols := [sample.of_symbols for sample in samples]):
        return MEASURES.get(y, literal(y))
    if len(schemes) > 1 or not all(of_symbols):
        warnings.warn(
            "The NMSE of a sweep of symbols leaves out quantisation errors, so digital schemes look better "
            "than they are. To compare schemes, sweep with --values=gaussian, which gives the end-to-end "
            "NMSE.",
            stacklevel=2,
        )
    return "NMSE without quantisation" if all(of_symbols) else "NMSE (symbols: without quantisation)"


def _tick(place: Any) -> str:
    return "default" if place is None else f"{place:g}" if isinstance(place, float) else str(as_cell(place))
