"""You et al., Fig. 2: test accuracy when each summed bit is wrong at a fixed rate.

(a) Learning curves when devices send their weights, as in the paper.
(b) The mean of the last ten evaluations, for weights and for updates, our default.
Trains the MLP on mnist5k for 30 rounds. The paper's tasks are --dataset=mnist, and --dataset=cifar10 with
--model=shufflenet, for --rounds=100.
"""

from typing import Any

from absl import flags as absl

import aircomp_jax as air
from aircomp_jax.report._plotting import figure
from experiments.binary import main
from experiments.legends import own_legend_below
from experiments.training_figure import (
    draw_curves,
    draw_level,
    open_figure,
    settled,
    train_curves,
    training_flags,
)

NAME = "you_errors"
IDEAL = "No errors or quantiser"
PAYLOADS = ("weights", "updates")


def label(rate: float, payload: str) -> str:
    return f"SUM BER {rate:g}, {payload}"


def run(flags: absl.FlagValues) -> None:
    rates = (1e-4, 1e-1) if flags.quick else (1e-4, 1e-3, 1e-2, 1e-1)
    with open_figure(flags, NAME) as folder:
        curves: dict[str, dict[str, Any]] = {IDEAL: {"links": air.Link(air.Ideal(users=4))}}
        curves |= {
            label(rate, payload): {"links": air.Link(air.Table(users=4, error_rate=rate)), "payload": payload}
            for payload in PAYLOADS
            for rate in rates
        }
        found = train_curves(flags, folder, curves, partition="mixed")
        ends = {
            f"Sending {payload}": [
                row | {"error_rate": rate} for rate in rates for row in settled(found[label(rate, payload)])
            ]
            for payload in PAYLOADS
        }
        with figure(folder / "figure.png", 1, 2, panel_inches=(3.5, 3.2), sharey=True) as (left, right):
            # At the lowest rate the curve is that of the next.
            draw_curves(left, {f"SUM BER {rate:g}": found[label(rate, "weights")] for rate in rates[1:]})
            draw_curves(right, ends, x="error_rate")
            draw_level(right, found[IDEAL], IDEAL)
            left.set_title("(a) Sending weights")
            right.set(title="(b) Mean of the last ten evaluations", xscale="log")
            own_legend_below(left)
            own_legend_below(right)


if __name__ == "__main__":
    main(NAME, run, training_flags)
