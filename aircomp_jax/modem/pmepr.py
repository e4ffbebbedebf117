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
    """One period of a band-limited signal, from its `samples`, at `length` points.

    Frequencies that do not fit are dropped.

    >>> import jax, numpy as np
    >>> tone = jax.jit(resample_period, static_argnums=1)(np.exp(2j * np.pi * np.arange(4) / 4), 8)
    >>> np.allclose(tone, np.exp(2j * np.pi * np.arange(8) / 8), atol=1e-5)
    True
    """
    spectrum = jnp.fft.fft(samples, norm="forward")
    kept = min(samples.shape[-1], length)
    negative = kept // 2
    between = jnp.zeros((*samples.shape[:-1], length - kept), spectrum.dtype)
    parts = [spectrum[..., : kept - negative], between, spectrum[..., samples.shape[-1] - negative :]]
    return jnp.fft.ifft(jnp.concatenate(parts, axis=-1), norm="forward")


def envelope(
    samples: Complex[Array, "*batch samples"], ofdm: Ofdm, oversampling: int = OVERSAMPLING
) -> Float[Array, "*batch symbols time"]:
    """|x(t)|² of each whole OFDM symbol without its prefix.

    Args:
        samples: whole symbols, from the start of a prefix.
        ofdm: their numerology.
        oversampling: points per sample, from 1 to 64.

    >>> import jax, numpy as np
    >>> ofdm = Ofdm(fft_size=4, prefix=1, sample_rate_hz=1e6, subcarriers=(0, 1))
    >>> power = jax.jit(lambda samples: envelope(samples, ofdm, oversampling=2))(np.full(5, 3j))
    >>> power.shape, np.allclose(power, 9)
    ((1, 8), True)
    """
    require_integer("oversampling", oversampling, 1, 64)
    bodies = samples.reshape(*samples.shape[:-1], -1, ofdm.symbol_samples)[..., ofdm.prefix :]
    smooth = resample_period(bodies, oversampling * ofdm.fft_size)
    return power(smooth)


def pmepr_db(
    samples: Complex[Array, "*batch samples"], ofdm: Ofdm, oversampling: int = OVERSAMPLING
) -> Float[Array, "*batch symbols"]:
    """Each symbol's peak over the mean power of all symbols that are not silent; NaN for a silent one.

    The mean is shared (Şahin, Everette and Hoque, section II-C), since an amplifier is set up once.

    Args:
        samples: whole OFDM symbols, from the start of a prefix.
        ofdm: their numerology.
        oversampling: points per sample, from 1 to 64.

    Two equal tones peak at twice their mean power:

    >>> import jax, numpy as np
    >>> ofdm = Ofdm(fft_size=4, prefix=1, sample_rate_hz=1e6, subcarriers=(0, 1))
    >>> round(jax.jit(lambda grid: pmepr_db(ofdm.modulate(grid), ofdm))(np.ones((1, 2), complex)).item(), 2)
    3.01
    """
    power = envelope(samples, ofdm, oversampling)
    peaks = power.max(-1)
    sending = peaks > 0
    mean = power.mean(-1).sum() / jnp.maximum(sending.sum(), 1)
    ratios = jnp.where(sending, peaks, 1) / jnp.where(mean > 0, mean, 1)
    return jnp.where(sending, 10 * jnp.log10(ratios), jnp.nan)


def ccdf(values: Float[ArrayLike, "..."], levels: Float[ArrayLike, " levels"]) -> Float[Array, " levels"]:
    """The share of `values` above each of `levels`. NaNs are left out.

    >>> import jax, numpy as np
    >>> jax.jit(ccdf)(np.array([1, 2, 3, 4, np.nan]), np.array([0.0, 2.0, 3.5])).tolist()
    [1.0, 0.5, 0.25]
    """
    ordered = jnp.sort(jnp.ravel(values))
    count = jnp.sum(~jnp.isnan(ordered))
    return (count - jnp.searchsorted(ordered, jnp.asarray(levels), side="right")) / jnp.maximum(count, 1)
