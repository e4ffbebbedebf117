"""Opens a file of I/Q samples in whichever format it has."""

import dataclasses
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax.iq import _file_kinds, _gnuradio_files
from aircomp_jax.iq import _sigmf_reader as sigmf_reader
from aircomp_jax.iq._array_files import _read_npz, read_mat, read_npy
from aircomp_jax.iq._datatypes import Datatype
from aircomp_jax.iq._recording import Recording, Segment, binary_recording, warn
from aircomp_jax.iq._text_files import read_text_samples
from aircomp_jax.iq._wav_files import read_wav

__all__ = ["open_recording"]

_GQRX_NAME = re.compile(r"gqrx_\d+_\d+_\d+_(\d+)_fc\.raw")


def _read_raw(path: Path, datatype: Datatype | None, header_bytes: int, channels: int) -> Recording:
    require_integer("--header_bytes", header_bytes, 0, path.stat().st_size)
    require_integer("--num_channels", channels, 1, sigmf_reader.MAX_CHANNELS)
    gqrx = _GQRX_NAME.fullmatch(path.name)
    datatype = datatype or (Datatype.parse("cf32_le") if gqrx else Datatype.from_extension(path))
    if not datatype:
        raise UsageError(
            f"{path} does not say how its samples are stored; give --datatype: ci16_le (UHD's sc16, Pluto), "
            "cf32_le (GNU Radio, UHD's fc32), cu8 (RTL-SDR) or ci8 (HackRF)."
        )
    segments = [Segment(0, header_bytes)]
    recording = binary_recording(path, datatype, path.stat().st_size, segments=segments, channels=channels)
    return dataclasses.replace(recording, sample_rate_hz=float(gqrx[1]) or None if gqrx else None)


def open_recording(
    path: str | os.PathLike[str],
    *,
    datatype: str | None = None,
    sample_rate_hz: float | None = None,
    header_bytes: int = 0,
    channels: int | None = 1,
    variable: str | None = None,
    columns: Sequence[int] | None = None,
    verify: bool = True,
    join_buffers: bool = False,
) -> Recording:
    """Opens SigMF (a pair by either file or the stem, or an archive), raw, .npy, .npz, .mat, WAV or text.

    GNU Radio's metadata headers are read too. Flaws that do not stop the reading draw a `RecordingWarning`.

    Args:
        path: the file, or the stem of a SigMF pair.
        datatype: how raw samples are stored. It overrides SigMF's, and scales arrays and text.
        sample_rate_hz: overrides the file's.
        header_bytes: a raw file's leading bytes to skip.
        channels: how many are interleaved in a raw file. Other files tell their own, except that tables of
            I and of Q are taken for buffers. Give their number of channels, or None for any number.
        variable: the array to take from a .mat or .npz file.
        columns: of I and Q in a text file, counted from 1.
        verify: whether to check a SigMF recording's checksum.
        join_buffers: whether an array, or GNU Radio's vectors, hold buffers in a row and not channels.

    >>> import numpy as np
    >>> from aircomp_jax.iq.iq_files import open_recording
    >>> np.array([16384, 0, 0, -8192], "<i2").tofile("capture.bin")  # I, Q, I, Q; full scale is 32768.
    >>> recording = open_recording("capture.bin", datatype="ci16_le", sample_rate_hz=1e6)
    >>> recording.length, np.allclose(recording.read(), [0.5, -0.25j])
    (2, True)
    """
    path = Path(path).expanduser()
    stored = Datatype.parse(datatype) if datatype else None
    if sample_rate_hz is not None and not 0 < sample_rate_hz < math.inf:
        raise UsageError(
            f"--sample_rate must be a positive number of samples a second, not {sample_rate_hz}."
        )
    has_channels = channels != 1
    readers = {
        "sigmf": lambda: sigmf_reader.read_pair(path, stored, verify),
        "archive": lambda: sigmf_reader.read_archive(path, stored, verify),
        "raw": lambda: _read_raw(path, stored, header_bytes, 1 if channels is None else channels),
        "npy": lambda: read_npy(path, stored, join_buffers, has_channels),
        "npz": lambda: _read_npz(path, stored, variable, join_buffers, has_channels),
        "mat": lambda: read_mat(path, stored, variable, join_buffers, has_channels),
        "gnuradio": lambda: _gnuradio_files.read_gnuradio(path, stored, join_buffers),
        "wav": lambda: read_wav(path),
        "text": lambda: read_text_samples(path, stored, columns),
    }
    try:
        kind = _file_kinds.kind_of(path, bool(datatype), bool(header_bytes))
        unused = {
            "header_bytes": header_bytes and kind != "raw",
            "variable": variable and kind not in ("mat", "npz"),
            "join_buffers": join_buffers and kind not in ("npy", "npz", "mat", "gnuradio"),
            "columns": columns and kind != "text",
            "datatype": datatype and kind == "wav",
        }
        if flag := next((flag for flag, given in unused.items() if given), None):
            raise UsageError(f"--{flag} does not apply to {path}, which is read as {kind}; leave it out.")
        recording = readers[kind]()
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from None
    if channels not in (None, 1, recording.channels):
        raise UsageError(
            f"--num_channels={channels} does not apply to {path}, which holds {recording.channels}; "
            "leave it out."
        )
    if sample_rate_hz is None:
        return recording
    if recording.sample_rate_hz and not math.isclose(recording.sample_rate_hz, sample_rate_hz):
        warn(
            f"Using {sample_rate_hz:.9g} samples a second, although {path} says "
            f"{recording.sample_rate_hz:.9g}."
        )
    return dataclasses.replace(recording, sample_rate_hz=sample_rate_hz)
