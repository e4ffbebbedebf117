"""Federated learning over a simulated link.

Leaves metrics.csv, training.png, training.pdf, checkpoint.npz and run.json in the work folder.
The same command again resumes, and a larger --rounds extends the run.
"""

import hashlib
import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli._flags import warn_of_idle_snr
from aircomp_jax.cli._train_plan import TrainingPlan, define_flags, make_plan
from aircomp_jax.fl._training import Training
from aircomp_jax.report._learning_curves import Curves
from aircomp_jax.report._progress import format_duration, progress_bar
from aircomp_jax.report._workdir import open_workdir, to_plain

__all__ = ["define_flags", "run"]

USES_ALL_CORES = True
CHECKPOINT, METRICS, PLOT = "checkpoint.npz", "metrics.csv", "training.png"
_OUTPUTS = (CHECKPOINT, METRICS, PLOT, "training.pdf")
# The data is recognised by its digest, so its file may move.
_MAY_CHANGE = ("rounds", "dataset")
_SAVE_EVERY_S = 5.0


def run(flags: absl.FlagValues, arguments: Sequence[str]) -> None:
    """Trains, or resumes, and reports."""
    started = time.monotonic()
    plan = make_plan(flags)
    settings = plan.settings
    training = Training(plan.federation, plan.classifier, plan.dataset, plan.runs, plan.radios)
    path = _default_workdir(settings) if flags.workdir is None else flags.workdir
    with open_workdir(path, "train", settings, outputs=_OUTPUTS, extendable=_MAY_CHANGE) as workdir:
        folder = workdir.path
        if workdir.previous is None:
            training.start()
        elif (folder / CHECKPOINT).exists():
            training.restore(folder / CHECKPOINT)
        else:
            raise UsageError(f"{folder} has results but no {CHECKPOINT} to resume. Use another --workdir.")
        print(_introduction(plan, training, folder), flush=True)
        if flags["snr_db"].present or flags["snr_per"].present:
            warn_of_idle_snr([plan.runs[0].link.scheme])
        _train(plan, training, folder)
        curves = _curves(plan, training)
        curves.plot(folder / PLOT, f"{_link_name(plan)}; {settings['model']} on {settings['dataset']}")
    print(curves.summary())
    for index, network in enumerate(plan.radios):
        snr, repeat = divmod(index, settings["runs"])
        print(f"{plan.snrs_db[snr]:g} dB, run {repeat}: {network.summary()}")
    took = format_duration(time.monotonic() - started)
    print(f"{training.rounds} rounds done ({took}). Results: {folder / METRICS}, {folder / PLOT}", flush=True)
    for diagnosis in curves.diagnoses(plan.runs[0].link.scheme.source.majority):
        print(diagnosis, file=sys.stderr)


def _default_workdir(settings: dict[str, Any]) -> Path:
    """Equal settings give the same folder, and so resume; others never collide with it."""
    binding = to_plain({name: value for name, value in settings.items() if name not in _MAY_CHANGE})
    digest = hashlib.sha256(json.dumps(binding, sort_keys=True).encode()).hexdigest()
    return Path("runs", f"train-{settings['scheme']}-{digest[:8]}")


def _train(plan: TrainingPlan, training: Training, folder: Path) -> None:
    """Runs the remaining rounds. Whatever ends them, all that are complete are saved."""
    rounds, every = plan.settings["rounds"], plan.settings["eval_every"]

    def save() -> float:
        """Returns the time of the next save, which is late enough for saving to cost little."""
        before = time.monotonic()
        if training.rounds:
            training.save(folder / CHECKPOINT)
            _curves(plan, training).write_metrics(folder / METRICS)
        return time.monotonic() + max(_SAVE_EVERY_S, 20 * (time.monotonic() - before))

    due, accuracy = 0.0, ""
    try:
        with progress_bar("Training", max(rounds, training.rounds), training.rounds) as update:
            update(training.rounds, "compiling")
            while (number := training.rounds + 1) <= rounds:
                training.advance(evaluate := number % every == 0)
                latest = {name: values.mean() for name, values in training.latest.items()}
                accuracy = f", accuracy {latest['accuracy']:.1%}" if evaluate else accuracy
                update(number, f"round {number}{accuracy}, trusted {latest['trusted']:.0%}")
                if time.monotonic() >= due:
                    due = save()
            training.evaluate()
    finally:
        save()


def _curves(plan: TrainingPlan, training: Training) -> Curves:
    ignores_snr = plan.runs[0].link.scheme._ignores_snr
    return Curves.of(training.history(), plan.snrs_db, plan.settings["eval_every"], ignores_snr=ignores_snr)


def _link_name(plan: TrainingPlan) -> str:
    link, radio = plan.runs[0].link, plan.settings["radio"]
    parts = [link.scheme.name + (f" on {link.channel.name}" if link.channel else "")]
    if link.csi and not link.scheme.source.majority:  # A vote's receiver uses none.
        parts.append(f"{link.csi} CSI")
    parts.append(f"{link.scheme.users} at once")
    if link.channel and link.channel.antennas > 1:
        parts.append(f"{link.channel.antennas} antennas")
    return ", ".join([*parts, f"{radio} radios"] if radio else parts)


def _introduction(plan: TrainingPlan, training: Training, folder: Path) -> str:
    settings, cost = plan.settings, training.cost
    lines = [
        f"Model: {settings['model']}, {training.parameters:,} parameters, on {settings['dataset']} "
        f"({len(plan.dataset.train.labels):,} training and {len(plan.dataset.test.labels):,} test examples)",
        f"Rule:  {settings['rule']}, {settings['selected']} of {settings['devices']} devices a round, "
        f"{settings['partition']} data",
        f"Link:  {_link_name(plan)}",
    ]
    if cost.frames:
        side_bits = cost.side_bits + training.statistics_bits
        knowledge = "; devices must know their channels" * cost.device_csi
        lines.append(f"Round: {cost.channel_uses:,} channel uses, {side_bits:,} side bits{knowledge}")
    if training.rounds:
        verb = "Resuming" if training.rounds < settings["rounds"] else "Nothing to train in"
        lines.append(f"{verb} {folder}: {training.rounds} rounds are done.")
    return "\n".join(lines)
