"""What the sources share that are made for Gaussian values: one σ for all devices, and the best levels."""

import abc
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Num, PRNGKeyArray

from aircomp_jax.sources._interface import Source
from aircomp_jax.sources._packing import Packing

COARSE_DISTORTION = 0.1
"""Four levels or fewer have more. They cannot serve devices of unequal norms with one σ, whichever it is."""
_OF_LARGEST = 0.9
"""A common σ is at least this share of the largest, so that clipping costs that device no weight."""


class ForGaussians(Source):
    """Its range is a multiple of the σ that the devices share."""

    @property
    @abc.abstractmethod
    def rotated_distortion(self) -> float: ...

    @property
    def _reach(self) -> float:
        """The range over σ."""
        return 1.0

    def agree_range(self, tensors: Float[Array, "devices values"]) -> Float[Array, ""]:
        """From σ: the RMS of the rows that are not all zero, raised where one of them stands out."""
        # Dividing by the peak first keeps the squares inside single precision.
        peak, rows = super().agree_range(tensors), jnp.maximum((tensors != 0).any(1).sum(), 1)
        variances = ((tensors / jnp.where(peak > 0, peak, 1)) ** 2).mean(1)
        return self._reach * peak * jnp.sqrt(common_variance(self.rotated_distortion, variances, rows))


class GaussianLevels(ForGaussians):
    """Rounds each value to the nearest of some even levels, and clips. The range is the outermost level."""

    if TYPE_CHECKING:

        @property
        def step(self) -> float:
            """The distance between levels, in units of the range."""
            ...

    def dithered(
        self, key: PRNGKeyArray, rows: Float[Array, "devices values"]
    ) -> Float[Array, "devices values"]:
        """A row that is small beside a step would round to its signs or to zero, and so lose its weight.

        A uniform dither of one step makes its rounding unbiased.
        """
        if self.rotated_distortion > COARSE_DISTORTION:
            return rows
        still = jax.lax.stop_gradient(rows)
        step, sizes = self.step * self.agree_range(still), jnp.sqrt((still**2).mean(1, keepdims=True))
        dither = step * jax.random.uniform(key, rows.shape, rows.dtype, -0.5, 0.5)
        return jnp.where((sizes > 0) & (sizes < step / 2), rows + dither, rows)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Num[Array, "users blocks symbols"]:
        """The symbols of Gaussian values."""
        packing = Packing.of(1, self.symbols_per_value, shape[-1], 1)
        values = jax.random.normal(key, (*shape[:-1], packing.block_values)) / self._reach
        return packing.encode(self, key, values)


def common_variance(distortion: float, variances: Float[Array, " devices"], senders: Any) -> Float[Array, ""]:
    """σ² for so many `senders` with these `variances`; the others' are zero."""
    mean = variances.sum() / senders
    if distortion > COARSE_DISTORTION:
        return mean
    return (np if isinstance(variances, np.ndarray) else jnp).maximum(mean, _OF_LARGEST**2 * variances.max())


@functools.lru_cache(maxsize=256)
def rounding_moments(levels: int, spacing: float) -> tuple[float, float]:
    """E[q x] and E[q²], if a unit Gaussian x is rounded to q among so many `levels` about zero."""
    cells = np.arange(levels // 2) + levels % 2 / 2
    edges, points = cells * spacing, (cells + 0.5) * spacing
    chances = -np.diff(scipy.special.ndtr(-edges), append=0)
    means = -np.diff(np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), append=0)
    return float(2 * points @ means), float(2 * points**2 @ chances)


@functools.cache
def best_spacing(levels: int) -> float:
    """Δ of least error (Max, 1960). There the error is orthogonal to q, so that E[q x] = E[q²] = 1 - D."""
    return scipy.optimize.brentq(
        lambda each: np.subtract(*rounding_moments(levels, each)), 1 / levels, 16 / levels, xtol=1e-15
    )
