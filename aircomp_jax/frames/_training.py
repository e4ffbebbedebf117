"""The subcarriers, training fields and pilots of IEEE 802.11a, which the uplink frame shares."""

import numpy as np

from aircomp_jax.modem._sequences import wifi_scrambler

FFT_SIZE = 64
PREFIX = 16
FIELD_SAMPLES = 160
"""Length of the short training field, and of the long one."""
SHORT_PERIOD = 16

PILOT_SUBCARRIERS = (-21, -7, 7, 21)
USED_SUBCARRIERS = tuple(index for index in range(-26, 27) if index)
DATA_SUBCARRIERS = tuple(index for index in USED_SUBCARRIERS if index not in PILOT_SUBCARRIERS)
PILOT_COLUMNS = np.searchsorted(USED_SUBCARRIERS, PILOT_SUBCARRIERS)
DATA_COLUMNS = np.searchsorted(USED_SUBCARRIERS, DATA_SUBCARRIERS)


def _signs(text: str) -> np.ndarray:
    return np.array(["-0+".index(sign) - 1 for sign in text], np.float32)


SHORT_TRAINING = np.sqrt(13 / 6) * (1 + 1j) * _signs("00+000-000+000-000-000+000000-000-000+000+000+000+00")
"""On `USED_SUBCARRIERS`, with the long field's total power."""
LONG_TRAINING = _signs("++--++-+-++++++--++-+-+++++--++-+-+-----++--+-+-++++")


def pilot_values(symbols: int) -> np.ndarray:
    """[symbols, 4] pilots. Row 0 is that of 802.11a's SIGNAL symbol."""
    polarity = 1 - 2 * np.resize(wifi_scrambler(), symbols).astype(np.float32)
    return polarity[:, None] * _signs("+++-")


def training_field(columns: np.ndarray) -> np.ndarray:
    """160 samples that end on two whole periods of the symbol with `columns` on `USED_SUBCARRIERS`."""
    time = np.arange(FIELD_SAMPLES) - (FIELD_SAMPLES - 2 * FFT_SIZE)
    waves = np.exp(2j * np.pi * np.outer(USED_SUBCARRIERS, time) / FFT_SIZE)
    return (columns @ waves / np.sqrt(FFT_SIZE)).astype(np.complex64)
