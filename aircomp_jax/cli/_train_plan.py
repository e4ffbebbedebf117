"""The flags of `aircomp train`, checked and turned into the objects that a run needs."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import flags as absl

from aircomp_jax._core.errors import UsageError, require_choice, require_integer
from aircomp_jax._core.pytree import options_of
from aircomp_jax._io.progress import progress_bar
from aircomp_jax.channel._cell import Cell
from aircomp_jax.channel._recorded import digest_settings
from aircomp_jax.cli._flags import link_settings, only_for, value_of
from aircomp_jax.cli._grid import LinkGrid
from aircomp_jax.cli._stage_flags import stage_settings
from aircomp_jax.cli._train_flags import (
    DEFAULTS,
    FEDAVG_DEFAULTS,
    FEDAVG_DEVICES,
    OPTIMIZER_FLAGS,
    OPTIMIZERS,
    PARTITION_FLAGS,
    RADIOS,
    ROUNDS,
    RULE_FLAGS,
    training_options,
)
from aircomp_jax.fl._schedulers import reads_channel
from aircomp_jax.fl._training import Run, Training
from aircomp_jax.fl.classifier import Classifier
from aircomp_jax.fl.data._download import DownloadProgress
from aircomp_jax.fl.data._examples import Dataset
from aircomp_jax.fl.data.datasets import load_dataset
from aircomp_jax.fl.data.partitions import PARTITIONS, Shards, partition
from aircomp_jax.fl.federation import Federation
from aircomp_jax.fl.models import MODELS
from aircomp_jax.fl.rules import RULES, FedAvg, Rule
from aircomp_jax.link._budget import BUDGET, snr_offset_db, stand_in
from aircomp_jax.link._budget_warnings import warn_of_budget
from aircomp_jax.link._idle import without_idle
from aircomp_jax.link._link import Link
from aircomp_jax.link._vary import combinations, grid_size
from aircomp_jax.link._weights import warn_of_erased_weights
from aircomp_jax.link.settings import _function_settings, _link_from, settings_of
from aircomp_jax.radio._emulated_network import emulated_network
from aircomp_jax.sweep._varied import LEVELS

MAX_ROUNDS = 1_000_000
MAX_RUNS = 1024

_PLACES_STREAM = 2**31
"""No round has this number."""


@dataclasses.dataclass(frozen=True)
class TrainingPlan:
    """One combination of the flags' values, at all of its SNRs.

    Attributes:
        shards: one for each repeat.
        settings: all that the results depend on, named like the flags.
    """

    federation: Federation
    classifier: Classifier
    dataset: Dataset
    link: Link
    shards: list[Shards]
    settings: dict[str, Any]

    def training(self, snrs_db: Sequence[float]) -> Training:
        """With runs for each of `snrs_db` in turn, one for each repeat."""
        runs, radios = [], []
        for snr_db, (repeat, shards) in itertools.product(snrs_db, enumerate(self.shards)):
            link = dataclasses.replace(self.link, snr_db=snr_db, cell=self.cell(repeat))
            runs.append(Run(link, shards, self._seed(repeat)))
            if self.settings["radio"]:
                radios.append(emulated_network(link, self.settings["seed"] + (repeat << 32)))
        return Training(self.federation, self.classifier, self.dataset, runs, radios)

    def cell(self, repeat: int) -> Cell | None:
        """A repeat has the same places at every SNR and under every scheme."""
        if self.link.cell is None:
            return None
        key = jax.random.wrap_key_data(jnp.asarray(self._seed(repeat)), impl="threefry2x32")
        return self.link.cell._placed(jax.random.fold_in(key, _PLACES_STREAM), self.settings["devices"])

    def _seed(self, repeat: int) -> np.ndarray:
        return np.array((self.settings["seed"], repeat), np.uint32)


def make_plans(flags: absl.FlagValues) -> list[TrainingPlan]:
    """Refuses bad flags first, and only then loads the data."""
    given = link_settings(flags)
    for name in given.keys() & set(only_for("sweep")):
        raise UsageError(
            f"--{name} is for sweep: in training the gradients decide what is sent. Leave it out."
        )
    level = stand_in({name: value for name, value in given.items() if name != "snr_per"})
    levels, _ = given.get(level, [None]), given.pop("absentee_threshold", None)
    own = {name: values for name in training_options() if (values := value_of(flags, name)) is not None}
    stage_flags = vars(flags)["stage_flags"]
    own |= stage_flags.lists()
    grid = LinkGrid(given | {level: levels[:1]})
    require_integer("runs", flags.runs, 1, MAX_RUNS)
    if (runs := grid.size * grid_size(own) * len(levels) * flags.runs) > MAX_RUNS:
        raise UsageError(
            f"These flags ask for {runs:,} runs, and the limit is {MAX_RUNS:,}; shorten the lists."
        )
    links = [(each, _link_from(each)) for each in map(_without_idle_budget, grid)]
    every = combinations({"link": links, **own})
    idles = [{*_idle_in_training(each), *stage_flags.idle(each)} for each in every]
    drafts = [
        _Draft.of(each, flags, level, levels[:1] if len(links) > 1 else levels, levels)
        for each in without_idle(every, idles).values()
    ]
    listed = next(filter(None, (_listed_devices(link) for _, link in links)), None)
    with _download_progress() as progress:
        datasets = {
            name: load_dataset(name, flags.data_dir, data_url=flags.data_url, progress=progress)
            for name in dict.fromkeys(draft.settings["dataset"] for draft in drafts)
        }
    # Equal models are the same object, so that their plans share a compiled program.
    classify = functools.cache(
        lambda model, name, augment: Classifier.for_dataset(model, datasets[name], augment=augment)
    )
    digest = functools.cache(lambda name: datasets[name].fingerprint())
    return [draft.finish(datasets[draft.settings["dataset"]], classify, digest, listed) for draft in drafts]


def _listed_devices(link: Link) -> tuple[str, int] | None:
    """The flag that has a number for each device of the link's cell, and how many that is."""
    if (cell := link.cell) is None or (cell._ring is not None and not np.ndim(cell.max_power)):
        return None
    return "gain_db" if cell._ring is None else "max_power", cell.devices


def _without_idle_budget(settings: dict[str, Any]) -> dict[str, Any]:
    """A baseline without noise, such as `ideal`, has neither an Eb/N0 nor a power."""
    plain = {name: value for name, value in settings.items() if name not in BUDGET}
    is_idle = len(plain) < len(settings) and _link_from(plain).scheme._ignores_snr
    return plain if is_idle else settings


def _idle_in_training(given: dict[str, Any]) -> Iterator[str]:
    link = given["link"][1]
    kind = RULES.get(_rule_name(given, link))
    used = {*options_of(kind), *(OPTIMIZER_FLAGS if kind is FedAvg else ())} if kind else RULE_FLAGS
    yield from RULE_FLAGS - used - ({"absentee_threshold"} if link.scheme.source.majority else set())
    yield from (name for owner, (name, _) in PARTITION_FLAGS.items() if owner != given.get("partition"))
    if given.get("scheduler") != "mse_cap":
        yield "mse_cap_db"


@dataclasses.dataclass(frozen=True)
class _Draft:
    """A plan, as far as it goes without the data."""

    link: Link
    federation: Federation
    model: Any
    settings: dict[str, Any]

    @classmethod
    def of(
        cls,
        chosen: dict[str, Any],
        flags: absl.FlagValues,
        level: str,
        idle_levels: list[Any],
        levels: list[Any],
    ) -> "_Draft":
        """A link without noise takes only `idle_levels`."""
        given: dict[str, Any] = DEFAULTS | {
            name: value for name, value in chosen.items() if value is not None
        }
        own, link = given["link"]
        own = own | stage_settings(given)
        if link.scheme.source.majority:
            own = own | {"absentee_threshold": given.get("absentee_threshold")}
        if level in BUDGET and level not in own:
            level, idle_levels = "snr_db", [None]
        links = [
            _link_from(own | {level: each}) for each in (idle_levels if link.scheme._ignores_snr else levels)
        ]
        link, budget = links[0], {name: own[name] for name in BUDGET if name in own and name != level}
        warn_of_budget(link, budget | {level: levels})
        rule, rule_settings = _rule(given, link)
        settings = settings_of(link) | budget | rule_settings | _schedule(given, flags, rule_settings["rule"])
        settings |= {
            name: given.get(name) for name in ("dataset", "model", "partition", "dropout", "radio", "devices")
        }
        settings |= digest_settings(link.channel)
        settings |= _partition_settings(given) | {"snr_db": [float(each.snr_db) for each in links]}
        settings |= {} if level == "snr_db" else {LEVELS: {level: snr_offset_db(link, level, budget)}}
        settings |= {
            name: given[name] for name in ("augment", "mse_cap_db") if given.get(name, False) is not False
        }
        for name in ("model", "scheduler"):
            if callable(given[name]):
                settings |= _function_settings(name, given[name])
            elif given[name] != "uniform":
                settings[name] = given[name]
        if not callable(given["model"]):
            require_choice("model", given["model"], MODELS)
        require_choice("radio", given.get("radio", RADIOS[0]), RADIOS)
        federation = Federation(
            Classifier.loss,
            rule,
            given.get("selected"),
            given["dropout"],
            link.scheme._has_downlink,
            scheduler=given["scheduler"],
            mse_cap_db=given.get("mse_cap_db"),
        )
        reads_channel(federation.scheduler, link)
        if given.get("radio"):
            emulated_network(link)
        return cls(link, federation, given["model"], settings)

    def finish(
        self, dataset: Dataset, classify: Any, digest: Any, listed: tuple[str, int] | None
    ) -> TrainingPlan:
        """The devices that are `listed` for a cell are also those of a baseline that has none."""
        settings, federation = self.settings, self.federation
        scheme, labels = self.link.scheme, dataset.train.labels
        classifier = classify(self.model, settings["dataset"], settings.get("augment", False))
        devices = settings["devices"]
        if listed and (devices is None or _listed_devices(self.link)):
            name, count = listed
            if devices not in (None, count):
                raise UsageError(f"--{name} lists {count} devices, and --devices={devices}; leave that out.")
            devices = count
        elif devices is None:
            crowd = min(FEDAVG_DEVICES, len(labels)) if federation.rule._sends_values else 1
            devices = max(crowd, federation.selected or scheme.users)
        split = {name: settings[name] for name, _ in PARTITION_FLAGS.values() if name in settings}
        seeds = [(settings["seed"], repeat) for repeat in range(settings["runs"])]
        shards = [partition(labels, devices, settings["partition"], seed=seed, **split) for seed in seeds]
        if federation.rule._sends_values:
            warn_of_erased_weights(scheme, shards[0].sizes)
        selected = federation._count_selected(self.link, dataset.train, shards[0])
        return TrainingPlan(
            dataclasses.replace(federation, loss=classifier.loss, selected=selected),
            classifier,
            dataset,
            self.link,
            shards,
            settings | {"devices": devices, "selected": selected, "data": digest(settings["dataset"])},
        )


def _rule_name(given: dict[str, Any], link: Link) -> str:
    return given.get("rule", "signsgd" if link.scheme.source.majority else "fedavg")


def _rule(chosen: dict[str, Any], link: Link) -> tuple[Rule, dict[str, Any]]:
    require_choice("rule", name := _rule_name(chosen, link), RULES)
    kind, taken = RULES[name], {"absentee_threshold"} if link.scheme.source.majority else set()
    given = {flag: chosen[flag] for flag in sorted(RULE_FLAGS - taken) if flag in chosen}
    if kind is FedAvg:
        given = FEDAVG_DEFAULTS.get(chosen["model"], {}) | given
    optimizers = {flag: given.pop(flag, "sgd") for flag in OPTIMIZER_FLAGS} if kind is FedAvg else {}
    if useless := [f"--{flag}" for flag in given if flag not in options_of(kind)]:
        raise UsageError(
            f"--rule={name} has no use for {', '.join(useless)}; leave it out or change the rule."
        )
    for flag, optimizer in optimizers.items():
        require_choice(flag, optimizer, OPTIMIZERS)
        given[flag] = OPTIMIZERS[optimizer]
    rule = kind(**given)
    rule.check_scheme(link.scheme)
    values = {option: getattr(rule, option) for option in options_of(kind) if option not in taken}
    return rule, {"rule": name, **values, **optimizers}


def _schedule(given: dict[str, Any], flags: absl.FlagValues, rule: str) -> dict[str, int]:
    rounds = ROUNDS[rule] if flags.rounds is None else flags.rounds
    # Testing a convolutional model costs as much as several rounds.
    every = (1 if given["model"] == "mlp" else 10) if flags.eval_every is None else flags.eval_every
    require_integer("rounds", rounds, 1, MAX_ROUNDS)
    require_integer("eval_every", every, 1, MAX_ROUNDS)
    require_integer("seed", given["seed"], 0, 2**32 - 1)
    return {"rounds": rounds, "eval_every": every, "seed": given["seed"], "runs": flags.runs}


def _partition_settings(given: dict[str, Any]) -> dict[str, Any]:
    require_choice("partition", given["partition"], PARTITIONS)
    settings = {}
    for owner, (name, default) in PARTITION_FLAGS.items():
        if owner == given["partition"]:
            settings[name] = given.get(name, default)
        elif name in given:
            raise UsageError(f"--{name} is for --partition={owner}; leave it out or choose that partition.")
    return settings


@contextlib.contextmanager
def _download_progress() -> Iterator[DownloadProgress]:
    """Shows a bar, but only once something is being downloaded."""
    with contextlib.ExitStack() as stack:
        bar = functools.cache(lambda: stack.enter_context(progress_bar("Downloading", 1)))
        yield lambda name, done, total: bar()(done / total if total else 0, f"{name}, {done / 1e6:.1f} MB")
