"""Values in a balanced number system, whose numerals run from -(β - 1)/2 to (β - 1)/2."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.pytree import pytree, static
from aircomp_jax.sources._gaussian import GaussianLevels, best_spacing, rounding_moments
from aircomp_jax.sources._interface import Source


@pytree
class BalancedNumerals(Source):
    """Rounds to the nearest of base^digits even levels on [-1, 1]. The least significant digit is first."""

    base: int = static(default=5)
    digits: int = static(default=2)

    @property
    def symbols_per_value(self) -> int:
        return self.digits

    def encode(self, key: PRNGKeyArray, values: Float[Array, "*shape"]) -> Int[Array, "*shape digits"]:
        level = jnp.clip(jnp.floor(values * self._top + self._top + 0.5), 0, 2 * self._top).astype(int)
        return level[..., None] // self._places(values.ndim) % self.base - self.base // 2

    def decode(self, sums: Num[Array, "*shape digits"], senders: Int[Array, ""]) -> Float[Array, "*shape"]:
        return (sums * (self._places(sums.ndim - 1) / self._top)).sum(-1)

    def errors(self, sums: Num[Array, "*shape"], truth: Num[Array, "*shape"]) -> tuple[Array, Array]:
        """An estimate is wrong unless the true sum is the whole number nearest to it."""
        return super().errors(jnp.round(sums), truth)

    @property
    def is_contractive(self) -> bool:
        return True

    @property
    def _top(self) -> int:
        return self.base**self.digits // 2

    def _places(self, leading_axes: int) -> np.ndarray:
        return np.array(self.base ** np.arange(self.digits), ndmin=leading_axes + 1)


@pytree
class RotatedNumerals(GaussianLevels, BalancedNumerals):
    """For Gaussian values, which are clipped at `clip_sigmas` σ. None is the range of least error.

    Rounding and clipping scale such a value on average, and `decode` undoes that.
    """

    clip_sigmas: float | None = static(default=None)

    @property
    def step(self) -> float:
        return 1 / self._top

    @property
    def rotated_distortion(self) -> float:
        slope, energy = self._moments
        return 1 - slope**2 / energy

    @property
    def _reach(self) -> float:
        return self.clip_sigmas or best_spacing(self.base**self.digits) * self._top

    @property
    def _moments(self) -> tuple[float, float]:
        return rounding_moments(self.base**self.digits, self._reach * self.step)

    def decode(self, sums: Num[Array, "*shape digits"], senders: Int[Array, ""]) -> Float[Array, "*shape"]:
        return super().decode(sums, senders) / self._moments[0]
