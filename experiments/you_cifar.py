"""You et al.'s CIFAR-10 task through the real receiver, where the paper injects errors.

ShuffleNetV2 0.5× learns for 200 rounds over `ideal` and over the default uplink: four devices at once, LDPC,
`testbed` at 12 dB, estimated CSI. The paper's 1× model learns for its 100 rounds over `ideal`.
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


def all_curves() -> dict[str, dict[str, Any]]:
    ideal = air.Link(air.Ideal())
    return {
        "0.5×, ideal": {"links": ideal},
        "0.5×, LDPC": {"links": air.Link(air.Ldpc())},
        "1×, ideal": {"links": ideal, "model": "shufflenet", "rounds": 100},
    }


def run(flags: absl.FlagValues) -> None:
    with open_figure(flags, NAME) as folder:
        curves = dict(list(all_curves().items())[: 2 if flags.quick else None])
        found = train_curves(flags, folder, curves, **TASK, **RULE)
        with figure(folder / "figure.png", 1, 2, panel_inches=(3.5, 3.0)) as (left, right):
            draw_curves(left, found)
            draw_curves(right, found, y="train_loss")
            legend_below(left, 3)


if __name__ == "__main__":
    main(NAME, run, training_flags)
