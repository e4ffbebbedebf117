"""Replays a pool of measured channels, such as those that `aircomp decode` estimated from a recording."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import pytree, static
from aircomp_jax._io.array_archives import write_arrays
from aircomp_jax.channel._channel_file import FILE_NAME as FILE_NAME
from aircomp_jax.channel._channel_file import (
    FORMAT_VERSION,
    MAX_GAINS,
    Contents,
    about,
    checked_frequencies,
    measured_tones,
)
from aircomp_jax.channel._decoded_fit import fit_decoded, is_decoded_grid
from aircomp_jax.channel._fading import Fading, PathGains, Paths
from aircomp_jax.channel._multipath import with_unit_power
from aircomp_jax.channel._response_fit import (
    Fit,
    Frequencies,
    at_baseband,
    fit_paths,
    require_band,
    stand_in_numerology,
    warn_of_poor_fit,
)
from aircomp_jax.channel.noise import random_phasors
from aircomp_jax.modem.ofdm import Ofdm

CHANNEL_DIGEST = "channel_digest"
MAX_RESPONSES = 50_000


@dataclasses.dataclass(frozen=True, eq=False)
class _Pool:
    """Measured responses.

    Attributes:
        responses: each has a largest magnitude of 1.
        peaks: their largest magnitudes in the file, relative to the largest of all.
        frequencies_hz: at baseband.
        decoded: whether `aircomp decode` estimated them, on the tones of 802.11a.
        digest: of the file's values.
    """

    responses: Inexact[np.ndarray, "count tones"] = dataclasses.field(repr=False)
    peaks: Float[np.ndarray, "count 1"] = dataclasses.field(repr=False)
    frequencies_hz: Frequencies = dataclasses.field(repr=False)
    decoded: bool
    digest: str


def save_channels(path: Path, responses: Complex[np.ndarray, "count subcarriers"], ofdm: Ofdm) -> None:
    """Stores gains that were measured on the subcarriers of `ofdm`."""
    frequencies_hz = ofdm.frequencies * ofdm.sample_rate_hz
    write_arrays(
        path, FORMAT_VERSION, responses=responses.astype(np.complex64), frequencies_hz=frequencies_hz
    )


@functools.lru_cache(maxsize=8)
def _pool(contents: Contents) -> _Pool:
    assert contents.frequencies_hz is not None
    frequencies_hz = checked_frequencies(contents.frequencies_hz)
    responses = _responses(contents.gains, len(frequencies_hz))
    decoded = contents.is_versioned and is_decoded_grid(frequencies_hz)
    used = decoded | measured_tones(responses)
    responses, frequencies_hz = responses if used.all() else responses[:, used], frequencies_hz[used]
    _require_values(responses)
    peaks = np.abs(responses).max(axis=1, keepdims=True)
    digest = hashlib.sha256(frequencies_hz.tobytes())
    digest.update(np.ascontiguousarray(responses).data)
    levels = (peaks / peaks.max()).astype(float)
    return _Pool(responses / peaks, levels, at_baseband(frequencies_hz), decoded, digest.hexdigest()[:16])


def _responses(given: np.ndarray, tones: int) -> Inexact[np.ndarray, "count tones"]:
    responses = np.atleast_2d(given.squeeze())
    if tones not in responses.shape:
        raise UsageError(
            f"`responses` has shape {given.shape}, and needs the shape (count, {tones}) to match "
            "`frequencies_hz`."
        )
    responses = responses if responses.shape[1] == tones else responses.T
    most = min(MAX_RESPONSES, MAX_GAINS // tones)
    if not 1 <= len(responses) <= most:
        raise UsageError(f"There are {len(responses):,} `responses`; on {tones} tones, save 1 to {most:,}.")
    return responses.astype(np.promote_types(responses.dtype, np.float32), copy=False)


def _require_values(responses: np.ndarray) -> None:
    if responses.shape[1] < 2:
        raise UsageError(
            "`responses` must be finite and non-zero on more than one tone; is it the right array?"
        )
    faults = {"is not finite": ~np.isfinite(responses).all(axis=1), "is zero": ~responses.any(axis=1)}
    for fault, rows in faults.items():
        if rows.any():
            raise UsageError(
                f"Number {rows.argmax()} of `responses` {fault}; leave out the {rows.sum():,} responses with "
                "this fault."
            )


class Replayed(Fading):
    """A fading that stands for a user's data, which `measured` holds with its `digest`."""

    if TYPE_CHECKING:
        measured: Any

    def fit(self, ofdm: Ofdm) -> Fit:
        """How well the replay on the band of `ofdm` holds: see its `misfit_db` and `shift_s`, or print it."""
        raise NotImplementedError

    def _report(self, ofdm: Ofdm) -> str:
        return f"Fit of {self.name}: {self.fit(ofdm)}"


@pytree
class Recorded(Replayed):
    """Gives each device and antenna one of the responses in a file, with a new phase and unit power.

    The recording's delays and carrier offsets are left out: `Channel`'s options add those.

    Attributes:
        keep_levels: the responses keep their relative powers, and only their mean power is 1.
    """

    name: str = static()  # type: ignore[misc]
    measured: _Pool = static()
    keep_levels: bool | None = static(default=None)
    _ofdm: Ofdm | None = static(default=None)

    @classmethod
    def of(cls, name: str, contents: Contents) -> "Recorded":
        """From responses with two axes, and their frequencies."""
        with about(name):
            return cls(name=name, measured=_pool(contents))

    def fit(self, ofdm: Ofdm) -> Fit:
        return self.for_numerology(ofdm)._fitted()[0]

    def paths(self, key: PRNGKeyArray, devices: int, antennas: int) -> Paths:
        fit, levels = self._fitted()
        count, wanted = len(fit.gains), devices * antennas
        first_key, step_key, phase_key = jax.random.split(key, 3)
        # Two devices on one response would be aligned on every subcarrier; a walk in steps of 1 to
        # count / wanted visits distinct ones without shuffling them all.
        steps = jax.random.randint(step_key, (wanted,), 1, max(count // wanted, 1) + 1)
        chosen = (jax.random.randint(first_key, (), 0, count) + steps.cumsum()) % count
        gains = fit.gains[:, 0] * (levels if self.keep_levels else 1)
        gains = jnp.asarray(gains, complex)[chosen] * random_phasors(phase_key, (wanted, 1))
        return gains.reshape(devices, antennas, -1), fit.delays_s

    def for_numerology(self, ofdm: Ofdm) -> "Recorded":
        require_band(self.name, self.measured.frequencies_hz, ofdm)
        return dataclasses.replace(self, _ofdm=ofdm)

    def _on_band(self, gains: PathGains, delays: np.ndarray, ofdm: Ofdm) -> PathGains:
        return gains if self.keep_levels else with_unit_power(gains, delays, ofdm)

    def _fitted(self) -> tuple[Fit, Float[np.ndarray, "count 1"]]:
        if self.measured.decoded:
            return _fitted(self.name, self.measured, None)
        ofdm = self._ofdm or stand_in_numerology(self.measured.frequencies_hz)
        return _fitted(self.name, self.measured, ofdm)


@functools.lru_cache(maxsize=16)
def _fitted(name: str, pool: _Pool, ofdm: Ofdm | None) -> tuple[Fit, Float[np.ndarray, "count 1"]]:
    """The paths, and the factors that restore their levels with a mean power of 1. It warns once."""
    if ofdm is None:
        fit, on_band = fit_decoded(pool.responses, pool.frequencies_hz), pool.responses
    else:
        fit = fit_paths(name, pool.responses[:, None], pool.frequencies_hz, ofdm)
        frequencies_hz = ofdm.frequencies * ofdm.sample_rate_hz
        on_band = fit.gains[:, 0] @ np.exp(-2j * np.pi * np.outer(fit.delays_s, frequencies_hz))
        if (silent := ~on_band.any(axis=1)).any():
            raise UsageError(
                f"Response {silent.argmax()} of {name} is zero in the scheme's band; leave it out."
            )
    warn_of_poor_fit(name, fit)
    return fit, pool.peaks / np.sqrt(np.mean(np.abs(on_band * pool.peaks) ** 2))


def digest_settings(channel: Any) -> dict[str, str]:
    """By which a folder notices that the file which `channel` replays has changed."""
    fading = channel and channel.fading
    return {CHANNEL_DIGEST: fading.measured.digest} if isinstance(fading, Replayed) else {}


def describe_fits(links: Iterable[Any]) -> list[str]:
    """A line for each file that one of `links` replays, and for each band on which its fit differs."""
    fadings = ((link.channel.fading, link.scheme) for link in links if link.channel)
    lines = (fading._report(scheme.ofdm) for fading, scheme in fadings if isinstance(fading, Replayed))
    return list(dict.fromkeys(lines))
