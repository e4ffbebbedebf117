"""Running sums over the draws of a sweep of values, and the NMSE with its interval. See docs/sweeps.md."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

_MAX_BATCHES = 32
_TAIL = 0.025
_UNSEEN = -math.log(_TAIL)
"""A failure that so many draws should have had is met with probability 97.5%."""
_MIN_DRAWS, _DRAWS_PER_SKEW = 20, 25
"""Cochran's rule: a mean is nearly normal from about 25 draws for each unit of squared skewness."""
_MAX_BATCH_CORRELATION = 0.5


class Draw(NamedTuple):
    """What is measured in a draw, for the exact aggregate u and the estimate û. Fields may be arrays.

    Attributes:
        error, truth, inner, estimate: ‖û - u‖², ‖u‖², ⟨û, u⟩ and ‖û‖².
        radiated: a device's mean energy.
        over_limit: see `power_over_limit`.
        link_nmse: of the sum underneath any function.
    """

    error: Any
    truth: Any
    inner: Any
    estimate: Any
    radiated: Any
    over_limit: Any
    link_nmse: Any


class Traits(NamedTuple):
    """What the estimate must know of a link, beside its draws.

    Attributes:
        outputs: the numbers in the aggregate.
        majority: it has no scale, and so is given the best one.
        sudden_loss: the fraction of a round that one failed decision can lose with no sign in other draws.
        memory: the draws over which the fading is known to stay alike.
    """

    outputs: int = 1
    majority: bool = False
    sudden_loss: float = 0.0
    memory: float = 1.0


@dataclasses.dataclass(frozen=True)
class DrawSums:
    """Sums over consecutive batches, which double in size so that there are at most `_MAX_BATCHES`.

    Draws are added one by one in their order, so the sums do not depend on how the work was split.

    Attributes:
        batches: the fields of `Draw`, and then the square and the cube of the error.
    """

    count: int = 0
    batches: tuple[tuple[float, ...], ...] = ()

    def add(self, draws: Float[np.ndarray, "draws fields"]) -> "DrawSums":
        count, batches = self.count, [np.array(batch) for batch in self.batches]
        with np.errstate(all="ignore"):
            left = np.hstack([draws, draws[:, :1] ** 2, draws[:, :1] ** 3])
            while len(left):
                if (size := _batch_size(count + 1)) > _batch_size(count):
                    batches = [a + b for a, b in zip(batches[::2], batches[1::2], strict=True)]
                begun = [batches.pop()] if count % size else []
                taken, left = np.split(left, [size - count % size])
                batches.append(np.vstack([*begun, taken]).cumsum(0)[-1])
                count += len(taken)
        # Unlike NaN, infinity equals itself.
        return DrawSums(count, tuple(tuple(np.where(np.isnan(b), np.inf, b).tolist()) for b in batches))

    def checked(self) -> "DrawSums":
        """Raises ValueError if stored sums do not fit their count."""
        if np.shape(self.batches) != (-(-self.count // _batch_size(self.count)), len(Draw._fields) + 2):
            raise ValueError
        return self

    @property
    def totals(self) -> Draw:
        """Each field has an entry for each batch."""
        return Draw(*np.array(self.batches).T[: len(Draw._fields)])

    @property
    def sizes(self) -> np.ndarray:
        """The draws in each batch."""
        return np.diff([*range(0, self.count, _batch_size(self.count)), self.count])


def _batch_size(count: int) -> int:
    return 1 << (max(count - 1, 0) // _MAX_BATCHES).bit_length()


class Estimate(NamedTuple):
    """`too_few` says that the draws do not bear the interval out."""

    nmse: float
    low: float
    high: float
    mse: float
    slope: float
    too_few: bool


def estimate(sums: DrawSums, traits: Traits) -> Estimate:
    """The NMSE is the ratio of two sums. Batches are far less correlated than the draws of a state."""
    if not sums.count:
        return Estimate(math.nan, 0.0, math.inf, math.nan, math.nan, True)
    with np.errstate(all="ignore"):
        errors, truths, inners, estimates = sums.totals[:4]
        scale = 1.0
        if traits.majority:
            scale = max(inners.sum(), 0) / estimates.sum() if estimates.any() else 0.0
            errors = np.maximum(truths - 2 * scale * inners + scale**2 * estimates, 0)
        nmse, slope = errors.sum() / truths.sum(), scale * inners.sum() / truths.sum()
        mse = errors.sum() / (sums.count * traits.outputs)
        low, high, too_few = 0.0, math.inf, True
        if len(errors) > 1 and math.isfinite(nmse):
            residuals = (errors - nmse * truths) / truths.sum()
            low, high = _interval(nmse, residuals)
            unseen = _UNSEEN * traits.sudden_loss * min(traits.memory / sums.count, 1)
            if traits.majority:  # At the best scale, losing everything gives an NMSE of 1.
                unseen *= 1 - nmse
            high, too_few = nmse + math.hypot(high - nmse, unseen), _too_few(sums, traits, residuals)
            high = min(high, 1.0) if traits.majority else high
    return Estimate(float(nmse), float(low), float(high), float(mse), float(slope), too_few)


def _interval(nmse: float, residuals: np.ndarray) -> tuple[float, float]:
    """Student's, on the logarithm. The side that the batches are skewed to gets a Cornish-Fisher term."""
    count, squares = len(residuals), np.sum(residuals**2)
    if not (nmse and squares):
        return nmse, nmse
    t, spread = stdtrit(count - 1, 1 - _TAIL), np.sqrt(squares * count / (count - 1)) / nmse
    spread *= np.sqrt(1 + 2 * _correlation(residuals))
    shift = np.sum(residuals**3) / squares**1.5 * (2 * t**2 + 1) / 6
    return nmse * np.exp(-(t - min(shift, 0)) * spread), nmse * np.exp((t + max(shift, 0)) * spread)


def _correlation(residuals: np.ndarray) -> float:
    """Of neighbouring batches, if it is positive."""
    return max(residuals[1:] @ residuals[:-1] / (residuals @ residuals or 1), 0)


def _too_few(sums: DrawSums, traits: Traits, residuals: np.ndarray) -> bool:
    """Whether a few draws carry the error, or the batches are still alike."""
    table, count = np.array(sums.batches), sums.count
    mean, square, cube = (table[:, column].sum() / count for column in (0, -2, -1))
    variance, skew_squared = square - mean**2, 0.0
    if variance > 1e-8 * square and not traits.majority:  # Below that, rounding would decide.
        # A sample that has missed the tail looks less skewed than a gamma variable of its spread.
        skew_squared = max((cube - 3 * mean * variance - mean**3) ** 2 / variance**3, 4 * variance / mean**2)
    alike = _correlation(residuals) > _MAX_BATCH_CORRELATION
    return bool(alike or not count / traits.memory >= _MIN_DRAWS + _DRAWS_PER_SKEW * skew_squared)
