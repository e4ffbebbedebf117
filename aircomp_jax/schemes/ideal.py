"""An error-free link: the benchmark for every other."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Num, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import overrides
from aircomp_jax._core.pytree import option, pytree
from aircomp_jax.schemes._quantised import Quantised
from aircomp_jax.schemes.interface import EmulatedScheme, Reception
from aircomp_jax.sources import Reals, Source
from aircomp_jax.sources._quantiser import MAX_BITS

__all__ = ["Ideal"]


@pytree
class Ideal(Quantised, EmulatedScheme):
    """Exact sums at no cost: of the values themselves, or of their quantised levels if `bits` is given.

    Attributes:
        users: devices that transmit at once.
        bits, quantiser: bits per value, and "uniform" or "rotated"; or a `Source` in place of both.
            Without bits or a `Source`, values are not quantised.

    >>> import aircomp_jax as air
    >>> air.Ideal().source.symbols_per_value, air.Ideal(bits=4).source.symbols_per_value
    (1, 4)
    """

    name: ClassVar[str] = "ideal"

    bits: int | None = option(
        "The number of bits to which each value is quantised. By default the values are not quantised.",
        default=None,
        low=1,
        high=MAX_BITS,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bits is None and self.quantiser == "rotated":
            raise UsageError("quantiser=rotated needs bits; without them the ideal link sends exact values.")
        _ = self.source

    @property
    def source(self) -> Source:
        return Reals() if self.bits is None and self.quantiser == "uniform" else self._digit_source()

    @property
    def block_size(self) -> int:
        return 648

    @property
    def max_frame_blocks(self) -> int:
        return 1024

    @property
    def ignores_snr(self) -> bool:
        return True

    def _accounted_settings(self) -> frozenset[str]:
        """Those with which the server gets each group's exact sum, and nothing else."""
        return frozenset({"users"})

    def emulate(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks symbols"],
        active: Bool[Array, " users"],
        snr_db: Float[Array, ""],
    ) -> Reception:
        sums, trusted = self.source.truth(symbols, active), jnp.ones(symbols.shape[1], bool)
        if self.source.discrete or overrides(self, Ideal, "emulate"):  # A subclass may change the sums.
            return Reception(sums, active, trusted)
        gains = jnp.asarray(active, float)[:, None, None]
        return Reception(sums, active, trusted, gains=gains, noise_variance=jnp.zeros((1, 1)))
