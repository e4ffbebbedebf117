"""The iterative decoder on the testbed: what it costs to estimate the channels, once or again and again.

All receivers meet the same bits and the same channels. Leaves results.csv and figure.png.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags as absl

from aircomp_jax._io.progress import format_table
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.report._plotting import figure, line_style
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir
from experiments.binary import OUTPUTS, main
from experiments.receiver import wrong_shares
from experiments.resuming import kept

NAME = "many_devices"
TARGET = 0.02
FRAMES = {(16, 4): 100, (32, 8): 40}
"""For each point, by devices and antennas."""
RECEIVERS: dict[str, tuple[dict[str, Any], tuple[float, ...]]] = {
    "perfect": ({"csi": "perfect"}, (9.5, 10, 10.5, 11)),
    "estimated again": ({}, (10, 10.5, 11, 11.5, 12, 13, 14)),
    "estimated once": ({"reestimations": 0}, (10.5, 11, 11.5, 12, 12.5, 13, 14)),
}
COUNTS = ("blocks", "lost", "trusted", "trusted_but_wrong", "right_but_doubted")
COLUMNS = ("users", "antennas", "receiver", "snr_db", *COUNTS)
Rows = list[dict[str, Any]]


def points(
    folder: Path, curve: tuple[int, int, str], snrs_db: Any, keys: jax.Array
) -> Iterator[dict[str, Any]]:
    users, antennas, receiver = curve
    settings = {"decoder": "iterative", "users": users, "antennas": antennas} | RECEIVERS[receiver][0]
    for snr_db in snrs_db:
        link = link_from_settings(settings | {"snr_db": snr_db})
        shares, trusted = kept(folder, f"{users} {receiver} {snr_db}", wrong_shares, link, keys)
        masks = (shares >= 0, shares > 0, trusted, trusted & (shares > 0), ~trusted & (shares == 0))
        yield dict(zip(COLUMNS, (*curve, snr_db, *(int(mask.sum()) for mask in masks)), strict=True))


def summary(curve: tuple[int, int, str], rows: Rows) -> list[str]:
    snr_db, lost, blocks = (
        np.array([row[name] for row in rows[::-1]]) for name in ("snr_db", "lost", "blocks")
    )
    rates = np.maximum.accumulate(np.maximum(lost, 0.5) / blocks)
    crossing = np.interp(np.log(TARGET), np.log(rates), snr_db, left=np.nan, right=np.nan)
    total = {name: sum(row[name] for row in rows) for name in COUNTS}
    return [
        *map(str, curve),
        f"{crossing:.1f}",
        f"{total['trusted_but_wrong']:,} of {total['trusted']:,}",
        f"{total['right_but_doubted']:,} of {total['blocks'] - total['lost']:,}",
    ]


def draw(axes: Any, rows: Rows, index: int) -> None:
    """Up to the first point that lost nothing, which is drawn at its 95% bound."""
    clean = next((place for place, row in enumerate(rows) if not row["lost"]), len(rows))
    snr_db, rates = [row["snr_db"] for row in rows], [(row["lost"] or 3) / row["blocks"] for row in rows]
    label = "{users} on {antennas}, {receiver}".format(**rows[0])
    (line,) = axes.semilogy(snr_db[:clean], rates[:clean], label=label, **line_style(index))
    axes.errorbar(
        snr_db[clean:][:1],
        rates[clean:][:1],
        0.3 * np.array(rates[clean:][:1]),
        uplims=True,
        color=line.get_color(),
    )


def run(flags: absl.FlagValues) -> None:
    settings = {"seed": flags.seed, "quick": flags.quick}
    with open_workdir(flags.workdir, NAME, settings, outputs=OUTPUTS) as folder:
        curves = {}
        for size, frames in ({(16, 4): 4} if flags.quick else FRAMES).items():
            keys = jax.random.split(jax.random.key(flags.seed), frames)
            for receiver, (_, snrs_db) in RECEIVERS.items():
                curve = (*size, receiver)
                curves[curve] = list(points(folder.path, curve, (10.5, 13) if flags.quick else snrs_db, keys))
        write_csv(folder.path / "results.csv", COLUMNS, [row for rows in curves.values() for row in rows])
        with figure(folder.path / "figure.png") as axes:
            for index, rows in enumerate(curves.values()):
                draw(axes, rows, index)
            axes.set(xlabel="Total SNR at one antenna (dB)", ylabel="Blocks lost")
            axes.figure.legend(loc="outside lower center", ncols=2, fontsize="x-small")
    header = ["devices", "antennas", "CSI", f"dB at {TARGET:.0%}", "trusted, wrong", "right, doubted"]
    print(format_table(header, [summary(*curve) for curve in curves.items()]))


if __name__ == "__main__":
    main(NAME, run)
