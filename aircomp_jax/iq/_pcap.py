"""Writes 802.11 frames as a pcap file with radiotap headers, which Wireshark and tcpdump read."""

import struct

_LINKTYPE_RADIOTAP = 127
_SNAP_LENGTH = 65535
_PRESENT_TIME_FLAGS_RATE = 0b111
_PRESENT_CHANNEL = 0b1000
_HAS_FCS, _BAD_FCS = 0x10, 0x40
_OFDM, _BAND_2_GHZ, _BAND_5_GHZ = 0x40, 0x80, 0x100
_NARROW = {10e6: 0x4000, 5e6: 0x8000}
_SAMPLES_BEFORE_DATA = 400
"""The two training fields and SIGNAL: 20 µs in a channel of 20 MHz."""

HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, _SNAP_LENGTH, _LINKTYPE_RADIOTAP)


def record(
    psdu: bytes,
    fcs_ok: bool,
    rate_mbps: float,
    time_s: float,
    epoch_s: float = 0,
    carrier_hz: float = 0,
    *,
    width_hz: float = 20e6,
) -> bytes:
    """One frame, to follow `HEADER`.

    Args:
        psdu: with its FCS.
        time_s, epoch_s: when the preamble begins in the recording, and the recording in Unix time.
        carrier_hz: left out unless it is in one of Wi-Fi's bands.
        width_hz: the channel's width, 20, 10 or 5 MHz.
    """
    present, microseconds = _PRESENT_TIME_FLAGS_RATE, max(round(time_s * 1e6), 0)
    # Radiotap's TSFT is the time of the MPDU's first bit.
    tsft = max(round(1e6 * (time_s + _SAMPLES_BEFORE_DATA / width_hz)), 0)
    fields = struct.pack("<QBB", tsft, _HAS_FCS | (0 if fcs_ok else _BAD_FCS), round(2 * rate_mbps))
    if 2.4e9 <= carrier_hz <= 2.5e9 or 4.9e9 <= carrier_hz <= 7.2e9:
        present |= _PRESENT_CHANNEL
        band = _BAND_2_GHZ if carrier_hz < 3e9 else _BAND_5_GHZ
        fields += struct.pack("<HH", round(carrier_hz / 1e6), _OFDM | band | _NARROW.get(width_hz, 0))
    packet = struct.pack("<BBHI", 0, 0, 8 + len(fields), present) + fields + psdu
    seconds, fraction = divmod(round(epoch_s * 1e6) + microseconds, 1_000_000)
    return struct.pack("<IIII", seconds % 2**32, fraction, len(packet), len(packet)) + packet
