"""The scenarios, and the rules that they share. Whatever changes a result needs a new version of them."""

import dataclasses
import re
from pathlib import Path

SCENARIOS = ("indoor", "cell", "mobile")
TUNING_SEED, SEEDS = 0, (1, 2, 3, 4, 5)
MAX_CANDIDATES = 3
ROUNDS = 60
MAX_VOTING_ROUNDS = 200
"""A majority vote that has not reached the target after `ROUNDS` goes on until it does, or for so many."""

_FOLDER = Path(__file__).parent
_TITLE = re.compile(r"# \w+, version (\d+): (.+)")


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A flag file, whose first line gives its version and says what it is.

    Attributes:
        flags: their values as text.
        task: the names of those that describe the training, and not the link.
    """

    name: str
    version: int
    summary: str
    text: str
    flags: dict[str, str]
    task: tuple[str, ...]

    @classmethod
    def named(cls, name: str) -> "Scenario":
        text = (_FOLDER / "scenarios" / f"{name}.flags").read_text(encoding="utf-8")
        ((version, summary),) = _TITLE.findall(text)
        flags = dict(re.findall(r"^--(\w+)=(.+)", text, re.M))
        task = tuple(flags.pop("undefok").split(","))
        return cls(name, int(version), summary, text, flags, task)

    @property
    def target_accuracy(self) -> float:
        return float(self.flags["target_accuracy"])

    @property
    def stored_folder(self) -> Path:
        """It has a file of results for each built-in scheme."""
        return _FOLDER / "results" / self.name
