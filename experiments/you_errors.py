"""You et al., Fig. 2: test accuracy when each summed bit is wrong at a fixed rate.

(a) Devices send their weights, as in the paper. (b) They send updates, our default.
Trains the MLP on mnist5k for 30 rounds. The paper's tasks are --dataset=mnist, and --dataset=cifar10 with
--model=shufflenet, for --rounds=100. --model=strided_shufflenet is small enough for a CPU.
"""

from typing import Any

from absl import flags as absl

from aircomp_jax.report._plotting import figure
from experiments.binary import main
from experiments.training_figure import draw_curve, legend_below, open_figure, train_curves, training_flags

NAME = "you_errors"
IDEAL = "No errors or quantiser"
PANELS = {"weights": "(a) Sending weights", "updates": "(b) Sending updates"}


def run(flags: absl.FlagValues) -> None:
    rates = (1e-4, 1e-1) if flags.quick else (1e-4, 1e-3, 1e-2, 1e-1)
    curves: dict[str, dict[str, Any]] = {IDEAL: {"scheme": "ideal"}}
    curves |= {
        f"SUM BER {rate:g}, {payload}": {"scheme": "table", "error_rate": rate, "payload": payload}
        for payload in PANELS
        for rate in rates
    }
    with open_figure(flags, NAME) as folder:
        found = train_curves(flags, folder, curves, users=4, partition="mixed")
        with figure(folder / "figure.png", 1, 2, panel_inches=(3.5, 3.0), sharey=True) as panels:
            for axes, (payload, title) in zip(panels, PANELS.items(), strict=True):
                labels = [label for label in found if curves[label].get("payload", payload) == payload]
                for index, label in enumerate(labels):
                    draw_curve(axes, found[label], index, label.removesuffix(f", {payload}"))
                axes.set_title(title)
            legend_below(panels[0], 5)


if __name__ == "__main__":
    main(NAME, run, training_flags)
