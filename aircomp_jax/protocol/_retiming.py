"""Reads samples off another clock: a fractional delay that drifts, and a frequency offset."""

import numpy as np
from scipy import fft

_SIZE, _HOP = 512, 256
_MARGIN = (_SIZE - _HOP) // 2
_FRACTIONS = 256

FREQUENCIES = fft.fftfreq(_SIZE)
"""Where `retime` takes a frequency response, in cycles a sample."""
MAX_DELAY = _MARGIN - 16
"""The longest delay, in samples, that such a response may hold."""
_ADVANCES = np.exp(2j * np.pi * np.outer(np.arange(_FRACTIONS) / _FRACTIONS, FREQUENCIES)).astype(
    np.complex64
)


def retime(
    samples: np.ndarray,
    first: float,
    step: float,
    count: int,
    *,
    cfo: float = 0.0,
    response: np.ndarray | None = None,
) -> np.ndarray:
    """Output n is exp(2πj · cfo · n) times the signal at `first + step · n`, which is zero past its ends.

    The delay is held for 256 samples at a time, so `step` must be close to 1. At 40 ppm the timing
    is off by at most 0.007 samples.
    """
    starts = _HOP * np.arange(-(-count // _HOP))
    positions = first + step * starts + (step - 1) * (_HOP - 1) / 2
    whole, fraction = np.divmod(np.rint(positions * _FRACTIONS).astype(np.int64), _FRACTIONS)
    padded = np.pad(samples.astype(np.complex64, copy=False), _SIZE)
    windows = np.lib.stride_tricks.sliding_window_view(padded, _SIZE)
    spectra = fft.fft(windows[np.clip(whole - _MARGIN + _SIZE, 0, len(windows) - 1)], overwrite_x=True)
    spectra *= _ADVANCES[fraction]
    if response is not None:
        spectra *= response.astype(np.complex64)
    blocks = fft.ifft(spectra, overwrite_x=True)[:, _MARGIN:-_MARGIN]
    blocks = blocks * np.exp(2j * np.pi * cfo * np.arange(_HOP)).astype(np.complex64)
    blocks *= np.exp(2j * np.pi * cfo * starts).astype(np.complex64)[:, None]
    return blocks.ravel()[:count]
