"""Rapp's model of a solid-state power amplifier, which makes a waveform pay for its peaks."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from aircomp_jax._core.fusion import power
from aircomp_jax.modem.ofdm import Ofdm
from aircomp_jax.modem.pmepr import OVERSAMPLING, resample_period

_QUIET_SAMPLES = 32
"""At least so many zeros keep the end of a frame from wrapping round to its start."""


def rapp(
    samples: Complex[Array, "*shape"], saturation_power: ArrayLike, smoothness: ArrayLike = 2.0
) -> Complex[Array, "*shape"]:
    """x / (1 + (|x|² / saturation_power)^p)^(1 / 2p): unit gain for small x, and no turn of phase."""
    drive = power(samples) / saturation_power
    # In logarithms a hard limiter's high power cannot overflow.
    log_drive = jnp.log(jnp.maximum(drive, jnp.finfo(drive.dtype).eps ** 2))
    return samples * jnp.exp(-jnp.logaddexp(0.0, smoothness * log_drive) / (2 * smoothness))


def amplify(
    samples: Complex[Array, "users time"], ofdm: Ofdm, backoff_db: ArrayLike, smoothness: ArrayLike = 2.0
) -> Complex[Array, "users time"]:
    """Frames after an amplifier that saturates `backoff_db` above the mean power of a unit-power grid.

    The amplifier sees the envelope between the samples, and what it throws out of the band is filtered off.
    """
    time = samples.shape[1]
    padded = jnp.pad(samples, [(0, 0), (0, _fast_length(time + _QUIET_SAMPLES) - time)])
    return _amplify_periods(padded, ofdm, backoff_db, smoothness)[:, :time]


def amplify_grid(
    grid: Complex[Array, "users symbols subcarriers"],
    ofdm: Ofdm,
    backoff_db: ArrayLike,
    smoothness: ArrayLike = 2.0,
) -> Complex[Array, "users symbols subcarriers"]:
    """`amplify`, for a link that runs on the subcarrier grid."""
    bodies = jnp.fft.ifft(ofdm.spectrum(grid), norm="ortho")
    return ofdm.analyse(_amplify_periods(bodies, ofdm, backoff_db, smoothness))


def bussgang_gain(
    grid: Complex[Array, "users symbols subcarriers"], amplified: Complex[Array, "users symbols subcarriers"]
) -> Complex[Array, "users 1 1"]:
    """Each amplifier's linear gain (Bussgang). The rest of its output is uncorrelated with `grid`."""
    energy = power(grid).sum((1, 2), keepdims=True)
    shared = (amplified * grid.conj()).sum((1, 2), keepdims=True)
    return jnp.where(energy > 0, shared / jnp.where(energy > 0, energy, 1), 1)


def _amplify_periods(periods: Array, ofdm: Ofdm, backoff_db: ArrayLike, smoothness: ArrayLike) -> Array:
    length = periods.shape[-1]
    saturation_power = len(ofdm.subcarriers) / ofdm.fft_size * 10 ** (jnp.asarray(backoff_db) / 10)
    smooth = resample_period(periods, OVERSAMPLING * length)
    return resample_period(rapp(smooth, saturation_power, smoothness), length)


def _fast_length(length: int) -> int:
    """The next length that is a power of two times a number up to 16, which an FFT handles well."""
    step = 2 ** max(length.bit_length() - 4, 0)
    return -(-length // step) * step
