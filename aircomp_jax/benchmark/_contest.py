"""Tunes a scheme on one seed, and then trains its best candidate on the seeds that all schemes share."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from aircomp_jax._io.progress import progress_bar
from aircomp_jax.benchmark._entry import Entry, Run, Trial, power_reasons, write_entry
from aircomp_jax.benchmark._scenarios import MAX_VOTING_ROUNDS, ROUNDS, SEEDS, TUNING_SEED
from aircomp_jax.fairness._warnings import sure_excess
from aircomp_jax.fl._training import OVER_LIMIT, Record
from aircomp_jax.training._dispatch import save_interval_s
from aircomp_jax.training._plan import TrainingPlan

Plans = Mapping[int, TrainingPlan]
"""One candidate's, by their seeds."""
_DIGITS = 6


def finish(entry: Entry, plans: Sequence[Plans], path: Path, say: Callable[[str], None]) -> Entry:
    """Runs what an unfinished `entry` lacks, and saves it in `path` after each training.

    `plans` has those of each trial. A training that is interrupted leaves a checkpoint beside `path`.
    """

    def record(entry: Entry, title: str, run: Run) -> Entry:
        write_entry(path, entry)
        for checkpoint in path.parent.glob(f"{path.stem}.*.npz"):
            checkpoint.unlink()
        say(f"  {title}: {_outcome(run)}")
        return entry

    def checkpoint(trial: int, seed: int) -> Path:
        return path.with_name(f"{path.stem}.{entry.digest}-{trial}-{seed}.npz")

    numbers = [number for number, trial in enumerate(entry.trials) if trial.can_run]
    for number in numbers if len(numbers) > 1 else ():
        if (trial := entry.trials[number]).run is None:
            title = f"candidate {number + 1} of {len(plans)}"
            to_beat_s = _time_to_beat_s(entry.trials)
            run = train(plans[number][TUNING_SEED], title, checkpoint(number, TUNING_SEED), to_beat_s)
            trials = [
                *entry.trials[:number],
                dataclasses.replace(trial, run=run),
                *entry.trials[number + 1 :],
            ]
            entry = record(dataclasses.replace(entry, trials=trials), f"{title} ({trial.flags})", run)
    chosen = min(numbers, key=lambda number: _merit(entry.trials[number]))
    entry = dataclasses.replace(entry, chosen=chosen)
    say(f"  settings: {entry.trial.flags or 'the defaults'}")
    for seed in SEEDS[len(entry.runs) :]:
        run = train(plans[chosen][seed], title := f"seed {seed} of {len(SEEDS)}", checkpoint(chosen, seed))
        entry = record(dataclasses.replace(entry, runs=[*entry.runs, run]), title, run)
    return entry


def train(plan: TrainingPlan, title: str, checkpoint: Path, to_beat_s: float | None = None) -> Run:
    """One run. With `to_beat_s` it is a trial, which ends at the target or once it has taken that airtime."""
    training, round_s = plan.training(plan.settings["snr_db"]), plan.spending.airtime_s
    training.restore(checkpoint) if checkpoint.exists() else training.start()
    most = MAX_VOTING_ROUNDS if plan.link.scheme.source.majority else ROUNDS

    def is_done() -> bool:
        has_reached = _rounds_to_target(plan, training.history()) is not None
        if to_beat_s is None:
            return training.rounds >= (ROUNDS if has_reached else most)
        return has_reached or training.rounds >= most or (training.rounds + 1) * round_s > to_beat_s

    due = time.monotonic() + save_interval_s(0.0)
    try:
        with progress_bar(title, ROUNDS, training.rounds) as update:
            update(training.rounds, "compiling")
            while not (training.rounds and is_done()):
                training.advance(evaluate=True)
                accuracy = training.latest["accuracy"][0]
                update(training.rounds, f"round {training.rounds}, accuracy {accuracy:.1%}")
                if (before := time.monotonic()) >= due:
                    training.save(checkpoint)
                    due = time.monotonic() + save_interval_s(time.monotonic() - before)
    except BaseException:
        if training.rounds:
            training.save(checkpoint)
        raise
    return _run_of(plan, training.history())


def _rounds_to_target(plan: TrainingPlan, history: Record) -> int | None:
    reached = np.flatnonzero(history["accuracy"][0].round(_DIGITS) >= plan.comparison.target_accuracy)
    return int(reached[0]) + 1 if reached.size else None


def _run_of(plan: TrainingPlan, history: Record) -> Run:
    def number(value: float) -> float | None:
        return float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else None

    rounds, power = _rounds_to_target(plan, history), history[OVER_LIMIT][0]
    # The rounds up to the target decide the rank, so later ones cannot make up for their power.
    excess = np.fmax(sure_excess(power), sure_excess(power[:rounds]))
    return Run(
        seed=plan.settings["seed"],
        round_s=plan.spending.airtime_s,
        rounds_to_target=rounds,
        energy_to_target=None if rounds is None else number(history["energy"][0, :rounds].sum()),
        nmse=number(history["nmse"][0].mean()),
        over_limit=number(excess),
        accuracy=history["accuracy"][0].round(_DIGITS).tolist(),
    )


def _merit(trial: Trial) -> tuple[bool, float, float]:
    """Less is better: a comparable candidate first, then the airtime to the target, then the accuracy."""
    if (run := trial.run) is None:
        return True, math.inf, 0.0
    airtime_s = math.inf if run.airtime_to_target_s is None else run.airtime_to_target_s
    return bool(trial.reasons or power_reasons([run])), airtime_s, -run.accuracy[-1]


def _time_to_beat_s(trials: Sequence[Trial]) -> float:
    """That of the best comparable trial so far."""
    is_unfair, airtime_s, _ = min(map(_merit, trials))
    return math.inf if is_unfair else airtime_s


def _outcome(run: Run) -> str:
    end = f"accuracy {run.accuracy[-1]:.1%} after {len(run.accuracy)} rounds"
    if run.airtime_to_target_s is None:
        is_cut = len(run.accuracy) < ROUNDS
        return f"{'stopped, since an earlier candidate is faster' if is_cut else 'target not reached'}; {end}"
    return f"target reached in round {run.rounds_to_target}, at {1e3 * run.airtime_to_target_s:.1f} ms; {end}"
