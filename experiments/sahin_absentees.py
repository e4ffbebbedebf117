"""Şahin's demonstration, Fig. 9: FSK votes from five devices, with and without absentee votes.

Trains small_cnn on mnist, which is downloaded unless --data_dir holds it, for 400 rounds.
"""

from pathlib import Path

from absl import flags as absl

import aircomp_jax as air
from aircomp_jax.report._plotting import figure
from experiments.binary import main
from experiments.legends import legend_below
from experiments.training_figure import (
    Rows,
    draw_curves,
    open_figure,
    train_curves,
    training_flags,
)

NAME = "sahin_absentees"
CURVES = {
    f"{data}, threshold {threshold:g}": {"partition": partition, "absentee_threshold": threshold}
    for data, partition in (("Heterogeneous", "label_windows"), ("Homogeneous", "iid"))
    for threshold in (0, 0.005)
}
TASK = {"dataset": "mnist", "model": "small_cnn", "rounds": 400, "eval_every": 50}


def run(flags: absl.FlagValues) -> None:
    curves = dict(list(CURVES.items())[: 2 if flags.quick else None])
    with open_figure(flags, NAME) as folder:
        plot(folder, train_curves(flags, folder, curves, links=air.Link(air.FskVote(users=5)), **TASK))


def plot(folder: Path, found: dict[str, Rows]) -> None:
    with figure(folder / "figure.png", 1, 2, panel_inches=(3.5, 3.1)) as (left, right):
        draw_curves(left, found)
        draw_curves(right, found, y="train_loss")
        right.set_yscale("log")
        legend_below(left, 2)


if __name__ == "__main__":
    main(NAME, run, training_flags)
