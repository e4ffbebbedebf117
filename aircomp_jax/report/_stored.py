"""The results in any work folders of sweeps and trainings, as samples that can be drawn together."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax.report._series import LEVEL_NAMES, MEASURES, Sample
from aircomp_jax.report._sweep_counts import stored_sweep
from aircomp_jax.report._train_folder import UNNAMED, samples_of, stored_training
from aircomp_jax.report._workdir import RUN_FILE, read_run
from aircomp_jax.report.sweep_plot import _sample
from aircomp_jax.sweep._varied import Part, comparable, setting, varied_names

MAX_FOLDERS = 1000
_UNNAMED = (*UNNAMED, "runs", "eval_every")


def stored_samples(paths: Sequence[str], labels: Sequence[str], x: str | None) -> list[Sample]:
    """Each is named by any label of its folder, and by the settings in which the folders differ.

    The setting `x` is among those in any case.
    """
    if len(paths) > MAX_FOLDERS:
        raise UsageError(f"A plot takes at most {MAX_FOLDERS:,} folders, not {len(paths):,}.")
    found = [(number, *each) for number, path in enumerate(paths) for each in _read(Path(path).expanduser())]
    names = varied_names([part for _, part, _ in found], free=_UNNAMED)
    if x and x not in (*LEVEL_NAMES, *MEASURES):
        if all(setting(part, x) is None for _, part, _ in found):
            raise UsageError(f"--x={x} is no setting of these results; try {', '.join([*names, 'snr_db'])}.")
        names.append(x)
    samples = []
    folders: dict[Any, set[int]] = {}
    for number, part, own in found:
        label = ", ".join(filter(None, [labels[number] if labels else None, part.get("label")])) or None
        for sample in own:
            settings = {"label": None, **sample.settings, **{name: setting(part, name) for name in names}}
            settings["label"] = label
            samples.append((number, dataclasses.replace(sample, settings=settings)))
            folders.setdefault(comparable(settings), set()).add(number)
    if all(len(numbers) == 1 for numbers in folders.values()):
        return [sample for _, sample in samples]
    # Equal settings in two folders, such as runs before and after a change of one's code.
    return [
        dataclasses.replace(each, settings={"folder": paths[at], **each.settings}) for at, each in samples
    ]


def _read(folder: Path) -> list[tuple[Part, list[Sample]]]:
    folder = folder.parent if folder.is_file() else folder
    if not (folder / RUN_FILE).is_file():
        raise UsageError(f"{folder} has no {RUN_FILE}; give the --workdir of a sweep or of a training.")
    if (command := read_run(folder).get("command")) == "train":
        found = [(part, samples_of(part, rows, ())) for part, rows in stored_training(folder)]
    elif command == "sweep":
        parts, points = stored_sweep(folder)
        found = [(part, []) for part in parts]
        for number, point in points:
            # What a curve varies is worked out anew, among all folders.
            curve = point.curve._with({}, point.curve._levels)
            found[number][1].append(_sample(dataclasses.replace(point, curve=curve)))
    else:
        raise UsageError(f"{folder} is of `{command!s:.40}`; give the --workdir of a sweep or of a training.")
    if not (found := [(part, samples) for part, samples in found if samples]):
        raise UsageError(f"{folder} has no results yet.")
    return found
