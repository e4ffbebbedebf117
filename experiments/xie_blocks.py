"""Xie et al., Fig. 4: block error rates of lattice AirComp with the paper's receiver, in white noise.

(a) Coded against uncoded, two devices. An uncoded block is one OFDM symbol, 48 D digits, which flatters it.
(b) Two to four devices, and our default receiver.
(c) Each device's block turned by a uniform angle within ±Θ.
The paper does not define its SNR; ours is the total.
"""

import dataclasses
import functools
from typing import Any

from aircomp_jax import Link
from aircomp_jax.report.sweep_plot import draw_sweep
from aircomp_jax.schemes.lattice import Lattice
from aircomp_jax.sweep.point import Point
from experiments.sweep_figure import Panel, main

TURNS_DEG = {f"Θ = {turn}°": float(turn) for turn in range(0, 33, 4)}

draw_blocks = functools.partial(draw_sweep, quantity="block_error_rate")


def link(users: int = 2, coded: bool = True, **options: Any) -> Link:
    decoding = {"schedule": "flooding", "iterations": 20} if coded else {}
    scheme = Lattice(
        users=users, coded=coded, decoder="modulo", prior="uniform_digits", **decoding, **options
    )
    return Link(scheme, "aligned", csi="perfect")


def draw_turns(axes: Any, points: list[Point]) -> None:
    """A curve for each SNR, against Θ."""

    def swapped(point: Point) -> Point:
        curve = point.curve._replace(label=f"{point.snr_db:g} dB")
        return dataclasses.replace(point, curve=curve, snr_db=TURNS_DEG[str(point.curve.label)])

    draw_blocks(axes, map(swapped, points))
    axes.set_xlabel("Θ (degrees)")


def panels(quick: bool) -> list[Panel]:
    lattices = {
        f"p={base}, D={dimensions}{', uncoded' * (not coded)}": link(
            2, coded, base=base, dimensions=dimensions
        )
        for coded in (True, False)
        for base, dimensions in ([(2, 2)] if quick else [(2, 1), (2, 2), (3, 1), (3, 2)])
    }
    crowds = {f"{users} devices": link(users) for users in ((4,) if quick else (2, 3, 4))}
    if not quick:
        crowds |= {f"{users}, our receiver": Link(Lattice(users=users), csi="perfect") for users in (2, 4)}
        crowds["4, uncoded"] = link(4, coded=False)
    turned = {name: link(residual_phase_deg=turn) for name, turn in TURNS_DEG.items()}
    snr_db = range(8, 22, 2) if quick else [*(step / 4 for step in range(20, 60)), *range(15, 29)]
    return [
        Panel(lattices, snr_db, draw_blocks),
        Panel(crowds, [level for level in snr_db if level >= 7], draw_blocks),
        Panel(turned, (10, 12, 14), draw_turns, target_error_rate=None),
    ]


if __name__ == "__main__":
    main("xie_blocks", panels, max_blocks=10_000)
