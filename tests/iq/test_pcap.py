import struct

import numpy as np
import pytest

from aircomp_jax.capture._streaming import Found
from aircomp_jax.cli.main import main
from aircomp_jax.iq import _pcap as pcap
from aircomp_jax.iq.sigmf_writer import write_sigmf

# The packet's header; then radiotap's, with TSFT, flags, rate, frequency and the channel's flags.
LAYOUT = struct.Struct("<IIII BBHI QBBHH")


# The preamble lasts 16, 32 or 64 µs, and SIGNAL 4, 8 or 16 (802.11, the OFDM PHY's timing parameters).
@pytest.mark.parametrize(
    ("width_hz", "header_us", "flags"), [(20e6, 20, 0x0140), (10e6, 40, 0x4140), (5e6, 80, 0x8140)]
)
def test_the_radiotap_time_is_that_of_the_first_data_bit(width_hz, header_us, flags):
    record = pcap.record(b"frame", False, 6, 0.001, 1_700_000_000.5, 5.86e9, width_hz=width_hz)
    assert LAYOUT.unpack(record[:-5]) == (
        *(1_700_000_000, 501_000, 27, 27),
        *(0, 0, 22, 0b1111),
        *(1000 + header_us, 0x50, 12, 5860, flags),
    )


def test_decode_names_the_channel_that_it_decoded_and_not_the_recordings_centre(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields = {"rate_mbps": 3, "psdu_hex": "d400"}
    frame = Found(4000, 2000, True, fields, np.ones((1, 52), complex), np.ones(48, complex))
    monkeypatch.setattr("aircomp_jax.cli._decode.find_frames", lambda *_: iter([frame]))  # Saves compiling.
    write_sigmf("a", np.ones(8000), 40e6, captures=[{"core:sample_start": 0, "core:frequency": 5.86e9}])
    assert main(["decode", "a", "--frame=wifi", "--width_mhz=10", "--offset_hz=10e6", "--pcap=a.pcap"]) == 0
    *_, tsft, _, rate, megahertz, flags = LAYOUT.unpack_from((tmp_path / "a.pcap").read_bytes(), 24)
    assert (tsft, rate, megahertz, flags) == (100 + 40, 6, 5870, 0x4140)
