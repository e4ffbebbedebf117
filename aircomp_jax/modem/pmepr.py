"""The envelope between samples, its peak-to-mean power ratio (PMEPR), and that ratio's distribution."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from aircomp_jax._core.errors import require_integer
from aircomp_jax._core.fusion import power
from aircomp_jax.modem.ofdm import Ofdm

__all__ = ["ccdf", "envelope", "pmepr_db", "resample_period"]

OVERSAMPLING = 4
"""Enough to find a peak to about 0.1 dB on average."""


def resample_period(samples: Complex[Array, "*batch old"], length: int) -> Complex[Array, "*batch new"]:
    """One period of a band-limited signal at `length` points. Frequencies that do not fit are dropped."""
    spectrum = jnp.fft.fft(samples, norm="forward")
    kept = min(samples.shape[-1], length)
    negative = kept // 2
    between = jnp.zeros((*samples.shape[:-1], length - kept), spectrum.dtype)
    parts = [spectrum[..., : kept - negative], between, spectrum[..., samples.shape[-1] - negative :]]
    return jnp.fft.ifft(jnp.concatenate(parts, axis=-1), norm="forward")


def envelope(
    samples: Complex[Array, "*batch samples"], ofdm: Ofdm, oversampling: int = OVERSAMPLING
) -> Float[Array, "*batch symbols time"]:
    """|x(t)|² of each whole symbol without its prefix, at `oversampling` points a sample."""
    require_integer("oversampling", oversampling, 1, 64)
    bodies = samples.reshape(*samples.shape[:-1], -1, ofdm.symbol_samples)[..., ofdm.prefix :]
    smooth = resample_period(bodies, oversampling * ofdm.fft_size)
    return power(smooth)


def pmepr_db(
    samples: Complex[Array, "*batch samples"], ofdm: Ofdm, oversampling: int = OVERSAMPLING
) -> Float[Array, "*batch symbols"]:
    """Each symbol's peak over the mean power of all symbols that are not silent; NaN for a silent one.

    The mean is shared (Şahin, Everette and Hoque, section II-C), since an amplifier is set up once.
    """
    power = envelope(samples, ofdm, oversampling)
    peaks = power.max(-1)
    sending = peaks > 0
    mean = power.mean(-1).sum() / jnp.maximum(sending.sum(), 1)
    ratios = jnp.where(sending, peaks, 1) / jnp.where(mean > 0, mean, 1)
    return jnp.where(sending, 10 * jnp.log10(ratios), jnp.nan)


def ccdf(values: Float[ArrayLike, "..."], levels: Float[ArrayLike, " levels"]) -> Float[Array, " levels"]:
    """The share of `values` above each level. NaNs are left out."""
    ordered = jnp.sort(jnp.ravel(values))
    count = jnp.sum(~jnp.isnan(ordered))
    return (count - jnp.searchsorted(ordered, jnp.asarray(levels), side="right")) / jnp.maximum(count, 1)
