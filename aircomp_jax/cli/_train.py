"""Trains a model by federated learning over a simulated wireless link.

  aircomp train --scheme=ldpc,analog --channel=epa --value_snr_db=10,20 --x=airtime

A setting that has a single value also accepts a list (a,b,c) or a range (first:last:step). Every
combination of the listed values is trained.

The command writes metrics.csv, training.png, training.pdf, checkpoints and run.json to the folder
--workdir. To resume, run the same command again. A larger --rounds extends the runs, and more values in
a list add new runs.
"""

import functools
import hashlib
import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.progress import format_duration
from aircomp_jax.channel._recorded import CHANNEL_DIGEST, describe_fits
from aircomp_jax.cli._flags import warn_of_unused_snr
from aircomp_jax.cli._names import axis_name
from aircomp_jax.cli._train_flags import define_flags, define_plugin_flags
from aircomp_jax.cli._train_plan import make_plans
from aircomp_jax.link.settings import _describe_frames
from aircomp_jax.report._series import PROGRESS
from aircomp_jax.report._train_folder import (
    CELL_PLOT,
    MAY_CHANGE,
    METRICS,
    PLOT,
)
from aircomp_jax.report._train_printout import printout
from aircomp_jax.report._workdir import to_plain
from aircomp_jax.sweep._varied import LEVELS, setting
from aircomp_jax.training._hosts import together
from aircomp_jax.training._loop import train
from aircomp_jax.training._plan import TrainingPlan

__all__ = ["define_flags", "define_plugin_flags", "run"]

USES_ALL_CORES = True
COMMON = (
    *("scheme", "channel", "users", "snr_db", "value_snr_db", "antennas", "model", "dataset", "devices"),
    *("partition", "rounds", "learning_rate", "runs", "workdir"),
)


def run(flags: absl.FlagValues, arguments: Sequence[str]) -> None:
    """Trains, or resumes, and reports."""
    if cluster := vars(flags).get("cluster_flags"):
        cluster.join()
    with together():
        _train_and_report(flags)


def _train_and_report(flags: absl.FlagValues) -> None:
    started, plans, x = time.monotonic(), make_plans(flags), axis_name(flags.x) or "round"
    wanted = list(map(_as_asked, plans))
    if x not in PROGRESS and all(setting(own | own.get(LEVELS, {}), x) is None for own in wanted):
        raise UsageError(
            f"--x={x} is not a setting of these runs. Give a setting, or one of {', '.join(PROGRESS)}."
        )
    if len(plans) == 1 and (flags["snr_db"].present or flags["snr_per"].present):
        warn_of_unused_snr([plans[0].link.scheme])
    path = _default_workdir(wanted) if flags.workdir is None else flags.workdir
    if (outcome := train(plans, path, x, functools.partial(print, flush=True))) is None:
        return
    folder, rounds, notes, has_cell = outcome
    if folder.curves:
        print(printout(folder))
    links = [plan.link for plan in plans]
    for line in [*folder.describe_unsummarised(), *_describe_frames(links), *describe_fits(links)]:
        print(line)
    done = " to ".join(map(str, sorted({min(rounds), max(rounds)})))
    took = format_duration(time.monotonic() - started)
    files = ", ".join(str(folder.path / name) for name in (METRICS, PLOT, *([CELL_PLOT] if has_cell else [])))
    print(f"{done} rounds done ({took}). Results: {files}", flush=True)
    for note in notes:
        print(note, file=sys.stderr)


def _as_asked(plan: TrainingPlan) -> dict[str, Any]:
    """Its settings with any level that is yet to be calibrated."""
    levels = plan.comparison.value_snrs_db
    return plan.settings | ({"value_snr_db": levels} if levels else {})


def _default_workdir(wanted: list[dict[str, Any]]) -> Path:
    """Equal settings give the same folder, and so resume; others never collide with it."""
    free = (*MAY_CHANGE, CHANNEL_DIGEST)  # Earlier releases named their folders without that digest.
    binding = [to_plain({name: value for name, value in own.items() if name not in free}) for own in wanted]
    digest = hashlib.sha256(json.dumps(binding if binding[1:] else binding[0], sort_keys=True).encode())
    schemes = list(dict.fromkeys(own["scheme"] for own in wanted))
    return Path("runs", f"train-{'-'.join(schemes[:3])}-{digest.hexdigest()[:8]}")
