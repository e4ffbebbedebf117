"""100 devices with skewed data in a cell, 16 at once on 8 antennas: accuracy against airtime and energy.

The MLP learns mnist5k, for 60 rounds of FedAvg or 200 of signSGD, over flat Rayleigh fading on a ring of
10 to 100 m. Leaves results.csv, summary.csv and figure.png, with 95% intervals over --runs seeds (6).
"""

from typing import Any

import jax
import numpy as np
import scipy
from absl import flags as absl

import aircomp_jax as air
from aircomp_jax._io.progress import format_table
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.protocol.airtime import round_airtime_s
from aircomp_jax.report._plotting import figure, line_style
from aircomp_jax.report._tables import write_csv
from experiments.all_schemes import MLP
from experiments.binary import main
from experiments.legends import legend_below
from experiments.training_figure import Rows, open_figure, train_curves, training_flags

NAME = "cell"
GOAL = 0.85
USERS = 16
CELL = {"channel": "flat", "cell_radius_m": 100, "antennas": 8, "users": USERS, "snr_per": "user"}
SLOW = {"power_control": "slow"}
BEAM = {"precoding": "uniform_forcing"}
NARROW = {"subcarriers": 48, "fft_size": 64, "prefix": 16, "spacing_hz": 156_250}
"""The uplink's numerology, for schemes whose own is LTE's."""
ITERATIVE = {"scheme": "ldpc", "decoder": "iterative", "quantiser": "rotated", "bits": 1}
ENTRANTS: dict[str, dict[str, Any]] = {
    "analog, minimum_mse": {"scheme": "analog", "precoding": "minimum_mse", "repeats": 1},
    "fsk_vote": {"scheme": "fsk_vote", **SLOW},
    "sumcomp": {"scheme": "sumcomp", **BEAM},
    "balanced": {"scheme": "balanced", **SLOW},
    "md_aircomp": {"scheme": "md_aircomp", **BEAM},
    "obda": {"scheme": "obda", **BEAM, **NARROW},
    "ldpc, iterative": ITERATIVE | SLOW,
    "ppm_vote": {"scheme": "ppm_vote", "pulse_size": 1, "gap_size": 1, **SLOW, **NARROW},
}
FULL_POWER = {"power_control": "none"}
VARIANTS: dict[str, dict[str, Any]] = {
    **{
        f"{label}, full power": ENTRANTS[label] | FULL_POWER
        for label in ("fsk_vote", "balanced", "ldpc, iterative")
    },
    "md_aircomp, no feedback": ENTRANTS["md_aircomp"] | {"error_feedback": False},
}
"""For the table alone."""


def more_flags(**own: Any) -> None:
    training_flags(**own)
    own["flag_values"].set_default("runs", 6)
    absl.DEFINE_float("snr_db", 0, "Of one device at full power at the cell's edge, at one antenna.", **own)


def on_the_uplink_band(rows: Rows, link: air.Link) -> tuple[Rows, int]:
    """`rows` as they would be with 48 subcarriers of 156 kHz at the same SNR, and a round's side bits."""
    updates = [jax.ShapeDtypeStruct((USERS, *shape), float) for shape in MLP]
    ofdm, cost = link.scheme.ofdm, link.cost(dict(enumerate(updates)))
    wider = len(ofdm.subcarriers) * ofdm.sample_rate_hz / ofdm.fft_size / (48 * NARROW["spacing_hz"])
    longer = 1 + (wider - 1) * cost.airtime_s / round_airtime_s(link, updates)
    stretched = [
        row | {"airtime_s": row["airtime_s"] * longer, "energy": row["energy"] * wider} for row in rows
    ]
    return stretched, cost.side_bits


def by_run(rows: Rows, name: str) -> np.ndarray:
    """[runs, rounds]"""
    return np.reshape([row[name] for row in rows], (len({row["run"] for row in rows}), -1))


def with_interval(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the runs, and the half width of Student's 95% interval."""
    if len(values) < 2:
        return values.mean(0), np.zeros(values.shape[1:])
    return values.mean(0), scipy.stats.t.ppf(0.975, len(values) - 1) * scipy.stats.sem(values)


def summary(label: str, rows: Rows, side_bits: int) -> dict[str, Any]:
    """The accuracy is the mean of the last five rounds. The goal counts if every run has reached it."""
    accuracy = by_run(rows, "accuracy")
    reached, found = accuracy >= GOAL, {"accuracy": 100 * accuracy[:, -5:].mean(1)}
    for name, column in (("airtime_ms", "airtime_s"), ("energy_mj", "energy")):
        spent = 1e3 * by_run(rows, column)[np.arange(len(accuracy)), reached.argmax(1)]
        found[name] = np.where(reached.any(1), spent, np.nan)
    row: dict[str, Any] = {"label": label, "side_bits": side_bits}
    for name, values in found.items():
        row[name], row[f"{name}_margin"] = map(float, with_interval(values))
    return row


def draw(axes: Any, rows: Rows, index: int, label: str, x: str) -> None:
    spent, (mean, margin) = by_run(rows, x).mean(0), with_interval(by_run(rows, "accuracy"))
    style = line_style(index) | {"markerfacecolor": "none", "markevery": (index / 50, 0.16)}
    axes.semilogx(spent, mean, label=label, **style)
    axes.fill_between(spent, mean - margin, mean + margin, color=style["color"], alpha=0.2, lw=0)


def run(flags: absl.FlagValues) -> None:
    with open_figure(flags, NAME, ("summary.csv",), snr_db=flags.snr_db) as folder:
        drawn = dict(list(ENTRANTS.items())[: 2 if flags.quick else None])
        settings = drawn | ({} if flags.quick else VARIANTS)
        links = {label: link_from_settings(CELL | own) for label, own in settings.items()}
        ideal = {"links": air.Link(air.Ideal(users=USERS)), "rounds": 60}
        curves: dict[str, dict[str, Any]] = {"ideal": ideal}
        for label, link in links.items():
            rounds = 200 if link.scheme.source.majority else 60
            curves[label] = {"links": link, "snr_db": flags.snr_db, "rounds": rounds}
        found, bits = train_curves(flags, folder, curves, devices=100, partition="dirichlet"), {"ideal": 0}
        for label, link in links.items():
            found[label], bits[label] = on_the_uplink_band(found[label], link)
        table = [summary(label, rows, bits[label]) for label, rows in found.items()]
        write_csv(folder / "summary.csv", list(table[0]), table)
        with figure(folder / "figure.png", 1, 2, panel_inches=(3.5, 3.2), sharey=True) as (left, right):
            for index, label in enumerate(drawn):
                draw(left, found[label], index, label, "airtime_s")
                draw(right, found[label], index, label, "energy")
            left.set(xlabel="Airtime (s)", ylabel="Test accuracy", ylim=(0.3, 0.95))
            right.set(xlabel="Energy of all devices (J, at 1 W each)")
            legend_below(left, 4)
    names = ("accuracy", "airtime_ms", "energy_mj")
    cells = [
        [
            row["label"],
            *(f"{row[name]:.1f} ± {row[f'{name}_margin']:.1f}" for name in names),
            f"{row['side_bits']:,}",
        ]
        for row in table
    ]
    print(format_table(["", "accuracy %", f"ms to {GOAL:.0%}", f"mJ to {GOAL:.0%}", "side bits"], cells))


if __name__ == "__main__":
    main(NAME, run, more_flags)
