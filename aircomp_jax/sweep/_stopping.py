"""When a point ends, and when a curve does."""

import dataclasses
import math
from collections.abc import Iterator

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax.sweep._totals import Totals

MAX_BLOCKS = 10**18


@dataclasses.dataclass(frozen=True)
class Stopping:
    """The rules that end points and curves.

    Attributes:
        min_errors: a point ends once so many channel realisations have failed; 0 turns this off.
        max_blocks: a point ends after so many blocks, rounded up to whole realisations.
        target_error_rate: a curve ends with its first point at or below this rate.
    """

    min_errors: int = 100
    max_blocks: int = 100_000
    target_error_rate: float | None = None

    def __post_init__(self) -> None:
        require_integer("--min_errors", self.min_errors, 0, MAX_BLOCKS)
        require_integer("--max_blocks", self.max_blocks, 1, MAX_BLOCKS)
        if self.target_error_rate is not None and not 0 <= self.target_error_rate < 1:
            raise UsageError(f"--target_error_rate must be from 0 to below 1, not {self.target_error_rate}.")

    def most_left(self, totals: Totals, blocks_each: int) -> int:
        """The realisations, of `blocks_each` blocks, from here to `max_blocks`."""
        return max(-(-self.max_blocks // blocks_each) - totals.realisations, 0)

    def surely_left(self, totals: Totals, blocks_each: int) -> int:
        """The realisations that this point must still run whatever they bring; 0 once it has ended.

        Failures are looked at only at fixed counts of realisations, so where a point ends does not
        depend on how the work was split.
        """
        most = self.most_left(totals, blocks_each)
        if not self.min_errors:
            return most
        earliest = totals.realisations + max(self.min_errors - totals.failed, 0)
        return min(most, _next_look(earliest) - totals.realisations)

    def safely_left(self, totals: Totals, blocks_each: int) -> int:
        """The realisations that will hardly bring the last failure: a bet that saves many short calls."""
        missing = max(self.min_errors - totals.failed, 0)
        highest_rate = (math.sqrt(totals.failed) + 1.5) ** 2 / max(totals.realisations, 1)
        bet = min(
            int(max(math.sqrt(missing) - 1.5, 0) ** 2 / highest_rate), self.most_left(totals, blocks_each)
        )
        return max(bet, self.surely_left(totals, blocks_each))

    def looks(self, totals: Totals, blocks_each: int) -> Iterator[int]:
        """After how many more realisations this point may end, in rising order. The last is `most_left`."""
        left, most = self.surely_left(totals, blocks_each), self.most_left(totals, blocks_each)
        while left < most:
            yield left
            left = _next_look(totals.realisations + left + 1) - totals.realisations
        yield most

    def likely_left(self, totals: Totals, blocks_each: int) -> float:
        """The realisations left if failures keep coming at their rate so far."""
        needed = math.inf
        if self.min_errors and totals.failed:
            needed = (self.min_errors - totals.failed) * totals.realisations / totals.failed
        return min(max(needed, self.surely_left(totals, blocks_each)), self.most_left(totals, blocks_each))

    def ended_by(self, totals: Totals, blocks_each: int) -> str | None:
        """The rule that ends a point with these totals, if one does."""
        if self.surely_left(totals, blocks_each):
            return None
        return "min_errors" if 0 < self.min_errors <= totals.failed else "max_blocks"

    def ends_curve(self, totals: Totals) -> bool:
        """Whether a point that ended with these totals is its curve's last."""
        target, symbols = self.target_error_rate, totals.symbols
        return target is not None and symbols.units > 0 and symbols.errors <= target * symbols.units


def _next_look(realisations: int) -> int:
    """The first of 32, 64, .., 512, 576, 640, .. (eight to an octave) that is not below `realisations`."""
    step = max(32, 1 << max(realisations.bit_length() - 4, 0))
    return -(-realisations // step) * step
