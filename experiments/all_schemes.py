"""Every radio scheme on EPA with four devices, at equal energy for each value that a device sends.

(a) NMSE of the mean of Gaussian vectors with each scheme's defaults. nmse.csv also has the votes.
(b) Airtime until the MLP reaches 88% on mnist5k. There the coded schemes send one rotated bit, and analog
takes its best repeats. costs.csv has energies, airtimes, and the mean and range of (b) over --runs.
"""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import flags as absl

from aircomp_jax import Link
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.protocol.airtime import round_airtime_s
from aircomp_jax.report._plotting import curve_style, figure, line_style
from aircomp_jax.report._tables import write_csv
from experiments.binary import main
from experiments.legends import legend_below
from experiments.resuming import kept
from experiments.training_figure import (
    Rows,
    open_figure,
    train_curves,
    training_flags,
    where,
)

NAME = "all_schemes"
DEVICES = 4
NAMES = ("analog", "fsk_vote", "ldpc", "conv", "lattice", "orthogonal", "obda", "ppm_vote")
NAMES += ("sumcomp", "balanced", "md_aircomp")
CODED = ("ldpc", "conv", "lattice", "orthogonal")
VALUES = 1458
"""In each vector of (a): a full frame of `ldpc`."""
MLP = [(784, 32), (32,), (32, 10), (10,)]
"""The tensors of the update that is priced."""
ONE_BIT = {"quantiser": "rotated", "bits": 1}
REPEATS = (1, 2, 4, 32)
GOAL = 0.88
LEVELS_DB = range(5, 41, 5)
NMSE_COLUMNS = ("scheme", "value_snr_db", "snr_db", "nmse")

# A side bit is priced as a bit of the coded uplink: two subcarriers and their prefix, at 3 Mb/s.
_SIDE_BIT_ENERGY, _SIDE_BIT_S = 2 * 80 / 64, 1 / 3e6
_UPLINK_HZ = 53 * 10e6 / 64


def more_flags(**own: Any) -> None:
    training_flags(**own)
    absl.DEFINE_float("value_snr_db", 25, "In training: a device's energy for each value, over N0.", **own)
    absl.DEFINE_integer("draws", None, "Channels for each point of (a). Default: 400.", lower_bound=1, **own)


def settings(name: str) -> dict[str, Any]:
    # A joint trellis for four is too slow to train through, so `conv` sends two pairs.
    own = {"conv": {"users": 2}, "md_aircomp": {"antennas": 1}}.get(name, {})
    return {"scheme": name, "users": DEVICES, "channel": "epa", "snr_per": "user", **own}


def entrants(name: str, quick: bool) -> dict[str, dict[str, Any]]:
    """The settings that a scheme tries in (b), by label."""
    if name == "analog":
        repeats = REPEATS[: 1 if quick else None]
        return {f"analog, repeats={count}": settings(name) | {"repeats": count} for count in repeats}
    return {f"{name}, 1 rotated bit": settings(name) | ONE_BIT} if name in CODED else {name: settings(name)}


def rounds(link: Link) -> int:
    """Enough to pass `GOAL`."""
    if link.scheme.source.majority:
        return 100
    return 40 if link.scheme.name in ("balanced", "md_aircomp") else 15


def rounds_to_goal(rows: Rows) -> np.ndarray:
    """For each run, the first round in which it reaches `GOAL`."""
    runs = [where(rows, run=run) for run in sorted({row["run"] for row in rows})]
    return np.array([next((row["round"] for row in own if row["accuracy"] >= GOAL), np.inf) for own in runs])


def costs(link: Link) -> dict[str, float]:
    """The price of one update. Energy is measured on the samples, so pilots, preambles and prefixes count."""
    scheme: Any = link.scheme
    updates = [jax.ShapeDtypeStruct((DEVICES, *shape), jnp.float32) for shape in MLP]
    values = sum(int(np.prod(shape)) for shape in MLP)
    cost, packing = link.cost(updates), link.packing(values)

    def block_energy(key: jax.Array) -> jax.Array:
        symbols = scheme.source.draw(key, (scheme.users, packing.blocks, scheme.block_size))
        sent = link.transmitted(key, symbols, jnp.ones(scheme.users, bool))[0]
        return jnp.sum(jnp.abs(sent) ** 2) / (scheme.users * packing.blocks)

    blocks = (packing.frames - 1) * packing.blocks + packing.last_blocks
    energy = blocks * float(jax.jit(block_energy)(jax.random.key(0)))
    energy += _SIDE_BIT_ENERGY * cost.side_bits / DEVICES
    # The numerologies differ in bandwidth, so frames are stretched to that of the coded uplink.
    band_hz = (np.ptp(scheme.ofdm.subcarriers) + 1) * scheme.ofdm.sample_rate_hz / scheme.ofdm.fft_size
    own_s = round_airtime_s(link, updates)
    fair_s = own_s + cost.airtime_s * (band_hz / _UPLINK_HZ - 1) + _SIDE_BIT_S * cost.side_bits
    spent = {"value_energy_db": round(10 * np.log10(energy / values), 2), "side_bits": cost.side_bits}
    return spent | {"own_airtime_s": own_s, "airtime_s": fair_s}


@jax.jit
def moments(link: Link, key: jax.Array) -> jax.Array:
    """The energies of the true mean and of the server's estimate, and their inner product."""
    values_key, air_key = jax.random.split(key)
    updates = jax.random.normal(values_key, (DEVICES, VALUES))
    truth, estimate = updates.mean(0), link.aggregate(air_key, updates).mean
    return jnp.stack([truth @ truth, estimate @ estimate, truth @ estimate])


def nmse_at(link: Link, snr_db: float, keys: jax.Array) -> list[float]:
    noisy = dataclasses.replace(link, snr_db=snr_db)
    truth, estimate, inner = np.sum([moments(noisy, key) for key in keys], 0, np.float64)
    # A majority has no scale, so it gets the best one, as a learning rate would give it.
    scale = inner / estimate if link.scheme.source.majority else 1
    return [1 + (scale**2 * estimate - 2 * scale * inner) / truth]


def nmse_rows(folder: Path, link: Link, energy_db: float, keys: jax.Array) -> Iterator[dict[str, Any]]:
    name = link.scheme.name
    print(f"NMSE of {name}", flush=True)
    for level in LEVELS_DB:
        (nmse,) = kept(folder, f"{name} {level}", nmse_at, link, level - energy_db, keys)
        yield dict(zip(NMSE_COLUMNS, (name, level, level - energy_db, float(nmse)), strict=True))


def run(flags: absl.FlagValues) -> None:
    draws = flags.draws or (32 if flags.quick else 400)
    own = {"value_snr_db": flags.value_snr_db, "draws": draws}
    with open_figure(flags, NAME, ("nmse.csv", "costs.csv"), **own) as folder:
        names = NAMES[: 2 if flags.quick else None]
        tries = {name: entrants(name, flags.quick) for name in names}
        racing = {label: own for each in tries.values() for label, own in each.items()}
        racing |= {"ldpc": settings("ldpc")} if "ldpc" in names else {}
        everyone = {name: settings(name) for name in names} | racing
        links = {label: link_from_settings(own) for label, own in everyone.items()}
        prices = {label: costs(link) for label, link in links.items()}
        keys = jax.random.split(jax.random.key(flags.seed), draws)
        errors = [
            row
            for name in names
            for row in nmse_rows(folder, links[name], prices[name]["value_energy_db"], keys)
        ]
        write_csv(folder / "nmse.csv", NMSE_COLUMNS, errors)

        curves = {
            label: {
                "links": links[label],
                "snr_db": round(flags.value_snr_db - prices[label]["value_energy_db"], 2),
                "rounds": rounds(links[label]),
            }
            for label in racing
        }
        found = train_curves(flags, folder, curves, devices=40, selected=DEVICES)
        times = {label: rounds_to_goal(rows) * prices[label]["airtime_s"] for label, rows in found.items()}
        table = [{"scheme": label, **price, **spread(times.get(label))} for label, price in prices.items()]
        write_csv(folder / "costs.csv", list(table[0]), table)

        best = {name: min((times[label] for label in tries[name]), key=np.mean) for name in names}
        sums = [name for name in names if not links[name].scheme.source.majority]
        styles = {name: line_style(index) for index, name in enumerate(dict.fromkeys([*sums, *names]))}
        with figure(folder / "figure.png", 1, 2, panel_inches=(3.6, 3.4)) as (left, right):
            draw_errors(left, errors, sums)
            draw_airtimes(right, best, styles)
            right.set_title(f"(b) Learning MNIST at {flags.value_snr_db:g} dB")


def spread(times_s: np.ndarray | None) -> dict[str, float | None]:
    measures = {"to_goal_s": np.mean, "to_goal_least_s": np.min, "to_goal_most_s": np.max}
    return {name: None if times_s is None else float(of(times_s)) for name, of in measures.items()}


def draw_errors(axes: Any, errors: Rows, names: list[str]) -> None:
    for index, name in enumerate(names):
        points = [(row["value_snr_db"], row["nmse"]) for row in errors if row["scheme"] == name]
        axes.semilogy(*zip(*points, strict=True), label=name, **curve_style(index, len(names), len(points)))
    axes.set(
        title="(a) The mean of Gaussian vectors", xlabel="Energy per value over $N_0$ (dB)", ylabel="NMSE"
    )
    legend_below(axes, 8)


def draw_airtimes(axes: Any, times: dict[str, np.ndarray], styles: dict[str, dict[str, Any]]) -> None:
    """A row for each scheme, the soonest on top: the mean of its runs, and their range."""
    ranked = sorted(times, key=lambda name: -times[name].mean())
    for row, name in enumerate(ranked):
        own, style = times[name], styles[name] | {"linestyle": "-", "markerfacecolor": "white"}
        if np.isfinite(own).all():
            axes.plot([own.min(), own.mean(), own.max()], [row] * 3, markevery=[1], markersize=5, **style)
        else:
            axes.text(
                0.98, row, "not in every run", ha="right", va="center", transform=axes.get_yaxis_transform()
            )
    axes.set_yticks(range(len(ranked)), ranked)
    axes.set(xscale="log", xlabel=f"Airtime to {GOAL:.0%} test accuracy (s)", ylim=(-0.6, len(ranked) - 0.4))


if __name__ == "__main__":
    main(NAME, run, more_flags)
