"""Turns the flags of `aircomp compare` into a scheme's candidate settings, and those into trainings."""

import hashlib
import json
import shlex
import warnings
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata
from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax._version import VERSION
from aircomp_jax.benchmark._candidates import CANDIDATES, CANNOT_RUN
from aircomp_jax.benchmark._contest import Plans
from aircomp_jax.benchmark._entry import Entry, Trial, stored_entries
from aircomp_jax.benchmark._scenarios import MAX_CANDIDATES, SEEDS, TUNING_SEED, Scenario
from aircomp_jax.benchmark._terms import GRID, TUNABLE, unequal_terms
from aircomp_jax.cli import _flags, _train_flags
from aircomp_jax.cli._kept_flags import with_inner_names
from aircomp_jax.cli._lists import parse_list
from aircomp_jax.cli._parsing import parse
from aircomp_jax.cli._train_plan import make_plans
from aircomp_jax.fairness._knowledge import csit_words
from aircomp_jax.link._fields import scheme_fields
from aircomp_jax.link._grid import combinations, grid_size
from aircomp_jax.report._workdir import to_plain
from aircomp_jax.schemes._names import scheme_class
from aircomp_jax.schemes.interface import as_radio_scheme
from aircomp_jax.training._settings import SHARED

Given = dict[str, str]
"""Flags of `aircomp train` with their values as text, under the names that they have inside the package."""
_FIXED = ("seed", "x", "design", "coordinator", "processes", "process_id", *SHARED)
"""Beside the flags of the scenario."""
_VOTING_RATE = "0.01"


class Contestant:
    """The scheme that `--scheme=reference` names, in a `scenario`."""

    def __init__(self, scenario: Scenario, reference: str) -> None:
        self._scenario, self._reference = scenario, reference
        flags = self._parsed([], rename=True)
        (chosen,) = _flags.value_of(flags, "scheme")
        self._kind, self._names = scheme_class(chosen), vars(flags)["kept_names"]
        built_in = set(map(scheme_class, CANDIDATES[scenario.name]))
        self._parent = next((kind for kind in self._kind.__mro__ if kind in built_in), None)
        # A scheme that transmits nothing would refuse the flags of the channel.
        is_on_air = self._kind.default_channel is not None
        usable = scenario.flags.keys() if is_on_air else {*scenario.task, "users"}
        self._fixed = {name: value for name, value in scenario.flags.items() if name in usable}

    def entry(self, words: Sequence[str], candidates: Sequence[str]) -> tuple[Entry, list[Plans]]:
        """An entry without results, and the plans of its trials.

        `words` are flags for all candidates, and may hold lists. Each of `candidates` has further flags.
        """
        name = self._kind.name
        if name in CANNOT_RUN and self._kind is scheme_class(name):
            outcomes: list[tuple[Trial, Plans]] = [(Trial("", False, None, [CANNOT_RUN[name]]), {})]
        else:
            settings = self._of_user(words, candidates) if words or candidates else self._by_default()
            outcomes = [
                self._planned(given) for at, given in enumerate(settings) if given not in settings[:at]
            ]
        trials, plans = map(list, zip(*outcomes, strict=True))
        asked = [f"--scheme={self._reference}", *words, *(f"--candidate={flags}" for flags in candidates)]
        facts = [[trial.flags, own and own[TUNING_SEED].settings] for trial, own in outcomes]
        entry = Entry(
            scheme=name,
            scenario=self._scenario.name,
            scenario_version=self._scenario.version,
            versions={"aircomp_jax": VERSION, "jax": metadata.version("jax")},
            command=shlex.join(["aircomp", "compare", f"--scenario={self._scenario.name}", *asked]),
            digest=hashlib.sha256(json.dumps(to_plain(facts), sort_keys=True).encode()).hexdigest()[:8],
            trials=trials,
        )
        return entry, plans

    def _of_user(self, words: Sequence[str], candidates: Sequence[str]) -> list[Given]:
        grids = [self._lists([*words, *_split(flags)]) for flags in candidates or [""]]
        if (count := sum(map(grid_size, grids))) > MAX_CANDIDATES:
            raise UsageError(
                f"These flags give {count:,} candidate settings, but every scheme may try only "
                f"{MAX_CANDIDATES}. Shorten the lists, or give each setting as --candidate='FLAGS'."
            )
        fixed = {*_FIXED, *self._scenario.flags} - {"users"}
        for name in (name for lists in grids for name in lists if name in fixed):
            raise UsageError(
                f"The benchmark sets --{name} for all schemes, so leave it out. To change it, give the "
                "scenario's flag file to `aircomp train`; `aircomp compare` saves it as scenario.flags."
            )
        return [self._on_tuned_settings(given) for lists in grids for given in combinations(lists)]

    def _on_tuned_settings(self, given: Given) -> Given:
        """One flag must not bring back all defaults, which would make a straw man of a built-in scheme.

        It changes the stored winner's settings; or, if it does not fit those, what all candidates share.
        """
        if self._parent is None:
            return given
        (stored,) = (entry for entry in stored_entries(self._scenario) if entry.scheme == self._parent.name)
        candidates = self._inherited()
        shared = {
            name: value
            for name, value in candidates[0].items()
            if all(each.get(name) == value for each in candidates)
        }
        choices = (base | given for base in (candidates[stored.chosen or 0], shared))
        return next(filter(self._can_run, choices), given)

    def _by_default(self) -> list[Given]:
        """A subclass may have no use for some of its parent's candidates."""
        return list(filter(self._can_run, self._inherited())) or [self._on_tuned_settings({})]

    def _can_run(self, given: Given) -> bool:
        return self._accepts(self._fixed | self._on_grid(given))

    def _inherited(self) -> list[Given]:
        """A subclass tries what its built-in parent does, except for the fields that it has redefined."""
        if self._parent is None:
            return [{}]
        own, inherited = options_of(self._kind), options_of(self._parent)
        redefined = {name for name in inherited if own.get(name) is not inherited[name]}
        return [
            {name: value for name, value in _pairs(flags) if name not in redefined}
            for flags in CANDIDATES[self._scenario.name][self._parent.name]
        ]

    def _lists(self, words: Sequence[str]) -> dict[str, list[str]]:
        """The values that `words` give each flag."""
        flags = self._parsed(words, rename=True)

        def values(name: str) -> list[str]:
            setting, text = vars(flags[name]).get("setting"), str(flags[name].value)
            if setting is None or not setting.takes_list:
                return [text]
            listed = parse_list(name, text, setting.kind, optional=True)
            return [value if isinstance(value, str) else str(value).lower() for value in listed]

        return {name: values(name) for name in flags if flags[name].present and name != "scheme"}

    def _on_grid(self, given: Given) -> Given:
        has_sizes = GRID.keys() <= scheme_fields(self._kind).keys() and "numerology" not in given
        return GRID | given if has_sizes else given

    def _planned(self, given: Given) -> tuple[Trial, Plans]:
        given = self._on_grid(given)
        try:
            given = self._completed(given)
            plans = self._plans(self._fixed | given | {"seed": ",".join(map(str, (TUNING_SEED, *SEEDS)))})
        except UsageError as error:
            if not self._accepts(given):  # The flags or the code are at fault, and not the scenario.
                raise
            return Trial(self._text(given), False, None, [self._obstacle(error, given)]), {}
        link = plans[0].link
        tunable = {*TUNABLE, *scheme_fields(self._kind), *["learning_rate"] * link.scheme.source.majority}
        reasons = list(unequal_terms(link))
        if others := self._text({name: value for name, value in given.items() if name not in tunable}):
            reasons.append(f"It uses {others}, which the other schemes were not allowed to tune.")
        trial = Trial(self._text(given), True, csit_words(link), reasons, link.scheme.source.majority)
        return trial, {plan.settings["seed"]: plan for plan in plans}

    def _obstacle(self, error: UsageError, given: Given) -> str:
        """A link's own message would advise fewer antennas, which a scenario does not allow."""
        if not self._accepts(self._fixed | given | {"antennas": "1"}):
            return str(error)
        return (
            f"It receives on one antenna, and this scenario has {self._fixed['antennas']}. A built-in scheme "
            "with CSIT needs a beamformer, such as --precoding=uniform_forcing. A scheme of your own needs a "
            "method receive_array, and receives_antenna_samples = True."
        )

    def _completed(self, given: Given) -> Given:
        """With the first handshake that a scheme with CSIT accepts, and with a step size for votes."""
        with warnings.catch_warnings(action="ignore"):
            link = self._plans(self._fixed | given)[0].link
        if link.scheme.source.majority and "rule" not in given:
            given = given | {"learning_rate": given.get("learning_rate", _VOTING_RATE)}
        if link.channel is not None and as_radio_scheme(link.scheme).device_csi and "csit" not in given:
            choices = (given | {"csit": handshake} for handshake in ("reciprocity", "feedback"))
            return next((choice for choice in choices if self._accepts(self._fixed | choice)), given)
        return given

    def _accepts(self, given: Given) -> bool:
        try:
            with warnings.catch_warnings(action="ignore"):
                self._plans(given)
        except UsageError:
            return False
        return True

    def _plans(self, given: Given) -> list[Any]:
        plans = make_plans(self._parsed([f"--{name}={value}" for name, value in given.items()], rename=False))
        plans[0].training(plans[0].settings["snr_db"])  # Some refusals come only as it is set up.
        return plans

    def _parsed(self, words: Sequence[str], rename: bool) -> absl.FlagValues:
        """As `aircomp train` reads them. With `rename`, they have the names that a user knows."""
        _train_flags.define_flags(flags := absl.FlagValues())
        words = [*words, f"--scheme={self._reference}"]
        words = with_inner_names(flags, words) if rename else words
        _flags.define_plugin_flags(flags, words)
        _train_flags.define_plugin_flags(flags, words)
        if arguments := parse(flags, words):
            raise UsageError(f"Unexpected argument {arguments[0]}; flags are written --name=value.")
        return flags

    def _text(self, given: Mapping[str, str]) -> str:
        return shlex.join(f"--{name}={value}" for name, value in self._names.outward(given).items())


def _pairs(flags: str) -> Iterator[tuple[str, str]]:
    for word in flags.split():
        name, _, value = word.removeprefix("--").partition("=")
        yield name, value


def _split(flags: str) -> list[str]:
    try:
        return shlex.split(flags)
    except ValueError as error:
        raise UsageError(f"--candidate={flags} cannot be read as flags: {error}.") from None
