"""What the figures that are pure sweeps share: flags, a folder for each panel, one table and one plot."""

import dataclasses
import functools
import string
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from absl import flags as absl

from aircomp_jax import Link
from aircomp_jax.cli._runtime import use_all_cores
from aircomp_jax.report._plotting import figure
from aircomp_jax.report._sweep_table import format_sweep
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir
from aircomp_jax.report.sweep_folder import record_sweep
from aircomp_jax.report.sweep_plot import draw_sweep
from aircomp_jax.sweep.point import COLUMNS, Point
from experiments import binary
from experiments.legends import own_legend_below

_QUICK_BLOCKS = 32


@dataclasses.dataclass(frozen=True)
class Panel:
    """One sweep, and how it is drawn: `draw(axes, points)`. A slow one runs a `share` of --max_blocks."""

    links: Sequence[Link] | Mapping[str, Link]
    snr_db: Sequence[float]
    draw: Callable[[Any, list[Point]], None] = draw_sweep
    target_error_rate: float | None = 0.0
    share: float = 1.0


def reproduce(workdir: str, name: str, panels: Sequence[Panel], **options: Any) -> None:
    """Runs or resumes each panel in the subfolders a, b, ..., and gathers results.csv and figure.png."""
    with open_workdir(
        workdir, name, options, outputs=binary.OUTPUTS, extendable=("max_blocks", "min_errors")
    ) as folder:
        found = {}
        for letter, panel in zip(string.ascii_lowercase, panels, strict=False):
            ending = {"target_error_rate": panel.target_error_rate, "plot": None}
            own = options | ending | {"max_blocks": max(round(panel.share * options["max_blocks"]), 1)}
            found[letter] = record_sweep(folder.path / letter, panel.links, panel.snr_db, **own)
            print(f"({letter}) {format_sweep(found[letter])}\n", flush=True)
        rows = [point.row() | {"panel": letter} for letter, points in found.items() for point in points]
        write_csv(folder.path / "results.csv", (*COLUMNS, "panel"), rows)
        with figure(
            folder.path / "figure.png", 1, len(panels), panel_inches=(3.5, 3.9), squeeze=False
        ) as grid:
            for axes, panel, (letter, points) in zip(grid[0], panels, found.items(), strict=True):
                panel.draw(axes, points)
                axes.set_title(f"({letter}) {axes.get_title()}")
                own_legend_below(axes)


def limit_flags(max_blocks: int, **own: Any) -> None:
    text = f"Blocks per point, at most. Default: {max_blocks}."
    absl.DEFINE_integer("max_blocks", None, text, lower_bound=1, **own)
    absl.DEFINE_integer("min_errors", 100, "Failed channel realisations that end a point.", **own)


def limits(flags: absl.FlagValues, max_blocks: int) -> dict[str, Any]:
    """What the flags ask of `record_sweep`."""
    blocks = flags.max_blocks or (_QUICK_BLOCKS if flags.quick else max_blocks)
    return {"seed": flags.seed, "max_blocks": blocks, "min_errors": flags.min_errors}


def main(name: str, panels: Callable[[bool], Sequence[Panel]], max_blocks: int) -> None:
    """The command line of the experiment `name`, whose `panels(quick)` say what to sweep."""

    def run(flags: absl.FlagValues) -> None:
        use_all_cores()
        reproduce(flags.workdir, name, panels(flags.quick), **limits(flags, max_blocks))

    binary.main(name, run, functools.partial(limit_flags, max_blocks))
