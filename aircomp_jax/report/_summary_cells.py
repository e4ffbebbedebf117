"""A summary as people read it: headings, rounded cells, and the notes that make them true."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from aircomp_jax.link._epsilon import EPSILONS, shown_epsilon
from aircomp_jax.report._privacy_terms import privacy_notes
from aircomp_jax.report._series import LEVEL_NAMES, Measured, is_number
from aircomp_jax.report._summary import WITHOUT_QUANTISATION, Row, Summary
from aircomp_jax.report._summary_runs import TO_TARGET
from aircomp_jax.sweep._value_point import BEST_SCALE, BY_CONTROL, TOO_FEW, WORST_DRAW
from aircomp_jax.sweep._values import DEFAULT_LENGTH

MISSING = "-"
_UNITS = {
    "s": "Energy in s is the total of all devices, in seconds of transmission at a power of 1. Give "
    "--power_dbm to get joules.",
    "N0": "Energy in N0 is the total of all devices, divided by the noise density.",
}
_LEVELS = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "power_dbm": "power (dBm)",
    "value_snr_db": "value SNR (dB)",
}
_SHOWN = {
    "runs": ("runs", ",.0f"),
    "rounds": ("rounds", ",.0f"),
    "draws": ("draws", ",.0f"),
    "accuracy": ("accuracy (%)", ".1f"),
    "error_rate": ("error rate", ".2g"),
    "nmse": ("NMSE", ".3g"),
    WITHOUT_QUANTISATION: ("NMSE without quantisation", ".3g"),
    "slope": ("slope", ".3f"),
    "airtime_s": ("airtime (s)", ".3g"),
    "energy": ("energy", ".3g"),
    "radiated_value_snr_db": ("energy per value (dB)", "z.1f"),
    "side_bits": ("side bits", ",.0f"),
    **{name: (name.replace("_", " "), "") for name in EPSILONS},
    "target_accuracy": ("target (%)", "g"),
    "reached": ("reached", ""),
    "rounds_to_target": ("rounds to it", ".4g"),
    "airtime_to_target_s": ("airtime to it (s)", ".3g"),
    "energy_to_target": ("energy to it", ".3g"),
}
_MARKS = {
    TOO_FEW: ("a", "There are too few draws, so the interval may miss the long-run NMSE."),
    BEST_SCALE: (
        "b",
        "Votes give only signs, so this NMSE is after scaling by the factor that minimises it.",
    ),
    BY_CONTROL: ("c", "Side bits on the error-free control link carry most of this answer."),
}
_ENERGIES = ("energy", "energy_to_target")
_LOUD = 1.5
"""Stored results lack the spread of a power, so only one that is well over its limit is pointed out."""


class Cells(NamedTuple):
    """The first `text_columns` hold text, which may be a user's, and the others numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    text_columns: int = 2


def cells_of(summary: Summary) -> Cells:
    rows = summary.rows
    levels = [name for name in LEVEL_NAMES if any(name in row.levels for row in rows)]
    trains = [row.of_training for row in rows]
    shown = [
        name for name in _SHOWN if name in summary.measured and (name != "error_rate" or not all(trains))
    ]
    units = _units(rows) or {"s"}
    unit = f" ({min(units)})" if len(units) == 1 else ""
    endings = dict.fromkeys(_ENERGIES, unit)
    if len(targets := {row["target_accuracy"].value for row in rows if row.has("reached")}) == 1:
        shown.remove("target_accuracy")
        endings["reached"] = f" {100 * min(targets):g}%"
    header = [_SHOWN[name][0] + endings.get(name, "") for name in shown]
    lines = [
        [
            row.name,
            row.csit or MISSING,
            *(f"{row.levels[name]:g}" if name in row.levels else MISSING for name in levels),
            *(cell(row, name, with_unit=not unit) for name in shown),
        ]
        for row in rows
    ]
    notes = [*_notes(summary, shown), *target_notes(summary)]
    return Cells(
        summary.title, ["curve", "devices know", *map(_LEVELS.__getitem__, levels), *header], lines, notes
    )


def epsilon_notes(rows: Sequence[Row]) -> Iterator[str]:
    for trains, worst in ((True, "all rounds, for the worst device and run"), (False, WORST_DRAW)):
        yield from privacy_notes([(row.name, row.part) for row in rows if row.of_training == trains], worst)


def unit_notes(rows: Sequence[Row]) -> list[str]:
    return [note for unit, note in _UNITS.items() if unit in _units(rows)]


def _units(rows: Sequence[Row]) -> set[str]:
    return {row.energy_unit for row in rows if row["energy"].value > 0}


def cell(row: Row, name: str, *, with_unit: bool, with_interval: bool = True) -> str:
    if name in TO_TARGET.values() and row["reached"].value == 0:
        return "never"
    if not row.has(name):
        return MISSING
    if name in EPSILONS:
        return shown_epsilon(row[name].value)
    if name == "reached":
        return f"{row[name].value} of {row['runs'].value}"
    measured = Measured(*(100 * each for each in row[name])) if name.endswith("accuracy") else row[name]
    text = format(measured.value, form := _SHOWN[name][1])
    if with_interval and measured.high > measured.low:
        half = format(measured.high - measured.value, form if form.endswith("f") else ".2g")
        text += f" ± {half}" if row.of_training else f" [{measured.low:{form}}, {measured.high:{form}}]"
    if name == "nmse":
        text += "".join(f" ({mark})" for note, (mark, _) in _MARKS.items() if note in row.note)
    return f"{text} {row.energy_unit}" if with_unit and name in _ENERGIES and measured.value else text


def target_notes(summary: Summary) -> Iterator[str]:
    rows = [row for row in summary.rows if row.has("reached")]
    for row in rows:
        reached, runs, target = (
            row["reached"].value,
            row["runs"].value,
            f"{100 * row['target_accuracy'].value:g}%",
        )
        rounds = f"{row['rounds'].value:,} round{'' if row['rounds'].value == 1 else 's'}"
        if not reached:
            yield f"{row.place}: no run reached {target} in {rounds}."
        elif reached < runs:
            yield (
                f"{row.place}: only {reached} of {runs} runs reached {target} in {rounds}. The costs to the "
                "target leave out the other runs, and so are too low."
            )
    if (every := max((row["rounds_between_tests"].value for row in rows), default=1)) > 1:
        yield (
            "The costs to the target are counted up to the first evaluation that met it. Evaluations were up "
            f"to {every:,} rounds apart, so the target may have been met earlier; --eval_every=1 would show "
            "that."
        )


def _notes(summary: Summary, shown: list[str]) -> Iterator[str]:
    trainings = [row for row in summary.rows if row.of_training]
    sweeps = [row for row in summary.rows if not row.of_training]
    if any(row["runs"].value > 1 for row in trainings):
        yield "± gives the 95% interval of the mean over runs (Student's t)."
    if any(row["runs"].value == 1 for row in trainings):
        yield "A single run has no interval."
    if trainings:
        yield (
            "For a training run, airtime and energy are totals over all rounds, and side bits (signalling "
            "overhead) are per round."
        )
    if sweeps:
        yield ("For a sweep, brackets give the 95% interval, and the costs are per round.")
    for note, (mark, meaning) in _MARKS.items():
        if any(note in row.note for row in sweeps):
            yield f"({mark}) {meaning}"
    if WITHOUT_QUANTISATION in shown:
        yield (
            f"For a sweep of symbols, the costs assume rounds of {DEFAULT_LENGTH} values, and the NMSE "
            "leaves out quantisation errors. To compare schemes, use a sweep with --values."
        )
    yield from epsilon_notes(summary.rows)
    yield from _power_notes(summary.rows)
    yield from unit_notes(trainings)
    if "radiated_value_snr_db" in shown:
        yield ("Energy per value is the energy that one device actually radiated for each value, over N0.")


def _power_notes(rows: Sequence[Row]) -> Iterator[str]:
    loudest: dict[str, tuple[float, float]] = {}
    for row in rows:
        limits: Any = row.part.get("max_power")
        limit = max(filter(is_number, limits if isinstance(limits, list) else [limits]), default=1)
        if (power := row["mean_power"].value) > _LOUD * limit:
            loudest[row.name] = max(loudest.get(row.name, (0, 0)), (power, limit))
    for name, (power, limit) in loudest.items():
        yield f"{name} radiates a mean power of {power:.3g}, where the limit is {limit:g}."
