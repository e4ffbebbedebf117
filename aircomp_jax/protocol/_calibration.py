"""The sounding that lets the server correct each device's timer and power (Şahin, section II-B)."""

from typing import NamedTuple

import numpy as np
import scipy

from aircomp_jax.frames._ppdu import OFDM, SAMPLE_RATE_HZ, symbol_body, zadoff_chu

EXPECTED_START = 2000
"""The sample of the server's capture at which a punctual reply begins."""
SLOT_SAMPLES = 512
TARGET_POWER = 0.05
"""The mean power that a device's slot should arrive with, of full scale."""
_REACH = 1000
"""The largest offset that the capture has room for: 50 µs."""
_THRESHOLD = 0.08
_SMALL_STEP = 0.25


class Measurement(NamedTuple):
    """One device's sounding: by how many samples it came early, and its power without the noise."""

    early: int
    power: float

    def correction(self) -> tuple[int, int]:
        """What the device should add to its timer, in ns, and to its attenuation, in dB.

        Within the prefix an offset is mostly this one cycle's jitter. Fed back whole, it would add
        to the next cycle's and make the error √2 times larger, so a quarter of it is.
        """
        share = 1 if abs(self.early) > OFDM.prefix else _SMALL_STEP
        step_db = 10 * np.log10(max(self.power / TARGET_POWER, 1e-3))
        return round(1e9 * share * self.early / SAMPLE_RATE_HZ), round(step_db)


def _body(device: int) -> np.ndarray:
    return symbol_body(zadoff_chu(device + 1, 193)[:192])


def sounding(device: int) -> np.ndarray:
    """A device's reply: its own Zadoff-Chu symbol, without a prefix, in the middle of its slot."""
    guard = (SLOT_SAMPLES - OFDM.fft_size) // 2
    return np.pad(_body(device), (guard + SLOT_SAMPLES * device, guard))


def capture_samples(devices: int) -> int:
    """What the server must capture to hear so many devices."""
    return EXPECTED_START + SLOT_SAMPLES * devices + _REACH


def noise_power(capture: np.ndarray) -> float:
    """The power of a capture before the earliest reply."""
    return float(np.var(capture[: EXPECTED_START - _REACH]))


def measure(capture: np.ndarray, device: int) -> Measurement | None:
    """Finds a device's sounding by its best squared normalised correlation; None if it is absent."""
    slot = sounding(device)[-SLOT_SAMPLES:]
    correlation = np.abs(scipy.signal.correlate(capture, slot, mode="valid")) ** 2
    energy = scipy.signal.convolve(np.abs(capture).astype(float) ** 2, np.ones(SLOT_SAMPLES), mode="valid")
    metric = correlation / (np.vdot(slot, slot).real * (energy + 1e-3 * energy.max() + 1e-30))
    position = int(metric.argmax())
    if not metric[position] > _THRESHOLD:
        return None
    power = energy[position] / SLOT_SAMPLES - noise_power(capture)
    return Measurement(EXPECTED_START + SLOT_SAMPLES * device - position, power)
