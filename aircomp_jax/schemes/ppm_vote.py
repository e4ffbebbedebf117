"""Majority vote by pulse-position modulation on DFT-s-OFDM (Şahin, Everette and Hoque, section III)."""

import math
import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from aircomp_jax._core.defaults import Defaults, HasDefaults
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import option, pytree
from aircomp_jax._core.weights import weights_option
from aircomp_jax.channel._channel import Channel
from aircomp_jax.modem.dft_s_ofdm import despread, spread
from aircomp_jax.schemes._energy_vote import EnergyVote
from aircomp_jax.schemes._uncoded import WidebandScheme

__all__ = ["PpmVote"]

_MAX_BINS = 8192
_EXCESS_DELAY_IN_RMS_SPREADS = 4
"""The paper's rule of thumb for a channel's length."""


@pytree
class PpmVote(EnergyVote, WidebandScheme, HasDefaults):
    """A position is `pulse_size` bins for the pulse, then `gap_size` bins for its echoes (eqs. 7 to 9).

    Attributes:
        users: devices that transmit at once.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        subcarriers, spacing_hz: how many subcarriers are centred on DC, and the distance between them.
            An OFDM symbol has as many bins as subcarriers.
        fft_size, prefix: in samples.
        absentee_threshold: a device abstains where its gradient's magnitude is below this.
        votes_for: in a sweep, so many devices vote +1 and the others -1. By default each tosses a coin.
        mapping: where a vote's two positions lie: "adjacent", in the two "halves" of an OFDM symbol, or
            "scattered" over the frame.
        pulse_size: by default the length of `pulse`, or 1. A wider pulse has lower peaks and more airtime.
        gap_size: empty bins after each pulse.
        pulse: [pulse_size] weights, by default 1, -1, 1, ... It is an array leaf with a gradient.
            Only its shape matters: the power is normalised.

    >>> import aircomp_jax as air
    >>> scheme = air.PpmVote(pulse_size=3, gap_size=7)
    >>> scheme.pulse.tolist(), scheme.block_size  # 1200 bins, and 2 × 10 per vote.
    ([1.0, -1.0, 1.0], 60)
    """

    name: ClassVar[str] = "ppm_vote"

    pulse_size: int | None = option(
        "The width of a pulse, in time bins. A wider pulse has a lower peak power, but needs more OFDM "
        "symbols. Default: 1.",
        default=None,
        low=1,
        high=_MAX_BINS,
    )
    gap_size: int = option(
        "The number of empty time bins after each pulse.", default=7, low=0, high=_MAX_BINS
    )
    pulse: Float[Array, " bins"] = weights_option(
        "pulse",
        "The shape of the pulse, as one weight for each bin. The default, 1,-1,1,..., is nearly rectangular "
        "in time.",
    )

    def __post_init__(self) -> None:
        defaults = Defaults(self)
        super().__post_init__()
        defaults.fill(pulse=(-1.0) ** np.arange(self.pulse_size or 1))
        pulse: Any = self.pulse
        if not isinstance(pulse, jax.core.Tracer):
            vars(self)["pulse"] = pulse = np.asarray(pulse, float)
            if not pulse.any():
                raise UsageError("pulse needs a weight that is not zero.")
        if pulse.ndim != 1 or self.pulse_size not in (None, len(pulse)):
            raise UsageError(f"pulse must be a list of pulse_size weights; it has shape {pulse.shape}.")
        defaults.fill(pulse_size=len(pulse))
        if not self.block_size:
            raise UsageError(
                f"A vote takes 2 × (pulse_size + gap_size) = {2 * self.position_size} bins, but a symbol has "
                f"{self.subcarriers}; shorten the pulse or the gap."
            )

    @property
    def position_size(self) -> int:
        """Bins in one position."""
        return (self.pulse_size or 1) + self.gap_size

    @property
    def block_size(self) -> int:
        return self.subcarriers // (2 * self.position_size)

    def check_channel(self, channel: Channel) -> None:
        if channel.grid_only:
            warnings.warn(
                f"The {channel.name} channel spreads each pulse over its whole OFDM symbol, so ppm_vote can "
                "only guess; choose a channel with a delay profile, or fsk_vote.",
                stacklevel=2,
            )
        elif not isinstance(channel.delay_ns, jax.core.Tracer):
            bin_ns = 1e9 / (self.subcarriers * self.spacing_hz)
            needed_ns = _EXCESS_DELAY_IN_RMS_SPREADS * 1e9 * channel.profile_delay_spread_s
            needed_ns += 0 if channel.delay_ns is None else np.max(channel.delay_ns)
            if self.gap_size * bin_ns < needed_ns:
                warnings.warn(
                    f"The gap of {self.gap_size * bin_ns:.0f} ns is shorter than the {needed_ns:.0f} ns of "
                    f"delay spread and timing error; use gap_size={math.ceil(needed_ns / bin_ns)} or more.",
                    stacklevel=2,
                )

    def fill(self, phasors: Complex[Array, "users blocks positions"]) -> Array:
        # The paper's E_s where the positions fill the symbol; bins left over lend their power to the pulses.
        pulse = jnp.asarray(self.pulse) / jnp.max(jnp.abs(self.pulse))
        pulse *= jax.lax.rsqrt(jnp.sum(pulse**2) * self.block_size / self.subcarriers)
        bins = phasors[..., None] * jnp.pad(pulse, (0, self.gap_size))[None, None, None]
        bins = bins.reshape(*phasors.shape[:2], -1)
        return spread(jnp.pad(bins, [(0, 0), (0, 0), (0, self.subcarriers - bins.shape[-1])]))

    def ofdm_symbol_energies(
        self, grid: Complex[Array, "users symbols subcarriers"]
    ) -> Float[Array, "users symbols"]:
        """The prefix repeats the last bins of `grid`, of which more than their share may be empty."""
        samples = self.ofdm.modulate(grid).reshape(*grid.shape[:2], -1)
        return power(samples).mean(2) * (self.fft_size / self.subcarriers)

    def energies(self, grid: Complex[Array, "blocks subcarriers"]) -> Float[Array, "blocks positions"]:
        bins = despread(grid)[:, : 2 * self.block_size * self.position_size]
        return power(bins).reshape(len(grid), -1, self.position_size).sum(-1)
