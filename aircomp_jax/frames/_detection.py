"""Finds 802.11a preambles, which start a Wi-Fi frame and each slot of an uplink frame.

The short field's period marks candidates and gives a coarse carrier offset (Schmidl and Cox).
Correlating with the long field then confirms and times them. Every measure is a ratio of
energies about the local mean, so neither the level nor a DC offset matters. Several antennas' measures are
averaged, which narrows what noise can reach by the root of their number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float

from aircomp_jax._core.fusion import power
from aircomp_jax.channel._filters import phasor
from aircomp_jax.frames._excerpts import excerpts, in_batches, rows_of
from aircomp_jax.frames._training import FFT_SIZE, FIELD_SAMPLES, LONG_TRAINING, SHORT_PERIOD, training_field

PREAMBLE_SAMPLES = 2 * FIELD_SAMPLES
TINY = 1e-30

_PERIODS = FIELD_SAMPLES // SHORT_PERIOD - 1
"""Whole periods that a short field covers, however it lies on the grid of periods."""
_PERIODS_A_CALL = 4096
_MIN_PERIODICITY = 0.25
"""Noise passes this at about one period in 2000; a preamble reaches it at an SNR of -5 dB."""
_MIN_SCORE = 0.16
_SEARCH = 96
"""How far from its candidate a preamble may start."""
_SPREAD = 8
"""Delays whose energy counts as one arrival."""
_GUARD = 24
"""From an arrival to the delays that show what the correlation is without one."""
_SETTLED = 48
"""Samples of the short field that are left to a receiver's gain control and to echoes."""
_SPAN = 512
_BANDS = 16
_WINDOW = FIELD_SAMPLES - _GUARD + _SPAN


class Preambles(NamedTuple):
    """Each array has a row for each preamble.

    Attributes:
        start: the sample at which the strongest path begins.
        cfo: the carrier offset in cycles a sample, within ±1/32.
        dc: the receiver's DC offset there.
        noise: the power of what does not repeat in the long field.
        score: the share of the long field's energy that arrives together: at most about SNR / (1 + SNR).
    """

    start: np.ndarray
    cfo: np.ndarray
    dc: np.ndarray
    noise: np.ndarray
    score: np.ndarray


def _running_sum(values: Array, count: int) -> Array:
    # A difference of cumulative sums would lose a weak frame that follows a strong one.
    return sum((values[lag : len(values) - count + 1 + lag] for lag in range(1, count)), values[: 1 - count])


def short_field_correlation(
    samples: Complex[Array, " samples"],
) -> tuple[Complex[Array, " periods"], Float[Array, " periods"]]:
    """From each 16th sample on, nine periods' correlation at a lag of one, and its share of their energy."""
    periods = samples.reshape(-1, SHORT_PERIOD)
    periods -= periods.mean(axis=1, keepdims=True)
    correlation = _running_sum((periods[1:] * periods[:-1].conj()).sum(axis=1), _PERIODS - 1)
    amplitude = jnp.sqrt(_running_sum(power(periods).sum(axis=1), _PERIODS - 1))
    return correlation, jnp.abs(correlation) / (amplitude[1:] * amplitude[:-1] + TINY)


def _at_lag(field: Array, lag: int) -> Array:
    """The autocorrelation. Unless asked for full precision, an accelerator keeps 8 to 11 bits of a factor."""
    return jnp.vdot(field[:-lag], field[lag:], precision="highest")


def measure_preamble(preamble: Complex[Array, " 320"]) -> tuple[Array, Array, Array]:
    """The carrier offset, DC offset and noise power of a preamble whose timing is known; see `Preambles`."""
    short, long = preamble[_SETTLED : FIELD_SAMPLES - 4], preamble[FIELD_SAMPLES + 16 : -4]
    # The short field has nothing within four subcarriers of DC, so a tapered mean does not see it.
    taper = np.kaiser(len(short), 7.0)
    dc = jnp.sum(short * (taper / taper.sum()))
    short, long = short - dc, long - dc
    coarse = jnp.angle(_at_lag(short, SHORT_PERIOD)) / (2 * jnp.pi * SHORT_PERIOD)
    repeat = sum(_at_lag(field, FFT_SIZE) for field in (short, long))
    cfo = coarse + jnp.angle(repeat * phasor(-coarse * FFT_SIZE)) / (2 * jnp.pi * FFT_SIZE)
    change = long[FFT_SIZE:] - long[:-FFT_SIZE] * phasor(cfo * FFT_SIZE)
    return cfo, dc, jnp.var(change) / 2


def time_long_field(span: Complex[Array, "*antennas 512"], cfo: Float[Array, ""]) -> tuple[Array, Array]:
    """Where in `span` a long field begins, from sample 24 to 216, and its score; see `Preambles`."""
    profile = jax.vmap(_delay_profile, (0, None))(jnp.atleast_2d(span), cfo).mean(0)
    arrival = _running_sum(profile, _SPREAD)
    # A tone matches equally at every delay.
    score = arrival[_GUARD:-_GUARD] - (arrival[: -2 * _GUARD] + arrival[2 * _GUARD :]) / 2
    first = _GUARD + score.argmax()
    return first + jax.lax.dynamic_slice(profile, [first], [_SPREAD]).argmax(), score.max()


def _delay_profile(span: Complex[Array, " 512"], cfo: Float[Array, ""]) -> Float[Array, " lags"]:
    """The share of the energy that matches the long field at each delay."""
    bands = jnp.fft.fft((span - span.mean()) * phasor(-cfo * jnp.arange(_SPAN))).reshape(_BANDS, -1)
    # Unless it is whitened, a narrow signal has so few degrees of freedom that it matches by chance.
    level = power(bands).mean(axis=1, keepdims=True)
    spectrum = (bands * jax.lax.rsqrt(level + 1e-3 * level.mean() + TINY)).ravel()
    span = jnp.fft.ifft(spectrum)
    field = training_field(LONG_TRAINING)
    matched = np.fft.fft(field / np.linalg.norm(field), _SPAN).conj().astype(np.complex64)
    lags = 2 * (_SEARCH + _GUARD) + _SPREAD
    periods = _running_sum(power(span), SHORT_PERIOD)
    energy = jnp.stack([periods[lag : lag + lags] for lag in range(0, FIELD_SAMPLES, SHORT_PERIOD)]).sum(0)
    # The floor keeps the transform's rounding from counting where the recording is silent.
    return power(jnp.fft.ifft(spectrum * matched)[:lags]) / (energy + 1e-6 * energy.max() + TINY)


def _acquire(window: Complex[Array, "antennas window"], coarse_cfo: Float[Array, ""]) -> Preambles:
    lag, score = time_long_field(window[:, -_SPAN:], coarse_cfo)
    start = lag - _GUARD
    cfo, dc, noise = jax.vmap(measure_preamble)(
        jax.lax.dynamic_slice_in_dim(window, start, PREAMBLE_SAMPLES, 1)
    )
    return Preambles(start - _SEARCH, cfo[0], dc[0], noise.mean(), score)  # type: ignore[arg-type]


_correlate = jax.jit(jax.vmap(short_field_correlation))
_acquire_batch = jax.jit(jax.vmap(_acquire))


def _candidates(antennas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where in [antennas, samples] short fields may begin, and their coarse carrier offsets."""
    hop, lead = _PERIODS_A_CALL * SHORT_PERIOD, 4 * SHORT_PERIOD
    starts, length = np.arange(-lead, antennas.shape[1], hop), hop + (_PERIODS - 1) * SHORT_PERIOD
    each = [in_batches(_correlate, 1, excerpts(own, starts, length)) for own in antennas]
    correlation, share = (part.ravel() for part in each[0])
    if len(each) > 1:
        correlation = np.sum([own for own, _ in each], axis=0).ravel()
        share = np.abs(np.mean([np.exp(1j * np.angle(own)) * part for own, part in each], axis=0)).ravel()
    periodic = share > _MIN_PERIODICITY / np.sqrt(len(antennas))
    # The share finds a weak frame just after a strong one, and the size finds a frame over a steady tone.
    measures = (share, np.abs(correlation) * share * periodic)
    peaks = np.flatnonzero(
        periodic
        & np.any([each == scipy.ndimage.maximum_filter1d(each, _PERIODS) for each in measures], axis=0)
    )
    cfo = np.angle(correlation[peaks]) / (2 * np.pi * SHORT_PERIOD)
    return peaks * SHORT_PERIOD - lead, cfo.astype(np.float32)


def find_preambles(samples: np.ndarray, starts: range | None = None) -> Preambles:
    """The preambles in `levelled` samples, in order: all of them, or those that begin within `starts`.

    Of [samples, antennas], `cfo` and `dc` are the first antenna's.
    """
    antennas = np.atleast_2d(samples.T)
    near, coarse_cfo = _candidates(antennas)
    windows = np.stack([excerpts(own, near - _SEARCH, _WINDOW) for own in antennas], axis=1)
    found = in_batches(_acquire_batch, 32, windows, coarse_cfo)
    found = found._replace(start=found.start + near)
    # The long field also matches, less well, a period early and a period late.
    kept: list[int] = []
    likely = np.flatnonzero(found.score > _MIN_SCORE / np.sqrt(len(antennas)))
    for row in sorted(likely.tolist(), key=found.start.__getitem__):
        if not kept or found.start[row] - found.start[kept[-1]] > FIELD_SAMPLES + FFT_SIZE:
            kept.append(row)
        elif found.score[row] > found.score[kept[-1]]:
            kept[-1] = row
    return rows_of(
        found, np.array([row for row in kept if starts is None or int(found.start[row]) in starts], int)
    )
