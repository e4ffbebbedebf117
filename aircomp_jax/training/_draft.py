"""One combination of a grid, checked and built as far as that goes without the data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from aircomp_jax._core.errors import UsageError, require_choice, require_integer
from aircomp_jax.channel._recorded import digest_settings
from aircomp_jax.fairness._spending import checked_control_rate
from aircomp_jax.fl._schedulers import reads_channel
from aircomp_jax.fl.classifier import Classifier
from aircomp_jax.fl.data.partitions import PARTITIONS
from aircomp_jax.fl.federation import Federation
from aircomp_jax.fl.models import MODELS
from aircomp_jax.fl.rules import Rule
from aircomp_jax.link._budget import BUDGET, snr_offset_db
from aircomp_jax.link._budget_warnings import warn_of_budget
from aircomp_jax.link._fields import Settings, prefixed
from aircomp_jax.link._grid import Variant
from aircomp_jax.link._link import Link
from aircomp_jax.link._privacy import require_own_power, require_rounds
from aircomp_jax.link.settings import _at_level, _function_settings, settings_of
from aircomp_jax.radio._emulated_network import emulated_network
from aircomp_jax.sweep._varied import LEVELS
from aircomp_jax.training._plan import Comparison
from aircomp_jax.training._rules import build_rule, chosen_rule
from aircomp_jax.training._settings import (
    DEFAULTS,
    MAX_ROUNDS,
    PARTITION_FLAGS,
    RADIOS,
    ROUNDS_OF_SIGNS,
    ROUNDS_OF_VALUES,
)
from aircomp_jax.training._unflagged import unflagged


@dataclasses.dataclass(frozen=True)
class Common:
    """What all runs of a grid have in common.

    Attributes:
        levels: the values of `comparison.level`. None is each link's own SNR.
        metrics: a user's function.
        from_python: whether links, rules and functions may hold what flags cannot say.
    """

    comparison: Comparison
    levels: Sequence[float | None]
    metrics: Callable[..., Any] | None
    from_python: bool
    rounds: int | None = None
    runs: int = 1
    eval_every: int | None = None
    data_dir: Any = None
    data_url: str | None = None


@dataclasses.dataclass(frozen=True)
class Draft:
    """A plan without its data."""

    link: Link
    federation: Federation
    model: Any
    settings: Settings
    comparison: Comparison

    @classmethod
    def of(
        cls, variant: Variant, chosen: Settings, of_rule: Settings, common: Common, is_only_link: bool
    ) -> "Draft":
        """`chosen` are the settings beside the link's, and `of_rule` those of them that are for a rule."""
        given = DEFAULTS | chosen
        link, budget, level_settings = _levels(variant, common, is_only_link)
        rule, rule_settings = build_rule(
            chosen_rule(given, link.scheme), of_rule, link.scheme, given["model"]
        )
        functions = {name: given[name] for name in ("model", "scheduler") if callable(given[name])}
        functions |= {} if common.metrics is None else {"metrics_function": common.metrics}
        schedule = _schedule(given, common, rule)
        if link.dp_epsilon is not None and link.dp_rounds is None:
            link = dataclasses.replace(link, dp_rounds=schedule["rounds"])
        require_rounds(link, schedule["rounds"])
        settings = _beside(rule_settings, settings_of(link)) | budget | rule_settings | schedule
        settings |= {
            name: given.get(name) for name in ("dataset", "model", "partition", "dropout", "radio", "devices")
        }
        settings |= digest_settings(link.channel)
        settings |= _partition_settings(given) | level_settings
        settings |= {
            name: given[name] for name in ("augment", "mse_cap_db") if given.get(name, False) is not False
        }
        for name in ("model", "scheduler"):
            if callable(given[name]):
                settings |= _function_settings(name, given[name])
            elif given[name] != "uniform":
                settings[name] = given[name]
        settings |= {} if common.metrics is None else _function_settings("metrics_function", common.metrics)
        comparison = _comparison(link, given, common)
        if comparison.control_mbps is not None:
            settings[prefixed("link", "control_mbps", settings)] = comparison.control_mbps
        settings |= unflagged(link, functions, rule) if common.from_python else {}
        settings |= {} if variant.label is None else {"label": variant.label}
        if not callable(given["model"]):
            require_choice("model", given["model"], MODELS)
        require_choice("radio", given.get("radio", RADIOS[0]), RADIOS)
        federation = Federation(
            Classifier.loss,
            rule,
            given.get("selected"),
            given["dropout"],
            link.scheme.broadcasts_majority,
            scheduler=given["scheduler"],
            mse_cap_db=given.get("mse_cap_db"),
        )
        reads_channel(federation.scheduler, link)
        if given.get("radio"):
            emulated_network(link)
        return cls(link, federation, given["model"], settings, comparison)


def _comparison(link: Link, given: Settings, common: Common) -> Comparison:
    name, control_mbps = link.scheme.name, checked_control_rate(given.get("link_control_mbps"))
    if control_mbps is not None and link.channel is None:
        raise UsageError(
            f"{name} transmits no radio signal, so it has no use for --control_mbps; leave it out."
        )
    calibrates = common.comparison.level == "value_snr_db" and not link.scheme.ignores_snr
    if calibrates and link.channel is None:
        raise UsageError(f"{name} radiates nothing, so it has no --value_snr_db; give --snr_db.")
    if calibrates and given.get("radio"):
        raise UsageError(
            "--value_snr_db needs the radiated energy, which --radio does not measure; give --snr_db."
        )
    if calibrates:
        require_own_power(link)
    levels: Any = common.levels if calibrates else ()
    return dataclasses.replace(common.comparison, control_mbps=control_mbps, value_snrs_db=levels)


def _levels(variant: Variant, common: Common, is_only_link: bool) -> tuple[Link, Settings, Settings]:
    """The link at its first SNR, its budget without the level, and the settings that list its SNRs."""
    link, level, values = variant.link, common.comparison.level, common.levels
    if level in BUDGET and level not in variant.budget:
        level, values = "snr_db", [None]
    elif link.scheme.ignores_snr and not is_only_link:  # As a baseline it is trained once.
        values = values[:1]
    budget = {name: value for name, value in variant.budget.items() if name != level}
    if level == "value_snr_db":  # It takes the data to find these SNRs.
        return link, budget, {"snr_db": list(values)}
    links = [link if value is None else _at_level(link, level, value, budget) for value in values]
    warn_of_budget(links[0], budget | {level: common.levels})
    settings: Settings = {"snr_db": [float(link.snr_db) for link in links]}
    if level != "snr_db":
        settings[LEVELS] = {level: snr_offset_db(links[0], level, budget)}
    return links[0], budget, settings


def _beside(rule_settings: Settings, link_settings: Settings) -> Settings:
    """A rule keeps a setting `stages` or `combine` of its own, and the link's is then `link_NAME`."""
    return {
        f"link_{name}" if name.removesuffix("_source") in rule_settings else name: value
        for name, value in link_settings.items()
    }


def _schedule(given: Settings, common: Common, rule: Rule) -> dict[str, int]:
    usual = ROUNDS_OF_VALUES if rule.sends_values else ROUNDS_OF_SIGNS
    rounds = usual if common.rounds is None else common.rounds
    # Testing a convolutional model costs as much as several rounds.
    every = (1 if given["model"] == "mlp" else 10) if common.eval_every is None else common.eval_every
    require_integer("rounds", rounds, 1, MAX_ROUNDS)
    require_integer("eval_every", every, 1, MAX_ROUNDS)
    require_integer("seed", given["seed"], 0, 2**32 - 1)
    return {"rounds": rounds, "eval_every": every, "seed": given["seed"], "runs": common.runs}


def _partition_settings(given: Settings) -> Settings:
    require_choice("partition", given["partition"], PARTITIONS)
    settings = {}
    for owner, (name, default) in PARTITION_FLAGS.items():
        if owner == given["partition"]:
            settings[name] = given.get(name, default)
        elif name in given:
            raise UsageError(f"--{name} is for --partition={owner}; leave it out or choose that partition.")
    return settings
