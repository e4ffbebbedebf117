"""Frames that have no preamble of their own, such as votes, as they are recorded: between two triggers.

The server sends a trigger, which is an 802.11a preamble and a known sequence, before the frame and again
after it. The pair marks the frame among other traffic, and gives its timing, clock drift, carrier offset,
gain and phase.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aircomp_jax._core.sequences import shared_words
from aircomp_jax.capture._resampling import values_at
from aircomp_jax.frames import _training as training
from aircomp_jax.frames._detection import PREAMBLE_SAMPLES, find_preambles
from aircomp_jax.frames._excerpts import excerpts, mixed_dc
from aircomp_jax.modem.ofdm import Ofdm

_SEQUENCE_FIELDS = 12
_QPSK = 1j ** (shared_words("trigger", _SEQUENCE_FIELDS * 52) % 4).reshape(_SEQUENCE_FIELDS, 52)
_FIELDS = (training.SHORT_TRAINING, training.LONG_TRAINING, *_QPSK)
TRIGGER = np.concatenate([training.training_field(field) for field in _FIELDS])
_GUARD = 160
"""Silent samples between a trigger and the data, for echoes to die away."""
LEAD = len(TRIGGER) + _GUARD
"""Samples before the data, and after them."""

_MAX_DRIFT = 200e-6
_TIMING_SLACK = 8
_MIDDLE = (len(TRIGGER) - 1) / 2
_MIN_EXPLAINED = 0.1
"""The share of a trigger's energy that one path must explain."""
_SPECTRUM = np.fft.fft(TRIGGER, 2560)
_PHASE_SLOPE = -2j * np.pi * np.fft.fftfreq(len(_SPECTRUM))


class Triggered(NamedTuple):
    """A frame as its triggers show it.

    Attributes:
        start, samples: of the whole, both triggers included.
        window: the data, in units of the triggers' amplitude, without the offsets that follow.
        cfo: in cycles a sample.
        drift: the share by which the sender's clock is fast.
        snr_db: the triggers', on a subcarrier.
    """

    start: int
    samples: int
    window: np.ndarray
    cfo: float
    drift: float
    snr_db: float


class _Fit(NamedTuple):
    """A trigger that begins at `time`, with `gain` at its middle, and the power that is left over."""

    time: float
    cfo: float
    gain: complex
    dc: complex
    noise: float


def triggers(data_samples: int) -> np.ndarray:
    """What the server sends around so many samples of data."""
    return np.concatenate([TRIGGER, np.zeros(2 * _GUARD + data_samples, np.complex64), TRIGGER])


def _fit_trigger(samples: np.ndarray, start: int, cfo: float, dc: complex) -> _Fit:
    """The least-squares delay, carrier offset and gain of one path, by Gauss and Newton's method."""
    seen, delay = excerpts(samples, np.array([start]), len(TRIGGER))[0].astype(complex), 0.0
    # The method converges only from within a fraction of a cycle, so the span grows step by step.
    for span in (PREAMBLE_SAMPLES, PREAMBLE_SAMPLES, 3 * PREAMBLE_SAMPLES, *[len(TRIGGER)] * 3):
        ramp = 2j * np.pi * (np.arange(span) - (span - 1) / 2)
        delayed = _SPECTRUM * np.exp(_PHASE_SLOPE * delay)
        wave, slope = np.fft.ifft([delayed, delayed * _PHASE_SLOPE])[:, :span] * np.exp(ramp * cfo)
        gain = np.vdot(wave, seen[:span] - dc) / np.vdot(wave, wave) + 1e-30
        dc = np.mean(seen[:span] - gain * wave)
        error = (seen[:span] - dc) / gain - wave
        delay += np.clip(np.vdot(slope, error).real / np.vdot(slope, slope).real, -0.5, 0.5)
        cfo_step = np.vdot(ramp * wave, error).real / np.vdot(ramp * wave, ramp * wave).real
        cfo += np.clip(cfo_step, -0.5 / span, 0.5 / span)
    gain *= np.exp(2j * np.pi * cfo * delay)  # The fit was about the middle of `seen`.
    return _Fit(start + delay, cfo, gain, dc, abs(gain) ** 2 * (np.mean(np.abs(error) ** 2) + 1e-12))


def _refined_cfo(window: np.ndarray, ofdm: Ofdm, coarse: float) -> float:
    """The carrier offset near `coarse` at which prefixes match their symbols, where that is the finer."""
    ofdm_symbols = window.reshape(-1, ofdm.symbol_samples)
    clean = slice(ofdm.prefix // 2, 7 * ofdm.prefix // 8)
    early, late = ofdm_symbols[:, clean], ofdm_symbols[:, ofdm.fft_size :][:, clean]
    if early.size * ofdm.fft_size**2 < len(TRIGGER) ** 3:
        return coarse
    rotation_per_cfo = 2 * np.pi * ofdm.fft_size
    residual = np.angle(np.vdot(early, late) * np.exp(-1j * rotation_per_cfo * coarse))
    return coarse + residual / rotation_per_cfo


def _between(samples: np.ndarray, first: _Fit, last: _Fit, ofdm: Ofdm, length: int) -> Triggered:
    distance = LEAD + length + _GUARD
    step, noise = (last.time - first.time) / distance, (first.noise + last.noise) / 2
    # A trigger's time is that of its middle, which drift has moved from its start.
    window = values_at(samples, first.time + _MIDDLE + (LEAD - _MIDDLE) * step, step, length)
    window = window - mixed_dc(window, (first.dc + last.dc) / 2, noise / (2 * len(TRIGGER)))
    # The rotation between the triggers is the finest measure of the offset, but blind to whole cycles.
    cfo = _refined_cfo(window, ofdm, step * (first.cfo + last.cfo) / 2)
    cfo += np.angle(last.gain / first.gain * np.exp(-2j * np.pi * cfo * distance)) / (2 * np.pi * distance)
    amplitude = (abs(first.gain) + abs(last.gain)) / 2
    phase = np.angle(first.gain) + 2 * np.pi * cfo * (LEAD - _MIDDLE + np.arange(length))
    window = (window * np.exp(-1j * phase) / amplitude).astype(np.complex64)
    start = round(first.time)
    whole = round(last.time) + len(TRIGGER) - start
    return Triggered(start, whole, window, cfo / step, 1 / step - 1, 10 * np.log10(amplitude**2 / noise))


def find_triggered(samples: np.ndarray, starts: range, ofdm: Ofdm, length: int) -> Iterator[Triggered]:
    """The frames with `length` samples of data that begin within `starts`. `samples` are `levelled`."""
    found, distance = find_preambles(samples), LEAD + length + _GUARD
    slack, free = _TIMING_SLACK + _MAX_DRIFT * distance, starts.start
    for row, start in enumerate(found.start):
        partner = int(np.searchsorted(found.start, start + distance - slack))
        paired = partner < len(found.start) and found.start[partner] <= start + distance + slack
        if not paired or not free <= start < starts.stop:
            continue
        cfo = float(found.cfo[row] + found.cfo[partner]) / 2
        first, last = (_fit_trigger(samples, found.start[at], cfo, found.dc[at]) for at in (row, partner))
        if all(abs(fit.gain) ** 2 > _MIN_EXPLAINED * fit.noise for fit in (first, last)):
            free = found.start[partner] + 1
            yield _between(samples, first, last, ofdm, length)
