"""The files that decoding a recording leaves, written as the frames come."""

import bisect
import contextlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from aircomp_jax._io.files import atomic_write
from aircomp_jax.capture._streaming import Found
from aircomp_jax.channel import _recorded as recorded
from aircomp_jax.iq import _pcap as pcap
from aircomp_jax.iq import _sigmf_fields
from aircomp_jax.iq._recording import Recording
from aircomp_jax.modem.ofdm import Ofdm

FRAMES_FILE, PCAP_FILE, PLOT_FILE = "frames.jsonl", "frames.pcap", "recording.png"
ARRAYS = ("sums", "trusted", "senders")
OUTPUTS = (FRAMES_FILE, PCAP_FILE, PLOT_FILE, recorded.FILE_NAME, *(f"{name}.npy" for name in ARRAYS))

Sink = Callable[[Found], object]


def frame_fields(frame: Found) -> dict[str, Any]:
    """What a line of JSON tells of a frame."""
    return {"start": frame.start, "samples": frame.samples, **frame.fields}


@contextlib.contextmanager
def stacked_npy(path: Path, first: np.ndarray) -> Iterator[Callable[[np.ndarray], object]]:
    """Yields a function that appends a row like `first` to a .npy file."""

    def write_header(rows: int) -> None:
        # NumPy pads the header so that the first axis can grow in place.
        header = {"descr": first.dtype.str, "fortran_order": False, "shape": (rows, *first.shape)}
        np.lib.format.write_array_header_1_0(file, header)

    with atomic_write(path) as file:
        write_header(0)
        start = file.tell()
        yield lambda row: file.write(row.astype(first.dtype).tobytes())
        rows = (file.tell() - start) // first.nbytes
        file.seek(0)
        write_header(rows)


@contextlib.contextmanager
def folder_sink(folder: Path, ofdm: Ofdm) -> Iterator[Sink]:
    """Yields a function that saves a frame: its line, its arrays and its channels."""
    channels: list[np.ndarray] = []
    appenders: dict[str, Callable[[np.ndarray], object]] = {}
    with contextlib.ExitStack() as stack:
        lines = stack.enter_context(atomic_write(folder / FRAMES_FILE))

        def save(frame: Found) -> None:
            lines.write(json.dumps(frame_fields(frame)).encode() + b"\n")
            for name, row in frame.arrays.items():
                if name not in appenders:
                    appenders[name] = stack.enter_context(stacked_npy(folder / f"{name}.npy", row))
                appenders[name](row)
            # Those of frames that failed count too, or a replay would have only the easy channels.
            channels.extend(frame.channels[: recorded.MAX_RESPONSES - len(channels)])

        yield save
        if channels:
            recorded.save_channels(folder / recorded.FILE_NAME, np.array(channels), ofdm)


@contextlib.contextmanager
def pcap_sink(
    path: Path, recording: Recording, sample_rate_hz: float, *, width_hz: float = 20e6, offset_hz: float = 0.0
) -> Iterator[Sink]:
    """Yields a function that adds a Wi-Fi frame to a pcap file, dated as the recording says."""
    timings = _sigmf_fields.timings(recording, sample_rate_hz)

    def add(frame: Found) -> None:
        index = bisect.bisect_right(timings, frame.start, lo=1, key=lambda timing: timing.start) - 1
        _, lost, epoch_s, carrier_hz = timings[index]
        psdu, time_s = bytes.fromhex(frame.fields["psdu_hex"]), (frame.start + lost) / sample_rate_hz
        rate_mbps, carrier_hz = frame.fields["rate_mbps"], carrier_hz + offset_hz
        file.write(pcap.record(psdu, frame.good, rate_mbps, time_s, epoch_s, carrier_hz, width_hz=width_hz))

    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(pcap.HEADER)
        yield add
