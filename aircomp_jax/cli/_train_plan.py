"""The flags of `aircomp train`, as a grid of runs."""

from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli._flags import link_settings, only_for, value_of
from aircomp_jax.cli._grid import LinkGrid
from aircomp_jax.link._budget import BUDGET, stand_in
from aircomp_jax.link.settings import _link_from
from aircomp_jax.training._plan import Candidate, TrainingGrid, TrainingPlan
from aircomp_jax.training._settings import AXES, SHARED


def make_plans(flags: absl.FlagValues) -> list[TrainingPlan]:
    given = link_settings(flags)
    for name in given.keys() & set(only_for("sweep")):
        raise UsageError(
            f"--{name} is for sweep: in training the gradients decide what is sent. Leave it out."
        )
    level = stand_in({name: value for name, value in given.items() if name != "snr_per"})
    levels, _ = given.get(level, [None]), given.pop("absentee_threshold", None)
    lists = {name: values for name in AXES if (values := value_of(flags, name)) is not None}
    shared: dict[str, Any] = {name: flags[name].value for name in SHARED}
    if stage_flags := vars(flags).get("stage_flags"):
        lists, shared["metrics"] = lists | stage_flags.lists(), stage_flags.metrics()
    links, grid = LinkGrid(given | {level: levels[:1]}), TrainingGrid(lists, level, levels, **shared)
    grid.require_size(links.size)
    return grid.plans(list(map(_candidate, links)))


def _candidate(settings: dict[str, Any]) -> Candidate:
    """A baseline without noise, such as `ideal`, has neither an Eb/N0 nor a power."""
    budget = {name: settings[name] for name in BUDGET if name in settings}
    if budget:
        plain = _link_from({name: value for name, value in settings.items() if name not in budget})
        if plain.scheme._ignores_snr:
            return Candidate(plain, {})
    return Candidate(_link_from(settings), budget)
