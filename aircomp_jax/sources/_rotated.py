"""The quantiser for values that a random rotation has made Gaussian, which a link does for it first."""

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.pytree import pytree
from aircomp_jax.sources._digits import to_digits
from aircomp_jax.sources._gaussian import GaussianLevels, best_spacing, rounding_moments
from aircomp_jax.sources._quantiser import Quantiser


@pytree
class RotatedQuantiser(GaussianLevels, Quantiser):
    """Rounds to the nearest of 2^bits even levels, Δσ apart, and clips (Max, 1960).

    The range is the outermost level. Rounding shrinks a Gaussian value by 1 - D on average, and `decode`
    undoes that, which leaves an NMSE of D / (1 - D).
    """

    @property
    def distortion(self) -> float:
        """D, the mean squared error of rounding a unit Gaussian."""
        return 1 - rounding_moments(2**self.bits, self._spacing)[0]

    @property
    def rotated_distortion(self) -> float:
        return self.distortion

    @property
    def _spacing(self) -> float:
        return best_spacing(2**self.bits)

    @property
    def _reach(self) -> float:
        return self._spacing / self.step

    def encode(self, key: PRNGKeyArray, values: Float[Array, "*shape"]) -> Int[Array, "*shape symbols"]:
        level = jnp.floor(values * (1 / self.step)) + 2 ** (self.bits - 1)
        return to_digits(jnp.clip(level, 0, self._top_level).astype(jnp.uint32), self.bits, self.base)

    def decode(self, sums: Num[Array, "*shape symbols"], senders: Int[Array, ""]) -> Float[Array, "*shape"]:
        return super().decode(sums, senders) / (1 - self.distortion)

    def _magnitudes(self, scales: Float[np.ndarray, " scales"]) -> Float[np.ndarray, "scales half"]:
        beyond = scipy.special.ndtr(-np.arange(2 ** (self.bits - 1)) * self._spacing)
        return np.tile(-np.diff(beyond, append=0), (len(scales), 1))
