"""The single-user frames, 802.11a and the Pluto PPDU, as formats that a recording is searched for."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from aircomp_jax.capture._streaming import Format, Found
from aircomp_jax.frames import _ppdu as ppdu
from aircomp_jax.frames import _ppdu_receiver as ppdu_receiver
from aircomp_jax.frames import wifi, wifi_receiver
from aircomp_jax.frames._excerpts import levelled
from aircomp_jax.protocol._commands import describe

__all__ = ["ppdu_format", "wifi_format"]


def wifi_format(sample_rate_hz: float = wifi.SAMPLE_RATE_HZ) -> Format:
    """802.11a/g, for `find_frames`.

    `sample_rate_hz` is the sender's. 10 and 5 Msps give the half- and quarter-clocked channels, with their
    lower bit rates.

    >>> from aircomp_jax.capture.packet_formats import wifi_format
    >>> ofdm = wifi_format(10e6).ofdm
    >>> ofdm.sample_rate_hz / ofdm.fft_size  # The subcarrier spacing in Hz.
    156250.0
    """

    def find(samples: np.ndarray, starts: range, _: int) -> Iterator[Found]:
        for frame in wifi_receiver.receive(samples, starts):
            rate_mbps = frame.rate_mbps * sample_rate_hz / wifi.SAMPLE_RATE_HZ
            fields = {
                "rate_mbps": int(rate_mbps) if rate_mbps.is_integer() else rate_mbps,
                "length": len(frame.psdu),
                "fcs_ok": frame.fcs_ok,
                "snr_db": round(frame.snr_db, 1),
                "cfo_hz": round(frame.cfo * sample_rate_hz),
                "clock_ppm": round(frame.clock_ppm, 1),
                "psdu_hex": frame.psdu.hex(),
            }
            yield Found(frame.start, frame.samples, frame.fcs_ok, fields, frame.channel[None], frame.points)

    return Format(dataclasses.replace(wifi.OFDM, sample_rate_hz=sample_rate_hz), wifi.MAX_FRAME_SAMPLES, find)


def ppdu_format(sample_rate_hz: float = ppdu.SAMPLE_RATE_HZ) -> Format:
    """The polar-coded frame of the Pluto testbed, for `find_frames`. `sample_rate_hz` is the sender's.

    >>> from aircomp_jax.capture.packet_formats import ppdu_format
    >>> ofdm = ppdu_format().ofdm
    >>> ofdm.sample_rate_hz, ofdm.fft_size, len(ofdm.subcarriers)
    (20000000.0, 256, 192)
    """

    def find(samples: np.ndarray, starts: range, _: int) -> Iterator[Found]:
        for frame in ppdu_receiver.receive(levelled(samples)[0]):
            fields = {
                "length_bits": len(frame.bits),
                "crc_ok": bool(frame.crc_ok),
                "snr_db": round(float(frame.snr_db), 1),
                "cfo_hz": round(frame.cfo_hz * sample_rate_hz / ppdu.SAMPLE_RATE_HZ),
                "command": describe(frame.bits) if frame.crc_ok else {},
                "bits_hex": np.packbits(frame.bits).tobytes().hex(),
            }
            if int(frame.start) in starts:
                start, good = int(frame.start), bool(frame.crc_ok)
                yield Found(start, frame.samples, good, fields, frame.channel[None], frame.points)

    return Format(dataclasses.replace(ppdu.OFDM, sample_rate_hz=sample_rate_hz), ppdu.MAX_SAMPLES, find)
