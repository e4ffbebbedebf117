"""A recording, whatever its file format, read a piece at a time."""

import bisect
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.iq._datatypes import Datatype

BLOCK_SAMPLES = 1 << 20

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


class RecordingWarning(UserWarning):
    """A recording is flawed, but can be read."""


def warn(message: str) -> None:
    warnings.warn(message, RecordingWarning, stacklevel=2)


@dataclasses.dataclass(frozen=True)
class Recording:
    """Samples on the scale of `datatypes`, and what their file says about them.

    Attributes:
        length: samples in each channel.
        fetch: (start, stop), both within the recording, to [samples, channels].
        sample_rate_hz: None where the file gives none.
        metadata: a SigMF recording's own.
        settings: what `write_sigmf` was given as such; empty for other people's recordings.
    """

    path: Path
    length: int
    channels: int
    fetch: Callable[[int, int], np.ndarray]
    is_complex: bool = True
    sample_rate_hz: float | None = None
    metadata: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def read(self, start: int = 0, count: int | None = None) -> np.ndarray:
        """[samples] of one channel, or [samples, channels]: complex64, or float32 if real."""
        start = min(max(start, 0), self.length)
        stop = self.length if count is None else min(start + max(count, 0), self.length)
        samples = self.fetch(start, stop)
        return samples[:, 0] if self.channels == 1 else samples

    def blocks(self, channel: int = 0, size: int = BLOCK_SAMPLES) -> Iterator[np.ndarray]:
        """One channel's I/Q from start to end, in consecutive blocks of up to `size` samples."""
        if not self.is_complex:
            remedy = "give a complex --datatype" if self.channels == 2 else "convert it to complex baseband"
            hint = "if its two channels are I and Q, " if self.channels == 2 else ""
            raise UsageError(f"{self.path} holds real samples, not I/Q; {hint}{remedy}.")
        if not 0 <= channel < self.channels:
            raise UsageError(f"{self.path} has no channel {channel}; it has 0 to {self.channels - 1}.")
        size = max(size // self.channels, 1)
        starts = range(0, self.length, size)
        return (self.fetch(start, min(start + size, self.length))[:, channel] for start in starts)


class Segment(NamedTuple):
    """From `sample` on, samples lie back to back from `byte` on."""

    sample: int
    byte: int


def binary_recording(
    path: Path,
    datatype: Datatype,
    end_byte: int,
    *,
    segments: Sequence[Segment] = (Segment(0, 0),),
    channels: int = 1,
    opener: Opener | None = None,
) -> Recording:
    """Interleaved samples that run up to `end_byte` of `path`, or of what `opener` opens."""
    stride = datatype.sample_bytes * channels
    lost = [segment for segment in segments if segment.byte > end_byte]
    segments = segments[: len(segments) - len(lost)] or [Segment(0, end_byte)]
    whole, spare = divmod(end_byte - segments[-1].byte, stride)
    if lost and segments[-1].sample + whole >= lost[0].sample:
        whole, spare = lost[0].sample - segments[-1].sample, 0  # The file ends inside a header.
    if spare:
        warn(f"{path} ends inside a {datatype.name} sample: it is cut short, or of another datatype.")
    edges = [segment.sample for segment in segments] + [segments[-1].sample + whole]

    def fetch(start: int, stop: int) -> np.ndarray:
        pieces = []
        with opener() if opener else open(path, "rb") as file:
            for index in range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop)):
                first, last = max(start, edges[index]), min(stop, edges[index + 1])
                file.seek(segments[index].byte + (first - edges[index]) * stride)
                pieces.append(file.read((last - first) * stride))
        data = b"".join(pieces)
        if len(data) != (stop - start) * stride:
            raise UsageError(f"{path} ended early; it is damaged, or changed while it was read.")
        return datatype.decode(data).reshape(-1, channels)

    return Recording(path, edges[-1], channels, fetch, datatype.is_complex)


def held_recording(path: Path, samples: np.ndarray) -> Recording:
    """One channel of complex samples that are already in memory."""
    column = samples.astype(np.complex64).reshape(-1, 1)
    return Recording(path, len(column), 1, lambda start, stop: column[start:stop].copy())
