"""What the training figures share: flags, a folder of `aircomp train` for each curve, a table and a plot."""

import contextlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags as absl

from aircomp_jax._io.csv_reading import read_csv
from aircomp_jax.cli import _train as train
from aircomp_jax.cli._runtime import use_all_cores
from aircomp_jax.cli.main import run_command
from aircomp_jax.report._plotting import line_style
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir
from experiments.binary import OUTPUTS
from experiments.resuming import file_stem

MEASURES = ("snr_db", "run", "round", "accuracy", "train_loss", "error_rate", "nmse", "airtime_s", "energy")
Rows = list[dict[str, Any]]

_QUICK_ROUNDS = 3


def training_flags(**own: Any) -> None:
    absl.DEFINE_string("dataset", None, "As in aircomp train. The default is named above.", **own)
    absl.DEFINE_string("data_dir", None, "Where the data set's files are, or are downloaded to.", **own)
    absl.DEFINE_string("model", None, "As in aircomp train. The default is named above.", **own)
    absl.DEFINE_integer("rounds", None, "Raise it to extend the runs. The default is named above.", **own)
    absl.DEFINE_integer("runs", 1, "Runs of each curve, each with a fresh seed.", **own)


@contextlib.contextmanager
def open_figure(flags: absl.FlagValues, name: str, outputs: Sequence[str] = (), **own: Any) -> Iterator[Path]:
    """Locks the work folder. Each curve's subfolder guards the settings of its own training."""
    use_all_cores()
    settings = {"seed": flags.seed, "quick": flags.quick, **own}
    with open_workdir(flags.workdir, name, settings, outputs=(*OUTPUTS, *outputs)) as folder:
        yield folder.path


def train_curves(
    flags: absl.FlagValues, folder: Path, curves: Mapping[str, Mapping[str, Any]], **defaults: Any
) -> dict[str, Rows]:
    """Trains or resumes each curve, given as flags of `aircomp train`, and gathers results.csv.

    The user's flags win over a curve's own, and those over `defaults`.
    """
    chosen = {"dataset": "mnist5k", "model": "mlp", "rounds": _QUICK_ROUNDS} if flags.quick else {}
    for name in ("seed", "dataset", "data_dir", "model", "rounds", "runs"):
        if flags[name].value is not None:
            chosen[name] = flags[name].value
    found = {}
    for label, own in curves.items():
        print(f"{label}:", flush=True)
        workdir = folder / file_stem(label)
        settings = {**defaults, **own, **chosen, "workdir": workdir}
        if status := run_command(train, [f"--{name}={x}" for name, x in settings.items()], "aircomp train"):
            sys.exit(status)
        found[label] = read_rows(workdir / train.METRICS)
    rows = [{"label": label, **row} for label, own_rows in found.items() for row in own_rows]
    write_csv(folder / "results.csv", ("label", *MEASURES), rows)
    return found


def read_rows(path: Path) -> Rows:
    return [{name: row.number(name) for name in MEASURES} for row in read_csv(path, MEASURES)]


def where(rows: Rows, **values: float) -> Rows:
    return [row for row in rows if all(row[name] == value for name, value in values.items())]


def final(rows: Rows) -> Rows:
    return where(rows, round=max(row["round"] for row in rows))


def draw_curve(axes: Any, rows: Rows, index: int, label: str, x: str = "round", y: str = "accuracy") -> None:
    """The mean of `y` over the runs at each `x`, with their range shaded."""
    places = sorted({row[x] for row in rows})
    runs = np.array([[row[y] for row in where(rows, **{x: place})] for place in places])
    style = line_style(index) | {"markerfacecolor": "white", "markevery": max(len(places) // 8, 1)}
    axes.plot(places, runs.mean(1), label=label, **style)
    axes.fill_between(places, runs.min(1), runs.max(1), color=style["color"], alpha=0.2, lw=0)
    names = {"round": "Round", "snr_db": "Total SNR (dB)", "airtime_s": "Airtime (s)"}
    axes.set(xlabel=names[x], ylabel={"accuracy": "Test accuracy", "train_loss": "Training loss"}[y])


def legend_below(axes: Any, columns: int) -> None:
    """One legend for the whole figure, of the curves on `axes`."""
    axes.figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)
