"""DFT-spread OFDM (Şahin, Everette and Hoque, eq. 5): a DFT ahead of `Ofdm`, on contiguous subcarriers.

Bin m of M becomes a Dirichlet pulse centred m/M of the way through the symbol. The DFT's output is not
shifted, so on a band centred on DC neighbouring pulses have opposite signs.
"""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from aircomp_jax.modem.ofdm import Ofdm

__all__ = ["contiguous_ofdm", "despread", "spread"]


def contiguous_ofdm(subcarriers: int, fft_size: int, prefix: int, spacing_hz: float) -> Ofdm:
    """A numerology whose subcarriers are centred on DC and include it.

    Args:
        subcarriers: how many there are.
        fft_size, prefix: in samples.
        spacing_hz: the distance between subcarriers.

    >>> contiguous_ofdm(subcarriers=4, fft_size=8, prefix=2, spacing_hz=15e3)
    Ofdm(fft_size=8, prefix=2, sample_rate_hz=120000.0, subcarriers=(-2, -1, 0, 1))
    """
    lowest = -(subcarriers // 2)
    return Ofdm(fft_size, prefix, fft_size * spacing_hz, tuple(range(lowest, lowest + subcarriers)))


def spread(bins: Complex[Array, "*batch subcarriers"]) -> Complex[Array, "*batch subcarriers"]:
    """The grid that carries `bins`, with the same energy.

    >>> import jax, numpy as np
    >>> np.abs(jax.jit(spread)(np.array([2 + 0j, 0, 0, 0]))).round(3).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """
    return jnp.fft.fft(bins, norm="ortho")


def despread(grid: Complex[Array, "*batch subcarriers"]) -> Complex[Array, "*batch subcarriers"]:
    """The bins that `grid` carries: the inverse of `spread`.

    With no equaliser, a delay of one bin's duration moves each bin to the next.

    >>> import jax, numpy as np
    >>> delayed = 0.5 * np.exp(-2j * np.pi * np.arange(4) / 4)  # Undelayed, bin 0 is 0.5 everywhere.
    >>> np.abs(jax.jit(despread)(delayed)).round(3).tolist()
    [0.0, 1.0, 0.0, 0.0]
    """
    return jnp.fft.ifft(grid, norm="ortho")
