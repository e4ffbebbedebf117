"""Takes samples that no receiver could have made out of a stream.

Levels, means and filters spread one such sample over every frame near it.
"""

from collections.abc import Iterable, Iterator

import numpy as np

MAX_RATIO = 1000
"""Of a sample to the strongest lasting signal. The peaks of a sum of votes stay well below it."""
_CHUNK = 64
_LOOKAHEAD = 512
"""Enough to see that a sudden rise is the start of a frame."""
_LARGEST = float(np.finfo(np.float32).max)


def _lasting_level(sizes: np.ndarray) -> float:
    """The highest level that three chunks in a row keep. Other bytes, read as floats, vary too wildly."""
    chunks = sizes[: len(sizes) // _CHUNK * _CHUNK].reshape(-1, _CHUNK)
    peaks = chunks.max(axis=1)
    peaks *= (chunks > peaks[:, None] / 16).sum(axis=1) >= _CHUNK // 2
    return float(np.minimum.reduce([peaks[:-2], peaks[1:-1], peaks[2:]]).max(initial=0))


def _sizes(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's larger part, or 0 if it is not finite; and which are not."""
    sizes = np.maximum(np.abs(samples.real), np.abs(samples.imag))
    broken = ~np.isfinite(sizes)
    sizes[broken] = 0
    return sizes, broken


def without_outliers(samples: np.ndarray) -> np.ndarray:
    """`OutlierFilter` for samples that are all at hand, in any precision."""
    sizes, broken = _sizes(samples)
    limit = MAX_RATIO * _lasting_level(sizes) or np.inf
    return np.where(broken | (sizes > np.float64(limit)), 0, samples)


class OutlierFilter:
    """Sets to 0 the samples that are not finite, or far above all lasting signal so far.

    Attributes:
        not_finite: how many were NaN or infinite.
        largest, largest_at: the size and the place of the largest finite one.
    """

    def __init__(self) -> None:
        self.not_finite = self.largest_at = 0
        self.largest = self._level = 0.0

    @property
    def found_absurd(self) -> bool:
        """A converter's last bit, flickering in the silence before a frame, is removed but is not absurd."""
        return self.largest > MAX_RATIO * (self._level or 2.0**31)

    def apply(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The same stream, in blocks of other lengths."""
        held, done = np.zeros(0, np.complex64), 0
        for block in blocks:
            held = np.concatenate([held, block], dtype=np.complex64)
            if (ready := len(held) - _LOOKAHEAD) >= _LOOKAHEAD:
                yield self._cleaned(held, ready, done)
                held, done = held[ready:], done + ready
        if len(held):
            yield self._cleaned(held, len(held), done)

    def _cleaned(self, samples: np.ndarray, count: int, offset: int) -> np.ndarray:
        """The first `count` samples."""
        parts = samples.view(np.float32)
        if -self._limit <= parts.min() and parts.max() <= self._limit:
            return samples[:count]
        sizes, broken = _sizes(samples)
        self._level = max(self._level, _lasting_level(sizes))
        self.not_finite += int(np.count_nonzero(broken[:count]))
        at = int(sizes[:count].argmax())
        if sizes[at] > max(self._limit, self.largest):
            self.largest, self.largest_at = float(sizes[at]), offset + at
        return np.where((broken | (sizes > self._limit))[:count], 0, samples[:count])

    @property
    def _limit(self) -> float:
        return min(MAX_RATIO * self._level, _LARGEST)
