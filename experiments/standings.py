"""The stored standings of all scenarios, as the manual shows them. It trains nothing.

The figure has each scheme's airtime to the target. tables.md has the tables of the README and the manual.
"""

from collections.abc import Iterator, Mapping, Sequence

from absl import flags as absl

from aircomp_jax._io.files import atomic_write
from aircomp_jax.benchmark._entry import stored_entries
from aircomp_jax.benchmark._figure import add_legend, draw_measure, on_air
from aircomp_jax.benchmark._ranking import Standing, standings
from aircomp_jax.benchmark._scenarios import SCENARIOS, Scenario
from aircomp_jax.benchmark._table import table_of, write_standings
from aircomp_jax.benchmark._terms import GRID
from aircomp_jax.report._plotting import figure
from aircomp_jax.report._workdir import open_workdir
from experiments.binary import OUTPUTS, main

NAME = "standings"
Standings = Mapping[str, Sequence[Standing]]


def stored_standings() -> Standings:
    return {name: standings(stored_entries(Scenario.named(name))) for name in SCENARIOS}


def tables(every: Standings) -> Iterator[str]:
    """The overview, and then each scenario's results and its chosen settings."""
    cells = {name: table_of(Scenario.named(name), rows) for name, rows in every.items()}
    ranked = [{row[0]: row for row in own.rows if row[2].isdigit()} for own in cells.values()]
    overview = [
        [scheme, "no" if row[1] == "no CSIT" else "yes", *(_place(own[scheme]) for own in ranked)]
        for scheme, row in ranked[0].items()
    ]
    yield _markdown(["scheme", "needs CSIT", *(f"`{name}`" for name in every)], overview)
    common = {f"--{name}={value}" for name, value in GRID.items()}
    for name, rows in every.items():
        header, *body = ([row[0], *row[2:]] for row in (cells[name].header, *cells[name].rows))
        yield _markdown(header, body)
        chosen = {
            row.label: [flag for flag in row.entry.trial.flags.split() if flag not in common] for row in rows
        }
        yield _markdown(
            ["scheme", "flags"], [[row.label, f"`{' '.join(chosen[row.label])}`"] for row in on_air(rows)]
        )


def _place(row: Sequence[str]) -> str:
    _, _, rank, airtime, *_ = row
    return f"**{rank}** ({airtime} ms)" if airtime[0].isdigit() else f"**{rank}** (not in every seed)"


def _markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *([f"`{row[0]}`", *row[1:]] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def run(flags: absl.FlagValues) -> None:
    every = stored_standings()
    with open_workdir(flags.workdir, NAME, {}, outputs=(*OUTPUTS, "tables.md"), resumes=False) as folder:
        write_standings(folder.path / "results.csv", [row for rows in every.values() for row in rows])
        with atomic_write(folder.path / "tables.md") as file:
            file.write("\n".join(tables(every)).encode())
        with figure(folder.path / "figure.png", 1, len(every), panel_inches=(3.0, 3.4)) as panels:
            for axes, (name, rows) in zip(panels, every.items(), strict=True):
                target = Scenario.named(name).target_accuracy
                draw_measure(axes, on_air(rows), "airtime_to_target_s", f"Airtime to {target:.0%} (ms)")
                axes.set_title(name)
            add_legend(panels[0])


if __name__ == "__main__":
    main(NAME, run)
