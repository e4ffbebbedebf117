"""Plots stored sweeps or training runs in one figure, as wide as a paper's column. It simulates nothing.

  aircomp plot runs/ldpc runs/analog --x=airtime --y=accuracy --output=airtime.pdf

In place of a folder, you can name a results.csv or a metrics.csv, or a copy that you have edited.
The legend shows the settings in which the curves differ. If --x is a setting, each training run
contributes the result of its last round.
"""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax.cli._names import axis_name
from aircomp_jax.fairness._warnings import warn_of_unfairness
from aircomp_jax.report._drawing import save_plot
from aircomp_jax.report._series import MEASURES, default_x
from aircomp_jax.report._stored import stored_results
from aircomp_jax.report._summary import Summary

ARGUMENTS = "FOLDER_OR_TABLE..."
_FORMATS = (".png", ".pdf", ".svg")


def define_flags(flags: absl.FlagValues) -> None:
    own: dict[str, Any] = {"flag_values": flags, "module_name": "plot"}
    text = (
        "The quantity on the horizontal axis: any setting, or for training also round, airtime or energy. "
        "Default: round for training, and the SNR for sweeps."
    )
    absl.DEFINE_string("x", None, text, **own)
    text = (
        f"The quantity on the vertical axis: one of {', '.join(MEASURES)}, or a column that your --metrics "
        "function added. Default: accuracy for training, nmse for sweeps with --values, and error_rate for "
        "other sweeps."
    )
    absl.DEFINE_string("y", None, text, **own)
    text = f"The file to write: {', '.join(_FORMATS)}. Default: plot.png, or the next free plot-N.png."
    absl.DEFINE_string("output", None, text, **own)
    absl.DEFINE_boolean("overwrite", False, "Replace the --output file if it exists.", **own)
    absl.DEFINE_multi_string(
        "label", [], "The name of a folder in the legend. Give this flag once for each folder.", **own
    )
    absl.DEFINE_string(
        "title",
        None,
        "The title of the plot. By default it lists the settings that all curves share. For no title, give "
        "--title= with no text.",
        **own,
    )


def run(flags: absl.FlagValues, arguments: Sequence[str]) -> None:
    if not arguments:
        raise UsageError("Name the --workdir of a sweep or of a training: aircomp plot FOLDER...")
    if len(flags.label) not in (0, len(arguments)):
        raise UsageError(
            f"Give --label once for each of the {len(arguments)} folders, not {len(flags.label)} times."
        )
    path, x, y = _output(flags), axis_name(flags.x), axis_name(flags.y)
    found = stored_results(arguments, flags.label, x)
    samples = [sample for *_, sample in found]
    if not y and all(sample.of_training for sample in samples):
        y = "accuracy"
    y = y or ("error_rate" if all("error_rate" in sample.measures for sample in samples) else "nmse")
    measured = (name for sample in samples for name in sample.measures)
    require_choice("--y", y, dict.fromkeys([*MEASURES, *measured]))
    if len(arguments) > 1:  # The command that made a folder has judged it by itself.
        summary = Summary.of(found, None)
        warn_of_unfairness([], summary.level, summary.terms_of_schemes)
    save_plot(path, samples, x or default_x(samples), [y], title=flags.title, pdf=False)
    print(f"Saved {path}")


def _output(flags: absl.FlagValues) -> Path:
    if flags.output is None:
        names = (Path(f"plot-{number}.png" if number > 1 else "plot.png") for number in itertools.count(1))
        return next(path for path in names if flags.overwrite or not path.exists())
    path = Path(flags.output).expanduser()
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"--output={flags.output} must end in {', '.join(_FORMATS[:-1])} or {_FORMATS[-1]}.")
    if path.exists() and not flags.overwrite:
        raise UsageError(f"{path} exists; give --overwrite or another --output.")
    if not path.parent.is_dir():
        raise UsageError(f"There is no folder {path.parent} for the --output.")
    return path
