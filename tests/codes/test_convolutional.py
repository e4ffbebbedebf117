import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.codes.convolutional import MAX_LENGTH, PUNCTURING, ConvolutionalCode
from tests.decoders import convolutional_reference as reference
from tests.quick_jit import quick_jit


@settings(max_examples=12)
@given(
    rate=st.sampled_from(list(PUNCTURING)),
    generators=st.sampled_from([(0o133, 0o171), (0o7, 0o5), (0o3, 0o3), (0o561, 0o753)]),
    systematic=st.booleans(),
    terminated=st.booleans(),
    seed=st.integers(0, 99),
)
def test_encoder_equals_a_shift_register(rate, generators, systematic, terminated, seed):
    code = ConvolutionalCode(60, rate, generators, systematic, terminated)
    source = np.random.default_rng(seed).integers(0, 2, (3, code.k))
    expected = [reference.encode(code, block) for block in source]
    np.testing.assert_array_equal(quick_jit(code.encode)(source), expected)


def test_the_default_block_holds_642_bits():
    assert [ConvolutionalCode(rate=rate).k for rate in PUNCTURING] == [642, 858, 966, 1074]


def test_systematic_encoder_shows_its_source_and_has_the_same_codewords():
    sources = np.arange(256)[:, None] >> np.arange(8) & 1
    plain, recursive = (
        np.asarray(quick_jit(ConvolutionalCode(28, systematic=systematic).encode)(sources))
        for systematic in (False, True)
    )
    np.testing.assert_array_equal(recursive[:, :16:2], sources)
    assert set(map(bytes, plain)) == set(map(bytes, recursive))
    assert np.sort(plain.sum(1))[1] == 10  # The code's free distance.


def test_puncturing_is_that_of_802_11(shared):
    standard = json.loads((shared / "data/reference/ieee80211a_training.json").read_text())["puncturing"]
    assert {rate: list(mask) for rate, mask in PUNCTURING.items()} == standard


def test_depuncturing_leaves_zeros_where_nothing_was_sent():
    code = ConvolutionalCode(8, "3/4", (0o7, 0o5))
    stream = quick_jit(code.depuncture)(np.arange(1.0, 9.0))
    np.testing.assert_array_equal(stream, [1, 2, 3, 0, 0, 4, 5, 6, 7, 0, 0, 8])


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"rate": "7/8"}, "choose from 1/2"),
        ({"n": 1297}, "multiple of 2"),
        ({"n": 100, "rate": "2/3"}, "multiple of 3"),
        ({"n": 12}, "only the tail"),
        ({"n": MAX_LENGTH + 2}, "block length"),
        ({"n": 96.0}, "whole number"),
        ({"generators": (0o133,)}, "a pair"),
        ({"generators": (0o133, 0o170)}, "oldest"),
        ({"generators": (0o133, 0o71)}, "newest"),
        ({"generators": (0o1333, 0o1171)}, "generator"),
    ],
)
def test_bad_codes_are_refused(settings, complaint):
    with pytest.raises(UsageError, match=complaint):
        ConvolutionalCode(**settings)


def test_a_source_of_the_wrong_length_is_refused():
    with pytest.raises(UsageError, match="642 source bits"):
        ConvolutionalCode().encode(np.zeros(648, int))
