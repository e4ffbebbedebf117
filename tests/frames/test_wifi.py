import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.frames import wifi
from tests.quick_jit import quick_jit


@pytest.fixture(scope="module")
def annex(shared):
    return json.loads((shared / "data/captures/annex_g/bits.json").read_text())


def bits(annex, table):
    return np.array(list(annex["bits"][table]), int)


def test_the_transmitter_matches_annex_g(shared, annex):
    expected = np.loadtxt(shared / "data/captures/annex_g/g24_packet.csv", delimiter=",", skiprows=1)
    sent = quick_jit(lambda: wifi.transmit(bytes.fromhex(annex["psdu_hex"]), 36, 0b1011101))()
    # The standard scales its transform by 1/64, not by 1/8.
    np.testing.assert_allclose(np.asarray(sent) / 8, expected[:, 1:] @ [1, 1j], atol=1e-3)
    assert len(sent) == wifi.frame_samples(100, 36) + 1


def test_signal_field_and_interleavers_match_annex_g(annex):
    np.testing.assert_array_equal(wifi.signal_bits(100, 36), bits(annex, "g07_signal"))
    for mbps, coded, interleaved in [
        (6, "g08_signal_coded", "g09_signal_interleaved"),
        (24, "g18_data1_coded", "g21_data1_interleaved"),
    ]:
        layout = wifi.RATES[mbps].layout
        np.testing.assert_array_equal(bits(annex, coded)[layout[layout >= 0]], bits(annex, interleaved))


@pytest.mark.parametrize("mbps", wifi.RATES)
def test_each_rate_carries_its_name_in_gray_coded_points_of_unit_power(mbps):
    rate = wifi.RATES[mbps]
    assert rate.data_bits / 4 == mbps
    assert np.mean(rate.levels**2) * 2 == pytest.approx(1)
    labels = np.unique(rate.levels[0], return_index=True)[1]
    assert np.all(np.bitwise_count(labels[1:] ^ labels[:-1]) == 1)
    assert len(np.unique(rate.layout[rate.layout >= 0])) == 48 * rate.cell_bits


@given(st.integers(1, 4095), st.sampled_from(list(wifi.RATES)), st.integers(0, 23))
def test_a_signal_field_is_read_back_unless_a_bit_is_wrong(length, mbps, wrong):
    field = wifi.signal_bits(length, mbps)
    assert wifi.parse_signal(field) == (length, mbps)
    assert wifi.parse_signal(field ^ (np.arange(24) == wrong)) is None


@pytest.mark.parametrize("arguments", [(b"",), (bytes(4096),), (b"a", 11), (b"a", 6, 0)])
def test_frames_that_the_standard_lacks_are_refused(arguments):
    with pytest.raises(UsageError):
        wifi.transmit(*arguments)
