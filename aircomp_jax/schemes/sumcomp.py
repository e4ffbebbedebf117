"""SumComp, after Razavikia, da Silva and Fischione: levels on square QAM, which the air adds."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import Scalar, option, pytree
from aircomp_jax.schemes._precoded import Precoded, precoding_option, truncation_option
from aircomp_jax.schemes._quantised import Quantised
from aircomp_jax.schemes._uncoded import UncodedScheme
from aircomp_jax.schemes.interface import Reception, Transmission
from aircomp_jax.sources import Source
from aircomp_jax.transceiver import Csit
from aircomp_jax.transceiver._precoding import Alignment, mean_powers, power_control_bits

__all__ = ["SumComp"]

_MAX_CHOSEN_TRUNCATION = 0.2
_SCATTER = 1.03
"""The power that a frame of equally likely points may have by chance, and is not turned down for."""


@pytree
class SumComp(Precoded, Quantised, UncodedScheme):
    """Level i + q r goes on the point Δ((i - (q - 1)/2) + j(r - (q - 1)/2)), with Δ² = 6 / (q² - 1).

    The server rounds each axis to the sums that K devices can reach, and takes I + q R. There is no code.

    Attributes:
        users: devices that transmit at once.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        bits, quantiser: 2, 4, 6 or 8 bits per value and subcarrier, "uniform" or "rotated"; or a `Source`
            of 16 levels in place of both.
        precoding: "inversion" of the channel, "none", "uniform_forcing", or an unbiased function like that.
        truncation: with inversion, a device is silent where its power gain |h|² is below this, and the
            sum of the others is scaled up. The default is N0 / users, and at most 0.2.

    >>> import aircomp_jax as air
    >>> scheme = air.SumComp(users=10, bits=6)
    >>> scheme.side, scheme.block_size
    (8, 48)
    """

    name: ClassVar[str] = "sumcomp"
    default_channel: ClassVar[str] = "flat"
    _whole_sums: ClassVar[bool] = True

    bits: int = option(
        "The number of bits to which each value is quantised: 2, 4, 6 or 8. One QAM symbol carries them all.",
        default=4,
        low=2,
        high=8,
    )
    precoding: Any = precoding_option("inversion", "none", "uniform_forcing")
    truncation: Scalar | None = truncation_option("The default depends on the SNR.")

    def __post_init__(self) -> None:
        self._check_precoding()
        super().__post_init__()
        if self.bits % 2:
            raise UsageError(f"Square QAM needs 2, 4, 6 or 8 bits, not {self.bits}.")
        _ = self.source

    @property
    def side(self) -> int:
        """q, the points on each axis."""
        return 2 ** (self.bits // 2)

    @property
    def source(self) -> Source:
        return self._digit_source(self.side**2)

    @property
    def block_size(self) -> int:
        return len(self.ofdm.subcarriers)

    def side_bits(self, blocks: int) -> int:
        return self._alignment_bits if self.device_csi else power_control_bits(self.users) + self.users

    def _modulate(
        self,
        key: PRNGKeyArray,
        symbols: Int[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        csit: Csit,
    ) -> Transmission:
        centre = (self.side - 1) / 2
        grid = self._spacing * ((symbols % self.side - centre) + 1j * (symbols // self.side - centre))
        if self.device_csi:
            return Transmission(*self._precode(grid, active, csit))
        heard = jnp.broadcast_to(active[:, None, None], (self.users, 1, self.block_size))
        # The points have unit power only if all levels are equally likely. Updates may favour the corners.
        needs = jnp.where(active, mean_powers(grid, csit.sent_rows), 0)
        needed = needs.sum() / jnp.maximum(active.sum(), 1) if csit.max_power is None else needs.max()
        amplitude = jax.lax.rsqrt(jnp.maximum(needed / _SCATTER, 1))
        return Transmission(grid * amplitude, Alignment(amplitude, heard, active))

    def detect(self, grid: Complex[Array, "symbols subcarriers"], announced: Any) -> Reception:
        """The sums of levels in the received `grid`, from the amplitude and senders that were `announced`."""
        heard, shares = self._alignment(announced).heard.sum(0, dtype=float), announced.shares
        points, top = grid / (announced.amplitude * self._spacing), heard * (self.side - 1)
        low, high = (jnp.clip(jnp.round(axis + top / 2), 0, top) for axis in (points.real, points.imag))
        middle = announced.senders.sum() * (self.side**2 - 1) / 2  # It decodes to zero.
        sums = jnp.where(heard > 0, (low + self.side * high) * shares.max(0), middle)
        trusted = jnp.broadcast_to(heard.any(1), len(grid))
        return Reception(
            sums, announced.senders, trusted, shares=jnp.broadcast_to(shares, (self.users, *sums.shape))
        )

    @property
    def _spacing(self) -> float:
        return (6 / (self.side**2 - 1)) ** 0.5

    def _default_truncation(self, noise_power: Float[Array, ""] | None) -> ArrayLike:
        return 0.0 if noise_power is None else jnp.minimum(noise_power / self.users, _MAX_CHOSEN_TRUNCATION)
