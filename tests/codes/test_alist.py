import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.codes.alist import load_code, read_alist

MATRIX = [[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]]
COLUMNS = "1 2 0\n1 3 0\n2 3 0\n1 2 3\n1 0 0\n2 0 0\n3 0 0\n"
ROWS = "1 2 4 5\n1 3 4 6\n2 3 4 7\n"
ALIST = "7 3\n3 4\n2 2 2 3 1 1 1\n4 4 4\n" + COLUMNS + ROWS


def written_out(matrix, entry="{}", mark=" "):
    return "".join(mark.join(map(entry.format, row)) + "\n" for row in matrix)


DENSE = written_out(MATRIX)


def written(tmp_path, data):
    (tmp_path / "code.alist").write_bytes(data if isinstance(data, bytes) else data.encode())
    return tmp_path / "code.alist"


@pytest.mark.parametrize(
    "data",
    [
        ALIST,
        ALIST.replace(" 0", ""),
        "3 7\n4 3\n4 4 4\n2 2 2 3 1 1 1\n" + ROWS + COLUMNS,
        ("# Hamming\n\n" + ALIST).replace("\n", " \r\n").encode("utf-16"),
        ALIST.replace(" ", "\t").encode("utf-8-sig"),
        ALIST.replace("\n", " "),
    ],
    ids=["padded", "unpadded", "rows first", "utf-16 with a comment", "tabs and a mark", "one line"],
)
def test_it_reads_as_people_save_it(tmp_path, data):
    code = read_alist(written(tmp_path, data))
    np.testing.assert_array_equal(code.parity_checks(), MATRIX)
    assert load_code(code.to_json()) == code


@pytest.mark.parametrize(
    "text",
    [
        DENSE,
        written_out(MATRIX, "{:.18e}"),
        written_out(MATRIX, mark=","),
        written_out(MATRIX, "{},0", ";"),
        written_out(MATRIX, mark=""),
        written_out(np.array(MATRIX, bool), mark=","),
        "Hamming code\n3 7\n" + DENSE,
        ",0,1,2,3,4,5,6\n" + written_out(np.c_[:3, MATRIX], mark=","),
        '"","V1","V2"\n' + written_out(np.c_[1:4, MATRIX], mark=","),
        "H = [" + DENSE.replace("\n", "; ") + "];",
        str(MATRIX),
        str(np.array(MATRIX, float)),
    ],
    ids=range(12),
)
def test_a_matrix_of_zeros_and_ones(tmp_path, text):
    np.testing.assert_array_equal(read_alist(written(tmp_path, text)).parity_checks(), MATRIX)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(1, 6), st.integers(0, 99), st.booleans())
def test_any_matrix_comes_back(tmp_path, checks, seed, as_pandas):
    rng = np.random.default_rng(seed)
    matrix = rng.permutation(np.c_[np.eye(checks, dtype=int), np.ones((checks, 2), int)], axis=1)
    text = written_out([["", *range(checks + 2)], *np.c_[:checks, matrix]] if as_pandas else matrix, mark=",")
    np.testing.assert_array_equal(read_alist(written(tmp_path, text)).parity_checks(), matrix)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "begins with"),
        (ALIST[:-4], "lists 22 entries"),
        (ALIST.replace("2 3 4 7", "2 3 4 6"), "disagree at column 6, row 3"),
        (ALIST.replace("1 3 0", "1 x 0"), "'x'"),
        (ALIST.replace("1 2 0", "1 2 2").replace("2 2 2 3", "3 2 2 3"), "same entry twice"),
        (DENSE.replace("0 1 0\n", "0 1\n"), "Line 2 has 6 entries"),
        ("H\n" + DENSE.replace("1", "x", 1), "Line 2 has 'x'"),
        (DENSE.replace("0 0 1", "0 0 2"), "Line 3 has '2'"),
        ("4 7\n" + DENSE, "not the size above"),
        (written_out(np.transpose(MATRIX)), "transpose"),
        ("57 -1 -1 50\n3 -1 28 0\n", "base matrix"),
        (b"\x93NUMPY\1\0", "NumPy array file"),
        ("900000000 5\n1 1\n", "24,000"),
    ],
)
def test_a_bad_file_is_refused_by_cause(tmp_path, data, cause):
    with pytest.raises(UsageError, match=cause):
        read_alist(written(tmp_path, data))


def as_alist(matrix):
    """In MacKay's order, with the columns first."""
    lists = [np.flatnonzero(line) + 1 for line in (*np.transpose(matrix), *matrix)]
    degrees = [len(entries) for entries in lists]
    return written_out([np.shape(matrix)[::-1], [max(degrees)] * 2, degrees, *lists])


def combinations(count, seed):
    """Hamming's checks, and `count` random sums of them."""
    weights = (np.random.default_rng(seed).integers(1, 8, (count, 1)) >> np.arange(3)[None]) & 1
    return np.r_[MATRIX, weights @ MATRIX % 2]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(5, 20), st.integers(0, 99), st.sampled_from([as_alist, written_out]))
def test_more_checks_than_bits(tmp_path, count, seed, write):
    matrix = combinations(count, seed)
    with warnings.catch_warnings(action="ignore"):
        code = read_alist(written(tmp_path, write(matrix)))
    np.testing.assert_array_equal(code.parity_checks(), matrix)
    assert (code.n, code.k) == (7, 4)


def test_an_alist_that_is_a_code_either_way_says_how_it_was_read(tmp_path):
    with pytest.warns(UserWarning, match="12 checks on 7 bits.*zeros and ones"):
        read_alist(written(tmp_path, as_alist(combinations(9, 0))))
    # Gallager's construction has two redundant checks. Here they come first.
    band, random = np.kron(np.eye(5, dtype=int), np.ones(4, int)), np.random.default_rng(0)
    matrix = np.concatenate([random.permutation(band, axis=1) for _ in range(3)])
    with pytest.warns(UserWarning, match="15 checks on 20 bits, of which 7"):
        code = read_alist(written(tmp_path, as_alist(matrix.T)))
    np.testing.assert_array_equal(code.parity_checks(), matrix)
    with pytest.warns(UserWarning, match="20 checks on 15 bits.*transpose"):
        read_alist(written(tmp_path, written_out(matrix.T)))
