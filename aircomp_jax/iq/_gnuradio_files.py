"""Reads what GNU Radio's File Meta Sink writes: segments of samples, each described by a header.

A header is a serialised dictionary. It stands before its samples, or with the others in a .hdr file.
The sink counts items, each of which is a vector of one or more samples.
"""

import dataclasses
import itertools
import math
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io import containers as _containers
from aircomp_jax.iq._array_files import _MAX_CHANNELS, _MaybeBuffers
from aircomp_jax.iq._datatypes import Datatype
from aircomp_jax.iq._recording import Recording, Segment, binary_recording, warn

_SUFFIX = ".hdr"
_MAX_SEGMENTS = 1 << 20
_READ_BYTES = 256
_MIN_HEADER_BYTES = 100
_COMPONENTS = {0: "i1", 1: "<i2", 2: "<i4", 5: "<f4", 6: "<f8"}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
"""By the tag that precedes them."""
_TIME = re.compile(rb"\x07rx_time\x0c\0\0\0\x02\x0b(.{8}\x04.{8})", re.DOTALL)


class _Header(NamedTuple):
    length: int
    data_bytes: int
    item_bytes: int
    datatype: Datatype
    sample_rate_hz: float
    seconds: int
    fraction: float

    def since(self, earlier: "_Header") -> float:
        return self.seconds - earlier.seconds + self.fraction - earlier.fraction


def headers_beside(path: Path) -> Path | None:
    """The detached headers of a file of samples, if it has any."""
    headers = path.with_name(path.name + _SUFFIX)
    if not headers.is_file():
        return None
    with open(headers, "rb") as file:
        container = _containers.identify(file.read(_READ_BYTES))
    return headers if container and container.kind == "gnuradio" else None


def _number(header: bytes, key: bytes) -> float:
    at = header.index(struct.pack(">BH", 2, len(key)) + key) + 3 + len(key)
    return struct.unpack_from(_NUMBERS[header[at]], header, at + 1)[0]


def _parse(header: bytes) -> _Header:
    datatype = Datatype(np.dtype(_COMPONENTS[int(_number(header, b"type"))]), b"\x04cplx\x00" in header)
    time = _TIME.search(header)
    seconds, fraction = struct.unpack(">Qxd", time[1]) if time else (0, math.nan)
    length, data_bytes = int(_number(header, b"strt")), int(_number(header, b"bytes"))
    item_bytes = int(_number(header, b"size"))
    if length < _MIN_HEADER_BYTES or data_bytes < 0 or item_bytes < 1:
        raise ValueError
    return _Header(length, data_bytes, item_bytes, datatype, _number(header, b"rx_rate"), seconds, fraction)


def _headers(path: Path, inline: bool) -> Iterator[_Header]:
    position, size = 0, path.stat().st_size
    with open(path, "rb") as file:
        for _ in range(_MAX_SEGMENTS):
            if position >= size:
                return
            file.seek(position)
            try:
                header = _parse(file.read(_READ_BYTES))
            except (ValueError, LookupError, OverflowError, struct.error):
                if not position:
                    raise UsageError(
                        f"{path} begins with a GNU Radio header that is damaged, or of an unknown type; "
                        "skip it with --header_bytes and give --datatype."
                    ) from None
                return
            yield header
            position += header.length + header.data_bytes * inline
    raise UsageError(f"{path} has over {_MAX_SEGMENTS:,} GNU Radio headers, which is the limit.")


def _stamped_rate_hz(headers: Sequence[_Header]) -> float | None:
    """The items a second by the sink's own clock, if it has run and contradicts the rate that is stated.

    The sink applies its relative rate to the stated one only when a source's tag sets that. But its clock,
    which starts at 0 and is put forward after each full segment, always applies it.
    """
    first, full = headers[0], max(header.data_bytes for header in headers)
    if (first.seconds, first.fraction) != (0, 0) or not first.sample_rate_hz > 1:
        return None
    steps = [(header.data_bytes, after.since(header)) for header, after in itertools.pairwise(headers)]
    rates = [size / first.item_bytes / elapsed for size, elapsed in steps if size == full > 0 and elapsed > 0]
    if not rates or not all(math.isclose(rate, rates[0], rel_tol=1e-6) for rate in rates):
        return None
    return None if math.isclose(rates[0], first.sample_rate_hz, rel_tol=1e-6) else float(f"{rates[0]:.12g}")


def _warn_of_losses(path: Path, headers: Sequence[_Header], starts: Sequence[int], rate_hz: float) -> None:
    item = 0.0
    for header, start in zip(headers, starts, strict=True):
        if header.since(headers[0]) * rate_hz - item > 2:
            warn(
                f"The time stamps of {path} show that samples were lost before sample {start:,}, or that "
                f"its rate is under the {rate_hz:.9g} that it states; if so, give --sample_rate."
            )
            return
        item += header.data_bytes / header.item_bytes


def read_gnuradio(path: Path, given: Datatype | None, join_buffers: bool = False) -> Recording:
    """Opens a file with inline headers, or either file of a detached pair.

    A vector holds a sample of each channel, unless it is too long for that or `join_buffers` is set.
    """
    if path.suffix == _SUFFIX:
        path = path.with_suffix("")
        if not path.is_file():
            raise UsageError(f"{path}{_SUFFIX} holds only GNU Radio's headers; put {path.name} beside it.")
    detached, size = headers_beside(path), path.stat().st_size
    headers = list(_headers(detached or path, inline=not detached))
    first, datatype = headers[0], given or headers[0].datatype
    if datatype != first.datatype:
        warn(f"Reading {path} as {datatype.name}, although its header says {first.datatype.name}.")
    vector = max(first.item_bytes // max(datatype.sample_bytes, first.datatype.sample_bytes), 1)
    channels = 1 if join_buffers or vector > _MAX_CHANNELS else vector
    segments, sample, byte = [], 0, 0
    for header in headers:
        byte += 0 if detached else header.length
        segments.append(Segment(sample, byte))
        sample += header.data_bytes // (datatype.sample_bytes * channels)
        byte += header.data_bytes
    # A sink that is killed leaves the length of its last segment at 0.
    if byte != size:
        warn(f"{path} is cut short, or its last header is damaged or unfinished; reading what it holds.")
    rate_hz = first.sample_rate_hz
    if any(header.sample_rate_hz != rate_hz for header in headers[1:]):
        warn(f"The sample rate changes within {path}; the first, {rate_hz:.9g}, is used.")
    if stamped_hz := _stamped_rate_hz(headers):
        rate_hz = stamped_hz * vector / channels
        if not math.isclose(rate_hz, first.sample_rate_hz):
            warn(
                f"{path} states {first.sample_rate_hz:.9g} samples a second, but its time stamps show "
                f"{rate_hz:.9g}. This can happen after a change of rate in the flow graph. The rate of the "
                "time stamps is used."
            )
    elif rate_hz > 1:
        _warn_of_losses(path, headers, [segment.sample for segment in segments], rate_hz)
        if vector > channels:
            warn(
                f"The vectors of {vector} samples in {path} are joined. If its rate of {rate_hz:.9g} counts "
                f"vectors, give --sample_rate={rate_hz * vector:.9g}."
            )
    recording = binary_recording(path, datatype, size, segments=segments, channels=channels)
    if channels > 1:
        recording = _MaybeBuffers(**vars(recording))
    # The sink states a rate of 1 unless it is told another.
    return dataclasses.replace(recording, sample_rate_hz=rate_hz if 1 < rate_hz < math.inf else None)
