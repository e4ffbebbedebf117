"""The binary encoder keeps up to four blocks in the bytes of one word."""

import numpy as np
import pytest

from aircomp_jax.codes.ldpc import wifi_code
from tests.quick_jit import quick_jit


@pytest.mark.parametrize(("blocks", "rate"), [(1, "1/2"), (3, "2/3"), (7, "5/6")])
def test_each_block_gets_its_own_codeword(blocks, rate):
    code = wifi_code(648, rate)
    source = np.random.default_rng(blocks).integers(0, 2, (blocks, code.k))
    source[::2] = 1  # These have the largest sums, which must not reach the next byte.
    words = np.asarray(quick_jit(code.encode)(source))
    np.testing.assert_array_equal(words[:, : code.k], source)
    assert not (words @ code.parity_checks().T % 2).any()
