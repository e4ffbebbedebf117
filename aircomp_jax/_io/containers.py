"""Tells a file's format by its first bytes.

Raw samples can begin with any bytes, so a short signature counts only with the structure that follows it.
"""

import re
import zlib
from collections.abc import Callable
from typing import NamedTuple

HEAD_BYTES = (1 << 16) + 8
"""Enough to see HDF5's signature after a user block of up to 64 KiB."""
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Container(NamedTuple):
    """A format that is neither text nor raw samples.

    Attributes:
        name: completes "the file is ...".
        kind: the reader that takes it, or else "packed", "hdf5", "packets" or "other".
    """

    name: str
    kind: str


def _inflates(head: bytes) -> bool:
    try:
        return bool(zlib.decompressobj(wbits=31).decompress(head, 1 << 20))
    except zlib.error:
        return False


def _has_zstd_blocks(head: bytes) -> bool:
    """Whether block follows block to the end of the first frame, or of `head` where the file goes on."""
    flags = head[4]
    single_segment = flags >> 5 & 1
    if flags & 0x18 or (not single_segment and head[5] > 0xA8):  # Reserved bits, or a window over 2 GiB.
        return False
    at = 6 - single_segment + (0, 1, 2, 4)[flags & 3] + (single_segment, 2, 4, 8)[flags >> 6]
    while at + 3 <= len(head):
        block = int.from_bytes(head[at : at + 3], "little")
        is_last, kind, size = block & 1, block >> 1 & 3, block >> 3
        if kind == 3 or size > 1 << 17 or not (size or is_last):
            return False
        at += 3 + (1 if kind == 1 else size)
        if is_last and (end := at + (flags & 4)) <= len(head):
            return head[end + 1 : end + 4] in (b"", head[1:4], b"\x2a\x4d\x18")
    return len(head) == HEAD_BYTES


_ZIP = rb"PK\x03\x04[\x0a-\x3f].{3}[\x00\x08\x09\x0c\x0e\x5d\x5f\x63]\x00.{16}[^\x00]\x00.."
_SIGNATURES = {
    rb"\x93NUMPY": Container("a NumPy array file", "npy"),
    _ZIP + rb"[^\x00-\x1f/]{1,200}\.npy": Container("a NumPy .npz file", "npz"),
    rb"MATLAB 7\.3": Container("a MATLAB 7.3 file, which is HDF5", "mat"),
    rb"MATLAB \d": Container("a MAT file", "mat"),
    rb"(RIFF|RF64|BW64)....WAVE": Container("a WAV file", "wav"),
    rb"\x09?\x07\x07?\x02\x00[\x04-\x08](strt|bytes|cplx|type|size|rx_time|rx_rate|version)": Container(
        "a GNU Radio file with metadata headers", "gnuradio"
    ),
    _ZIP + rb"(\[Content_Types\]|_rels/|docProps/|xl/|mimetype)": Container("an office document", "other"),
    rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": Container("an office document", "other"),
    _ZIP: Container("a zip archive", "packed"),
    rb".{257}ustar(\x0000|  \x00)": Container("a tar archive", "packed"),
    rb"7z\xbc\xaf\x27\x1c": Container("a 7z archive", "packed"),
    rb"Rar!\x1a\x07": Container("a RAR archive", "packed"),
    rb"\x1f\x8b\x08": Container("compressed with gzip", "packed"),
    rb"BZh[1-9]1AY&SY": Container("compressed with bzip2", "packed"),
    rb"\xfd7zXZ\x00": Container("compressed with xz", "packed"),
    rb"\x28\xb5\x2f\xfd..": Container("compressed with zstd", "packed"),
    rb"\x04\x22\x4d\x18[\x40-\x7d][\x40\x50\x60\x70]": Container("compressed with lz4", "packed"),
    rb"(\xd4\xc3|\x4d\x3c)\xb2\xa1\x02\x00\x04\x00": Container("a pcap file", "packets"),
    rb"\xa1\xb2(\xc3\xd4|\x3c\x4d)\x00\x02\x00\x04": Container("a pcap file", "packets"),
    rb"\n\r\r\n....(\x4d\x3c\x2b\x1a|\x1a\x2b\x3c\x4d)": Container("a pcapng file", "packets"),
    rb"\x80[\x02-\x05].{1,200}(numpy|pandas)": Container("a pickle, which could run code", "other"),
    rb"RIFX....WAVE": Container("a big-endian WAV file", "other"),
    rb"riff\x2e\x91\xcf\x11": Container("a Wave64 file", "other"),
    rb"FORM....AIF[FC]": Container("an AIFF file", "other"),
    rb"fLaC[\x00\x80]\x00\x00\x22": Container("a FLAC file", "other"),
    rb"TDSm....[\x68\x69]\x12\x00\x00": Container("a LabVIEW TDMS file", "other"),
    rb"BLUE(EEEI|IEEE)": Container("a MIDAS BLUE file", "other"),
    rb"Octave-1-[LB]": Container("in Octave's binary format", "other"),
    rb"PAR1\x15[\x00\x04\x06]\x15": Container("a Parquet file", "other"),
    rb"ARROW1\x00\x00": Container("an Arrow file", "other"),
    rb"\x89PNG\r\n\x1a\n": Container("a PNG image", "other"),
    rb"%PDF-\d\.\d": Container("a PDF document", "other"),
}
_CONFIRMATIONS: dict[str, Callable[[bytes], bool]] = {
    "compressed with gzip": _inflates,
    "compressed with zstd": _has_zstd_blocks,
}
HDF5 = Container("an HDF5 file", "hdf5")


def identify(head: bytes) -> Container | None:
    """The format that a file's first `HEAD_BYTES` show, if they show one."""
    for signature, container in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL) and _CONFIRMATIONS.get(container.name, bool)(head):
            return container
    offsets = (0, *(512 << doubling for doubling in range(8)))
    return HDF5 if any(head.startswith(HDF5_SIGNATURE, offset) for offset in offsets) else None
