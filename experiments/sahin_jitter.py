"""Şahin's demonstration, Fig. 7: the timing errors of five emulated Plutos after calibration.

Each of 20 rooms has new clocks and channels, on EPA at 12 dB.
"""

from pathlib import Path

import numpy as np
from absl import flags as absl
from jaxtyping import Float

from aircomp_jax import Link
from aircomp_jax._io.progress import format_table
from aircomp_jax.protocol.voting import VotingNetwork
from aircomp_jax.radio._emulated_network import emulated_network
from aircomp_jax.report._plotting import figure
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir
from aircomp_jax.schemes.fsk_vote import FskVote
from experiments.binary import OUTPUTS, main
from experiments.resuming import kept

NAME = "sahin_jitter"
COLUMNS = ("room", "turn", "device", "offset_us")
SETTLED = slice(5, None)
"""The turns of the loop that count as calibrated."""

_PAPER_RMS_US = 1.0


def calibrated(seed: int) -> list[Float[np.ndarray, "turns devices"]]:
    """What the server measures before each of 20 turns of the loop, in s; NaN for a device that it missed."""
    network = emulated_network(Link(FskVote(users=5)), seed)
    assert isinstance(network, VotingNetwork)
    return [np.array([network.calibrate() for _ in range(20)])]


def offsets_us(folder: Path, seed: int, rooms: int) -> Float[np.ndarray, "rooms turns devices"]:
    seeds = np.random.default_rng(seed).integers(2**31, size=rooms)
    return 1e6 * np.concatenate(
        [kept(folder, f"room {room}", calibrated, own) for room, own in enumerate(seeds)]
    )


def turns_table(offsets: Float[np.ndarray, "rooms turns devices"]) -> str:
    rows = []
    for label, turns in (("0", [0]), ("1", [1]), ("2", [2]), ("5 to 19", SETTLED)):
        sizes = np.abs(offsets[:, turns])
        spread = np.sqrt(np.nanmean(sizes**2)), np.nanmax(sizes)
        rows.append([label, str(sizes.size), str(np.isnan(sizes).sum()), *(f"{us:.2f}" for us in spread)])
    return format_table(["turns done", "measurements", "unheard", "rms (µs)", "largest (µs)"], rows)


def run(flags: absl.FlagValues) -> None:
    rooms = 1 if flags.quick else 20
    with open_workdir(flags.workdir, NAME, {"seed": flags.seed, "rooms": rooms}, outputs=OUTPUTS) as folder:
        offsets = offsets_us(folder.path, flags.seed, rooms)
        rows = (dict(zip(COLUMNS, (*index, us), strict=True)) for index, us in np.ndenumerate(offsets))
        write_csv(folder.path / "results.csv", COLUMNS, rows)
        settled = offsets[:, SETTLED][np.isfinite(offsets[:, SETTLED])]
        with figure(folder.path / "figure.png") as axes:
            axes.hist(settled, np.linspace(-5, 5, 41), density=True, label="Emulated radios")
            us = np.linspace(-5, 5, 200)
            normal = np.exp(-((us / _PAPER_RMS_US) ** 2) / 2) / (_PAPER_RMS_US * np.sqrt(2 * np.pi))
            axes.plot(us, normal, color="black", label=f"Normal, {_PAPER_RMS_US:g} µs")
            axes.set(xlabel="Timing error (µs)", ylabel="Density (1/µs)", ylim=(0, 0.55))
            axes.legend(loc="upper center", ncols=2)
    print(turns_table(offsets))


if __name__ == "__main__":
    main(NAME, run)
