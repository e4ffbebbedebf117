"""DFT-spread OFDM (Şahin, Everette and Hoque, eq. 5): a DFT ahead of `Ofdm`, on contiguous subcarriers.

Bin m of M becomes a Dirichlet pulse centred m/M of the way through the symbol. The DFT's output is not
shifted, so on a band centred on DC neighbouring pulses have opposite signs.
"""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from aircomp_jax.modem.ofdm import Ofdm

__all__ = ["contiguous_ofdm", "despread", "spread"]


def contiguous_ofdm(subcarriers: int, fft_size: int, prefix: int, spacing_hz: float) -> Ofdm:
    """A numerology whose subcarriers are centred on DC and include it."""
    lowest = -(subcarriers // 2)
    return Ofdm(fft_size, prefix, fft_size * spacing_hz, tuple(range(lowest, lowest + subcarriers)))


def spread(bins: Complex[Array, "*batch subcarriers"]) -> Complex[Array, "*batch subcarriers"]:
    """The grid that carries `bins`, with the same energy."""
    return jnp.fft.fft(bins, norm="ortho")


def despread(grid: Complex[Array, "*batch subcarriers"]) -> Complex[Array, "*batch subcarriers"]:
    """Inverts `spread`. With no equaliser, a delay of one bin's duration moves each bin to the next."""
    return jnp.fft.ifft(grid, norm="ortho")
