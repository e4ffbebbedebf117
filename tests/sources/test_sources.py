import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.sources import Quantiser
from aircomp_jax.sources._digits import digit_count, from_digit_sums, to_digits
from tests.quick_jit import quick_jit

DRAWS = 20_000


@pytest.mark.parametrize(("bits", "base"), [(1, 2), (3, 2), (8, 2), (8, 3), (16, 2)])
def test_the_quantiser_is_unbiased_and_rounds_to_a_neighbour(bits, base):
    quantiser, values = Quantiser(bits, base), np.float32([-1, -0.61803, 0, 1e-3, 0.5, 1])
    repeated = np.tile(values, (DRAWS, 1))
    decoded = quick_jit(lambda key: quantiser.decode(quantiser.encode(key, repeated), 1))(jax.random.key(0))
    errors = np.float64(decoded) - values
    step = 2 / (2**bits - 1)
    assert np.abs(errors).max() <= step * 1.01
    assert np.abs(errors.mean(0)).max() < 4 * step / 2 / np.sqrt(DRAWS) + 2e-7


@pytest.mark.parametrize("bits", [0, 17, 2.5])
def test_bits_are_limited(bits):
    with pytest.raises(UsageError, match="1 to 16"):
        Quantiser(bits)


def test_digit_counts():
    assert [digit_count(*pair) for pair in [(8, 2), (8, 3), (8, 4), (32, 3), (32, 256)]] == [8, 6, 4, 21, 4]


ADD = quick_jit(
    lambda values, base: from_digit_sums(to_digits(values, 32, base).sum(0), base), static_argnums=1
)
WORDS = st.one_of(st.integers(0, 2**32 - 1), st.just(2**32 - 1))


@given(st.lists(WORDS, min_size=1, max_size=64), st.sampled_from([2, 3, 7, 256]))
def test_sums_of_32_bit_values_are_exact(values, base):
    high, low = ADD(np.pad(np.array(values, np.uint32), (0, 64 - len(values))), base)
    assert (int(high) << 32) + int(low) == sum(values)
