"""Hard against soft aggregation: the accuracy of federated learning as the SNR falls through the waterfall.

Leaves each rule's training in a subfolder, and results.csv and figure.png in the work folder.
"""

from typing import Any

import numpy as np
from absl import flags as absl

import aircomp_jax as air
from aircomp_jax.cli._lists import parse_list
from aircomp_jax.report._plotting import curve_style, figure
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir
from experiments.binary import main
from experiments.legends import legend_below
from experiments.training_figure import Rows, train

NAME = "soft_training"
RULES = ("soft", "hard", "trusted")
COLUMNS = ("aggregation", "snr_db", "run", "accuracy", "nmse")


def more_flags(**own: Any) -> None:
    absl.DEFINE_integer("runs", 1, "Runs at each SNR, each with a fresh seed.", **own)
    absl.DEFINE_string("snr_db", None, "A list. Default: 5,7,8,9, or 7 if quick.", **own)


def run(flags: absl.FlagValues) -> None:
    rounds, snr_db = 2 if flags.quick else 30, flags.snr_db or ("7" if flags.quick else "5,7,8,9")
    levels = parse_list("snr_db", snr_db)
    common = {"seed": flags.seed, "runs": flags.runs, "rounds": rounds}
    outputs = ("results.csv", "figure.png", "figure.pdf")
    with open_workdir(flags.workdir, NAME, common | {"snr_db": snr_db}, outputs=outputs) as folder:
        rows = final_rows("ideal", train(folder.path, "ideal", links=air.Link(air.Ideal()), **common))
        for rule in RULES:
            link = air.Link(air.Ldpc(), aggregation=rule)
            rows += final_rows(rule, train(folder.path, rule, links=link, snr_db=levels, **common))
        write_csv(folder.path / "results.csv", COLUMNS, rows)
        with figure(folder.path / "figure.png", 1, 2) as axes:
            draw(*axes, rows)


def final_rows(rule: str, rows: Rows) -> Rows:
    """Each run's last accuracy, and its NMSE over all rounds."""
    runs: dict[tuple[float, int], list[tuple[float, float]]] = {}
    for row in rows:
        runs.setdefault((row["snr_db"], int(row["run"])), []).append((row["accuracy"], row["nmse"]))
    return [
        dict(zip(COLUMNS, (rule, *which, rounds[-1][0], np.mean(rounds, 0)[1]), strict=True))
        for which, rounds in runs.items()
    ]


def draw(left: Any, right: Any, rows: Rows) -> None:
    for index, rule in enumerate(RULES):
        own = [row for row in rows if row["aggregation"] == rule]
        levels = sorted({row["snr_db"] for row in own})
        for axes, column in ((left, "accuracy"), (right, "nmse")):
            means = [np.mean([row[column] for row in own if row["snr_db"] == level]) for level in levels]
            axes.plot(levels, means, label=rule, **curve_style(index, len(RULES), len(levels)))
    ideal = np.mean([row["accuracy"] for row in rows if row["aggregation"] == "ideal"])
    left.axhline(ideal, color="0.4", linestyle=":", label="ideal link")
    left.set(xlabel="Total SNR (dB)", ylabel="Final test accuracy", ylim=(0, 1))
    right.set(xlabel="Total SNR (dB)", ylabel="NMSE of the aggregate", yscale="log")
    legend_below(left, 4)


if __name__ == "__main__":
    main(NAME, run, more_flags)
