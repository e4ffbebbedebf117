"""A picture of a cell: the devices' places and gains, and how often each was served."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aircomp_jax.channel._cell import Cell
from aircomp_jax.report._plotting import figure, line_style, literal

_MOST_CURVES = 12


class Service(NamedTuple):
    """Of one run: its name, its cell, and the share of the rounds in which each device sent."""

    name: str
    cell: Cell
    shares: np.ndarray


def plot_cell(path: Path, services: Sequence[Service]) -> None:
    """The first one's places, and everybody's service against the gains."""
    services = services[:_MOST_CURVES]
    height = 3.0 + (0.17 * -(-len(services) // 2) if len(services) > 1 else 0)
    with figure(path, columns=2, panel_inches=(3.5, height)) as (left, right):
        _draw_places(left, services[0])
        for index, (name, cell, shares) in enumerate(services):
            style = line_style(index) | {
                "linestyle": "none",
                "markerfacecolor": "none",
                "markeredgewidth": 0.7,
            }
            right.plot(np.asarray(cell.gain_db), shares, label=literal(name), **style)
        right.set(xlabel="Mean gain (dB)", ylabel="Share of the rounds served", ylim=(-0.04, 1.04))
        if len(services) > 1:
            right.figure.legend(handles=right.lines, loc="outside lower center", ncols=2, frameon=False)


def _draw_places(axes: Any, service: Service) -> None:
    cell, shares = service.cell, service.shares
    gain_db = np.asarray(cell.gain_db)
    sizes = (5 + 45 * shares / max(shares.max(), 1e-9)) * min(1, 200 / cell.devices) ** 0.5
    axes.set_title("Larger dots were served more often")
    if cell.annulus is None or cell.places_m is None:
        axes.scatter(np.arange(cell.devices), gain_db, sizes)
        axes.set(xlabel="Device", ylabel="Mean gain (dB)")
        axes.locator_params(axis="x", integer=True)
        return
    turn = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    for radius in (cell.annulus.inner_radius_m, cell.annulus.cell_radius_m):
        axes.plot(radius * turn.real, radius * turn.imag, color="0.5", linewidth=0.6)
    dots = axes.scatter(
        *np.asarray(cell.places_m).T, sizes, gain_db, edgecolors="black", linewidths=0.3, zorder=3
    )
    axes.plot(0, 0, "k^")
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.figure.colorbar(dots, ax=axes, label="Mean gain (dB)", shrink=0.8)
