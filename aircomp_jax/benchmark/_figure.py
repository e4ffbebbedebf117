"""The standings as a figure, with a row for each scheme."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aircomp_jax.benchmark._ranking import Standing
from aircomp_jax.benchmark._scenarios import Scenario
from aircomp_jax.report._plotting import figure, line_style, literal

_KINDS = {"CSIT by a handshake": 0, "no CSIT": 2, "new scheme": 1, "not comparable": 6}
"""Each with the number of its style."""


def draw_standings(path: Path, scenario: Scenario, rows: Sequence[Standing]) -> None:
    """Saves `path`, and a PDF beside it."""
    rows, target = on_air(rows), f"{scenario.target_accuracy:.0%}"
    size = (7.2 / 3, 1.2 + 0.17 * len(rows))
    with figure(path, 1, 3, panel_inches=size, sharey=True) as (airtime, energy, accuracy):
        draw_measure(airtime, rows, "airtime_to_target_s", f"Airtime to {target} (ms)")
        draw_measure(energy, rows, "energy_to_target", f"Energy to {target} (mJ)")
        draw_measure(accuracy, rows, "accuracy", "Final accuracy (%)")
        airtime.figure.suptitle(f"Scenario {scenario.name}, version {scenario.version}", fontsize="medium")
        add_legend(accuracy)


def on_air(rows: Sequence[Standing]) -> list[Standing]:
    return [row for row in rows if row.measured("round_s").value > 0]


def draw_measure(axes: Any, rows: Sequence[Standing], name: str, label: str) -> None:
    """Each row's mean and 95% interval, with the first row on top. A cost has a logarithmic axis."""
    is_cost = name != "accuracy"
    for place, row in enumerate(rows):
        value, low, high = ((1e3 if is_cost else 100) * each for each in row.measured(name))
        if math.isnan(value):
            text = f"reached in {row.reached} of {len(row.entry.runs)} seeds"
            where = {"ha": "right", "va": "center", "transform": axes.get_yaxis_transform()}
            axes.text(0.98, place, text, fontsize="small", color="0.35", **where)
            continue
        # Student's interval can pass zero, which a logarithmic axis does not have.
        ends = [max(low, value / 10), value, high if is_cost else min(high, 100)]
        style = line_style(_KINDS[kind := _kind(row)]) | {"markevery": [1], "markersize": 4.5}
        axes.plot(ends, [place] * 3, label=kind, **style)
    labels = [f"{row.rank}. " * (row.rank is not None) + literal(f"{row.label:.40}") for row in rows]
    axes.set(yticks=range(len(rows)), yticklabels=labels, xlabel=label, ylim=(len(rows) - 0.4, -0.6))
    if is_cost:
        from matplotlib import ticker

        axes.set_xscale("log")
        axes.xaxis.set(major_locator=ticker.LogLocator(subs=(1, 3)), major_formatter="{x:g}")
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def add_legend(axes: Any) -> None:
    """Under the whole figure."""
    lines = {line.get_label(): line for line in axes.get_lines()}
    kinds = [kind for kind in _KINDS if kind in lines]
    axes.figure.legend([lines[kind] for kind in kinds], kinds, loc="outside lower center", ncols=len(kinds))


def _kind(row: Standing) -> str:
    if row.rank is None:
        return "not comparable"
    if not row.is_stored:
        return "new scheme"
    return "no CSIT" if row.entry.trial.csit == "no CSIT" else "CSIT by a handshake"
