"""The iterative decoder: the SNR that it needs with each detector, and with each way to learn the channels.

All receivers of a system meet the same bits and the same channels. Leaves results.csv and figure.png.
The whole run takes over an hour of one core. `--systems` picks some of it.
"""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import flags as absl

from aircomp_jax._core.errors import require_choice
from aircomp_jax._io.progress import format_table
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.report._plotting import figure, line_style
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir
from aircomp_jax.schemes._many_devices import suitable_training
from experiments.binary import OUTPUTS, main
from experiments.receiver import wrong_shares
from experiments.resuming import kept

NAME = "many_devices"
TARGET = 0.02
_GIVING_UP = 0.05
"""A point ends early once it has lost this share of all the blocks that it was to send."""
_STEP_DB, _MAX_DB = 0.25, 20.0
COUNTS = ("blocks", "lost", "trusted", "trusted_but_wrong", "right_but_doubted")
COLUMNS = ("system", "detector", "receiver", "snr_db", *COUNTS)
Rows = list[dict[str, Any]]


class System(NamedTuple):
    """A link's `settings`, and the `frames` of a point. It is also measured at `stated_db`, if given."""

    settings: dict[str, Any]
    frames: int
    detectors: tuple[str, ...] = ("mmse", "amp")
    receivers: tuple[str, ...] = ("perfect", "shared", "slots")
    stated_db: float | None = None


_64 = {"users": 64, "antennas": 16}
_OFFSETS = {"cfo_hz": 2000, "delay_ns": 200, "power_spread_db": 1}
SYSTEMS = {
    "16": System({"users": 16, "antennas": 4}, 60),
    "32": System({"users": 32, "antennas": 8}, 30),
    "64": System(_64, 40, stated_db=10.75),
    "256": System({"users": 256, "antennas": 64}, 20, ("amp",), ("perfect", "shared"), stated_db=10.25),
    "eva": System(_64 | _OFFSETS | {"channel": "eva"}, 10),
    "cdl_c": System(_64 | _OFFSETS | {"channel": "cdl_c"}, 10),
    "qpsk": System({"users": 32, "antennas": 16, "modulation": "qpsk"}, 10),
}
_QUICK = {"16": SYSTEMS["16"]._replace(frames=2, detectors=("amp",))}


def link_of(system: System, detector: str, receiver: str, snr_db: float) -> Link:
    settings = system.settings | {"decoder": "iterative", "detector": detector, "snr_db": snr_db}
    with warnings.catch_warnings(action="ignore"):  # Some of these links are known to be unsuitable.
        link = link_from_settings(settings | {"csi": "perfect" if receiver == "perfect" else "estimated"})
        if receiver != "shared":
            return link
        training = suitable_training(link.scheme.users, link.channel.profile_delay_spread_s)
        return link_from_settings(settings | {"shared_training": training})


def until_hopeless(link: Link, keys: jax.Array) -> list[np.ndarray]:
    """`wrong_shares`, one frame at a time."""
    frames, lost = [], 0
    for key in keys:
        frames.append(jax.device_get(wrong_shares(link, key[None])))
        lost += np.count_nonzero(frames[-1][0])
        if lost > _GIVING_UP * len(keys) * link.trial_blocks:
            break
    return [np.concatenate(part) for part in zip(*frames, strict=True)]


def curve_of(folder: Path, curve: tuple[str, str, str], system: System, seed: int, lowest_db: float) -> Rows:
    """The points from `lowest_db` up to the first that meets the target."""
    keys = jax.random.split(jax.random.key(seed), system.frames)

    def point(snr_db: float, keys: jax.Array) -> dict[str, Any]:
        label, link = f"{' '.join(curve)} {snr_db} {len(keys)}", link_of(system, *curve[1:], snr_db)
        shares, trusted = kept(folder, label, until_hopeless, link, keys)
        masks = (shares >= 0, shares > 0, trusted, trusted & (shares > 0), ~trusted & (shares == 0))
        return dict(zip(COLUMNS, (*curve, snr_db, *(int(mask.sum()) for mask in masks)), strict=True))

    snr_db = lowest_db
    while snr_db < _MAX_DB and lost_share(point(snr_db + 2 * _STEP_DB, keys[:1])) > 0.5:
        snr_db += 2 * _STEP_DB
    rows = [point(snr_db, keys)]
    while lost_share(rows[-1]) >= TARGET and rows[-1]["snr_db"] < _MAX_DB:
        rows.append(point(rows[-1]["snr_db"] + _STEP_DB, keys))
    if (
        curve[2] == "shared"
        and curve[1] == system.detectors[0]
        and (system.stated_db or 0) > rows[-1]["snr_db"]
    ):
        rows.append(point(system.stated_db or 0, keys))
    return rows


def lost_share(row: dict[str, Any]) -> float:
    return row["lost"] / row["blocks"]


def crossing_db(rows: Rows) -> float:
    """Where the line through the logarithms of the points meets the target; NaN if it does not."""
    snr_db, lost, blocks = (
        np.array([row[name] for row in rows[::-1]]) for name in ("snr_db", "lost", "blocks")
    )
    rates = np.maximum.accumulate(np.maximum(lost, 0.5) / blocks)
    return float(np.interp(np.log(TARGET), np.log(rates), snr_db, left=np.nan, right=np.nan))


def summary(curve: tuple[str, str, str], rows: Rows) -> list[str]:
    total = {name: sum(row[name] for row in rows) for name in COUNTS}
    return [
        *curve,
        f"{crossing_db(rows):.2f}",
        "{lost} of {blocks} at {snr_db:g} dB".format(**rows[-1]),
        f"{total['trusted_but_wrong']:,} of {total['trusted']:,}",
        f"{total['right_but_doubted']:,} of {total['blocks'] - total['lost']:,}",
    ]


def draw(axes: Any, curves: dict[tuple[str, str, str], Rows]) -> None:
    """The SNR that each receiver needs, system by system."""
    systems = list(dict.fromkeys(curve[0] for curve in curves))
    kinds = list(dict.fromkeys(curve[1:] for curve in curves))
    for index, kind in enumerate(kinds):
        needed = [crossing_db(curves[name, *kind]) if (name, *kind) in curves else np.nan for name in systems]
        style = line_style(index) | {"linestyle": "none"}
        offset = 0.08 * (index - (len(kinds) - 1) / 2)
        axes.plot(np.arange(len(systems)) + offset, needed, label=", ".join(kind), **style)
    axes.set_xticks(range(len(systems)), systems)
    axes.set(xlabel="System", ylabel=f"SNR for {TARGET:.0%} lost (dB)")
    axes.figure.legend(loc="outside lower center", ncols=2, fontsize="x-small")


def run(flags: absl.FlagValues) -> None:
    for name in flags.systems:
        require_choice("--systems", name, tuple(SYSTEMS))
    systems = _QUICK if flags.quick else {name: SYSTEMS[name] for name in flags.systems}
    settings, curves = {"seed": flags.seed, "quick": flags.quick}, {}
    with open_workdir(flags.workdir, NAME, settings, outputs=OUTPUTS) as folder:
        for name, system in systems.items():
            for detector in system.detectors:
                lowest_db = 8.5
                for receiver in system.receivers:
                    curve = name, detector, receiver
                    curves[curve] = curve_of(folder.path, curve, system, flags.seed, lowest_db)
                    if receiver == "perfect":  # No other receiver does better.
                        lowest_db = curves[curve][0]["snr_db"]
        write_csv(folder.path / "results.csv", COLUMNS, [row for rows in curves.values() for row in rows])
        with figure(folder.path / "figure.png") as axes:
            draw(axes, curves)
    header = [*COLUMNS[:3], f"dB at {TARGET:.0%}", "last point", "trusted, wrong", "right, doubted"]
    print(format_table(header, [summary(*curve) for curve in curves.items()]))


def more_flags(**own: Any) -> None:
    absl.DEFINE_list("systems", list(SYSTEMS), "The systems to measure.", **own)


if __name__ == "__main__":
    main(NAME, run, more_flags)
