"""Reads WAV files whose two channels are I and Q.

SciPy's reader cannot stream 24-bit files, nor those whose recorder stopped before it wrote the length.
"""

import dataclasses
import re
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.iq._datatypes import Datatype
from aircomp_jax.iq._recording import Recording, Segment, binary_recording, warn

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_COMPONENTS = {
    (_PCM, 8): "u1",
    (_PCM, 16): "<i2",
    (_PCM, 32): "<i4",
    (_FLOAT, 32): "<f4",
    (_FLOAT, 64): "<f8",
}
_MAX_CHUNKS = 1000
_WRAP = 1 << 32
_ID3V1_BYTES = 128


class _Packed24(Datatype):
    """Three-byte integers, read as the top of four-byte ones."""

    @property
    def sample_bytes(self) -> int:
        return 6

    def decode(self, data: bytes) -> np.ndarray:
        triples = np.frombuffer(data, np.uint8).reshape(-1, 3)
        return super().decode(np.pad(triples, ((0, 0), (1, 0))).tobytes())


def _only_chunks_follow(file: BinaryIO, position: int, file_end: int, riff_size: int) -> bool:
    """Whether chunks or tags, and not samples, run from there to the end of the file or of its RIFF chunk."""
    for index in range(_MAX_CHUNKS):
        if position >= file_end or (index and (position - 8 - riff_size) % _WRAP in (0, 1)):
            return position <= file_end + 1 or (position - 8 - riff_size) % _WRAP in (0, 1)
        file.seek(position)
        head = file.read(8)
        if re.match(rb"ID3[\2-\4]\0", head) or (head[:3], file_end - position) == (b"TAG", _ID3V1_BYTES):
            return True
        if len(head) < 8 or not re.match(rb"[\w ]{4}", head):
            return False
        size = int.from_bytes(head[4:], "little")
        position += 8 + size + size % 2
    return False


def _data_bytes(path: Path, start: int, stated: int, riff_size: int) -> int:
    """The size field wraps at 4 GiB, and a recorder that is stopped leaves it as it last wrote it."""
    end = path.stat().st_size
    with open(path, "rb") as file:
        for size in range(stated, end - start + 1, _WRAP):
            if _only_chunks_follow(file, start + size + size % 2, end, riff_size):
                return size
    warn(
        f"{path} is cut short, or its header was never finished: it states {stated:,} bytes of samples. "
        f"Reading the {end - start:,} that it holds."
    )
    return end - start


def read_wav(path: Path) -> Recording:
    """Opens a RIFF or RF64 file."""
    chunks: dict[bytes, bytes] = {}
    with open(path, "rb") as file:
        head = file.read(12)
        is_wav = head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:] == b"WAVE"
        for _ in range(_MAX_CHUNKS if is_wav else 0):
            name, size = struct.unpack("<4sI", file.read(8).ljust(8, b"\0"))
            start = file.tell()
            chunks[name] = file.read(min(size, 40))
            if name == b"data":
                break
            file.seek(start + size + size % 2)
    if b"data" not in chunks or len(chunks.get(b"fmt ", b"")) < 16:
        raise UsageError(
            f"{path} has no whole WAV header; if it holds raw samples, rename it and give --datatype."
        )

    coding, channels, rate, _, frame_bytes, bits = struct.unpack_from("<HHIIHH", chunks[b"fmt "])
    if coding == _EXTENSIBLE:
        coding = int.from_bytes(chunks[b"fmt "][24:26], "little")
    # Samples of 12 or 20 bits, and some of 24, lie at the top of larger words.
    bits = 32 if (bits, frame_bytes) == (24, 8) else -(-bits // 8) * 8
    if channels != 2:
        raise UsageError(f"{path} has {channels} channel(s); I/Q needs two. Record baseband, not audio.")
    if (coding, bits) == (_PCM, 24):
        datatype: Datatype = _Packed24(np.dtype("<i4"))
    elif (coding, bits) in _COMPONENTS:
        datatype = Datatype(np.dtype(_COMPONENTS[coding, bits]))
    else:
        raise UsageError(f"{path} is compressed or has {bits}-bit samples; save it as PCM or floating point.")

    if b"ds64" in chunks:
        size = int.from_bytes(chunks[b"ds64"][8:16], "little")
    size = _data_bytes(path, start, size, int.from_bytes(head[4:8], "little"))
    recording = binary_recording(path, datatype, start + size, segments=[Segment(0, start)])
    return dataclasses.replace(recording, sample_rate_hz=float(rate) or None)
