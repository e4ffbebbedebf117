"""One draw of every device's channel, and what it does to a frame."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from aircomp_jax._core.fusion import without_fusion
from aircomp_jax._core.pytree import pytree
from aircomp_jax.channel._filters import carrier, convolve, frequency_response
from aircomp_jax.modem.ofdm import Ofdm


@pytree
class Realisation:
    """The channels of one frame.

    Attributes:
        gains: flat gains, or a gain for each symbol and subcarrier on a channel that exists only on the grid.
        taps: multipath and delay, laid out as in `filters.delay_taps`; None if there is neither.
        cfo: carrier offsets in cycles a sample, or None.
        knowledge: what each device believes its gains to be. It never holds the timing error, CFO or
            power error.
    """

    gains: Complex[Array, "users #symbols #subcarriers"]
    taps: Complex[Array, "users taps"] | None
    cfo: Float[Array, " users"] | None
    knowledge: Complex[Array, "users #symbols subcarriers"]

    def response(
        self, ofdm: Ofdm, symbols: int, start: int = 0
    ) -> Complex[Array, "users symbols subcarriers"]:
        """The gains on the grid of `symbols` that begin `start` samples into the frame (You et al., eq. 3).

        It leaves out the leakage between subcarriers and symbols, which `superpose` has.
        """
        gains = self.gains
        if self.taps is not None:
            gains = gains * frequency_response(self.taps, ofdm.frequencies)[:, None]
        if self.cfo is not None:
            middles = start + ofdm.prefix + (ofdm.fft_size - 1) / 2 + np.arange(symbols) * ofdm.symbol_samples
            turns = without_fusion(jnp.exp, 2j * jnp.pi * self.cfo[:, None] * middles[None])
            gains = gains * turns[..., None]
        return jnp.broadcast_to(gains, (len(gains), symbols, len(ofdm.subcarriers)))

    def superpose(self, samples: Complex[Array, "users time"]) -> Complex[Array, " time"]:
        """What the server's antenna receives from all devices, before noise."""
        flat = self.gains.reshape(len(samples), 1)
        arriving = samples * flat if self.taps is None else convolve(samples, self.taps * flat)
        if self.cfo is not None:
            arriving = arriving * carrier(self.cfo, samples.shape[1])
        return arriving.sum(0)
