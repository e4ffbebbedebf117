import dataclasses

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.capture._streaming import Format, Found, scan
from aircomp_jax.capture.packet_formats import wifi_format
from aircomp_jax.frames import wifi
from tests.air import read_capture, real_captures

LENGTH = 300


@given(st.lists(st.integers(0, 3000), max_size=40), st.integers(50, 9000), st.booleans(), st.randoms())
def test_each_frame_is_found_once_though_looks_differ_on_its_start(gaps, block, good, random):
    starts = np.cumsum(np.array(gaps, int) + LENGTH) - LENGTH
    stream = np.zeros(sum(gaps) + LENGTH * len(gaps))
    stream[starts] = 1 + np.arange(len(starts))
    longest_piece = 0

    def find(samples, wanted, offset):
        nonlocal longest_piece
        longest_piece = max(longest_piece, len(samples))
        for start in np.flatnonzero(samples[: len(samples) - LENGTH + 1]):
            assert stream[offset + start] == samples[start]
            if (seen := int(start) + random.randint(-20, 20)) in wanted:
                yield Found(seen, LENGTH, good, {"number": samples[start]}, np.zeros(0), np.zeros(0))

    blocks = np.split(stream, range(block, len(stream), block))
    frames = list(scan(blocks, Format(wifi.OFDM, LENGTH, find), piece=1))
    assert [frame.fields["number"] for frame in frames] == list(range(1, len(starts) + 1))
    np.testing.assert_allclose([frame.start for frame in frames], starts, atol=20)
    assert longest_piece < 5 * (LENGTH + 1024) + block


def test_real_frames_across_the_edges_of_pieces(shared):
    captures = real_captures(shared)
    samples = np.concatenate([read_capture(path) for path, _ in captures]).astype(np.complex64)
    kind = dataclasses.replace(wifi_format(), longest=4200)
    frames = scan(np.split(samples, range(999, len(samples), 999)), kind, piece=1)
    expected = [frame["psdu_hex"] for _, listed in captures for frame in listed]
    assert [frame.fields["psdu_hex"] for frame in frames] == expected
