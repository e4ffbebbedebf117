"""The flags of `aircomp train`."""

import functools
from collections.abc import Sequence
from typing import Any

from absl import flags as absl

from aircomp_jax._core.pytree import options_of
from aircomp_jax.cli._cluster_flags import ClusterFlags
from aircomp_jax.cli._flags import (
    Setting,
    define_link_flags,
    define_setting,
    only_for,
    setting_of,
)
from aircomp_jax.cli._train_plugins import PluginFlags
from aircomp_jax.fl.data.partitions import PARTITIONS
from aircomp_jax.fl.federation import Federation
from aircomp_jax.fl.models import MODELS
from aircomp_jax.fl.rules import RULES, Rule
from aircomp_jax.training._settings import DEFAULTS, FEDAVG_DEFAULTS, OPTIMIZER_FLAGS, OPTIMIZERS, RADIOS


def define_flags(flags: absl.FlagValues) -> None:
    """Defines the link's flags and those of training."""
    define_link_flags(flags, lists=True, refused=only_for("sweep"))
    own: dict[str, Any] = {"flag_values": flags, "module_name": "The run"}
    text = "The folder for the results. Default: a folder in runs/ that is named after the settings."
    absl.DEFINE_string("workdir", None, text, **own)
    absl.DEFINE_integer(
        "runs",
        1,
        "The number of independent runs for each curve. Each run has a different random seed.",
        **own,
    )
    absl.DEFINE_integer(
        "rounds",
        None,
        "The number of training rounds. To extend a finished run, run again with a larger number. Default: "
        "30 for fedavg, 200 for signsgd.",
        **own,
    )
    absl.DEFINE_integer(
        "eval_every",
        None,
        "The number of rounds between evaluations on the test set. Default: 1 for the mlp model, otherwise "
        "10.",
        **own,
    )
    absl.DEFINE_string(
        "x", "round", "The plot's horizontal axis: round, airtime, energy or a setting.", **own
    )
    own["module_name"] = "The data and the model"
    absl.DEFINE_string(
        "data_dir",
        None,
        "The folder that holds the data set's files, or to which they are downloaded. Default: your cache "
        "folder.",
        **own,
    )
    absl.DEFINE_string(
        "data_url", None, "The URL of a mirror from which to download the data set's official files.", **own
    )
    for name, setting in training_options().items():
        if name in flags:  # The vote schemes have an absentee_threshold too.
            flags[name].help += f"\n{setting.text}"
        else:
            define_setting(flags, name, setting)


def define_plugin_flags(flags: absl.FlagValues, words: Sequence[str]) -> None:
    """Those that depend on the code which `words` name, once the scheme and the channel have theirs."""
    vars(flags)["plugin_flags"] = PluginFlags(flags, words)
    vars(flags)["cluster_flags"] = ClusterFlags(flags, "The run")


@functools.cache
def training_options() -> dict[str, Setting]:
    run, data, selection, rules = "The run", "The data and the model", "The devices of a round", "The rule"
    datasets = ("mnist5k", "mnist", "fashion_mnist", "cifar10")
    models = f"The model to train: one of {', '.join(MODELS)}, or your own Flax NNX module as file.py:Name."
    options = {
        "seed": Setting(
            int,
            "The random seed of the data partition, the initial model, the mini-batches and the channel.",
            run,
        ),
        "radio": Setting(
            str,
            "Give --radio=emulated to run the scheme's complete protocol on emulated software-defined "
            "radios.",
            run,
            choices=RADIOS,
        ),
        "dataset": Setting(
            str,
            f"The data set: {', '.join(datasets)}, tfds:NAME (from TensorFlow Datasets) or FILE.npz (your "
            "own). Only mnist5k comes with the package.",
            data,
            choices=datasets,
        ),
        "model": Setting(str, models, data, choices=tuple(MODELS)),
        "augment": Setting(
            bool,
            "Augment the training images: shift them by up to four pixels, and mirror them at random.",
            data,
        ),
        "devices": Setting(
            int,
            "The total number of devices that hold training data. Default: 40 for fedavg, and the value of "
            "--selected for signsgd.",
            data,
        ),
        "partition": Setting(
            str,
            f"How the training data is partitioned among the devices: {', '.join(PARTITIONS)}.",
            data,
            choices=tuple(PARTITIONS),
        ),
        "concentration": Setting(
            float,
            "[dirichlet] The concentration parameter of the Dirichlet partition. A smaller value makes the "
            "devices' label distributions more different. Default: 0.5.",
            data,
        ),
        "window": Setting(int, "[label_windows] The number of classes on each device. Default: 6.", data),
        "rule": Setting(
            str,
            "The federated learning algorithm: fedavg, signsgd, scaffold, or your own subclass of air.Rule "
            "as file.py:Name. Default: signsgd for a majority-vote scheme, otherwise fedavg.",
            rules,
            choices=tuple(RULES),
            base=Rule,
        ),
    }
    for name in options.keys() & DEFAULTS.keys():
        options[name] = options[name]._replace(text=f"{options[name].text} Default: {DEFAULTS[name]}.")
    options |= {name: setting_of(field, selection) for name, field in options_of(Federation).items()}

    def add(name: str, setting: Setting) -> None:
        options[name] = (
            setting._replace(text=f"{options[name].text}\n{setting.text}") if name in options else setting
        )

    for rule, kind in RULES.items():
        for name, field in options_of(kind).items():
            setting = setting_of(field, rules)
            add(name, setting._replace(text=f"[{rule}] {setting.text}"))
    for name, place in zip(OPTIMIZER_FLAGS, ("devices", "server"), strict=True):
        text = f"[fedavg] The optimiser on the {place}: {', '.join(OPTIMIZERS)}. Default: sgd."
        add(name, Setting(str, text, rules, choices=tuple(OPTIMIZERS)))
    for name in ("learning_rate", "optimizer"):
        listed = ", ".join(
            f"{own[name]} for {model}" for model, own in FEDAVG_DEFAULTS.items() if name in own
        )
        add(name, options[name]._replace(text=f"[fedavg] Some models have their own default: {listed}."))
    return options
