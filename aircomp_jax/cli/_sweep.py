"""Measures error rates or the NMSE against the SNR or any other setting, with 95% confidence intervals.

  aircomp sweep --users=2,3 --channel=random_phase --snr_db=1:6:0.5 --workdir=runs/ldpc
  aircomp sweep --scheme=analog --channel=aligned --cfo_hz=0:400:100 --snr_db=10,20 --x=cfo_hz
  aircomp sweep --scheme=ldpc,analog --channel=epa --values=gaussian --value_snr_db=10:30:5

A link setting that has a single value also accepts a list (a,b,c) or a range (first:last:step). Every
combination of the listed values is measured. With several schemes, each scheme uses the flags that apply
to it. To compare schemes at equal energy, give --values and --value_snr_db.

The command writes results.csv and a plot to the folder --workdir. Run it again to resume, or to add
points, blocks or draws.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
from absl import flags as absl

from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax.channel._recorded import describe_fits
from aircomp_jax.cli._cluster_flags import ClusterFlags
from aircomp_jax.cli._flags import (
    as_lists,
    define_link_flags,
    link_settings,
    only_for,
    warn_of_unused_snr,
)
from aircomp_jax.cli._lists import parse_list
from aircomp_jax.cli._names import axis_name
from aircomp_jax.cli._parsing import with_choices
from aircomp_jax.cli._train_plugins import PluginFlags
from aircomp_jax.cli._value_flags import ValueFlags
from aircomp_jax.link._budget import level_name
from aircomp_jax.link.settings import _describe_frames
from aircomp_jax.report._sweep_table import format_sweep
from aircomp_jax.report.sweep_folder import _record
from aircomp_jax.report.sweep_plot import QUANTITIES, VALUE_QUANTITIES
from aircomp_jax.sweep._cluster import stopping_together
from aircomp_jax.sweep._plan import SweepPlan
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep._value_grid import USE_VALUES
from aircomp_jax.sweep._values import SYMBOLS

USES_ALL_CORES = True
COMMON = ("scheme", "channel", "users", "snr_db", "values", "antennas", "x", "plot", "max_blocks", "workdir")
_NOT_FOR_SYMBOLS = only_for("train")
_PLOTS = [*dict.fromkeys([*QUANTITIES, *VALUE_QUANTITIES]), "none"]
_DEFAULT_SNR_DB = "0:12:2"


def define_flags(flags: absl.FlagValues) -> None:
    own: dict[str, Any] = {"flag_values": flags, "module_name": "sweep"}
    absl.DEFINE_string("workdir", "runs/sweep", "Folder for the results.", **own)
    absl.DEFINE_integer("seed", 0, "The random seed. The same seed gives the same results.", **own)
    text = (
        "Stop measuring a point once this many channel realisations have had errors. With 0, every point "
        "runs for --max_blocks blocks."
    )
    absl.DEFINE_string("min_errors", str(Stopping.min_errors), text, **own)
    text = (
        "Stop measuring a point after this many blocks, such as 1e6. The number is rounded up to whole "
        "frames."
    )
    absl.DEFINE_string("max_blocks", str(Stopping.max_blocks), text, **own)
    text = "Stop a curve after its first point whose error rate is at or below this value."
    absl.DEFINE_float("target_error_rate", None, text, **own)
    text = f"The quantity that results.png shows: {', '.join(QUANTITIES)} or none."
    text += " With --values, choose nmse (the default in that case), mse or slope."
    absl.DEFINE_string("plot", "error_rate", text, **own)
    with_choices(flags, "plot", _PLOTS)
    text = (
        "The largest number of channel realisations that one CPU core or GPU simulates at once. It affects "
        "speed and memory use, but not the results."
    )
    absl.DEFINE_integer("chunk_size", None, text, **own)
    vars(flags)["cluster_flags"] = ClusterFlags(flags, "sweep")
    text = (
        "The setting on the plot's horizontal axis. The default is the SNR. If the SNR is fixed and another "
        "numeric setting varies, the default is that setting."
    )
    absl.DEFINE_string("x", None, text, **own)
    define_link_flags(flags, lists=True, refused=["downlink"], own_snr=f"Default: {_DEFAULT_SNR_DB}.")


def define_plugin_flags(flags: absl.FlagValues, words: Sequence[str]) -> None:
    """Those that come after the flags of a user's scheme, channel and stages, which keep their names."""
    vars(flags).update(plugin_flags=PluginFlags(flags, words, trains=False), value_flags=ValueFlags(flags))


def run(flags: absl.FlagValues, arguments: Sequence[str]) -> None:
    vars(flags)["cluster_flags"].join()
    with stopping_together():
        of_values = vars(flags)["value_flags"].given()
        if not _sends_values(of_values):
            require_choice("--plot", flags.plot, [*QUANTITIES, "none"])
        elif flags["plot"].present:
            require_choice("--plot", flags.plot, [*VALUE_QUANTITIES, "none"])
        counts = (_count(name, getattr(flags, name)) for name in ("min_errors", "max_blocks"))
        stopping = Stopping(*counts, flags.target_error_rate)  # type: ignore[arg-type,call-arg]
        settings = link_settings(flags) | vars(flags)["plugin_flags"].lists()
        plan = plan_of(settings, flags.seed, stopping, of_values)
    plot = None if flags.plot == "none" else flags.plot
    points = _record(flags.workdir, plan, flags.chunk_size, None, plot, axis_name(flags.x))
    if jax.process_index() == 0:
        notes = [*_describe_frames(plan.links.values()), *describe_fits(plan.links.values())]
        print(format_sweep(points), *notes, f"Saved in {flags.workdir}", sep="\n")
        schemes = [link.scheme for link in plan.links.values()]
        if not plan.values or all(scheme.ignores_snr for scheme in schemes):  # Else it is a benchmark.
            warn_of_unused_snr(schemes)


def plan_of(
    settings: dict[str, Any], seed: int, stopping: Stopping, of_values: Mapping[str, Any] | None = None
) -> SweepPlan:
    """A curve for each combination of the lists in `settings`. What no scheme can use is refused."""
    of_values = of_values or {}
    idle = [name for name in _NOT_FOR_SYMBOLS if name in settings]
    if idle and not _sends_values(of_values):
        remedy = "leave it out" if "downlink" in idle else f"leave it out, or {USE_VALUES}"
        listed = ", ".join(f"--{name}" for name in idle)
        raise UsageError(f"A sweep sends random symbols, so it has no use for {listed}; {remedy}.")
    level = level_name({name: value for name, value in settings.items() if name != "snr_per"})
    levels = settings.get(level) or parse_list(level, _DEFAULT_SNR_DB)
    lists = as_lists(settings | {level: levels[:1]})
    if level == "power_dbm":
        lists.setdefault("snr_per", ["user"])
    return SweepPlan.of_lists(lists, None, of_values, levels, seed, stopping, level)


def _sends_values(of_values: Mapping[str, Any]) -> bool:
    return of_values.get("values", [SYMBOLS]) != [SYMBOLS]


def _count(name: str, text: str) -> int:
    if not set(text) & set(",:"):
        try:
            return parse_list(name, text, int)[0]
        except UsageError:
            pass
    raise UsageError(f"--{name}={text} must be a whole number, such as 1000 or 1e6.")
