"""The SNRs that give each plan its `value_snr_db`. Those that a folder has stored are never found again."""

import dataclasses
import itertools
import os
from collections.abc import Sequence

import jax
import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.progress import progress_bar
from aircomp_jax.fairness._spending import snrs_for_value_snrs
from aircomp_jax.fl._training import Record
from aircomp_jax.link._budget_warnings import warn_of_budget
from aircomp_jax.report._train_folder import stored_calibrations
from aircomp_jax.sweep._cluster import exchange
from aircomp_jax.training._plan import TrainingPlan
from aircomp_jax.training._rehearsal import radiated_by_snr, rehearse, rounds_to_average


def calibrated(plans: Sequence[TrainingPlan], path: str | os.PathLike[str]) -> list[TrainingPlan]:
    """It writes nothing, and refuses a folder of other settings before it measures anything.

    Of several processes the first reads the folder, and they share the plans that must be measured.
    """
    if not any(plan.comparison.value_snrs_db for plan in plans):
        return list(plans)
    me = jax.process_index()
    stored = [] if me else stored_calibrations(path, [plan.part for plan in plans])
    known = [dict(pairs) for pairs in exchange([list(each.items()) for each in stored])[0]]
    missing = [
        (index, levels)
        for index, plan in enumerate(plans)
        if (levels := [level for level in plan.comparison.value_snrs_db if level not in known[index]])
    ]
    own, measured = missing[me :: jax.process_count()], []
    with progress_bar("Calibrating", len(own), shown=bool(own) and not me) as update:
        for done, (index, levels) in enumerate(own):
            update(done, plans[index].link.scheme.name)
            measured.append((index, list(zip(levels, _measured_snrs(plans[index], levels), strict=True))))
    for index, pairs in itertools.chain.from_iterable(exchange(measured)):
        known[index].update(pairs)
    return [
        _at_its_snrs(plan, snrs_db) if plan.comparison.value_snrs_db else plan
        for plan, snrs_db in zip(plans, known, strict=True)
    ]


def _at_its_snrs(plan: TrainingPlan, known: dict[float, float]) -> TrainingPlan:
    """`known` has the SNR of each of its levels, and perhaps of others."""
    owners: dict[float, float] = {}
    for level, snr_db in known.items():
        if (other := owners.setdefault(snr_db, level)) != level:
            raise UsageError(
                f"value_snr_db={other:g} and {level:g} give {plan.link.scheme.name} the same SNR, to "
                "0.01 dB; choose values that are further apart."
            )
    snrs_db = [known[level] for level in plan.comparison.value_snrs_db]
    warn_of_budget(plan.link, {"snr_db": snrs_db})
    return dataclasses.replace(plan, settings=plan.settings | {"snr_db": snrs_db})


def _measured_snrs(plan: TrainingPlan, levels: Sequence[float]) -> list[float]:
    """As many runs rehearse as will train, so that both take the same compiled program."""
    training, runs = plan.training(levels), plan.settings["runs"]
    training.start()
    rounds, last = rounds_to_average(plan), Record()

    def radiated_at(snrs_db: list[float]) -> list[float]:
        each = np.repeat(snrs_db, runs).tolist()
        # Most schemes radiate the same at every SNR, which one round shows.
        if not (last and rounds > 1 and _is_same(training.rehearse(1, each), last)):
            last.update(rehearse(training, runs, rounds, each))
        if not last["senders"].reshape(len(levels), -1).any(1).all():
            raise UsageError(
                f"No device sends over {plan.link.scheme.name} in the first round, so --value_snr_db cannot "
                "be calibrated. Lower --dropout or --learning_rate, let the scheduler admit more devices, or "
                "give --snr_db."
            )
        return radiated_by_snr(last, runs, plan.spending)

    return snrs_for_value_snrs(levels, plan.link, plan.spending, radiated_at)


def _is_same(first_round: Record, history: Record) -> bool:
    same = np.allclose(first_round["energy"], history["energy"][:, 0], rtol=1e-5, atol=0)
    return bool(same and first_round["senders"].all())
