"""The settings of a training beside those of its link, and their defaults."""

import functools
from typing import Any

import optax

from aircomp_jax._core.pytree import options_of
from aircomp_jax.fl.federation import Federation
from aircomp_jax.fl.rules import RULES, Optimizer
from aircomp_jax.link._fields import option_type

OPTIMIZERS: dict[str, Optimizer] = {
    "sgd": optax.sgd,
    "momentum": functools.partial(optax.sgd, momentum=0.9),
    "adam": optax.adam,
}
OPTIMIZER_FLAGS = ("optimizer", "server_optimizer")
RULE_FLAGS = {name for rule in RULES.values() for name in options_of(rule)} | set(OPTIMIZER_FLAGS)
RADIOS = ("emulated",)
MAX_ROUNDS = 1_000_000
MAX_RUNS = 1024
ROUNDS_OF_VALUES, ROUNDS_OF_SIGNS = 30, 200
"""The default number of rounds, by what a rule sends."""
FEDAVG_DEVICES = 40
# FedAvg's usual rate is too high for these models' wide last layers, and plain SGD too slow for a deep one.
FEDAVG_DEFAULTS: dict[str, dict[str, Any]] = {
    "small_cnn": {"learning_rate": 0.02},
    "cnn": {"learning_rate": 0.005},
    "shufflenet": {"learning_rate": 0.001, "optimizer": "adam"},
    "small_shufflenet": {"learning_rate": 0.001, "optimizer": "adam"},
    "strided_shufflenet": {"learning_rate": 0.01, "optimizer": "adam"},
    "resnet18": {"learning_rate": 0.01},
}
# Each partition's own flag, and its default.
PARTITION_FLAGS = {"dirichlet": ("concentration", 0.5), "label_windows": ("window", 6)}
DEFAULTS: dict[str, Any] = {
    "seed": 0,
    "dataset": "mnist5k",
    "model": "mlp",
    "partition": "iid",
    "dropout": 0.0,
    "scheduler": "uniform",
}
AXES: dict[str, type] = {
    **{"seed": int, "radio": str, "dataset": str, "model": str, "augment": bool, "devices": int},
    **{"partition": str, "concentration": float, "window": int, "rule": str},
    **{
        name: option_type(field)
        for kind in (Federation, *RULES.values())
        for name, field in options_of(kind).items()
    },
    **dict.fromkeys(OPTIMIZER_FLAGS, str),
}
"""Those that may have several values, and their types. In a grid, the later ones change faster."""
SHARED = ("rounds", "runs", "eval_every", "data_dir", "data_url")
"""Those that have one value for a whole grid."""
COST_FLAGS = ("control_mbps", "target_accuracy")
"""A plug-in keeps a field of one of these names, and ours is then `link_NAME`."""
OTHER_NAMES = ("workdir", "x", "design", "help", "flagfile", "links", "vary", "label", "data")
"""The further flags, arguments of `run_training` and stored settings."""
