"""Federated learning over a simulated link.

  aircomp train --scheme=ldpc,analog,fsk_vote --snr_db=6,12 --x=airtime

Any setting that has one value takes a list, a,b,c, or a range, first:last:step, and every combination is
trained. It leaves metrics.csv, training.png, training.pdf, checkpoints and run.json in the work folder.
The same command again resumes, a larger --rounds extends the runs, and further values add runs.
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
from aircomp_jax._io.progress import format_duration, progress_bar
from aircomp_jax.channel._recorded import CHANNEL_DIGEST, describe_fits
from aircomp_jax.cli._flags import warn_of_idle_snr
from aircomp_jax.cli._names import axis_name
from aircomp_jax.cli._train_flags import define_flags, define_plugin_flags
from aircomp_jax.cli._train_plan import TrainingPlan, make_plans
from aircomp_jax.fl._training import Training
from aircomp_jax.report._cell_plot import Service, plot_cell
from aircomp_jax.report._diagnosis import diagnoses
from aircomp_jax.report._learning_curves import summary
from aircomp_jax.report._series import PROGRESS
from aircomp_jax.report._train_folder import (
    CELL_OUTPUTS,
    CELL_PLOT,
    MAY_CHANGE,
    METRICS,
    OUTPUTS,
    PLOT,
    TrainingFolder,
    checkpoint_of,
    extended,
    is_part_of,
)
from aircomp_jax.report._workdir import open_workdir, to_plain
from aircomp_jax.sweep._varied import LEVELS, setting

__all__ = ["define_flags", "define_plugin_flags", "run"]

USES_ALL_CORES = True
COMMON = (
    *("scheme", "channel", "users", "snr_db", "antennas", "model", "dataset", "devices", "partition"),
    *("rounds", "learning_rate", "runs", "workdir"),
)
_SAVE_EVERY_S = 5.0


def run(flags: absl.FlagValues, arguments: Sequence[str]) -> None:
    """Trains, or resumes, and reports."""
    started, plans, x = time.monotonic(), make_plans(flags), axis_name(flags.x) or "round"
    wanted = [plan.settings for plan in plans]
    if x not in PROGRESS and all(setting(own | own.get(LEVELS, {}), x) is None for own in wanted):
        raise UsageError(f"--x={x} is no setting of these runs, and none of {', '.join(PROGRESS)}.")
    # The first is set up before the folder is, so that a mistake leaves nothing behind.
    training_of = functools.lru_cache(1)(lambda index, *snrs_db: plans[index].training(snrs_db))
    training_of(0, *wanted[0]["snr_db"])
    path = _default_workdir(wanted) if flags.workdir is None else flags.workdir
    outputs = OUTPUTS + CELL_OUTPUTS * any(plan.link.cell for plan in plans)
    with open_workdir(
        path, "train", {}, outputs=outputs, extend=functools.partial(extended, wanted)
    ) as workdir:
        folder, services, rounds = TrainingFolder(workdir.path, workdir.parts, wanted), [], set()
        notes: list[str] = []
        if len(plans) == 1 and (flags["snr_db"].present or flags["snr_per"].present):
            warn_of_idle_snr([plans[0].link.scheme])
        for index, plan in enumerate(plans):
            own = to_plain(plan.settings)
            for number in [at for at, part in enumerate(folder.parts) if is_part_of(part, own)]:
                snrs_db = folder.parts[number]["snr_db"]
                if number not in folder.curves and folder.is_tabled(number):
                    rounds.add(folder.tabled_rounds(number))  # Its checkpoint is lost, and is not needed.
                    continue
                _train(plan, training := training_of(index, *snrs_db), folder, number)
                rounds.add(training.rounds)
                notes += diagnoses(folder.curves[number], plan.link, own)
                for run, network in enumerate(training.radios):
                    snr, repeat = divmod(run, flags.runs)
                    print(f"{snrs_db[snr]:g} dB, run {repeat}: {network.summary()}")
                services += _services(plan, training, folder.names[number], snrs_db)
        folder.plot(x)
        if services:
            plot_cell(folder.path / CELL_PLOT, services)
    if folder.curves:
        print(summary(folder.curves[number] for number in sorted(folder.curves)))
    for line in [*folder.describe_unsummarised(), *describe_fits(plan.link for plan in plans)]:
        print(line)
    done = " to ".join(map(str, sorted({min(rounds), max(rounds)})))
    took = format_duration(time.monotonic() - started)
    files = ", ".join(str(folder.path / name) for name in (METRICS, PLOT, *[CELL_PLOT] * bool(services)))
    print(f"{done} rounds done ({took}). Results: {files}", flush=True)
    for note in notes:
        print(note, file=sys.stderr)


def _default_workdir(wanted: list[dict[str, Any]]) -> Path:
    """Equal settings give the same folder, and so resume; others never collide with it."""
    free = (*MAY_CHANGE, CHANNEL_DIGEST)  # Earlier releases named their folders without that digest.
    binding = [to_plain({name: value for name, value in own.items() if name not in free}) for own in wanted]
    digest = hashlib.sha256(json.dumps(binding if binding[1:] else binding[0], sort_keys=True).encode())
    schemes = list(dict.fromkeys(own["scheme"] for own in wanted))
    return Path("runs", f"train-{'-'.join(schemes[:3])}-{digest.hexdigest()[:8]}")


def _train(plan: TrainingPlan, training: Training, folder: TrainingFolder, part: int) -> None:
    """Runs a part's remaining rounds. Whatever ends them, all that are complete are saved."""
    rounds, every = plan.settings["rounds"], plan.settings["eval_every"]
    checkpoint = checkpoint_of(folder.path, part)
    training.restore(checkpoint) if checkpoint.exists() else training.start()
    print(_introduction(plan, training, folder, part), flush=True)

    def save() -> float:
        """Returns the time of the next save, which is late enough for saving to cost little."""
        before = time.monotonic()
        if training.rounds:
            training.save(checkpoint)
            folder.put(part, training.history())
            folder.write_metrics()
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


def _services(plan: TrainingPlan, training: Training, name: str, snrs_db: list[float]) -> list[Service]:
    """Of the first run at each SNR, or of one if they are all alike."""
    if (cell := plan.cell(0)) is None:
        return []
    shares = training.served[:: plan.settings["runs"]] / training.rounds
    if (shares == shares[0]).all():
        return [Service(name, cell, shares[0])]
    return [
        Service(f"{name}, {snr_db:g} dB".lstrip(", "), cell, own)
        for snr_db, own in zip(snrs_db, shares, strict=True)
    ]


def _link_name(plan: TrainingPlan) -> str:
    link, radio = plan.link, plan.settings["radio"]
    parts = [link.scheme.name + (f" on {link.channel.name}" if link.channel else "")]
    if link.csi and not link.scheme.source.majority:  # A vote's receiver uses none.
        parts.append(f"{link.csi} CSI")
    parts.append(f"{link.scheme.users} at once")
    if link.channel and link.channel.antennas > 1:
        parts.append(f"{link.channel.antennas} antennas")
    parts += [f"after {' and '.join(stage.name for stage in link.stages)}"] if link.stages else []
    return ", ".join(parts + ["in a cell"] * bool(link.cell) + [f"{radio} radios"] * bool(radio))


def _introduction(plan: TrainingPlan, training: Training, folder: TrainingFolder, part: int) -> str:
    settings, cost = plan.settings, training.cost
    scheduled = f" by {settings['scheduler']}" if "scheduler" in settings else ""
    lines = [f"{folder.names[part]}:"] * bool(folder.names[part]) + [
        f"Model: {settings['model']}, {training.parameters:,} parameters, on {settings['dataset']} "
        f"({len(plan.dataset.train.labels):,} training and {len(plan.dataset.test.labels):,} test examples)",
        f"Rule:  {settings['rule']}, {settings['selected']} of {settings['devices']} devices per round"
        f"{scheduled}, {settings['partition']} data",
        f"Link:  {_link_name(plan)}",
    ]
    if cost.frames:
        knowledge = "; devices must know their channels" * cost.device_csi
        lines.append(
            f"Round: {cost.channel_uses:,} channel uses, {training.side_bits:,} side bits{knowledge}"
        )
    if training.rounds:
        verb = "Resuming" if training.rounds < settings["rounds"] else "Nothing to train in"
        lines.append(f"{verb} {folder.path}: {training.rounds} rounds are done.")
    return "\n".join(lines)
