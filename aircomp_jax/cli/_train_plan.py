"""The flags of `aircomp train`, as a grid of runs."""

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli._flags import as_lists, link_settings, only_for, value_of
from aircomp_jax.training._grid import plan_grid
from aircomp_jax.training._plan import TrainingPlan
from aircomp_jax.training._settings import AXES, SHARED


def make_plans(flags: absl.FlagValues) -> list[TrainingPlan]:
    given = link_settings(flags)
    for name in given.keys() & set(only_for("sweep")):
        raise UsageError(
            f"--{name} is for sweeps only. In training, the gradients decide what is sent. Leave it out."
        )
    given.pop("absentee_threshold", None)  # Only the flag counts, and not a --design's value.
    lists = as_lists(given) | {name: values for name in AXES if (values := value_of(flags, name)) is not None}
    shared = {name: flags[name].value for name in SHARED if flags[name].present}
    if (plugins := vars(flags).get("plugin_flags")) is None:
        return plan_grid(lists, shared)
    return plan_grid(lists | plugins.lists(), shared, plugins.metrics())
