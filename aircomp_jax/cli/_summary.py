"""Writes stored sweeps or training runs as a table for a paper. It simulates nothing.

  aircomp summary runs/ldpc runs/analog --target_accuracy=0.88 --output=table.tex

The table has a row for each curve at each SNR. A row shows the means, their 95% confidence intervals,
the devices' channel knowledge, and the costs, such as airtime and energy.
In place of a folder, you can name a results.csv or a metrics.csv.
"""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fairness._warnings import warn_of_unfairness
from aircomp_jax.report._stored import stored_results
from aircomp_jax.report._summary import Summary
from aircomp_jax.report._summary_files import FORMATS, as_text, write_summary
from aircomp_jax.report._train_terms import TARGET_HELP, target_from_text
from aircomp_jax.report._workdir import RUN_FILE

ARGUMENTS = "FOLDER_OR_TABLE..."
_OWN_TABLE = re.compile(r"(metrics|results)(-\d+)?\.csv", re.I)


def define_flags(flags: absl.FlagValues) -> None:
    own: dict[str, Any] = {"flag_values": flags, "module_name": "summary"}
    text = f"The file to write: {', '.join(FORMATS)}. Without it, the table is printed."
    absl.DEFINE_string("output", None, text, **own)
    absl.DEFINE_boolean("overwrite", False, "Replace the --output file if it exists.", **own)
    absl.DEFINE_multi_string(
        "label", [], "The name of a folder in the table. Give this flag once for each folder.", **own
    )
    absl.DEFINE_string(
        "target_accuracy", None, f"{TARGET_HELP} Default: the target that is stored in the folder.", **own
    )


def run(flags: absl.FlagValues, arguments: Sequence[str]) -> None:
    if not arguments:
        raise UsageError("Name the --workdir of a sweep or of a training: aircomp summary FOLDER...")
    if len(flags.label) not in (0, len(arguments)):
        raise UsageError(
            f"Give --label once for each of the {len(arguments)} folders, not {len(flags.label)} times."
        )
    target = None if flags.target_accuracy is None else target_from_text(flags.target_accuracy)
    path = None if flags.output is None else _output(flags, arguments)
    summary = Summary.of(stored_results(arguments, flags.label, None), target)
    if target is not None and not any(row.of_training for row in summary.rows):
        warnings.warn("--target_accuracy has no effect: these results are all of sweeps.", stacklevel=1)
    warn_of_unfairness([], summary.level, summary.terms)
    if path is None:
        print(as_text(summary))
    else:
        write_summary(path, summary)
        print(f"Saved {path}")


def _output(flags: absl.FlagValues, sources: Sequence[str]) -> Path:
    path = Path(flags.output).expanduser()
    if path.suffix.lower() not in FORMATS:
        raise UsageError(f"--output={flags.output} must end in {', '.join(FORMATS[:-1])} or {FORMATS[-1]}.")
    if not path.parent.is_dir():
        raise UsageError(f"There is no folder {path.parent} for the --output.")
    read = (Path(source).expanduser() for source in sources)
    is_read = path.exists() and any(source.exists() and path.samefile(source) for source in read)
    if is_read or (_OWN_TABLE.fullmatch(path.name) and path.with_name(RUN_FILE).exists()):
        raise UsageError(
            f"{path} is reserved for stored results, and a summary never replaces those; choose another "
            "--output."
        )
    if path.exists() and not flags.overwrite:
        raise UsageError(f"{path} exists; give --overwrite or another --output.")
    return path
