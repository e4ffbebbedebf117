"""Every radio scheme on EPA with four devices, at equal energy for each value that a device sends.

(a) NMSE of the mean of Gaussian vectors with each scheme's defaults, also in nmse.csv. (b) Accuracy against
airtime: the MLP on mnist5k, for 15 rounds of FedAvg or 100 of signSGD. There schemes that sum digits send one
rotated bit, and analog takes its best repeats. costs.csv has energies, airtimes, and the airtime to 88%.
"""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import flags as absl

from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.protocol.airtime import round_airtime_s
from aircomp_jax.report._plotting import figure, line_style
from aircomp_jax.report._tables import write_csv
from experiments.binary import main
from experiments.resuming import kept
from experiments.training_figure import (
    Rows,
    draw_curve,
    legend_below,
    open_figure,
    train_curves,
    training_flags,
    where,
)

NAME = "all_schemes"
DEVICES = 4
NAMES = ("analog", "fsk_vote", "ldpc", "conv", "lattice", "orthogonal", "obda", "ppm_vote")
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
    return {"scheme": name, "users": 2 if name == "conv" else DEVICES, "channel": "epa", "snr_per": "user"}


def entrants(name: str, quick: bool) -> dict[str, dict[str, Any]]:
    """The settings that a scheme tries in (b), by label."""
    if name == "analog":
        repeats = REPEATS[: 1 if quick else None]
        return {f"analog, repeats={count}": settings(name) | {"repeats": count} for count in repeats}
    if link_from_settings(settings(name)).scheme.source.majority:
        return {name: settings(name)}
    return {f"{name}, 1 rotated bit": settings(name) | ONE_BIT}


def airtime_to_goal_s(rows: Rows) -> float:
    """When the mean accuracy of the runs first reaches `GOAL`."""
    times = sorted({row["airtime_s"] for row in rows})
    reached = (at for at in times if np.mean([row["accuracy"] for row in where(rows, airtime_s=at)]) >= GOAL)
    return next(reached, np.inf)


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
            label: own
            | {"snr_db": round(flags.value_snr_db - prices[label]["value_energy_db"], 2)}
            | {"rounds": 100 if links[label].scheme.source.majority else 15}
            for label, own in racing.items()
        }
        found = train_curves(flags, folder, curves, devices=40, selected=DEVICES)
        for label, rows in found.items():
            stretch = prices[label]["airtime_s"] / prices[label]["own_airtime_s"]
            found[label] = [row | {"airtime_s": row["airtime_s"] * stretch} for row in rows]
        times = {label: airtime_to_goal_s(rows) for label, rows in found.items()}
        table = [{"scheme": label, **price, "to_goal_s": times.get(label)} for label, price in prices.items()]
        write_csv(folder / "costs.csv", list(table[0]), table)

        with figure(folder / "figure.png", 1, 2, panel_inches=(3.5, 3.3)) as (left, right):
            for index, name in enumerate(names):
                points = [(row["value_snr_db"], row["nmse"]) for row in errors if row["scheme"] == name]
                left.semilogy(*zip(*points, strict=True), markerfacecolor="white", **line_style(index))
                draw_curve(right, found[min(tries[name], key=times.__getitem__)], index, name, x="airtime_s")
            left.set(
                title="(a) Gaussian vectors, 8 bits", xlabel="Energy a value over $N_0$ (dB)", ylabel="NMSE"
            )
            right.set(
                title=f"(b) Training at {flags.value_snr_db:g} dB, 1 rotated bit", xscale="log", ylim=(0, 1)
            )
            legend_below(right, 4)


if __name__ == "__main__":
    main(NAME, run, more_flags)
