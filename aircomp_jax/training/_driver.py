"""Training from Python: `run_training` turns its arguments into the grid that flags would give."""

import contextlib
import dataclasses
import difflib
import numbers
import os
import tempfile
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import Channel
from aircomp_jax.link._budget import BUDGET, stand_in
from aircomp_jax.link._idle import Settings
from aircomp_jax.link._link import Link
from aircomp_jax.link._vary import Variants, _listed, chosen_settings
from aircomp_jax.link.settings import _CELL_FIELDS, _names_beside_stages, _number
from aircomp_jax.schemes._names import SCHEMES, scheme_class
from aircomp_jax.stages import Stage
from aircomp_jax.sweep._plan import Links, _labelled
from aircomp_jax.training._loop import train
from aircomp_jax.training._plan import Candidate, ChosenStages, TrainingGrid, TrainingPlan
from aircomp_jax.training._settings import AXES, SHARED
from aircomp_jax.training._unflagged import unflagged

_ACCEPTED: dict[type, Any] = {int: numbers.Integral, float: numbers.Real, str: str, bool: bool | np.bool_}


@dataclasses.dataclass(frozen=True)
class TrainingResult:
    """What `run_training` has measured."""

    _columns: Sequence[str]
    _rows: Sequence[Mapping[str, Any]] = dataclasses.field(repr=False)

    def table(self) -> dict[str, list[Any]]:
        """The columns of metrics.csv, as `pandas.DataFrame` takes them."""
        table = {name: [row.get(name) for row in self._rows] for name in self._columns}
        return table | {"round": [int(row["round"]) for row in self._rows]}


def run_training(
    links: Links,
    *,
    vary: Mapping[str, Any] | None = None,
    workdir: str | os.PathLike[str] | None = None,
    metrics: Callable[..., Mapping[str, Any]] | None = None,
    **settings: Any,
) -> TrainingResult:
    """Trains a classifier over each link, as `aircomp train` does. The result's `table()` has the measures.

    Args:
        links: a `Link`, or a list of them, or a dict from labels to them.
        vary: lists of values for settings of the links or of the training, such as `{"dropout": [0, 0.5]}`.
            Each link is trained with every combination of those that it has a use for.
        workdir: the folder that `aircomp train` would write and resume. Without one, no files are left.
        metrics: `metrics(model, test, report)` returns a dict of numbers, which become further columns.
        settings: by the names of their flags, such as `rounds`, `runs`, `seed`, `dataset`, `model` and
            `learning_rate`. `devices` counts those that hold data. `snr_db` is a number or a sequence, and
            without it each link has its own SNR.

    >>> import aircomp_jax as air
    >>> table = air.run_training(air.Link(air.Ideal()), rounds=2, vary={"learning_rate": [0.1, 0]}).table()
    >>> table["learning_rate"], table["round"], table["accuracy"][1] > table["accuracy"][3]
    ([0.1, 0.1, 0.0, 0.0], [1, 2, 1, 2], True)
    """
    plans = _plans(_labelled(links, "Training"), {} if vary is None else vary, settings, metrics)
    with tempfile.TemporaryDirectory() if workdir is None else contextlib.nullcontext(workdir) as path:
        outcome = train(plans, path, None if workdir is None else "round", say=lambda line: None)
    for note in outcome.notes:
        warnings.warn(note, stacklevel=2)
    return TrainingResult(*outcome.folder.table())


def _plans(
    links: list[tuple[str | None, Link]], vary: Any, given: Settings, metrics: Any
) -> list[TrainingPlan]:
    if not (metrics is None or callable(metrics)):
        raise UsageError(f"metrics must be one function, not {metrics!r:.60}.")
    if not links:
        raise UsageError("Training needs at least one link.")
    given, lists = {name: value for name, value in given.items() if value is not None}, _listed(vary)
    for name in lists.keys() & {*SHARED, *given}:
        raise UsageError(
            f"Give {name} once, as an argument." if name in SHARED else f"{name} is given twice."
        )
    shared = {name: given.pop(name) for name in SHARED if name in given}
    level = stand_in(given)
    levels: list[Any] = [None]
    if level in given:
        levels = list(dict.fromkeys(round(_number(level, each), 5) for each in np.ravel(given.pop(level))))
        if not levels:
            raise UsageError(f"{level} needs at least one value.")
    budget = {name: _number(name, given.pop(name)) for name in BUDGET if name in given}
    budget |= {level: levels[0]} if level in BUDGET else {}
    lists |= _listed({name: [value] for name, value in given.items()})

    taken = {name for _, link in links for name in _names_beside_stages(type(link.scheme), link.channel)}
    taken |= {*AXES, *SHARED}
    own = {name: [_typed(name, each) for each in lists.pop(name)] for name in AXES if name in lists}
    own |= _take_stage_lists(lists, [link for _, link in links], taken)
    _require_known(lists, taken)
    grid = TrainingGrid(own, level, levels, metrics=metrics, unflagged=unflagged, **shared)
    variants = Variants(links, _in_order_of_flags(lists))
    grid.require_size(variants.size)
    return grid.plans([_candidate(label, link, budget, taken) for label, link in variants])


def _typed(name: str, value: Any) -> Any:
    """As its flag would give it."""
    kind, value = AXES[name], os.fspath(value) if isinstance(value, os.PathLike) else value
    if value is None or (name in ("model", "scheduler") and callable(value)):
        return value
    if name in ("model", "scheduler") and isinstance(value, str) and ":" in value:
        raise UsageError(f"In Python, import your {name} and pass it, not the text {value!r}.")
    if name == "dataset" and not isinstance(value, str):
        raise UsageError("dataset must be a name or a path; save your arrays with np.savez(path, x=x, y=y).")
    if not isinstance(value, _ACCEPTED[kind]):
        hint = " Several values go in vary." * isinstance(value, list | tuple | np.ndarray)
        raise UsageError(f"{name} must be of type {kind.__name__}, not {value!r:.60}.{hint}")
    return kind(value)


def _take_stage_lists(lists: dict[str, list[Any]], links: list[Link], taken: set[str]) -> Settings:
    """Takes `stages`, `combine` and the stages' fields out of `lists`, in the form that a grid has them."""
    stages, combine = (lists.pop("link_" * (name in taken) + name, []) for name in ("stages", "combine"))
    stages = [list(each) if isinstance(each, list | tuple) else [each] * bool(each) for each in stages]
    for stage in (stage for each in stages for stage in each if not isinstance(stage, Stage)):
        raise UsageError(f"stages must be a list of stages, such as [air.Rotate()], not {stage!r:.60}.")
    chains = [ChosenStages.of(each, taken) for each in stages]
    names = [
        name
        for chain in chains or [ChosenStages.of(link.stages, taken) for link in links]
        for name in chain.names
    ]
    own: Settings = {"link_stages": chains, "link_combine": [(each,) for each in combine]}
    own |= {name: lists.pop(name, []) for name in dict.fromkeys(names)}
    return {name: values for name, values in own.items() if values}


def _require_known(lists: Mapping[str, Any], known: Collection[str]) -> None:
    """A scheme or a channel in `lists` may bring more settings, and the links' grid then knows them."""
    for name in () if lists.keys() & {"scheme", "channel"} else lists.keys() - known:
        close = ["learning_rate"] if name == "lr" else difflib.get_close_matches(name, sorted(known), n=1)
        raise UsageError(f"There is no setting {name}" + (f"; did you mean {close[0]}?" if close else "."))


def _in_order_of_flags(lists: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
    """Then the table's rows are in the same order as the command's."""
    schemes = [name for scheme in SCHEMES for name in options_of(scheme_class(scheme))]
    order = ["scheme", "channel", *options_of(Link), *options_of(Channel), *_CELL_FIELDS, *schemes, *lists]
    return {name: lists[name] for name in order if name in lists}


def _candidate(label: str | None, link: Link, budget: Settings, taken: set[str]) -> Candidate:
    for part in filter(None, (link, link.scheme, link.channel)):
        fields = {n: field for n, field in options_of(part).items() if field.metadata.get("only") == "sweep"}
        for name in chosen_settings(part, fields):
            raise UsageError(f"{name} is for sweeps: in training the gradients decide what is sent.")
    budget = {} if link.scheme._ignores_snr else budget
    if "power_dbm" in budget:
        link = dataclasses.replace(link, snr_per="user")
    return Candidate(link, budget, label, ChosenStages.of(link.stages, taken))
