"""Cyclic-prefix OFDM with unitary transforms, so noise power is equal on samples and subcarriers."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

__all__ = ["Ofdm"]


@dataclasses.dataclass(frozen=True)
class Ofdm:
    """An OFDM numerology.

    Attributes:
        fft_size, prefix: in samples.
        sample_rate_hz: `fft_size` times the subcarrier spacing.
        subcarriers: signed indices of the grid's columns; 0 is DC.

    >>> import jax, numpy as np
    >>> ofdm = Ofdm(fft_size=4, prefix=1, sample_rate_hz=1e6, subcarriers=(0, 1))
    >>> np.real(jax.jit(ofdm.modulate)(np.array([[2 + 0j, 0]])).tolist()).round(3).tolist()  # DC alone.
    [1.0, 1.0, 1.0, 1.0, 1.0]
    """

    fft_size: int
    prefix: int
    sample_rate_hz: float
    subcarriers: tuple[int, ...]

    @property
    def symbol_samples(self) -> int:
        return self.fft_size + self.prefix

    @property
    def frequencies(self) -> np.ndarray:
        """Each column's frequency in cycles a sample."""
        return np.array(self.subcarriers) / self.fft_size

    def spectrum(self, grid: Complex[Array, "*batch subcarriers"]) -> Complex[Array, "*batch fft"]:
        """Places the columns of `grid` on their FFT bins, with zeros between."""
        column = np.full(self.fft_size, len(self.subcarriers))
        column[np.array(self.subcarriers)] = np.arange(len(self.subcarriers))
        return jnp.concatenate([grid, jnp.zeros_like(grid[..., :1])], axis=-1)[..., column]

    def modulate(
        self, grid: Complex[Array, "*batch symbols subcarriers"]
    ) -> Complex[Array, "*batch samples"]:
        """The OFDM symbols of `grid` back to back, each behind its prefix."""
        body = jnp.fft.ifft(self.spectrum(grid), norm="ortho")
        ofdm_symbols = jnp.concatenate([body[..., self.fft_size - self.prefix :], body], axis=-1)
        return ofdm_symbols.reshape(*grid.shape[:-2], -1)

    def analyse(self, windows: Complex[Array, "*batch fft"]) -> Complex[Array, "*batch subcarriers"]:
        """The columns of FFT `windows` that are already cut."""
        return jnp.fft.fft(windows, norm="ortho")[..., np.array(self.subcarriers) % self.fft_size]

    def demodulate(
        self, samples: Complex[Array, "*batch samples"], early: int = 0
    ) -> Complex[Array, "*batch symbols subcarriers"]:
        """Inverts `modulate`. `samples` starts with a prefix and holds whole symbols.

        Each window opens `early` samples inside the prefix, which keeps the next symbol's
        precursor out. The phase rotation that this causes is undone.
        """
        ofdm_symbols = samples.reshape(*samples.shape[:-1], -1, self.symbol_samples)
        grid = self.analyse(ofdm_symbols[..., self.prefix - early : self.symbol_samples - early])
        if not early:
            return grid
        return grid * jnp.broadcast_to(np.exp(2j * np.pi * early * self.frequencies), grid.shape)
