"""What a scheme has achieved in a scenario, and the JSON file that holds it."""

import contextlib
import dataclasses
import json
import re
from numbers import Real
from pathlib import Path
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.files import atomic_write
from aircomp_jax.benchmark._scenarios import SEEDS, Scenario
from aircomp_jax.report._workdir import read_json, to_plain

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Run:
    """One training. An energy is that of all devices, in joules if a power of 1 is 1 W.

    Attributes:
        round_s: the airtime of a round, with its handshakes, gaps and side bits.
        rounds_to_target, energy_to_target: None if the target accuracy was not reached.
        nmse: the mean over the rounds, or None if that is not finite.
        over_limit: the transmit power over its limit, or None unless it is surely above it.
        accuracy: on the test set, after each round.
    """

    seed: int
    round_s: float
    rounds_to_target: int | None
    energy_to_target: float | None
    nmse: float | None
    over_limit: float | None
    accuracy: list[float]

    @property
    def airtime_to_target_s(self) -> float | None:
        return None if self.rounds_to_target is None else self.rounds_to_target * self.round_s


@dataclasses.dataclass(frozen=True)
class Trial:
    """A candidate setting.

    Attributes:
        flags: what `aircomp train` needs beside the scenario's flag file and the scheme.
        reasons: why it is not comparable with other schemes, or why it cannot run.
        is_vote: whether the server gets only a majority. The NMSE is then measured against the true majority.
        run: on the tuning seed. It ends at the target, or when it can no longer beat an earlier candidate.
    """

    flags: str
    can_run: bool
    csit: str | None
    reasons: list[str]
    is_vote: bool = False
    run: Run | None = None


@dataclasses.dataclass(frozen=True)
class Entry:
    """A scheme's results in one scenario, which may be unfinished.

    Attributes:
        command: the one that makes them again.
        digest: of everything that they depend on, the text of a user's file included.
        chosen: the number of the trial whose settings the `runs` have.
    """

    scheme: str
    scenario: str
    scenario_version: int
    versions: dict[str, str]
    command: str
    digest: str
    trials: list[Trial]
    chosen: int | None = None
    runs: list[Run] = dataclasses.field(default_factory=list)

    @property
    def can_run(self) -> bool:
        return any(trial.can_run for trial in self.trials)

    @property
    def is_finished(self) -> bool:
        return len(self.runs) == len(SEEDS) or not self.can_run

    @property
    def trial(self) -> Trial:
        return self.trials[self.chosen or 0]

    @property
    def reasons(self) -> list[str]:
        """Why it has no rank."""
        return [*self.trial.reasons, *power_reasons(self.runs)]


def power_reasons(runs: list[Run]) -> list[str]:
    excess = [run.over_limit for run in runs if run.over_limit is not None]
    return [f"It transmits at {max(excess):.3g} times the power limit."] if excess else []


def write_entry(path: Path, entry: Entry) -> None:
    """Replaces `path` in one step. Each list of numbers takes one line."""
    text = json.dumps({"format_version": FORMAT_VERSION, **to_plain(entry)}, indent=1, allow_nan=False)
    text = re.sub(r"\[\n[\d.e,\s-]+\]", lambda numbers: "".join(numbers[0].split()), text)
    with atomic_write(path) as file:
        file.write(text.encode() + b"\n")


def read_entry(path: Path) -> Entry:
    content = read_json(path, FORMAT_VERSION)
    with contextlib.suppress(AttributeError, LookupError, TypeError):
        trials = [
            Trial(**trial | {"run": trial["run"] and Run(**trial["run"])}) for trial in content["trials"]
        ]
        parts: dict[str, Any] = {"trials": trials, "runs": [Run(**run) for run in content["runs"]]}
        entry = Entry(**{name: value for name, value in content.items() if name != "format_version"} | parts)
        if _is_sound(entry):
            return entry
    raise UsageError(f"{path} is damaged. Delete it, and that scheme will be run again.")


def _is_sound(entry: Entry) -> bool:
    texts = [entry.scheme, entry.command, *entry.versions.values(), entry.trial.flags, *entry.trial.reasons]
    numbers: list[Any] = []
    for run in filter(None, [*entry.runs, *(trial.run for trial in entry.trials)]):
        optional = run.rounds_to_target, run.energy_to_target, run.nmse, run.over_limit
        numbers += [run.round_s, run.accuracy[-1], *(value for value in optional if value is not None)]
    return all(isinstance(each, str) for each in texts) and all(isinstance(each, Real) for each in numbers)


def entries_in(folder: Path) -> list[Entry]:
    return [read_entry(path) for path in sorted(folder.glob("*.json"))]


def stored_entries(scenario: Scenario) -> list[Entry]:
    """Those of the built-in schemes, which come with the package."""
    return entries_in(scenario.stored_folder)
