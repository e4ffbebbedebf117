"""The results in folders or tables of sweeps and trainings, as samples that can be drawn together."""

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.csv_reading import Record
from aircomp_jax.link._epsilon import EPSILONS
from aircomp_jax.link._fields import Settings
from aircomp_jax.report._learning_curves import COLUMNS as TRAINING_COLUMNS
from aircomp_jax.report._series import LEVEL_NAMES, MEASURES, SWEEP_MEASURES, Sample, with_measured_level
from aircomp_jax.report._stored_rows import by_part, own_parts, read_rows
from aircomp_jax.report._sweep_counts import COUNTS, points_by_part, sweep_parts
from aircomp_jax.report._train_folder import (
    METRIC_COLUMNS,
    METRICS,
    UNNAMED,
    further_columns,
    row_of,
    samples_of,
    training_parts,
)
from aircomp_jax.report._workdir import RUN_FILE, read_run, warn_of_other_versions
from aircomp_jax.report.sweep_plot import _sample, sample_of
from aircomp_jax.sweep._plan import Curve
from aircomp_jax.sweep._value_point import TARGET, VALUE_COLUMNS
from aircomp_jax.sweep._varied import TERMS, comparable, csit_of, setting, shown_names, varied_names
from aircomp_jax.sweep.point import COLUMNS as SWEEP_COLUMNS
from aircomp_jax.sweep.point import COSTS

MAX_FOLDERS = 1000
_UNNAMED = (*UNNAMED, "runs", "eval_every")
_NO_TABLES = (".json", ".npz", ".png", ".pdf", ".svg")
_COUNTED = tuple(name for name in (*SWEEP_COLUMNS, "csit", *COSTS) if name not in Curve._fields)
_OF_VALUES = tuple(name for name in (*VALUE_COLUMNS, TARGET) if name not in Curve._fields)

Found = list[tuple[Settings, list[Sample]]]


def stored_results(
    paths: Sequence[str], labels: Sequence[str], x: str | None
) -> list[tuple[str, Settings, Sample]]:
    """Each sample after its path and its part.

    It is named by any label of its folder, and by the settings in which the folders differ.

    The setting `x` is among those in any case.
    """
    if len(paths) > MAX_FOLDERS:
        raise UsageError(f"Name at most {MAX_FOLDERS:,} folders, not {len(paths):,}.")
    found = [(number, *each) for number, path in enumerate(paths) for each in _read(Path(path).expanduser())]
    names = varied_names([part for _, part, _ in found], free=_UNNAMED)
    names += shown_names([part for _, part, _ in found])
    if x and x not in (*LEVEL_NAMES, *MEASURES):
        if all(setting(part, x) is None for _, part, _ in found):
            raise UsageError(
                f"--x={x} is not a setting of these results; try {', '.join([*names, 'snr_db'])}."
            )
        names.append(x)
    samples = []
    folders: dict[Any, set[int]] = {}
    for number, part, own in found:
        label = ", ".join(filter(None, [labels[number] if labels else None, part.get("label")])) or None
        for sample in with_measured_level(own, x):
            settings = {"label": None, **sample.settings, **{name: setting(part, name) for name in names}}
            settings["label"] = label
            if "csit" in names and TERMS in part:  # The words for what devices know, and not the setting.
                settings["csit"] = csit_of(part)
            samples.append((paths[number], part, dataclasses.replace(sample, settings=settings)))
            folders.setdefault(comparable(settings), set()).add(number)
    if all(len(numbers) == 1 for numbers in folders.values()):
        return samples
    # Equal settings in two folders, such as runs before and after a change of one's code.
    return [
        (path, part, dataclasses.replace(each, settings={"folder": path, **each.settings}))
        for path, part, each in samples
    ]


def _read(path: Path) -> Found:
    if path.is_file() and path.suffix.lower() not in _NO_TABLES:
        found = _read_named_table(path)
    elif path.suffix.lower() == ".csv" and not path.exists():
        raise UsageError(f"There is no file {path}.")
    else:
        found = _read_folder(path)
    if not (done := sum(bool(samples) for _, samples in found)):
        raise UsageError(f"{path} has no results yet.")
    if done < len(found):
        warnings.warn(
            f"Only {done:,} of the {len(found):,} combinations of settings in {path} have results. Run its "
            "command again for the others.",
            stacklevel=1,
        )
    return found


def _read_folder(path: Path) -> Found:
    """`path` is the folder, or a file in it that is no table."""
    folder = path.parent if path.is_file() else path
    if not (folder / RUN_FILE).is_file():
        raise UsageError(
            f"{folder} has no {RUN_FILE}; give the --workdir of a sweep or of a training, or name its table."
        )
    if (command := (run := read_run(folder)).get("command")) not in ("sweep", "train"):
        raise UsageError(
            f"{folder} holds a run of `{command!s:.40}`; give the --workdir of a sweep or of a training."
        )
    warn_of_other_versions(folder)
    own = folder / (COUNTS if command == "sweep" else METRICS)
    if command == "sweep" and path.suffix.lower() == ".json" and path.is_file() and path.name != RUN_FILE:
        own = path
    elif path != folder and path.name != RUN_FILE:
        warnings.warn(f"{path} is not a table of results, so {own} is drawn in its place.", stacklevel=1)
    if command == "sweep":
        return _read_counts(own, sweep_parts(run))
    parts = training_parts(folder, run)
    try:
        records = _records(own, ("snr_db", "run", "round"))
        found = _samples(records, parts)
    except UsageError as error:
        raise UsageError(f"{error} Run the folder's command again, which rewrites the table.") from None
    return found + [(part, []) for part in parts if not any(part is other for other, _ in found)]


def _read_counts(path: Path, parts: list[Settings]) -> Found:
    found: Found = [(part, []) for part in parts]
    csits = list(map(csit_of, parts))
    for number, point in points_by_part(path, parts):
        sample = _sample(point)
        # What a curve varies is worked out anew, among all folders.
        settings = {name: value for name, value in sample.settings.items() if name not in point.curve.varied}
        found[number][1].append(dataclasses.replace(sample, settings=settings | {"csit": csits[number]}))
    return found


def _read_named_table(path: Path) -> Found:
    """Its own rows. A run.json beside it that describes them all adds the settings that have no column."""
    if not (records := _records(path, ("snr_db",))):
        return []
    with contextlib.suppress(UsageError):
        run, trains = read_run(path.parent), _trains(records)
        if run.get("command") == ("train" if trains else "sweep"):
            warn_of_other_versions(path.parent)
            return _samples(records, training_parts(path.parent, run) if trains else sweep_parts(run))
    return _samples(records, None)


def _records(path: Path, required: Sequence[str]) -> list[Record]:
    records, cut = read_rows(path, required)
    if cut:
        warnings.warn(f"{cut.place} is cut short, and is left out. Later rows may be missing.", stacklevel=1)
    return records


def _trains(records: Sequence[Record]) -> bool:
    return any("round" in record.cells for record in records[:1])


def _samples(records: list[Record], parts: Sequence[Settings] | None) -> Found:
    """Without `parts`, the table's own columns tell its curves apart."""
    trains = _trains(records)
    of_sweep = _OF_VALUES if any("nmse_low" in record.cells for record in records[:1]) else _COUNTED
    columns, place = (TRAINING_COLUMNS, ("snr_db", "run", "round")) if trains else (of_sweep, ("snr_db",))
    epsilons = EPSILONS if any(record.cells.keys() >= {*EPSILONS} for record in records[:1]) else ()
    columns = (*columns, *epsilons)
    if parts is None:
        parts, found = own_parts(records, columns, place)
        parts = [part | {METRIC_COLUMNS: epsilons} for part in parts] if trains and epsilons else parts
    else:
        found = by_part(records, parts, columns, place)
    if trains:
        rows = {at: [row_of(line, further_columns(parts[at])) for line in found[at]] for at in found}
        return [(parts[at], samples_of(parts[at], rows[at], ())) for at in found]
    return [
        (parts[at], [_sweep_sample(parts[at], each, columns) for each in own]) for at, own in found.items()
    ]


def _sweep_sample(part: Settings, record: Record, columns: Sequence[str]) -> Sample:
    stems = {name: name.removesuffix("_low").removesuffix("_high") for name in (*columns, *LEVEL_NAMES)}
    numbers = [name for name, stem in stems.items() if stem in (*SWEEP_MEASURES, *LEVEL_NAMES, TARGET)]
    row = {
        name: record.number(name) if record.text(name) else None for name in numbers if name in record.cells
    }
    settings = {name: part.get(name) for name in ("label", *Curve._fields)}
    csit = record.text("csit") or (
        csit_of(part) if "seed" in part else None
    )  # Only run.json has all settings.
    return sample_of(settings | {"csit": csit}, row | {"note": record.text("note")}, columns)
