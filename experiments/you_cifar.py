"""You et al.'s CIFAR-10 task through the real receiver, where the paper injects errors.

ShuffleNetV2 0.5× learns for 200 rounds over the default uplink and over `ideal`. The uplink is LDPC with four
devices at once, on `testbed` at 12 dB, with estimated CSI. As in the paper, devices send their weights.
CIFAR-10 is downloaded unless --data_dir holds it.
"""

from typing import Any

from absl import flags as absl

import aircomp_jax as air
from aircomp_jax.report._plotting import figure
from experiments.binary import main
from experiments.legends import legend_below
from experiments.training_figure import draw_curves, open_figure, train_curves, training_flags

NAME = "you_cifar"
TASK = {"dataset": "cifar10", "model": "small_shufflenet", "partition": "mixed", "augment": True}
RULE = {"learning_rate": 0.005, "rounds": 200, "eval_every": 5}


def more_flags(**own: Any) -> None:
    training_flags(**own)
    absl.DEFINE_enum("payload", "weights", ["weights", "updates"], "What the devices send.", **own)


def run(flags: absl.FlagValues) -> None:
    curves = {"LDPC": {"links": air.Link(air.Ldpc())}, "ideal": {"links": air.Link(air.Ideal())}}
    with open_figure(flags, NAME, payload=flags.payload) as folder:
        found = train_curves(flags, folder, curves, **TASK, **RULE, payload=flags.payload)
        with figure(folder / "figure.png", 1, 2, panel_inches=(3.5, 3.0)) as (left, right):
            draw_curves(left, found)
            draw_curves(right, found, y="train_loss")
            legend_below(left, 2)


if __name__ == "__main__":
    main(NAME, run, more_flags)
