"""The standings: each scheme's means over the seeds, their 95% intervals, and its rank."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

from aircomp_jax.benchmark._entry import Entry
from aircomp_jax.report._series import Measured
from aircomp_jax.report._summary_runs import exactly, student_interval


@dataclasses.dataclass(frozen=True)
class Standing:
    """A row of the standings.

    Attributes:
        label: the scheme's name, which is marked if a stored scheme has it too.
        is_stored: whether the results came with the package.
        rank: None for a scheme that cannot run or is not comparable.
        tied_with: the labels of the ranked schemes whose intervals overlap with this one's.
    """

    entry: Entry
    label: str
    is_stored: bool
    rank: int | None = None
    tied_with: tuple[str, ...] = ()

    @property
    def reached(self) -> int:
        """In so many seeds."""
        return sum(run.rounds_to_target is not None for run in self.entry.runs)

    @property
    def reason(self) -> str:
        """Why it has no rank."""
        verdict = "Not comparable" if self.entry.can_run else "Cannot run"
        return f"{verdict}: {' '.join(self.entry.reasons)}" if self.entry.reasons else ""

    def measured(self, name: str) -> Measured:
        """Of the last `accuracy`, or of another attribute of a run. It is NaN if any run lacks it."""
        runs = self.entry.runs
        values = [run.accuracy[-1] if name == "accuracy" else getattr(run, name) for run in runs]
        is_free = name in ("round_s", "airtime_to_target_s", "energy_to_target") and not any(values)
        return exactly(math.nan) if None in values or is_free else student_interval(values)

    @functools.cached_property
    def score(self) -> tuple[int, Measured]:
        """Less is better: 0 and the airtime to the target, or 1 and the final accuracy with a minus sign."""
        if not math.isnan((airtime_s := self.measured("airtime_to_target_s")).value):
            return 0, airtime_s
        accuracy = self.measured("accuracy")
        return 1, Measured(-accuracy.value, -accuracy.high, -accuracy.low)


def standings(stored: Iterable[Entry], own: Sequence[Entry] = ()) -> list[Standing]:
    """The ranked schemes in their order, and then the others.

    An entry of one's `own` replaces a `stored` one that the same command has made.
    """
    replaced = {entry.command for entry in own}
    rows = [Standing(entry, entry.scheme, True) for entry in stored if entry.command not in replaced]
    taken = {row.label for row in rows}
    rows += [Standing(entry, entry.scheme + " (new)" * (entry.scheme in taken), False) for entry in own]
    rows.sort(key=lambda row: (not row.entry.can_run, *(_order(row) if row.entry.can_run else ())))
    return [*_with_ranks([row for row in rows if not row.reason]), *(row for row in rows if row.reason)]


def _order(row: Standing) -> tuple[int, float]:
    tier, measured = row.score
    return tier, measured.value


def _with_ranks(rows: Sequence[Standing]) -> list[Standing]:
    """A scheme shares the rank above it if it is tied with the first scheme of that rank.

    Ties are not transitive: a chain of them would give one rank to schemes that are far apart.
    """
    ranked, first = [], 0
    for place, row in enumerate(rows):
        first = first if _are_tied(rows[first], row) else place
        ties = tuple(other.label for other in rows if other is not row and _are_tied(other, row))
        ranked.append(dataclasses.replace(row, rank=first + 1, tied_with=ties))
    return ranked


def _are_tied(one: Standing, other: Standing) -> bool:
    (tier, first), (other_tier, second) = one.score, other.score
    return tier == other_tier and first.low <= second.high and second.low <= first.high
