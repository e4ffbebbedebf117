import itertools
import json

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.codes._modular import inverse_matrix, next_prime
from aircomp_jax.codes.ldpc import WIFI_LENGTHS, WIFI_RATES, QuasiCyclicCode, wifi_code
from aircomp_jax.codes.ldpc_matrix import MatrixCode
from tests.quick_jit import quick_jit

ALL_CODES = list(itertools.product(WIFI_LENGTHS, WIFI_RATES))
HAMMING = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])


def syndromes(code, words):
    return np.asarray(words, float) @ code.parity_checks().T % code.modulus


@pytest.mark.parametrize(("n", "rate"), ALL_CODES)
def test_the_matrices_are_the_standards(shared, n, rate):
    table = json.loads((shared / "data/reference/wifi_ldpc_base_matrices.json").read_text())[f"{n}_{rate}"]
    eye = np.eye(table["Z"], dtype=int)
    expected = np.block([[np.roll(eye, shift, 1) * (shift >= 0) for shift in row] for row in table["base"]])
    code = wifi_code(n, rate)
    assert (code.n, code.k) == (table["n"], table["k"])
    np.testing.assert_array_equal(code.parity_checks(), expected)


@pytest.mark.parametrize(
    ("n", "rate", "modulus"),
    [*((n, rate, 2) for n, rate in ALL_CODES), (648, "5/6", 3), (1944, "3/4", 17), (648, "2/3", 257)],
)
def test_the_encoder_is_systematic_and_satisfies_every_check(n, rate, modulus):
    code = wifi_code(n, rate, modulus)
    source = np.random.default_rng(0).integers(0, modulus, (2, 3, code.k))
    words = quick_jit(code.encode)(source)
    np.testing.assert_array_equal(words[..., : code.k], source)
    assert 0 <= words.min() <= words.max() < modulus
    assert not syndromes(code, words).any()


ENCODE_OVER_Z5 = quick_jit(wifi_code(648, "1/2", 5).encode)


@given(st.integers(0, 2**32 - 1), st.integers(1, 4))
def test_the_sum_of_codewords_is_the_codeword_of_the_natural_sum(seed, users):
    digits = np.random.default_rng(seed).integers(0, 2, (4, 324)) * (np.arange(4) < users)[:, None]
    summed = np.sum(ENCODE_OVER_Z5(digits), 0) % 5
    assert not syndromes(wifi_code(648, "1/2", 5), summed).any()
    np.testing.assert_array_equal(summed[:324], digits.sum(0))


@given(st.integers(0, 1000))
def test_every_seed_gives_a_parity_part_of_full_rank(seed):
    code = QuasiCyclicCode(((0, 2, 1, 0, -1), (1, -1, 0, 0, 0), (-1, 0, 1, -1, 0)), 4, 3, seed)
    parity_part = code.parity_checks()[:, code.k :].astype(int)
    np.testing.assert_array_equal(parity_part @ inverse_matrix(parity_part, 3) % 3, np.eye(12))


def test_next_prime():
    assert [next_prime(number) for number in (2, 3, 4, 8, 17, 33, 65)] == [2, 3, 5, 11, 17, 37, 67]


@pytest.mark.parametrize(
    "matrix",
    [
        HAMMING,
        HAMMING[:, ::-1],
        np.vstack([HAMMING, HAMMING[0] ^ HAMMING[1]]),
        scipy.sparse.csr_array(HAMMING),
    ],
    ids=["plain", "parity first", "redundant check", "sparse"],
)
def test_any_matrix_gives_exactly_its_null_space(matrix):
    code = MatrixCode.from_matrix(matrix)
    sources = np.array(list(itertools.product((0, 1), repeat=4)))
    words = np.asarray(quick_jit(code.encode)(sources))
    every_word = np.array(list(itertools.product((0, 1), repeat=7)))
    assert set(map(tuple, words)) == set(map(tuple, every_word[~(matrix @ every_word.T % 2).any(0)]))
    np.testing.assert_array_equal(words[:, code.source_positions], sources)


def test_a_large_matrix_encodes_as_the_structured_encoder_does():
    structured = wifi_code(648, "3/4")
    general = MatrixCode.from_matrix(structured.parity_checks())
    source = np.random.default_rng(1).integers(0, 2, (2, structured.k))
    np.testing.assert_array_equal(quick_jit(general.encode)(source), quick_jit(structured.encode)(source))


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (HAMMING * 2, "zeros and ones"),
        (HAMMING[0], "two axes"),
        (np.pad(HAMMING, [(0, 0), (0, 1)]), "Column 8"),
        (np.pad(HAMMING, [(0, 1), (0, 0)]), "Check 4 has 0 bits"),
        ([[1, 1, 0], [0, 1, 1], [1, 1, 1]], "carries nothing"),
        (scipy.sparse.eye_array(10**6), "24,000"),
    ],
)
def test_a_bad_matrix_is_refused_by_cause(matrix, cause):
    with pytest.raises(UsageError, match=cause):
        MatrixCode.from_matrix(matrix)
