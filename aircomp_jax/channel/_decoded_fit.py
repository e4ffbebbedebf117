"""The fit of the channel estimates that `aircomp decode` stores, which lie on the 52 tones of 802.11a.

It does not depend on the scheme. Stored sweeps rest on its very numbers, so it must not change.
"""

import numpy as np
from jaxtyping import Complex

from aircomp_jax.channel._response_fit import Fit, Frequencies, decibels

_PATHS = 49
_DELAY_SPAN = 0.375
"""Of the fitted paths, as a share of the FFT: one and a half prefixes of 802.11a."""
_RIDGE = 1e-4


def is_decoded_grid(frequencies_hz: Frequencies) -> bool:
    """Whether these are the tones of 802.11a at any clock, with or without its pilots."""
    tones = np.r_[-26:0, 1:27]
    return any(
        len(grid) == len(frequencies_hz)
        and np.allclose(26 * frequencies_hz / np.abs(frequencies_hz).max(), grid)
        for grid in (tones, tones[~np.isin(np.abs(tones), (7, 21))])
    )


def fit_decoded(responses: Complex[np.ndarray, "count tones"], frequencies_hz: Frequencies) -> Fit:
    """Least-squares paths on a grid of delays, once each response's first arrival is moved to the front."""
    period_s = 1 / np.diff(np.unique(frequencies_hz)).min()
    delays_s = np.linspace(0, _DELAY_SPAN * period_s, _PATHS)
    searched_s = np.linspace(-period_s / 2, period_s / 2, 256, endpoint=False)
    taper = np.cos(np.pi / 2 * frequencies_hz / (np.abs(frequencies_hz).max() + 1 / period_s)) ** 2
    steering = np.exp(2j * np.pi * np.outer(frequencies_hz, searched_s))
    profile = np.abs(responses @ (taper[:, None] * steering).astype(np.complex64)) ** 2
    waves = np.exp(-2j * np.pi * np.outer(delays_s, frequencies_hz))
    # Early paths are cheaper, so that the fit spends no late ones on what early ones can explain.
    prior = np.exp(-4 * delays_s / delays_s[-1])
    weighted = waves.conj().T * prior / prior.sum()
    fit = np.linalg.solve(weighted @ waves + _RIDGE * np.eye(len(frequencies_hz)), weighted)

    def fitted(threshold: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first = np.argmax(profile > threshold * profile.max(axis=1, keepdims=True), axis=1)
        shifted = responses * steering.T[first]
        misfit = np.mean(np.abs(shifted - shifted @ (fit @ waves)) ** 2, axis=1, keepdims=True)
        return shifted @ fit, searched_s[first, None], misfit

    # Gaps in the band, as where pilots are left out, make side lobes that can pass for the first arrival.
    early, late = fitted(0.02), fitted(0.2)
    is_late = early[2] > 4 * late[2] + 1e-3
    gains, shift_s, misfit = (np.where(is_late, *pair) for pair in zip(late, early, strict=True))
    relative = np.mean(misfit[:, 0] / np.mean(np.abs(responses) ** 2, axis=1))
    return Fit(gains.astype(np.complex64)[:, None], delays_s, shift_s[:, 0], decibels(relative))
