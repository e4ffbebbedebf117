"""The flags of `aircomp train`, checked and turned into the objects that a run needs."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import optax
from absl import flags as absl

from aircomp_jax._core.errors import UsageError, require_choice, require_integer
from aircomp_jax._core.pytree import options_of
from aircomp_jax.cli._flags import DEFINE, define_link_flags, link_settings, only_for
from aircomp_jax.fl._training import Run
from aircomp_jax.fl.classifier import Classifier
from aircomp_jax.fl.data._download import DownloadProgress
from aircomp_jax.fl.data._examples import Dataset
from aircomp_jax.fl.data.datasets import load_dataset
from aircomp_jax.fl.data.partitions import PARTITIONS, partition
from aircomp_jax.fl.federation import Federation
from aircomp_jax.fl.models import MODELS
from aircomp_jax.fl.rules import RULES, FedAvg, Optimizer, Rule
from aircomp_jax.link._link import Link
from aircomp_jax.link._rotation import warn_of_erased_weights
from aircomp_jax.link.settings import link_from_settings, option_type, settings_of
from aircomp_jax.protocol._network import Network
from aircomp_jax.radio._emulated_network import emulated_network
from aircomp_jax.report._progress import progress_bar

MAX_ROUNDS = 1_000_000
MAX_RUNS = 1024

_OPTIMIZERS: dict[str, Optimizer] = {
    "sgd": optax.sgd,
    "momentum": functools.partial(optax.sgd, momentum=0.9),
    "adam": optax.adam,
}
_OPTIMIZER_FLAGS = ("optimizer", "server_optimizer")
_ROUNDS = {"fedavg": 30, "signsgd": 200}
_FEDAVG_DEVICES = 40
# FedAvg's usual rate is too high for these models' wide last layers, and plain SGD too slow for a deep one.
_FEDAVG_DEFAULTS: dict[str, dict[str, Any]] = {
    "small_cnn": {"learning_rate": 0.02},
    "cnn": {"learning_rate": 0.005},
    "shufflenet": {"learning_rate": 0.001, "optimizer": "adam"},
    "small_shufflenet": {"learning_rate": 0.001, "optimizer": "adam"},
    "strided_shufflenet": {"learning_rate": 0.01, "optimizer": "adam"},
}
# Each partition's own flag, and its default.
_PARTITION_FLAGS = {"dirichlet": ("concentration", 0.5), "label_windows": ("window", 6)}


def define_flags(flags: absl.FlagValues) -> None:
    """Defines the link's flags and those of training. Defaults that depend on other flags are None here."""
    define_link_flags(flags, lists=("snr_db",), refused=only_for("sweep"))

    def define(kind: type, name: str, default: Any, text: str) -> None:
        if name in flags:  # The vote schemes have an absentee_threshold too.
            flags[name].help += f"\n{text}"
            return
        DEFINE[kind](name, default, text, flag_values=flags, module_name="train")

    define(str, "workdir", None, "Folder for the results. Default: one in runs/, named after the settings.")
    define(str, "radio", None, "emulated: run the scheme's whole protocol on emulated radios.")
    define(int, "seed", 0, "Seed of the partition, the model, the batches and the channel.")
    define(int, "runs", 1, "Runs at each SNR, each with a fresh seed.")
    define(int, "rounds", None, "Raise it to extend a run. Default: 30 for fedavg, 200 for signsgd.")
    define(int, "eval_every", None, "Rounds between tests of the model. Default: 1 for mlp, else 10.")
    define(
        str, "dataset", "mnist5k", "mnist5k (bundled), mnist, fashion_mnist, cifar10, tfds:NAME or FILE.npz."
    )
    define(
        str, "data_dir", None, "Where the data set's files are, or are downloaded to. Default: your cache."
    )
    define(str, "data_url", None, "A mirror to download the official files from.")
    define(str, "model", "mlp", f"One of {', '.join(MODELS)}.")
    define(int, "devices", None, "Devices that hold data. Default: 40 for fedavg, --selected for signsgd.")
    define(str, "partition", "iid", f"How the data is dealt out: {', '.join(PARTITIONS)}.")
    define(float, "concentration", None, "[dirichlet] The smaller, the more skewed. Default: 0.5.")
    define(int, "window", None, "[label_windows] Classes on each device. Default: 6.")
    for name, field in options_of(Federation).items():
        define(option_type(field), name, field.default, field.metadata["option"].help)
    define(str, "rule", None, "fedavg or signsgd. Default: signsgd for a scheme that votes, else fedavg.")
    for rule, kind in RULES.items():
        for name, field in options_of(kind).items():
            text = f"[{rule}] {field.metadata['option'].help} Default: {field.default}."
            define(option_type(field), name, None, text)
    for name, place in zip(_OPTIMIZER_FLAGS, ("devices", "server"), strict=True):
        define(str, name, None, f"[fedavg] On the {place}: {', '.join(_OPTIMIZERS)}. Default: sgd.")
    for model, defaults in _FEDAVG_DEFAULTS.items():
        for name, default in defaults.items():
            flags[name].help += f"\n[fedavg] Default for {model}: {default}."


@dataclasses.dataclass(frozen=True)
class TrainingPlan:
    """Everything that the flags ask for.

    Attributes:
        runs: for each of `snrs_db` in turn, one for each repeat.
        radios: one network for each run, or none.
        settings: all that the results depend on, named like the flags.
    """

    federation: Federation
    classifier: Classifier
    dataset: Dataset
    snrs_db: list[float]
    runs: list[Run]
    radios: list[Network]
    settings: dict[str, Any]


def make_plan(flags: absl.FlagValues) -> TrainingPlan:
    """Refuses bad flags first, and only then loads the data."""
    links = _links(flags)
    scheme = links[0].scheme
    rule, rule_settings = _rule(flags, links[0])
    settings = settings_of(links[0]) | rule_settings | _schedule(flags, rule_settings["rule"], len(links))
    split = _partition_settings(flags)
    require_choice("model", flags.model, MODELS)
    seeds = [(flags.seed, run) for run in range(flags.runs)]
    radios = _radios(flags.radio, links, seeds)
    own_models = scheme._has_downlink
    federation = Federation(Classifier.loss, rule, flags.selected, flags.dropout, own_models)

    with _download_progress() as progress:
        dataset = load_dataset(flags.dataset, flags.data_dir, data_url=flags.data_url, progress=progress)
    classifier = Classifier.for_dataset(flags.model, dataset)
    labels, devices = dataset.train.labels, flags.devices
    if devices is None:
        crowd = min(_FEDAVG_DEVICES, len(labels)) if rule._sends_values else 1
        devices = max(crowd, flags.selected or scheme.users)
    shards = [partition(labels, devices, flags.partition, seed=seed, **split) for seed in seeds]
    if rule._sends_values:
        warn_of_erased_weights(scheme, shards[0].sizes)
    selected = flags.selected or min(scheme.users, devices)
    snrs_db = [float(link.snr_db) for link in links]
    settings |= {
        name: flags[name].value for name in ("dataset", "model", "partition", "dropout", "radio")
    } | split
    settings |= {"snr_db": snrs_db, "devices": devices, "selected": selected, "data": dataset.fingerprint()}
    return TrainingPlan(
        dataclasses.replace(federation, loss=classifier.loss, selected=selected),
        classifier,
        dataset,
        snrs_db,
        [Run(link, shards[seed[1]], np.array(seed, np.uint32)) for link in links for seed in seeds],
        radios,
        settings,
    )


def _links(flags: absl.FlagValues) -> list[Link]:
    given = link_settings(flags)
    for name in given.keys() & set(only_for("sweep")):
        raise UsageError(
            f"--{name} is for sweep: in training the gradients decide what is sent. Leave it out."
        )
    snrs_db, threshold = given.pop("snr_db", [None]), given.pop("absentee_threshold", None)
    if link_from_settings(given).scheme.source.majority:
        given["absentee_threshold"] = threshold
    require_integer("the number of SNRs", len(snrs_db), 1, MAX_RUNS)
    return [link_from_settings(given | {"snr_db": snr_db}) for snr_db in snrs_db]


def _radios(name: str | None, links: list[Link], seeds: list[tuple[int, int]]) -> list[Network]:
    if name is None:
        return []
    require_choice("radio", name, ("emulated",))
    return [emulated_network(link, seed + (run << 32)) for link in links for seed, run in seeds]


def _rule(flags: absl.FlagValues, link: Link) -> tuple[Rule, dict[str, Any]]:
    majority = link.scheme.source.majority
    name = flags.rule if flags.rule is not None else "signsgd" if majority else "fedavg"
    require_choice("rule", name, RULES)
    kind = RULES[name]
    every = {option for each in RULES.values() for option in options_of(each)} | set(_OPTIMIZER_FLAGS)
    taken = {"absentee_threshold"} if majority else set()
    given: dict[str, Any] = {flag: flags[flag].value for flag in sorted(every - taken)}
    given = {flag: value for flag, value in given.items() if value is not None}
    if kind is FedAvg:
        given = _FEDAVG_DEFAULTS.get(flags.model, {}) | given
    optimizers = {flag: given.pop(flag, "sgd") for flag in _OPTIMIZER_FLAGS} if kind is FedAvg else {}
    if useless := [f"--{flag}" for flag in given if flag not in options_of(kind)]:
        raise UsageError(
            f"--rule={name} has no use for {', '.join(useless)}; leave it out or change the rule."
        )
    for flag, optimizer in optimizers.items():
        require_choice(flag, optimizer, _OPTIMIZERS)
        given[flag] = _OPTIMIZERS[optimizer]
    rule = kind(**given)
    rule.check_scheme(link.scheme)
    values = {option: getattr(rule, option) for option in options_of(kind) if option not in taken}
    return rule, {"rule": name, **values, **optimizers}


def _schedule(flags: absl.FlagValues, rule: str, snrs: int) -> dict[str, int]:
    rounds = _ROUNDS[rule] if flags.rounds is None else flags.rounds
    # Testing a convolutional model costs as much as several rounds.
    every = (1 if flags.model == "mlp" else 10) if flags.eval_every is None else flags.eval_every
    require_integer("rounds", rounds, 1, MAX_ROUNDS)
    require_integer("eval_every", every, 1, MAX_ROUNDS)
    require_integer("seed", flags.seed, 0, 2**32 - 1)
    require_integer(
        "runs" if snrs == 1 else f"runs (at each of {snrs} SNRs)", flags.runs, 1, MAX_RUNS // snrs
    )
    return {"rounds": rounds, "eval_every": every, "seed": flags.seed, "runs": flags.runs}


def _partition_settings(flags: absl.FlagValues) -> dict[str, Any]:
    require_choice("partition", flags.partition, PARTITIONS)
    settings = {}
    for owner, (name, default) in _PARTITION_FLAGS.items():
        value = flags[name].value
        if owner == flags.partition:
            settings[name] = default if value is None else value
        elif value is not None:
            raise UsageError(f"--{name} is for --partition={owner}; leave it out or choose that partition.")
    return settings


@contextlib.contextmanager
def _download_progress() -> Iterator[DownloadProgress]:
    """Shows a bar, but only once something is being downloaded."""
    with contextlib.ExitStack() as stack:
        bar = functools.cache(lambda: stack.enter_context(progress_bar("Downloading", 1)))
        yield lambda name, done, total: bar()(done / total if total else 0, f"{name}, {done / 1e6:.1f} MB")
