"""The numerologies that a scheme can be given: NR's by name, and any `Ofdm`, which is stored as text."""

import dataclasses
import functools
import math
import numbers
import re
from typing import Any

import numpy as np

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax.modem.ofdm import NR_SPACINGS_KHZ, Ofdm

NR_NAMES = {f"nr{spacing_khz}": spacing_khz for spacing_khz in NR_SPACINGS_KHZ}
MAX_FFT_SIZE = 16_384
_RUN = r"/(-?\d{1,5})\.\.(-?\d{1,5})"
_TEXT = re.compile(rf"fft(\d{{1,9}})/prefix(\d{{1,9}})/(\d+(?:\.\d+)?(?:e[+-]\d+)?)Hz((?:{_RUN})+)")


def checked_numerology(numerology: Any, resource_blocks: Any) -> str | Ofdm | None:
    """One of `NR_NAMES`, an `Ofdm` that can be hashed, or None."""
    if isinstance(numerology, str) and numerology in NR_NAMES:
        return numerology
    if isinstance(numerology, str) and (parts := _TEXT.fullmatch(numerology)):
        numerology = _from_text(parts)
    if not isinstance(numerology, Ofdm | None):
        raise UsageError(
            f"numerology must be {', '.join(NR_NAMES)}, or in Python an Ofdm, not {numerology!r:.60}."
        )
    if resource_blocks is not None:
        raise UsageError("resource_blocks needs an NR numerology, as in numerology=nr30.")
    return numerology and _checked(numerology)


@functools.lru_cache(maxsize=64)
def ofdm_of(numerology: Any, resource_blocks: int | None) -> Ofdm | None:
    if not isinstance(numerology := checked_numerology(numerology, resource_blocks), str):
        return numerology
    return Ofdm.nr(NR_NAMES[numerology], *([] if resource_blocks is None else [resource_blocks]))


def _from_text(parts: re.Match[str]) -> Ofdm:
    """Inverts `Ofdm.to_json`."""
    runs = [range(int(first), int(last) + 1) for first, last in re.findall(_RUN, parts[4])]
    require_integer("The number of subcarriers of a numerology", sum(map(len, runs)), 1, MAX_FFT_SIZE)
    return Ofdm(int(parts[1]), int(parts[2]), float(parts[3]), tuple(index for run in runs for index in run))


def _checked(ofdm: Ofdm) -> Ofdm:
    require_integer("The fft_size of a numerology", ofdm.fft_size, 2, MAX_FFT_SIZE)
    require_integer("The prefix of a numerology", ofdm.prefix, 0, ofdm.fft_size)
    if not (isinstance(ofdm.sample_rate_hz, numbers.Real) and 0 < ofdm.sample_rate_hz < math.inf):
        raise UsageError(f"The sample_rate_hz of a numerology must be positive, not {ofdm.sample_rate_hz!r}.")
    indices, edge = np.asarray(ofdm.subcarriers), ofdm.fft_size // 2
    if (
        indices.ndim != 1
        or not indices.size
        or indices.dtype.kind not in "iu"
        or np.abs(indices).max() > edge
        or len(np.unique(indices.astype(int) % ofdm.fft_size)) < len(indices)
    ):
        raise UsageError(
            f"The subcarriers of a numerology must be a list of different FFT bins, counted from DC: whole "
            f"numbers from {-edge} to {(ofdm.fft_size - 1) // 2}."
        )
    return dataclasses.replace(
        ofdm,
        fft_size=int(ofdm.fft_size),
        prefix=int(ofdm.prefix),
        sample_rate_hz=float(ofdm.sample_rate_hz),
        subcarriers=tuple(indices.tolist()),
    )
