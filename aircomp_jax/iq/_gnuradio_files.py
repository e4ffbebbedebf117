"""Reads what GNU Radio's File Meta Sink writes: segments of samples, each described by a header.

A header is a serialised dictionary. It stands before its samples, or with the others in a .hdr file.
"""

import dataclasses
import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io import containers as _containers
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
    datatype: Datatype
    sample_rate_hz: float
    seconds: int
    fraction: float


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
    if length < _MIN_HEADER_BYTES or data_bytes < 0:
        raise ValueError
    return _Header(length, data_bytes, datatype, _number(header, b"rx_rate"), seconds, fraction)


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


def read_gnuradio(path: Path, given: Datatype | None) -> Recording:
    """Opens a file with inline headers, or either file of a detached pair."""
    if path.suffix == _SUFFIX:
        path = path.with_suffix("")
        if not path.is_file():
            raise UsageError(f"{path}{_SUFFIX} holds only GNU Radio's headers; put {path.name} beside it.")
    detached, size = headers_beside(path), path.stat().st_size
    headers = list(_headers(detached or path, inline=not detached))
    first, datatype = headers[0], given or headers[0].datatype
    if datatype != first.datatype:
        warn(f"Reading {path} as {datatype.name}, although its header says {first.datatype.name}.")
    segments, sample, byte = [], 0, 0
    for header in headers:
        byte += 0 if detached else header.length
        segments.append(Segment(sample, byte))
        sample, byte = sample + header.data_bytes // datatype.sample_bytes, byte + header.data_bytes
    # A sink that is killed leaves the length of its last segment at 0.
    if byte != size:
        warn(f"{path} is cut short, or its last header is damaged or unfinished; reading what it holds.")
    rate_hz = first.sample_rate_hz
    if any(header.sample_rate_hz != rate_hz for header in headers[1:]):
        warn(f"The sample rate changes within {path}; the first, {rate_hz:.9g}, is taken.")
    for header, segment in zip(headers, segments, strict=True):
        elapsed = header.seconds - first.seconds + header.fraction - first.fraction
        if rate_hz > 1 and elapsed * rate_hz - segment.sample > 2:
            warn(f"The time stamps of {path} show that samples were lost before sample {segment.sample:,}.")
            break
    recording = binary_recording(path, datatype, size, segments=segments)
    # The sink states a rate of 1 unless it is told another.
    return dataclasses.replace(recording, sample_rate_hz=rate_hz if 1 < rate_hz < math.inf else None)
