"""The quantiser for values that a random rotation has made Gaussian, which a link does for it first."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.pytree import pytree
from aircomp_jax.sources._digits import to_digits
from aircomp_jax.sources._packing import Packing
from aircomp_jax.sources._quantiser import Quantiser

COARSE_BITS = 2
"""So few levels cannot serve devices of unequal norms with one σ, whichever it is."""
_OF_LARGEST = 0.9
"""A common σ is at least this share of the largest, so that clipping costs that device no weight."""


@pytree
class RotatedQuantiser(Quantiser):
    """Rounds to the nearest of 2^bits even levels, Δσ apart, and clips (Max, 1960).

    The range is the outermost level. Rounding shrinks a Gaussian value by 1 - D on average, and `decode`
    undoes that, which leaves an NMSE of D / (1 - D).
    """

    @property
    def distortion(self) -> float:
        """D, the mean squared error of rounding a unit Gaussian."""
        return _best_spacing(self.bits)[1]

    @property
    def _reach(self) -> float:
        """The range over σ."""
        return _best_spacing(self.bits)[0] / self.step

    def agree_range(self, tensors: Float[Array, "devices values"]) -> Float[Array, ""]:
        """From σ: the RMS of the rows that are not all zero, raised where one of them stands out."""
        # Dividing by the peak first keeps the squares inside single precision.
        peak, rows = super().agree_range(tensors), jnp.maximum((tensors != 0).any(1).sum(), 1)
        variances = ((tensors / jnp.where(peak > 0, peak, 1)) ** 2).mean(1)
        return self._reach * peak * jnp.sqrt(self.common_variance(variances, rows))

    def common_variance(self, variances: Float[Array, " devices"], senders: Any) -> Float[Array, ""]:
        """σ² for so many `senders` with these `variances`; the others' are zero."""
        mean = variances.sum() / senders
        if self.bits <= COARSE_BITS:
            return mean
        return (np if isinstance(variances, np.ndarray) else jnp).maximum(
            mean, _OF_LARGEST**2 * variances.max()
        )

    def dithered(
        self, key: PRNGKeyArray, rows: Float[Array, "devices values"]
    ) -> Float[Array, "devices values"]:
        """`rows` for a common σ. One that is small beside a step would round to its signs, and so count for
        too much; a uniform dither of one step, drawn with `key`, makes its rounding unbiased."""
        if self.bits <= COARSE_BITS:
            return rows
        still = jax.lax.stop_gradient(rows)
        step, sizes = self.step * self.agree_range(still), jnp.sqrt((still**2).mean(1, keepdims=True))
        dither = step * jax.random.uniform(key, rows.shape, rows.dtype, -0.5, 0.5)
        return jnp.where((sizes > 0) & (sizes < step / 2), rows + dither, rows)

    def encode(self, key: PRNGKeyArray, values: Float[Array, "*shape"]) -> Int[Array, "*shape symbols"]:
        level = jnp.floor(values * (1 / self.step)) + 2 ** (self.bits - 1)
        return to_digits(jnp.clip(level, 0, self._top_level).astype(jnp.uint32), self.bits, self.base)

    def decode(self, sums: Num[Array, "*shape symbols"], senders: Int[Array, ""]) -> Float[Array, "*shape"]:
        return super().decode(sums, senders) / (1 - self.distortion)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Num[Array, "users blocks symbols"]:
        """The digits of Gaussian values."""
        packing = Packing.of(1, self.symbols_per_value, shape[-1], 1)
        values = jax.random.normal(key, (*shape[:-1], packing.block_values)) / self._reach
        return packing.encode(self, key, values)

    def _magnitudes(self, scales: Float[np.ndarray, " scales"]) -> Float[np.ndarray, "scales half"]:
        beyond = scipy.special.ndtr(-np.arange(2 ** (self.bits - 1)) * _best_spacing(self.bits)[0])
        return np.tile(-np.diff(beyond, append=0), (len(scales), 1))


@functools.cache
def _best_spacing(bits: int) -> tuple[float, float]:
    """Δ and D. At the best Δ the error is orthogonal to the rounded value q: E[q x] = E[q²] = 1 - D."""
    cells = np.arange(2 ** (bits - 1))

    def moments(spacing: float) -> tuple[float, float]:
        edges, levels = cells * spacing, (cells + 0.5) * spacing
        chances = -np.diff(scipy.special.ndtr(-edges), append=0)
        means = -np.diff(np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), append=0)
        return 2 * levels @ means, 2 * levels**2 @ chances

    spacing = scipy.optimize.brentq(
        lambda each: np.subtract(*moments(each)), 1 / 2**bits, 16 / 2**bits, xtol=1e-15
    )
    return float(spacing), float(1 - moments(spacing)[0])
