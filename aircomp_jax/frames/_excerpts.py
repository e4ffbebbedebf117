"""Feeds recordings of any length and level to kernels of one shape, so that each compiles once."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def excerpts(samples: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """[starts, length] samples from each start on, with zeros beyond the ends. Antennas stay last."""
    if samples.ndim > 1:
        return np.stack([excerpts(own, starts, length) for own in samples.T], axis=-1)
    starts = np.asarray(starts, np.int64)
    inside = (starts >= 0) & (starts + length <= len(samples))
    rows = np.zeros((len(starts), length), samples.dtype)
    if inside.any():
        rows[inside] = np.lib.stride_tricks.sliding_window_view(samples, length)[starts[inside]]
    for row in np.flatnonzero(~inside):
        part = samples[max(starts[row], 0) : max(starts[row] + length, 0)]
        rows[row, max(-starts[row], 0) :][: len(part)] = part
    return rows


def levelled(samples: np.ndarray) -> tuple[np.ndarray, float]:
    """Finite complex64 samples without their mean and with a peak near 1, and the unit that they are in."""
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    peak = max(parts.max(initial=0), -parts.min(initial=0))
    if not np.isfinite(peak):
        return levelled(np.where(np.isfinite(samples), samples, 0))
    unit = 2.0 ** np.clip(np.frexp(peak)[1], -126, 126)
    scaled = (parts * np.float32(1 / unit)).view(np.complex64)
    scaled -= scaled.sum() / max(len(scaled), 1)
    return scaled, float(unit)


def mixed_dc(window: np.ndarray, dc: complex, variance: float) -> np.complex64:
    """An estimate of DC with that variance and the mean of `window`, each weighted by its precision."""
    own = float(np.var(window)) / len(window) + 1e-30
    return np.complex64((dc * own + complex(window.mean()) * variance) / (own + variance))


def padded(rows: np.ndarray, count: int) -> np.ndarray:
    """`rows`, followed by zeros up to `count` of them."""
    return np.concatenate([rows, np.zeros((count - len(rows), *rows.shape[1:]), rows.dtype)])


def in_batches(kernel: Callable[..., T], size: int, *arguments: np.ndarray) -> T:
    """Runs `kernel` on `size` rows of the arguments at a time, and joins its results as NumPy arrays."""
    count = len(arguments[0])
    results = [
        kernel(*(padded(rows[start : start + size], size) for rows in arguments))
        for start in range(0, max(count, 1), size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def rows_of(table: T, rows: Any) -> T:
    """Those rows of each array in a pytree."""
    return jax.tree.map(lambda column: column[rows], table)
