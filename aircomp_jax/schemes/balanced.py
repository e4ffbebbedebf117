"""Balanced numerals, after Şahin and Yang: sums from energies, with no channel knowledge at either end."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Int, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import marked, option, pytree
from aircomp_jax.channel.noise import random_phasors
from aircomp_jax.schemes._uncoded import TriggeredScheme
from aircomp_jax.schemes.interface import Reception, Transmission
from aircomp_jax.sources import Source
from aircomp_jax.sources._numerals import BalancedNumerals, RotatedNumerals

__all__ = ["Balanced"]

_MAX_LEVELS = 2**20


@pytree
class Balanced(TriggeredScheme):
    """A digit has a subcarrier for each numeral a ≠ 0, and a device lights its own with energy β - 1.

    The server takes Σ a (‖y_a‖² / M - N0) / (β - 1) as the digits' sum. The numerals add up to zero, so N0
    drops out. If devices arrive at unit mean power, its mean is the sum of the rounded values, and it varies
    even without noise. Rounding is to the nearest level, so a value under half a step is lost.

    Attributes:
        users: devices that transmit at once.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        base: β, which is odd.
        digits: per value. It takes `digits` × (β - 1) subcarriers, of those in an OFDM symbol.
        quantiser: "uniform" spreads the levels up to each tensor's largest magnitude. "rotated" makes the
            values Gaussian first and clips them, after which one base-3 digit is enough.
        clip_sigmas: with "rotated", the outermost level in standard deviations. The default has the least
            rounding error, and is 1.22 for three levels.

    >>> import aircomp_jax as air
    >>> air.Balanced(base=5, digits=2).block_size  # Six values.
    12
    """

    name: ClassVar[str] = "balanced"
    right_on_average: ClassVar[bool] = True

    base: int = option("The base of the balanced number system. It must be odd.", default=5, low=3)
    digits: int = option("The number of numerals (digits) that represent each value.", default=2, low=1)
    quantiser: str = marked(
        option(
            "The quantiser. uniform: rounding to the nearest of evenly spaced levels, up to each tensor's "
            "largest magnitude. rotated: the values are randomly rotated first, so that --base=3 --digits=1 "
            "is enough.",
            default="uniform",
        ),
        choices=("uniform", "rotated"),
        added=True,
    )
    clip_sigmas: float | None = marked(
        option(
            "With --quantiser=rotated, the level at which values are clipped, in standard deviations. The "
            "default minimises the quantisation error.",
            default=None,
            low=0.1,
            high=8,
        ),
        needs=("quantiser", ("rotated",)),
        added=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.base % 2 == 0:
            raise UsageError(f"Balanced numerals need an odd base, not {self.base}.")
        if not self.block_size or self.base**self.digits > _MAX_LEVELS:
            raise UsageError(
                f"A value can use at most {len(self.ofdm.subcarriers)} subcarriers and have at most "
                f"{_MAX_LEVELS:,} levels; lower base or digits."
            )
        if self.clip_sigmas is not None and self.quantiser != "rotated":
            raise UsageError("clip_sigmas applies only to quantiser=rotated; give that, or leave it out.")

    @property
    def source(self) -> Source:
        if self.quantiser == "rotated":
            return RotatedNumerals(self.base, self.digits, self.clip_sigmas)
        return BalancedNumerals(self.base, self.digits)

    @property
    def block_size(self) -> int:
        return len(self.ofdm.subcarriers) // (self.digits * (self.base - 1)) * self.digits

    @property
    def power_is_limit(self) -> bool:
        """A device is silent for the numeral 0."""
        return True

    def side_bits(self, blocks: int) -> int:
        return self.users

    def modulate(
        self,
        key: PRNGKeyArray,
        symbols: Int[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        knowledge: Array | None,
    ) -> Transmission:
        phasors = random_phasors(key, (*symbols.shape, 1)) * (self.base - 1) ** 0.5
        lit = jnp.where(symbols[..., None] == self._numerals[None, None, None], phasors, 0)
        lit = lit.reshape(*symbols.shape[:2], -1)
        grid = jnp.pad(lit, [(0, 0), (0, 0), (0, len(self.ofdm.subcarriers) - lit.shape[2])])
        return Transmission(grid, announced=active)

    def _detect_array(
        self, grid: Complex[Array, "antennas symbols subcarriers"], noise_power: Any, announced: Any
    ) -> Reception:
        energies = power(grid).mean(0)[:, : self.block_size * (self.base - 1)]
        counts = energies.reshape(-1, self.block_size, self.base - 1) / (self.base - 1)
        senders = jnp.ones(self.users, bool) if announced is None else jnp.asarray(announced, bool)
        sums = (counts * self._numerals[None, None]).sum(2)
        return Reception(sums, senders, jnp.broadcast_to(senders.any(), len(sums)))

    @property
    def _numerals(self) -> Int[np.ndarray, " numerals"]:
        return np.delete(np.arange(self.base) - self.base // 2, self.base // 2)
