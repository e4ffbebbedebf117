"""Tunes a link by gradient descent, and compares the result with fixed baseline designs in a sweep.

  aircomp design --tune=precoder --users=3 --workdir=runs/precoder
  aircomp sweep --design=runs/precoder/design.json --channel=aligned --csi=perfect

--tune chooses what is optimised:
  precoder:  each device's phase and power, at a fixed total power (ldpc, or conv with --decoder=bcjr).
  bit_power: the power of each bit of a value, at a fixed total energy (ldpc).
  pulse:     the shape of the PPM pulse, for a low peak power (ppm_vote).

The command writes design.json, design.png and the sweep's results to the folder --workdir.
It tunes at the SNR --snr_db, whose default depends on --tune. The receiver has perfect CSI unless you
give --csi.
"""

from collections.abc import Sequence
from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError, require_choice, require_integer
from aircomp_jax.channel.noise import to_total_db
from aircomp_jax.cli._flags import CELL_FLAGS, define_link_flags, link_settings, only_for, refuse_unused
from aircomp_jax.cli._parsing import with_choices
from aircomp_jax.design._designs import DESIGNS, Design
from aircomp_jax.design.descent import check_descent
from aircomp_jax.link._budget import BUDGET
from aircomp_jax.link._file_cell import refuse_imported
from aircomp_jax.link.settings import _from_inner_settings
from aircomp_jax.report._design_folder import record_design

USES_ALL_CORES = True
MAX_BLOCKS = 1_000_000
COMMON = ("tune", "scheme", "channel", "users", "snr_db", "workdir")
_UNUSED = ("aggregation", *only_for("train", "sweep"), *CELL_FLAGS, *BUDGET)
_DESCENT = {
    "steps": (absl.DEFINE_integer, "The number of gradient steps, taken with Adam."),
    "batch_size": (absl.DEFINE_integer, "The number of channel realisations in each gradient step."),
    "learning_rate": (absl.DEFINE_float, "The size of the first gradient step."),
}


def define_flags(flags: absl.FlagValues) -> None:
    own: dict[str, Any] = {"flag_values": flags, "module_name": "design"}
    absl.DEFINE_string("tune", None, f"What to tune: {', '.join(DESIGNS)}.", **own)
    absl.DEFINE_string("workdir", None, "Folder for the results. Default: runs/design-TUNE.", **own)
    absl.DEFINE_integer("seed", 0, "The random seed. The same seed gives the same design.", **own)
    for name, (define, text) in _DESCENT.items():
        defaults = ", ".join(f"{design.descent[name]} for {tune}" for tune, design in DESIGNS.items())
        define(name, None, f"{text} Default: {defaults}.", **own)  # type: ignore[operator]
    text = (
        "The number of blocks at each point of the sweep that evaluates the tuned design. 0 skips the sweep. "
        "To extend a finished sweep, run again with a larger number."
    )
    absl.DEFINE_integer("max_blocks", 500, text, **own)
    define_link_flags(flags, refused=_UNUSED, own_snr="")
    with_choices(flags, "tune", DESIGNS)


def run(flags: absl.FlagValues, arguments: Sequence[str]) -> None:
    if flags.tune is None:
        raise UsageError(f"Say what to tune: --tune={', '.join(DESIGNS)}.")
    require_choice("--tune", flags.tune, DESIGNS)
    require_integer("--seed", flags.seed, 0, 2**31 - 1)
    require_integer("--max_blocks", flags.max_blocks, 0, MAX_BLOCKS)
    design = _design(DESIGNS[flags.tune], link_settings(flags))
    descent: dict[str, Any] = {name: flags[name].value for name in _DESCENT if flags[name].present}
    check_descent(**design.descent | descent)
    workdir = f"runs/design-{flags.tune}" if flags.workdir is None else flags.workdir
    print(record_design(workdir, design, flags.seed, descent, flags.max_blocks))


def _design(kind: type[Design], given: dict[str, Any]) -> Design:
    settings = kind.usual | {"scheme": kind.schemes[0]} | given
    if settings["scheme"] not in kind.schemes:
        raise UsageError(f"--tune={kind.name} needs --scheme={' or '.join(kind.schemes)}.")
    refuse_unused((name for name in (*kind.tuned, *_UNUSED) if name in given), f"--tune={kind.name}")
    link = _from_inner_settings(settings)
    refuse_imported(link.channel, "design")
    if "snr_db" not in settings:
        per_user_db = to_total_db(link.scheme.users, link.snr_per)
        link = _from_inner_settings(
            settings | {"snr_db": round(kind(link).usual_total_snr_db() - per_user_db, 1)}
        )
    return kind(link)
