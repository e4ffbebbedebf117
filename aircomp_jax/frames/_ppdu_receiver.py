"""Finds and decodes PPDUs, knowing nothing of their timing, level, channel, CFO or noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Complex, Float, UInt8
from numpy.typing import ArrayLike

from aircomp_jax.codes._crc import crc8_holds
from aircomp_jax.decoders._polar_sc import decode_polar
from aircomp_jax.frames import _ppdu as ppdu
from aircomp_jax.frames._outliers import without_outliers
from aircomp_jax.frames._ppdu import OFDM, SYMBOL_SAMPLES, WORDS_PER_ESTIMATE

_HALF = OFDM.fft_size // 2
_ECHO_SAMPLES = 16
"""The span of delays over which detection gathers energy."""
_THRESHOLD = 0.15
"""Five times the detection metric's rms in noise. The header's checks reject what noise gets past it."""
_EARLY = 16
"""Transforms start this far inside the prefix, which leaves room for earlier paths and clock drift."""
_SHIFTS = np.arange(-4, 5, 2)
"""Whole subcarriers of CFO, which the two halves of the sync symbol cannot see."""
_RUN_SYMBOLS = WORDS_PER_ESTIMATE + 2
"""A channel-estimation symbol and all that it serves, the header included."""


def _delay_basis() -> np.ndarray:
    """[192, rank]: an orthonormal basis of the channels whose paths lie within the prefix."""
    paths = np.exp(-2j * np.pi * np.outer(OFDM.frequencies, np.arange(0, OFDM.prefix, 0.5)))
    vectors, strengths, _ = np.linalg.svd(paths, full_matrices=False)
    return vectors[:, strengths > 3e-3 * strengths[0]].astype(np.complex64)


_DELAY_BASIS = _delay_basis()


class Ppdu(NamedTuple):
    """A frame whose header was sound.

    Attributes:
        start, samples: where its first path begins, and its length.
        crc_ok: whether every data codeword passed its CRC.
        snr_db: on an active subcarrier.
        channel: [192] gains, in the units of the input.
        points: [codewords, 128] equalised and descrambled data, ideally ±1.
    """

    start: int
    samples: int
    bits: np.ndarray
    crc_ok: bool
    cfo_hz: float
    snr_db: float
    channel: np.ndarray
    points: np.ndarray


class _Run(NamedTuple):
    words: UInt8[Array, "words 56"]
    crc_ok: Bool[Array, " words"]
    points: Complex[Array, "words 128"]
    channel: Complex[Array, " 192"]


def receive(samples: ArrayLike) -> list[Ppdu]:
    """Every whole PPDU in a vector of samples at 20 Msps. Absurd, NaN and infinite ones count as 0."""
    samples = without_outliers(np.asarray(samples, np.complex64))
    if len(samples) < ppdu.frame_samples(1):
        return []
    # Zeros on both sides keep the frames at the very ends within reach of every window.
    margin = SYMBOL_SAMPLES
    padded = np.pad(samples - samples.mean(dtype=complex), (margin, _RUN_SYMBOLS * SYMBOL_SAMPLES + margin))
    frames: list[Ppdu] = []
    for start, cfo in _candidates(padded[: len(samples) + 2 * margin]):
        if frames and start - margin < frames[-1].start + frames[-1].samples - _HALF:
            continue
        frame = _decode(padded, start, cfo, end=margin + len(samples) + _EARLY)
        if frame:
            frames.append(frame._replace(start=max(start - margin, 0)))
    return frames


def _window_sums(values: np.ndarray, length: int) -> np.ndarray:
    totals = np.cumsum(np.pad(values, (1, 0)))
    return totals[length:] - totals[:-length]


def _candidates(samples: np.ndarray) -> list[tuple[int, float]]:
    """Each likely frame's start and its CFO in cycles a sample, modulo two subcarriers.

    The sync symbol is a chirp, so its matched filter still peaks under a large CFO. The product of
    the responses to its two halves adds up over the paths, at the phase that the CFO added.
    """
    response = scipy.signal.oaconvolve(samples, ppdu.SYNC_BODY[:_HALF][::-1].conj(), mode="valid")
    products = response[:-_HALF].conj() * response[_HALF:]
    gathered = _window_sums(products, _ECHO_SAMPLES)
    energy = _window_sums(np.abs(samples) ** 2, OFDM.fft_size + _ECHO_SAMPLES - 1)
    floor = 1e-9 * energy.max() + np.finfo(float).tiny  # Rounding must not look like a frame in silence.
    metric = np.abs(gathered) / (energy + floor) * 2 / np.sum(np.abs(ppdu.SYNC_BODY[:_HALF]) ** 2)
    # Where a channel favours one end of the chirp, the peak half a symbol away can be the higher: keep both.
    peaks = (metric > _THRESHOLD) & (metric == scipy.ndimage.maximum_filter1d(metric, _HALF + 1))
    found = []
    for peak in np.flatnonzero(peaks):
        paths = np.abs(products[peak : peak + _ECHO_SAMPLES])
        start = peak + np.argmax(paths >= paths.max() / 2) - OFDM.prefix
        if start >= _EARLY:
            found.append((int(start), float(np.angle(gathered[peak]) / (2 * np.pi * _HALF))))
    return found


def _decode(samples: np.ndarray, start: int, cfo: float, end: int) -> Ppdu | None:
    level = np.sqrt(np.mean(np.abs(samples[start : start + 2 * SYMBOL_SAMPLES]) ** 2))

    def ofdm_symbols(first: int, count: int) -> np.ndarray:
        time = first * SYMBOL_SAMPLES - _EARLY + np.arange(count * SYMBOL_SAMPLES)
        return (samples[start + time] * np.exp(-2j * np.pi * cfo * time) / level).astype(np.complex64)

    bodies = ofdm_symbols(0, 2).reshape(2, -1)[:, OFDM.prefix :]
    sync, training = np.fft.fft(bodies, norm="ortho")
    noise = max(np.mean(np.abs(sync[np.arange(-95, 96, 2)]) ** 2), 1e-12)
    shifted = training[_SHIFTS[:, None] + np.array(OFDM.subcarriers)] * ppdu.TRAINING.conj()
    cfo += _SHIFTS[np.argmax(np.linalg.norm(shifted @ _DELAY_BASIS.conj(), axis=1))] / OFDM.fft_size

    first: _Run = jax.device_get(_decode_run(ofdm_symbols(1, _RUN_SYMBOLS)))
    length = ppdu.payload_length(np.asarray(first.words[0])) if first.crc_ok[0] else None
    if length is None:
        return None
    count = -(-length // ppdu.WORD_BITS)
    if start + ppdu.frame_samples(count) > end:
        return None
    parts = [[field[1:] for field in first[:3]]]
    for symbol in range(1 + _RUN_SYMBOLS, ppdu.frame_samples(count) // SYMBOL_SAMPLES, _RUN_SYMBOLS - 1):
        decoded = jax.device_get(_decode_run(ofdm_symbols(symbol, _RUN_SYMBOLS)))
        parts.append([field[:-1] for field in decoded[:3]])
    words, crc_ok, points = (np.concatenate(field)[:count] for field in zip(*parts, strict=True))
    power = np.mean(np.abs(first.channel) ** 2) - noise * _DELAY_BASIS.shape[1] / len(first.channel)
    return Ppdu(
        start=start,
        samples=ppdu.frame_samples(count),
        bits=words.ravel()[:length],
        crc_ok=bool(crc_ok.all()),
        cfo_hz=float(cfo * ppdu.SAMPLE_RATE_HZ),
        snr_db=float(10 * np.log10(max(power / noise, 1e-3))),
        channel=first.channel * level * np.exp(2j * np.pi * OFDM.frequencies * _EARLY),
        points=points,
    )


@jax.jit
def _decode_run(samples: Complex[Array, " samples"]) -> _Run:
    """Decodes the symbols that follow a channel-estimation symbol."""
    grid = OFDM.demodulate(samples)
    weights = jnp.matmul(grid[0] * ppdu.TRAINING.conj(), _DELAY_BASIS.conj(), precision="highest")
    channel = jnp.matmul(_DELAY_BASIS, weights, precision="highest")
    matched = grid[1:] * channel.conj()[None]
    matched *= jnp.exp(-1j * _pilot_phases(matched[:, ppdu.PILOT_COLUMNS] * ppdu.PILOTS.conj()[None]))
    data = matched[:, ppdu.DATA_COLUMNS] * ppdu.SCRAMBLER.conj()[None]
    checked = decode_polar(ppdu.CODE, data.real[:, ::-1])
    points = data / (jnp.abs(channel[ppdu.DATA_COLUMNS]) ** 2 + 1e-12)[None]
    return _Run(checked[:, : ppdu.WORD_BITS], crc8_holds(checked), points, channel)


def _pilot_phases(pilots: Complex[Array, "symbols 64"]) -> Float[Array, "symbols 192"]:
    """Each symbol's common phase, which is what remains of the CFO, and its slope, from clock drift."""
    common = pilots.sum(axis=1, keepdims=True)
    frequencies = OFDM.frequencies[ppdu.PILOT_COLUMNS][None].astype(np.float32)
    derotated = pilots * common.conj()
    # Least squares at small angles. Summing magnitudes keeps the slope bounded when a symbol is noise.
    spread = jnp.sum(jnp.abs(derotated) * frequencies**2, axis=1, keepdims=True)
    slope = jnp.sum(derotated.imag * frequencies, axis=1, keepdims=True) / (spread + 1e-12)
    return jnp.angle(common) + slope * OFDM.frequencies[None].astype(np.float32)
