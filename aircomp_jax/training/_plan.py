"""Which setting goes to which run of a grid, and the objects that each run needs."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aircomp_jax._core.errors import UsageError, require_choice, require_integer
from aircomp_jax._core.pytree import options_of
from aircomp_jax._io.progress import progress_bar
from aircomp_jax.channel._cell import Cell
from aircomp_jax.channel._recorded import digest_settings
from aircomp_jax.fl._metrics import Metrics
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
from aircomp_jax.link._budget import BUDGET, snr_offset_db
from aircomp_jax.link._budget_warnings import warn_of_budget
from aircomp_jax.link._idle import Lists, Settings, without_idle
from aircomp_jax.link._link import Link
from aircomp_jax.link._vary import combinations, grid_size
from aircomp_jax.link._weights import warn_of_erased_weights
from aircomp_jax.link.settings import (
    Fields,
    _function_settings,
    _link_names,
    _stage_fields,
    _take,
    settings_of,
)
from aircomp_jax.radio._emulated_network import emulated_network
from aircomp_jax.report._learning_curves import COLUMNS
from aircomp_jax.report._train_folder import METRIC_COLUMNS
from aircomp_jax.sweep._varied import LEVELS
from aircomp_jax.training._settings import (
    AXES,
    DEFAULTS,
    FEDAVG_DEFAULTS,
    FEDAVG_DEVICES,
    OPTIMIZER_FLAGS,
    OPTIMIZERS,
    PARTITION_FLAGS,
    RADIOS,
    ROUNDS,
    RULE_FLAGS,
    SHARED,
)

MAX_ROUNDS = 1_000_000
MAX_RUNS = 1024

_PLACES_STREAM = 2**31
"""No round has this number."""


@dataclasses.dataclass(frozen=True)
class TrainingPlan:
    """One combination of a grid's values, at all of its SNRs.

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
    metrics: Metrics | None = None

    def training(self, snrs_db: Sequence[float]) -> Training:
        """With runs for each of `snrs_db` in turn, one for each repeat."""
        runs, radios = [], []
        for snr_db, (repeat, shards) in itertools.product(snrs_db, enumerate(self.shards)):
            link = dataclasses.replace(self.link, snr_db=snr_db, cell=self.cell(repeat))
            runs.append(Run(link, shards, self._seed(repeat)))
            if self.settings["radio"]:
                radios.append(emulated_network(link, self.settings["seed"] + (repeat << 32)))
        return Training(self.federation, self.classifier, self.dataset, runs, radios, self.metrics)

    def cell(self, repeat: int) -> Cell | None:
        """A repeat has the same places at every SNR and under every scheme."""
        if self.link.cell is None:
            return None
        key = jax.random.wrap_key_data(jnp.asarray(self._seed(repeat)), impl="threefry2x32")
        return self.link.cell._placed(jax.random.fold_in(key, _PLACES_STREAM), self.settings["devices"])

    def _seed(self, repeat: int) -> np.ndarray:
        return np.array((self.settings["seed"], repeat), np.uint32)


class ChosenStages(NamedTuple):
    """Stages, or their classes, and the fields of each by the names of their settings."""

    stages: Sequence[Any] = ()
    fields: Sequence[Fields] = ()

    @classmethod
    def of(cls, stages: Sequence[Any], taken: Collection[str]) -> "ChosenStages":
        """`taken` are the names of the link's other settings."""
        kinds = [stage if isinstance(stage, type) else type(stage) for stage in stages]
        return cls(stages, _stage_fields(kinds, taken))

    @property
    def names(self) -> list[str]:
        return [name for fields in self.fields for name in fields]

    def built(self, chosen: Settings) -> Iterator[Any]:
        for stage, fields in zip(self.stages, self.fields, strict=True):
            if isinstance(stage, type):
                yield stage(**_take(stage, fields, dict(chosen)))
            else:
                changes = {field.name: chosen[name] for name, field in fields.items() if name in chosen}
                yield dataclasses.replace(stage, **changes) if changes else stage


class Candidate(NamedTuple):
    """A link of a grid.

    Attributes:
        budget: those of `BUDGET` that it was given.
        chain: its own stages.
    """

    link: Link
    budget: Settings
    label: str | None = None
    chain: ChosenStages = ChosenStages()


@dataclasses.dataclass(frozen=True)
class TrainingGrid:
    """All that is asked of some links.

    Attributes:
        lists: of any of `AXES`; then of `link_stages`, as chains, of `link_combine`, each in a tuple
            since None is a value of it, and of stages' fields.
        level, levels: snr_db or a stand-in for it, and its values. None is each link's own SNR.
        metrics: a user's function.
        unflagged: gives further settings of a link or a function, for what flags cannot say about it.
    """

    lists: Lists
    level: str
    levels: Sequence[float | None]
    rounds: int | None = None
    runs: int = 1
    eval_every: int | None = None
    data_dir: Any = None
    data_url: str | None = None
    metrics: Callable[..., Any] | None = None
    unflagged: Callable[[Link, Mapping[str, Any]], Settings] = lambda link, functions: {}

    def require_size(self, links: int) -> None:
        """To be called before so many `links` are built."""
        require_integer("runs", self.runs, 1, MAX_RUNS)
        if (runs := links * grid_size(self.lists) * len(self.levels) * self.runs) > MAX_RUNS:
            raise UsageError(
                f"These flags ask for {runs:,} runs, and the limit is {MAX_RUNS:,}; shorten the lists."
            )

    def plans(self, links: list[Candidate]) -> list[TrainingPlan]:
        """Refuses bad settings first, and only then loads the data."""
        every = combinations({"link": links, **self.lists})
        drafts = [
            _Draft.of(each, self, self.levels[:1] if len(links) > 1 else self.levels)
            for each in without_idle(every, [set(_idle_in_training(each)) for each in every]).values()
        ]
        listed = next(filter(None, (_listed_devices(each.link) for each in links)), None)
        with _download_progress() as progress:
            datasets = {
                name: load_dataset(name, self.data_dir, data_url=self.data_url, progress=progress)
                for name in dict.fromkeys(draft.settings["dataset"] for draft in drafts)
            }
        # Equal models are the same object, so that their plans share a compiled program.
        classify = functools.cache(
            lambda model, name, augment: Classifier.for_dataset(model, datasets[name], augment=augment)
        )
        digest = functools.cache(lambda name: datasets[name].fingerprint())
        plans = [each.finish(datasets[each.settings["dataset"]], classify, digest, listed) for each in drafts]
        return plans if self.metrics is None else list(_with_metrics(plans, self.metrics))


def _with_metrics(plans: list[TrainingPlan], function: Callable[..., Any]) -> Iterator[TrainingPlan]:
    taken = {*COLUMNS, *AXES, *SHARED, *_link_names(), "label", "stages", "combine"}
    taken |= {name for plan in plans for name in plan.settings}
    tried: dict[Any, Metrics] = {}
    for plan in plans:
        if (task := (plan.classifier, plan.settings["dataset"])) not in tried:
            tried[task] = Metrics.of(function, plan.classifier, plan.dataset.test, taken)
        settings = plan.settings | {METRIC_COLUMNS: list(tried[task].names)}
        yield dataclasses.replace(plan, settings=settings, metrics=tried[task])


def _listed_devices(link: Link) -> tuple[str, int] | None:
    """The flag that has a number for each device of the link's cell, and how many that is."""
    if (cell := link.cell) is None or (cell._ring is not None and not np.ndim(cell.max_power)):
        return None
    return "gain_db" if cell._ring is None else "max_power", cell.devices


def _chain(chosen: Settings) -> ChosenStages:
    return chosen.get("link_stages") or chosen["link"].chain


def _chosen_link(given: Settings) -> Link:
    """With the stages, the `combine` and the threshold of one combination."""
    link = given["link"].link
    changes: Settings = {}
    if (chain := _chain(given)).stages or link.stages:
        changes["stages"] = list(chain.built(given))
    if "link_combine" in given:
        (changes["combine"],) = given["link_combine"]
    if link.scheme.source.majority and "absentee_threshold" in given:
        if "absentee_threshold" not in options_of(link.scheme):
            raise UsageError(
                f"--scheme={link.scheme.name} has no use for --absentee_threshold; leave it out or choose "
                "another scheme."
            )
        changes["scheme"] = dataclasses.replace(link.scheme, absentee_threshold=given["absentee_threshold"])
    return dataclasses.replace(link, **changes) if changes else link


def _at_level(link: Link, level: str, value: float | None, budget: Settings) -> Link:
    if value is None:
        return link
    snr_db = value if level == "snr_db" else round(value + snr_offset_db(link, level, budget), 5)
    return dataclasses.replace(link, snr_db=snr_db)


def _idle_in_training(given: dict[str, Any]) -> Iterator[str]:
    link = given["link"].link
    yield from given.keys() - {"link", "link_stages", "link_combine", *AXES, *_chain(given).names}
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
    def of(cls, chosen: Settings, grid: TrainingGrid, idle_levels: Sequence[float | None]) -> "_Draft":
        """A link without noise takes only `idle_levels`."""
        given: dict[str, Any] = DEFAULTS | {
            name: value for name, value in chosen.items() if value is not None
        }
        link, level, levels = _chosen_link(given), grid.level, grid.levels
        if level in BUDGET and level not in given["link"].budget:
            level, idle_levels = "snr_db", [None]
        budget = {name: value for name, value in given["link"].budget.items() if name != level}
        links = [
            _at_level(link, level, each, budget)
            for each in (idle_levels if link.scheme._ignores_snr else levels)
        ]
        link = links[0]
        warn_of_budget(link, budget | {level: levels})
        rule, rule_settings = _rule(given, link)
        functions = {name: given[name] for name in ("model", "scheduler") if callable(given[name])}
        functions |= {} if grid.metrics is None else {"metrics_function": grid.metrics}
        settings = settings_of(link) | budget | rule_settings | _schedule(given, grid, rule_settings["rule"])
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
        settings |= {} if grid.metrics is None else _function_settings("metrics_function", grid.metrics)
        settings |= grid.unflagged(link, functions)
        settings |= {} if given["link"].label is None else {"label": given["link"].label}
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
            crowd = min(FEDAVG_DEVICES, len(labels)) if federation.rule.sends_values else 1
            devices = max(crowd, federation.selected or scheme.users)
        split = {name: settings[name] for name, _ in PARTITION_FLAGS.values() if name in settings}
        seeds = [(settings["seed"], repeat) for repeat in range(settings["runs"])]
        shards = [partition(labels, devices, settings["partition"], seed=seed, **split) for seed in seeds]
        if federation.rule.sends_values:
            warn_of_erased_weights(scheme, shards[0].sizes)
        selected = federation.count_selected(self.link, dataset.train, shards[0])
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


def _schedule(given: dict[str, Any], grid: TrainingGrid, rule: str) -> dict[str, int]:
    rounds = ROUNDS[rule] if grid.rounds is None else grid.rounds
    # Testing a convolutional model costs as much as several rounds.
    every = (1 if given["model"] == "mlp" else 10) if grid.eval_every is None else grid.eval_every
    require_integer("rounds", rounds, 1, MAX_ROUNDS)
    require_integer("eval_every", every, 1, MAX_ROUNDS)
    require_integer("seed", given["seed"], 0, 2**32 - 1)
    return {"rounds": rounds, "eval_every": every, "seed": given["seed"], "runs": grid.runs}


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
