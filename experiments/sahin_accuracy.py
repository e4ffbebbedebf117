"""Şahin, Everette and Hoque, Fig. 2: signSGD by PPM votes and by OBDA, on EPA at 0 and 20 dB per device.

Trains the MLP on mnist5k for 60 rounds. The paper's is --dataset=mnist --model=cnn, with --users=10 or 50.
"""

from typing import Any

import numpy as np
from absl import flags as absl

import aircomp_jax as air
from aircomp_jax.report._plotting import figure
from experiments.binary import main
from experiments.legends import legend_below
from experiments.training_figure import (
    draw_curves,
    open_figure,
    train_curves,
    training_flags,
    where,
)

NAME = "sahin_accuracy"
SNRS_DB = (0, 20)
RULE = {"learning_rate": 0.01, "batch_size": 64, "rounds": 60}


def more_flags(**own: Any) -> None:
    training_flags(**own)
    absl.DEFINE_integer("eval_every", None, "As in aircomp train.", **own)
    absl.DEFINE_integer("users", 10, "Devices, all of which vote at once.", **own)


def all_curves(users: int) -> dict[str, dict[str, Any]]:
    exact, late = air.Channel("epa"), air.Channel("epa", delay_ns=55.6)
    parts = {
        "PPM, pulse 1": (air.PpmVote(users=users), late),
        "OBDA, no inversion": (air.Obda(users=users, precoding="none"), late),
        "OBDA": (air.Obda(users=users), late),
        "OBDA, exact timing": (air.Obda(users=users), exact),
        "PPM, pulse 8": (air.PpmVote(users=users, pulse_size=8), late),
    }
    # These receivers estimate nothing, so perfect CSI only moves them to the faster subcarrier grid.
    return {label: {"links": air.Link(*own, snr_per="user", csi="perfect")} for label, own in parts.items()}


def stretch_accuracy(axes: Any) -> None:
    """Spaces accuracies by the logarithm of their error, which parts the curves that end close to 1."""
    top = 0.99
    axes.set_yscale("function", functions=(lambda a: -np.log1p(-np.minimum(a, top)), lambda z: -np.expm1(-z)))
    axes.set(ylim=(0, top), yticks=(0, 0.5, 0.8, 0.9, 0.95, 0.98, top))


def run(flags: absl.FlagValues) -> None:
    with open_figure(flags, NAME) as folder:
        curves = dict(list(all_curves(flags.users).items())[: 2 if flags.quick else None])
        found = train_curves(
            flags, folder, curves, snr_db=SNRS_DB, eval_every=flags.eval_every or None, **RULE
        )
        with figure(
            folder / "figure.png", 2, 2, panel_inches=(3.5, 2.6), sharex=True, sharey="row"
        ) as panels:
            for (top, bottom), snr_db in zip(panels.T, SNRS_DB, strict=True):
                at_snr = {label: where(rows, snr_db=snr_db) for label, rows in found.items()}
                draw_curves(top, at_snr)
                draw_curves(bottom, at_snr, y="error_rate")
                top.set(title=f"{flags.users} devices, {snr_db} dB each", xlabel="")
                stretch_accuracy(top)
                bottom.set_ylabel("Share of majorities wrong")
            legend_below(panels[0, 0], 5)


if __name__ == "__main__":
    main(NAME, run, more_flags)
