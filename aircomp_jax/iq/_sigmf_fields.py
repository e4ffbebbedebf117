"""What SigMF's metadata says about where samples lie, in the file and in time."""

import contextlib
import datetime
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from aircomp_jax._core.errors import UsageError
from aircomp_jax.iq._recording import Recording, warn

START = "core:sample_start"


class Capture(NamedTuple):
    """A run of samples.

    Attributes:
        start: its first sample, counted from the file's.
        lost: samples of the original stream that are missing between the file's first sample and it.
        fields: its entry in the metadata.
    """

    start: int
    lost: int
    fields: Mapping[str, Any]


def number(fields: Mapping[str, Any], key: str, default: float, path: Path) -> float:
    """A field that must be a number, which some tools write in quotes."""
    value = fields.get(key)
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        found = default if value is None else float(value)
        if 0 <= found < math.inf:
            return found
    raise UsageError(f"The metadata of {path} has {key} = {value!r:.40}; make it a number, 0 or more.")


def count(fields: Mapping[str, Any], key: str, default: int, path: Path) -> int:
    """A field that must be a whole number. A radio's sample count may be more than a float holds exactly."""
    value, rounded = fields.get(key), float(number(fields, key, default, path))
    if not rounded.is_integer() or rounded > 2**64:
        raise UsageError(
            f"The metadata of {path} has {key} = {value!r:.40}; make it a whole number of 64 bits."
        )
    return int(value) if isinstance(value, int) else int(rounded)


def entries(fields: Mapping[str, Any], key: str) -> list[dict[str, Any]]:
    """The objects in a list, or a lone one in its place."""
    listed = fields.get(key)
    return [entry for entry in (listed if isinstance(listed, list) else [listed]) if isinstance(entry, dict)]


def _origin(metadata: Mapping[str, Any], starts: Sequence[int], path: Path) -> int:
    """Indices should count from core:offset, but some writers count from 0, as a smaller index shows."""
    offset = count(metadata.get("global", {}), "core:offset", 0, path)
    return offset if starts and min(starts) >= offset else 0


def captures(metadata: Mapping[str, Any], path: Path) -> list[Capture]:
    """In order. Time runs on through a capture that has no core:global_index."""
    listed = sorted(entries(metadata, "captures"), key=lambda entry: count(entry, START, 0, path))
    starts = [count(entry, START, 0, path) for entry in listed]
    origin, leads = _origin(metadata, starts, path), [0]
    for start, entry in zip(starts, listed, strict=True):
        known = entry.get("core:global_index") is not None
        leads.append(count(entry, "core:global_index", 0, path) - start if known else leads[-1])
    return [
        Capture(start - origin, lead - leads[1], entry)
        for start, lead, entry in zip(starts, leads[1:], listed, strict=True)
    ]


def warn_of_gaps(runs: Sequence[Capture], path: Path) -> None:
    """Tells where core:global_index jumps."""
    jumps = [(b.start, b.lost - a.lost) for a, b in itertools.pairwise(runs) if b.lost != a.lost]
    if gaps := [(start, size) for start, size in jumps if size > 0]:
        plural = "s" if len(gaps) > 1 else ""
        warn(
            f"{path} has {len(gaps):,} gap{plural} from sample {gaps[0][0]:,} on, with "
            f"{sum(size for _, size in gaps):,} samples lost (core:global_index). A frame across a gap is "
            "lost too, and `start` counts only the samples in the file."
        )
    if restart := next((start for start, size in jumps if size < 0), None):
        warn(f"core:global_index goes back at sample {restart:,} of {path}, so samples may be missing there.")


def annotation_starts(recording: Recording, notes: Sequence[Mapping[str, Any]]) -> list[int]:
    """Where annotations begin, counted from the file's first sample."""
    metadata, path = recording.metadata, recording.path
    starts = [count(note, START, 0, path) for note in notes]
    offset = count(metadata.get("global", {}), "core:offset", 0, path)
    # A part of a split recording may keep the annotations of the earlier parts.
    capture_starts = [count(entry, START, 0, path) for entry in entries(metadata, "captures")]
    is_absolute = _origin(metadata, capture_starts, path) or max(starts, default=0) >= recording.length
    origin = offset if is_absolute else _origin(metadata, starts, path)
    return [start - origin for start in starts]


class Timing(NamedTuple):
    """A `Capture`'s place, the Unix time at which it says that the stream began, and its carrier."""

    start: int
    lost: int
    epoch_s: float
    carrier_hz: float


def timings(recording: Recording, sample_rate_hz: float) -> list[Timing]:
    """One for each capture, and at least one. What is not known is 0."""
    found: list[Timing] = []
    flaws = (LookupError, TypeError, ValueError, OverflowError)
    for start, lost, fields in captures(recording.metadata, recording.path):
        epoch_s, carrier_hz, lost = found[-1].epoch_s if found else 0.0, 0.0, max(lost, 0)
        with contextlib.suppress(*flaws):
            moment = datetime.datetime.fromisoformat(fields["core:datetime"])
            epoch_s = moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
            epoch_s -= (start + lost) / sample_rate_hz
        with contextlib.suppress(*flaws):
            carrier_hz = float(fields["core:frequency"])
        found.append(Timing(start, lost, epoch_s, carrier_hz))
    return found or [Timing(0, 0, 0.0, 0.0)]
