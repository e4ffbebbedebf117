"""Training from Python: `run_training` turns its arguments into the grid that flags would give."""

import contextlib
import dataclasses
import numbers
import os
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._budget import BUDGET, level_name
from aircomp_jax.link._fields import Settings
from aircomp_jax.link._grid import Links, lists_of, templates_of
from aircomp_jax.link.settings import _number
from aircomp_jax.report._workdir import ChangedSettingsError
from aircomp_jax.sweep._cluster import exchange
from aircomp_jax.training._grid import plan_grid
from aircomp_jax.training._hosts import together
from aircomp_jax.training._loop import train
from aircomp_jax.training._plan import TrainingPlan
from aircomp_jax.training._settings import AXES, SHARED
from aircomp_jax.training._unflagged import in_python_words

_ACCEPTED: dict[type, Any] = {int: numbers.Integral, float: numbers.Real, str: str, bool: bool | np.bool_}


@dataclasses.dataclass(frozen=True)
class TrainingResult:
    """What `run_training` has measured."""

    _columns: Sequence[str]
    _rows: Sequence[Mapping[str, Any]] = dataclasses.field(repr=False)
    _summary: Mapping[str, list[Any]] = dataclasses.field(default_factory=dict, repr=False)

    def table(self) -> dict[str, list[Any]]:
        """The columns of metrics.csv, as `pandas.DataFrame` takes them."""
        table = {name: [row.get(name) for row in self._rows] for name in self._columns}
        return table | {"round": [int(row["round"]) for row in self._rows]}

    def summary(self) -> dict[str, list[Any]]:
        """The columns that `aircomp summary` writes as CSV: a row for each curve, with means and costs.

        With `target_accuracy` they include the rounds, the airtime and the energy to that accuracy.

        >>> import aircomp_jax as air
        >>> summary = air.run_training(air.Link(air.Ideal()), rounds=2, target_accuracy=0.2).summary()
        >>> summary["reached"], summary["rounds_to_target"]
        ([1], [1.0])
        """
        return {name: list(column) for name, column in self._summary.items()}


def run_training(
    links: Links,
    *,
    vary: Mapping[str, Any] | None = None,
    workdir: str | os.PathLike[str] | None = None,
    metrics: Callable[..., Mapping[str, Any]] | None = None,
    **settings: Any,
) -> TrainingResult:
    """Trains a classifier by federated learning over each link, as `aircomp train` does.

    Call `table()` on the result to get the metrics, such as the test accuracy.

    Args:
        links: a `Link`, a list of links, or a dict from labels to links.
        vary: a dict from the names of link or training settings to lists of values, such as `{"dropout": [0,
            0.5]}`. Each link is trained with every combination of the settings that apply to it.
        workdir: the folder for the results, as for `aircomp train`. A second call resumes from it. Without a
            folder, no files are left behind.
        metrics: a function `metrics(model, test, report)` that returns a dict of numbers. They become further
            columns of the table.
        settings: training settings, named like their flags, such as `rounds`, `runs`, `seed`, `dataset`,
            `model` and `learning_rate`.

    Some of the settings need a remark. `devices` is the number of devices that hold data. `snr_db` is a
    number or a sequence. Without it, each link uses its own SNR. `value_snr_db` replaces `snr_db`, and makes
    all links spend the same energy per value. `rule` can be a subclass of `air.Rule` or an instance of one,
    and its fields are then settings too. With `control_mbps`, side bits (signalling overhead) cost airtime
    and energy. `target_accuracy` is a fraction, and the result's `summary()` shows the cost of reaching it.

    After `jax.distributed.initialize`, every process must make the same call, and all get the result.

    >>> import aircomp_jax as air
    >>> table = air.run_training(air.Link(air.Ideal()), rounds=2, vary={"learning_rate": [0.1, 0]}).table()
    >>> table["learning_rate"], table["round"], table["accuracy"][1] > table["accuracy"][3]
    ([0.1, 0.1, 0.0, 0.0], [1, 2, 1, 2], True)
    """
    with together():
        plans, found = _plans(links, vary, settings, metrics), None
        with tempfile.TemporaryDirectory() if workdir is None else contextlib.nullcontext(workdir) as path:
            try:
                outcome = train(plans, path, None if workdir is None else "round", say=lambda line: None)
            except ChangedSettingsError as error:
                raise UsageError(in_python_words(error)) from None
        if outcome is not None:
            for note in outcome.notes:
                warnings.warn(note, stacklevel=2)
            found = *outcome.folder.table(), outcome.folder.summary().columns()
        return TrainingResult(*exchange(found)[0])


def _plans(links: Links, vary: Any, given: Settings, metrics: Any) -> list[TrainingPlan]:
    """Turns the arguments into the lists that flags would give."""
    if not (metrics is None or callable(metrics)):
        raise UsageError(f"metrics must be one function, not {metrics!r:.60}.")
    if not (templates := templates_of(links, "Training")):
        raise UsageError("Training needs at least one link.")
    given, lists = (
        {name: value for name, value in given.items() if value is not None},
        lists_of(vary, templates),
    )
    for name in lists.keys() & {*SHARED, *given}:
        raise UsageError(
            f"Give {name} once, as an argument." if name in SHARED else f"{name} is given twice."
        )
    shared = {name: given.pop(name) for name in SHARED if name in given}
    if (level := level_name(given)) in given:
        levels = (round(_number(level, value), 5) for value in np.ravel(given.pop(level)))
        lists[level] = list(dict.fromkeys(levels))
        if not lists[level]:
            raise UsageError(f"{level} needs at least one value.")
    lists |= {name: [_number(name, value) if name in BUDGET else value] for name, value in given.items()}
    lists = {name: [_typed(name, value) for value in values] for name, values in lists.items()}
    return plan_grid(lists, shared, metrics, templates)


def _typed(name: str, value: Any) -> Any:
    """As its flag would give it."""
    if name not in AXES or value is None:
        return value.item() if isinstance(value, np.generic) else value
    kind, value = AXES[name], os.fspath(value) if isinstance(value, os.PathLike) else value
    if name in ("model", "scheduler", "rule"):
        if isinstance(value, str) and ":" in value:
            raise UsageError(f"In Python, import your {name} and pass it, not the text {value!r}.")
        if callable(value) or (name == "rule" and not isinstance(value, list | tuple)):
            return value
    if name == "dataset" and not isinstance(value, str):
        raise UsageError("dataset must be a name or a path; save your arrays with np.savez(path, x=x, y=y).")
    if not isinstance(value, _ACCEPTED[kind]):
        hint = " Several values go in vary." if isinstance(value, list | tuple | np.ndarray) else ""
        wanted = "one rule" if name == "rule" else f"of type {kind.__name__}"
        raise UsageError(f"{name} must be {wanted}, not {value!r:.60}.{hint}")
    return kind(value)
