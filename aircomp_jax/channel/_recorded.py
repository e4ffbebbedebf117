"""Replays channels that `aircomp decode` estimated from a recording."""

import dataclasses
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import pytree, static
from aircomp_jax._io.array_archives import read_arrays, write_arrays
from aircomp_jax.channel._fading import Fading, PathGains, Paths
from aircomp_jax.channel._multipath import with_unit_power
from aircomp_jax.channel.noise import random_phasors
from aircomp_jax.modem.ofdm import Ofdm

FILE_NAME = "channels.npz"
FORMAT_VERSION = 1
MAX_RESPONSES = 50_000
_MAX_SUBCARRIERS = 256
_PATHS = 49
_DELAY_SPAN = 0.375
"""Of the fitted paths, as a share of the FFT: one and a half prefixes of 802.11a."""
_MAX_BAND_EXCESS = 1.15
_RIDGE = 1e-4


def save_channels(path: Path, responses: Complex[np.ndarray, "count subcarriers"], ofdm: Ofdm) -> None:
    """Stores gains that were measured on the subcarriers of `ofdm`."""
    frequencies_hz = ofdm.frequencies * ofdm.sample_rate_hz
    write_arrays(
        path, FORMAT_VERSION, responses=responses.astype(np.complex64), frequencies_hz=frequencies_hz
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Measured:
    """Multipath that has the measured responses' shapes, and the factors that restore their levels."""

    gains: Complex[np.ndarray, "count paths"]
    levels: Float[np.ndarray, " count"]
    delays_s: np.ndarray
    edge_hz: float


def _fit_paths(responses: np.ndarray, frequencies_hz: np.ndarray) -> _Measured:
    """Least-squares paths on a grid of delays, once each response's first arrival is moved to the front."""
    peaks = np.abs(responses).max(axis=1, keepdims=True)
    responses, levels = responses / peaks, (peaks / peaks.max()).astype(float)
    levels /= np.sqrt(np.mean(np.abs(responses * levels) ** 2))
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

    def fitted(threshold: float) -> tuple[np.ndarray, np.ndarray]:
        first = np.argmax(profile > threshold * profile.max(axis=1, keepdims=True), axis=1)
        shifted = responses * steering.T[first]
        return shifted @ fit, np.mean(np.abs(shifted - shifted @ (fit @ waves)) ** 2, axis=1, keepdims=True)

    # Gaps in the band, as where pilots are left out, make side lobes that can pass for the first arrival.
    (early, early_misfit), (late, late_misfit) = fitted(0.02), fitted(0.2)
    gains = np.where(early_misfit > 4 * late_misfit + 1e-3, late, early)
    return _Measured(gains.astype(np.complex64), levels[:, 0], delays_s, float(np.abs(frequencies_hz).max()))


@functools.lru_cache(maxsize=8)
def _load(path: Path, _stamp: tuple[int, int]) -> _Measured:
    arrays = read_arrays(path, FORMAT_VERSION, ("responses", "frequencies_hz"))
    responses, frequencies_hz = arrays["responses"], arrays["frequencies_hz"]
    sound = (
        responses.ndim == 2
        and 1 <= len(responses) <= MAX_RESPONSES
        and frequencies_hz.shape == responses.shape[1:]
        and 8 <= len(np.unique(frequencies_hz)) == len(frequencies_hz) <= _MAX_SUBCARRIERS
        and np.isrealobj(frequencies_hz)
        and all(part.dtype.kind in "fci" and np.isfinite(part).all() for part in (responses, frequencies_hz))
        and np.any(responses, axis=1).all()
    )
    if not sound:
        raise UsageError(
            f"{path} needs 1 to {MAX_RESPONSES:,} finite, non-zero `responses` on 8 to {_MAX_SUBCARRIERS} "
            "distinct `frequencies_hz`; write it with `aircomp decode --workdir`."
        )
    return _fit_paths(responses, frequencies_hz.astype(float))


@pytree
class Recorded(Fading):
    """Gives each device and antenna one of the responses in a file, with a new phase and unit power.

    The recording's delays and carrier offsets are left out: `Channel`'s options add those.

    Attributes:
        keep_levels: the responses keep their relative powers, and only their mean power is 1.
    """

    name: str = static()  # type: ignore[misc]
    measured: _Measured = static()
    keep_levels: bool | None = static(default=None)

    @classmethod
    def load(cls, name: str) -> "Recorded":
        """From a `channels.npz`, or the folder that holds it."""
        path = Path(name).expanduser()
        path = path / FILE_NAME if path.is_dir() else path
        if not path.is_file():
            raise UsageError(
                f"{path} does not exist; `aircomp decode --workdir` writes it if it finds frames."
            )
        return cls(name, _load(path.resolve(), (path.stat().st_mtime_ns, path.stat().st_size)))

    def paths(self, key: PRNGKeyArray, devices: int, antennas: int) -> Paths:
        count, wanted = len(self.measured.gains), devices * antennas
        first_key, step_key, phase_key = jax.random.split(key, 3)
        # Two devices on one response would be aligned on every subcarrier; a walk in steps of 1 to
        # count / wanted visits distinct ones without shuffling them all.
        steps = jax.random.randint(step_key, (wanted,), 1, max(count // wanted, 1) + 1)
        chosen = (jax.random.randint(first_key, (), 0, count) + steps.cumsum()) % count
        gains = self.measured.gains * (self.measured.levels[:, None] if self.keep_levels else 1)
        gains = jnp.asarray(gains, complex)[chosen] * random_phasors(phase_key, (wanted, 1))
        return gains.reshape(devices, antennas, -1), self.measured.delays_s

    def _on_band(self, gains: PathGains, delays: np.ndarray, ofdm: Ofdm) -> PathGains:
        edge_hz = np.abs(ofdm.frequencies).max() * ofdm.sample_rate_hz
        if edge_hz > _MAX_BAND_EXCESS * self.measured.edge_hz:
            raise UsageError(
                f"{self.name} covers ±{self.measured.edge_hz / 1e6:.1f} MHz, but the scheme uses "
                f"±{edge_hz / 1e6:.1f} MHz; replay a wider recording."
            )
        return gains if self.keep_levels else with_unit_power(gains, delays, ofdm)
