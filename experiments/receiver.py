"""What estimating the channel costs the LDPC uplink, and how far its trusted flag can be believed.

Perfect and estimated CSI meet the same bits and the same channels. Leaves results.csv and figure.png.
"""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np
from absl import flags as absl

from aircomp_jax import Link
from aircomp_jax._io.progress import format_table
from aircomp_jax.report._plotting import figure, line_style
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir
from aircomp_jax.schemes.ldpc import Ldpc
from experiments.binary import OUTPUTS, main
from experiments.resuming import kept

NAME = "receiver"
TARGET = 1e-3
SNRS_DB = {2: (3, 5, 6, 7), 3: (6, 7, 8, 9), 4: (8, 9, 10, 11)}
ALIGNED_SNRS_DB = (2, 2.5, 3, 5)
COUNTS = ("blocks", "trusted", "trusted_but_bad", "right", "right_but_doubted")
COLUMNS = ("users", "channel", "csi", "snr_db", "error_rate", *COUNTS)


@jax.jit
def wrong_shares(link: Link, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
    """[frames, blocks]: each block's share of wrong sums, and whether it was trusted."""
    scheme = link.scheme

    def frame(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        bits_key, air_key = jax.random.split(key)
        bits = scheme.source.draw(bits_key, (scheme.users, link.trial_blocks, scheme.block_size))
        heard = link.send(air_key, bits)
        return (heard.sums != bits.sum(0)).mean(1), heard.trusted

    return jax.lax.map(frame, keys)


def count(link: Link, wrong: np.ndarray, trusted: np.ndarray) -> dict[str, Any]:
    masks = (wrong >= 0, trusted, trusted & (wrong > 0.01), wrong == 0, ~trusted & (wrong == 0))
    point = (link.scheme.users, link.channel.name, link.csi, link.snr_db, float(wrong.mean()))
    return dict(zip(COLUMNS, (*point, *(int(mask.sum()) for mask in masks)), strict=True))


def summary(curve: tuple[Any, ...], rows: list[dict[str, Any]]) -> list[str]:
    snr_db, rates = (np.array([row[name] for row in rows[::-1]]) for name in ("snr_db", "error_rate"))
    crossing = np.interp(np.log(TARGET), np.log(rates + 1e-12), snr_db, left=np.nan, right=np.nan)
    total = {name: sum(row[name] for row in rows) for name in COUNTS}
    return [
        *map(str, curve),
        f"{crossing:.2f}",
        f"{total['trusted_but_bad']:,} of {total['trusted']:,}",
        f"{total['right_but_doubted']:,} of {total['right']:,}",
    ]


def run(flags: absl.FlagValues) -> None:
    frames = 20 if flags.quick else 1000
    links = [
        dataclasses.replace(Link(Ldpc(users=users), "testbed", csi=csi), snr_db=snr_db)
        for users in ([2] if flags.quick else SNRS_DB)
        for csi in ("perfect", "estimated")
        for snr_db in SNRS_DB[users]
    ]
    links += [Link(Ldpc(users=2), "aligned", snr_db, csi="perfect") for snr_db in ALIGNED_SNRS_DB]
    keys = jax.random.split(jax.random.key(flags.seed), frames)
    with open_workdir(flags.workdir, NAME, {"seed": flags.seed, "frames": frames}, outputs=OUTPUTS) as folder:
        rows = [
            count(link, *kept(folder.path, str(i), wrong_shares, link, keys)) for i, link in enumerate(links)
        ]
        write_csv(folder.path / "results.csv", COLUMNS, rows)
        grouped = itertools.groupby(rows, lambda row: (row["users"], row["channel"], row["csi"]))
        curves = {curve: list(points) for curve, points in grouped}
        with figure(folder.path / "figure.png") as axes:
            for index, ((users, channel, csi), points) in enumerate(curves.items()):
                snr_db, rates = ([row[name] for row in points] for name in ("snr_db", "error_rate"))
                axes.semilogy(snr_db, rates, label=f"{users}, {channel}, {csi}", **line_style(index))
            axes.set(xlabel="SNR (dB)", ylabel="SUM BER")
            axes.legend(fontsize="x-small")
    header = ["users", "channel", "csi", f"dB at {TARGET:g}", "trusted, over 1% wrong", "right, doubted"]
    print(format_table(header, [summary(*curve) for curve in curves.items()]))


if __name__ == "__main__":
    main(NAME, run)
