"""What the training figures share: flags, a training in its own folder for each curve, a table and a plot."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags as absl

import aircomp_jax as air
from aircomp_jax.cli._runtime import use_all_cores
from aircomp_jax.report._plotting import curve_style
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir
from experiments.binary import OUTPUTS
from experiments.resuming import file_stem

MEASURES = ("snr_db", "run", "round", "accuracy", "train_loss", "error_rate", "nmse", "airtime_s", "energy")
Rows = list[dict[str, Any]]

_QUICK_ROUNDS = 3
_SETTLED = "last_ten.csv"
_AXES = {
    "round": "Round",
    "snr_db": "Total SNR (dB)",
    "error_rate": "SUM BER",
    "accuracy": "Test accuracy",
    "train_loss": "Training loss",
}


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
    with open_workdir(flags.workdir, name, settings, outputs=(*OUTPUTS, _SETTLED, *outputs)) as folder:
        yield folder.path


def chosen_by_flags(flags: absl.FlagValues) -> dict[str, Any]:
    """The arguments of `run_training` that the user has set, by --quick too."""
    chosen = {"dataset": "mnist5k", "model": "mlp", "rounds": _QUICK_ROUNDS} if flags.quick else {}
    for name in ("seed", "dataset", "data_dir", "model", "rounds", "runs"):
        if flags[name].value is not None:
            chosen[name] = flags[name].value
    return chosen


def train_curves(
    flags: absl.FlagValues, folder: Path, curves: Mapping[str, Mapping[str, Any]], **defaults: Any
) -> dict[str, Rows]:
    """Trains or resumes each curve, given as arguments of `run_training`, and gathers them in results.csv.

    The user's flags win over a curve's own, and those over `defaults`. last_ten.csv has what `settled` gives.
    """
    chosen = chosen_by_flags(flags)
    found = {label: train(folder, label, **{**defaults, **own, **chosen}) for label, own in curves.items()}
    for name, kept in (("results.csv", list), (_SETTLED, settled)):
        rows = [{"label": label, **row} for label, own_rows in found.items() for row in kept(own_rows)]
        write_csv(folder / name, ("label", *MEASURES), rows)
    return found


def train(folder: Path, label: str, **arguments: Any) -> Rows:
    """The rows of `run_training(**arguments)`, which trains or resumes in a subfolder named after `label`."""
    print(f"{label}:", flush=True)
    table = air.run_training(**arguments, workdir=folder / file_stem(label)).table()
    columns = [map(float, table[name]) for name in MEASURES]
    rows = [dict(zip(MEASURES, row, strict=True)) for row in zip(*columns, strict=True)]
    for snr_db in dict.fromkeys(table["snr_db"]):
        last = max(row["round"] for row in where(rows, snr_db=snr_db))
        accuracy = np.mean([row["accuracy"] for row in where(rows, snr_db=snr_db, round=last)])
        level = f" at {snr_db:g} dB" if "snr_db" in arguments else ""
        print(f"  accuracy {accuracy:.1%} in round {last:.0f}{level}", flush=True)
    return rows


def where(rows: Rows, **values: float) -> Rows:
    return [row for row in rows if all(row[name] == value for name, value in values.items())]


def settled(rows: Rows) -> Rows:
    """The last row of each SNR and run, with the mean accuracy of its last ten evaluations."""
    runs: dict[tuple[float, float], Rows] = {}
    for row in rows:
        runs.setdefault((row["snr_db"], row["run"]), []).append(row)
    return [own[-1] | {"accuracy": np.mean([row["accuracy"] for row in own[-10:]])} for own in runs.values()]


def draw_curves(axes: Any, curves: Mapping[str, Rows], x: str = "round", y: str = "accuracy") -> None:
    """For each label, the mean of `y` over the runs at each `x`, with their range shaded."""
    for index, (label, rows) in enumerate(curves.items()):
        places = sorted({row[x] for row in rows})
        runs = np.array([[row[y] for row in where(rows, **{x: place})] for place in places])
        style = curve_style(index, len(curves), len(places))
        axes.plot(places, runs.mean(1), label=label, **style)
        axes.fill_between(places, runs.min(1), runs.max(1), color=style["color"], alpha=0.2, lw=0)
    axes.set(xlabel=_AXES[x], ylabel=_AXES[y])


def draw_level(axes: Any, rows: Rows, label: str) -> None:
    """The settled accuracy of a curve that does not depend on the horizontal axis."""
    axes.axhline(np.mean([row["accuracy"] for row in settled(rows)]), color="black", ls=":", label=label)
