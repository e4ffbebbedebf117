"""Delays, filtering and frequency offsets on complex baseband samples."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from aircomp_jax._core.fusion import without_fusion

PRECURSOR = 8
"""Taps that precede delay zero: half the width of the interpolating sinc."""

# A Kaiser window as a power series in 1 - x². It keeps the error of a fractional delay
# near -50 dB up to 26/64 cycles a sample, the edge of an 802.11a signal.
_KAISER_BETA = 4.7
_KAISER_SERIES = np.array([(_KAISER_BETA / 2) ** (2 * m) / math.factorial(m) ** 2 for m in range(8, -1, -1)])


def delay_taps(delays: Float[ArrayLike, "*paths"], length: int) -> Float[Array, "*paths length"]:
    """Filters that delay by `delays` samples, whole or not. Tap `PRECURSOR` has delay zero."""
    delays = jnp.asarray(delays, float)[..., None]
    offsets = jnp.expand_dims(jnp.arange(length) - PRECURSOR, range(delays.ndim - 1)) - delays
    inside = 1 - (offsets / PRECURSOR) ** 2
    window = jnp.polyval(jnp.asarray(_KAISER_SERIES / _KAISER_SERIES.sum()), inside)
    return jnp.where(inside > 0, jnp.sinc(offsets) * window, 0)


def frequency_response(
    taps: Complex[Array, "*batch taps"], frequencies: np.ndarray
) -> Complex[Array, "*batch subcarriers"]:
    """The gain of filters laid out as in `delay_taps`, at `frequencies` in cycles a sample."""
    waves = np.exp(-2j * np.pi * np.outer(np.arange(taps.shape[-1]) - PRECURSOR, frequencies))
    return jnp.matmul(taps, waves, precision="highest")


def convolve(samples: Complex[Array, "users time"], taps: Complex[Array, "users taps"]) -> Array:
    """[users, time]: each row through its own filter, by overlap-save, with the precursor's delay removed."""
    windows = overlapping_windows(samples, taps.shape[1])
    filtered = jnp.fft.ifft(jnp.fft.fft(windows) * jnp.fft.fft(taps, windows.shape[2])[:, None])
    return filtered[..., taps.shape[1] - 1 :].reshape(len(samples), -1)[:, : samples.shape[1]]


def overlapping_windows(
    samples: Complex[Array, "users time"], taps: int
) -> Complex[Array, "users segments size"]:
    """The windows of overlap-save for filters of so many `taps`. Each repeats `taps - 1` samples."""
    (users, time), overlap = samples.shape, taps - 1
    size = max(256, 2 ** math.ceil(math.log2(4 * overlap)))
    step = size - overlap
    segments = -(-time // step)
    before = overlap - PRECURSOR
    padded = jnp.pad(samples, [(0, 0), (before, (segments + 1) * step - time - before)])
    rows = padded.reshape(users, segments + 1, step)
    return jnp.concatenate([rows[:, :-1], rows[:, 1:, :overlap]], axis=2)


def phasor(cycles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2πj cycles)."""
    angle = 2 * jnp.pi * (cycles - jnp.round(cycles))
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def carrier(frequency: Float[ArrayLike, "*batch"], length: int) -> Complex[Array, "*batch length"]:
    """exp(2πj · frequency · t) for t = 0 .. length - 1, with `frequency` in cycles a sample.

    It is the outer product of two short tables, which is far cheaper than a sine for each sample.
    """
    frequency = jnp.asarray(frequency, float)
    width = 2 ** math.ceil(math.log2(max(length, 1)) / 2)

    def table(cycles: Array, count: int) -> Array:
        steps = jnp.expand_dims(jnp.arange(count), range(cycles.ndim))
        turns = (cycles - jnp.round(cycles))[..., None] * steps
        return jnp.exp(2j * jnp.pi * turns)

    coarse, fine = without_fusion(
        lambda f: (table(f * width, -(-length // width)), table(f, width)), frequency
    )
    return (coarse[..., :, None] * fine[..., None, :]).reshape(*frequency.shape, -1)[..., :length]
