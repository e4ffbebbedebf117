"""Text as pandas, R, NumPy and MATLAB write it."""

import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.iq import _text_table
from aircomp_jax.iq._recording import RecordingWarning
from aircomp_jax.iq.iq_files import open_recording

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = [2j, 3 + 0j, *(np.random.default_rng(0).integers(-99, 99, (28, 2)) @ [1, 1j] / 4).tolist()]
REAL, IMAG = np.real(SAMPLES).tolist(), np.imag(SAMPLES).tolist()
MATLAB = [f"{z.real:g}{z.imag:+g}i" for z in SAMPLES]


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return open_recording(tmp_path / "a.csv", **options).read().tolist()

    return run


def rows(*lines, mark=","):
    return "".join(mark.join(map(str, line)) + "\n" for line in lines)


def columns(*lists, mark=","):
    return rows(*zip(*lists, strict=False), mark=mark)


LAYOUTS = {
    "pandas pairs": ",0,1\n" + columns(range(30), REAL, IMAG),
    "pandas concatenated": ",0,1\n" + columns([*range(15)] * 2, REAL, IMAG),
    "pandas with tabs": "\t0\t1\n" + columns(range(30), REAL, IMAG, mark="\t"),
    "pandas in German": ";0;1\n" + columns(range(30), REAL, IMAG, mark=";").replace(".", ","),
    "pandas complex": ",0\n" + columns(range(30), SAMPLES),
    "pandas complex, named": ",rx\n" + columns(range(30), SAMPLES),
    "pandas complex, no index": "0\n" + columns(SAMPLES),
    "pandas row": rows(["", *range(30)], [0, *SAMPLES]),
    "pandas rows": rows(["", *range(30)], [0, *REAL], [1, *IMAG]),
    "pandas rows, no index": rows(range(30), REAL, IMAG),
    "pandas rows, named": rows(["", *range(30)], ["Q", *IMAG], ["I", *REAL]),
    "numbers in a title": rows(["taps", *range(5, 30)], ["I", "Q"]) + columns(REAL, IMAG),
    "R": '"","V1","V2"\n' + columns([f'"{n + 1}"' for n in range(30)], REAL, IMAG),
    "index and time": columns(range(30), np.arange(30) / 2e7, REAL, IMAG),
    "MATLAB row": rows(MATLAB),
    "MATLAB row with spaces": rows(
        [f"{z.real:g} {'+-'[z.imag < 0]} {abs(z.imag):g}i" for z in SAMPLES], mark="  "
    ),
    "MATLAB rows": rows(REAL, IMAG),
    "rows under times": rows(np.arange(30) / 2e7, REAL, IMAG, mark=" "),
    "rows in German": rows(REAL, IMAG, mark=";").replace(".", ","),
    "complex in German": columns(MATLAB).replace(".", ","),
    "real and imaginary entries": columns(["2i", "3", *MATLAB[2:]]),
    "Python list": str(SAMPLES),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_samples(read, layout):
    assert read(LAYOUTS[layout]) == SAMPLES


@pytest.mark.parametrize("layout", ["pandas complex", "pandas rows", "MATLAB row", "MATLAB rows"])
def test_a_file_of_many_pieces(read, layout, monkeypatch):
    monkeypatch.setattr(_text_table, "_PIECE_CHARACTERS", 50)
    monkeypatch.setattr(_text_table, "_SAMPLED_CHARACTERS", 42)
    assert read(LAYOUTS[layout]) == SAMPLES


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=40)
@given(
    st.lists(st.builds(complex, *[st.sampled_from([0, 3, -7, 0.5, -(2**-20)])] * 2), min_size=9, max_size=12),
    st.sampled_from(",;\t"),
)
def test_complex_numbers_as_python_prints_them(read, samples, mark):
    assert read(f"{mark}0\n" + columns(range(12), samples, mark=mark)) == samples
    assert read(rows(samples, mark=mark)) == samples


def test_what_is_guessed_is_said(read):
    alternating = np.array(SAMPLES).view(float).tolist()
    with pytest.warns(RecordingWarning, match="alternate"):
        assert read(rows(alternating)) == SAMPLES
    assert read(columns(alternating), datatype="cf32") == SAMPLES
    with pytest.warns(RecordingWarning, match="read as a heading"):
        assert read("0,1\n" + columns(REAL, IMAG)) == SAMPLES
    with pytest.warns(RecordingWarning, match="read as a sample"):
        assert read("0,1\n2,3\n") == [1j, 2 + 3j]
    with pytest.warns(RecordingWarning, match="only rises"):
        read(columns(range(30), REAL))
    with pytest.warns(RecordingWarning, match="Line 2 .* only empty cells"):
        assert read("1,2\n,\n3,4\n,\n5,6\n,\n") == [1 + 2j, 3 + 4j, 5 + 6j]
    with pytest.warns(RecordingWarning, match="cut short"):
        assert read("1+2j\n3.5") == [1 + 2j]


def test_a_long_run_of_digits_takes_no_quadratic_time(read):
    assert read("9" * 200_000 + "x\n1+2j\n") == [1 + 2j]


def test_columns_count_both_parts_of_a_complex_number(read):
    assert read("0+0i,1+2i\n1+0i,3+4i\n", columns=[3, 4]) == read("0,1+2i\n1,3+4i\n") == [1 + 2j, 3 + 4j]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("I,Q\n,-0.5\n0.3,0.4\n0.5,0.6\n", "Line 2 "),
        ("1,2,3\n4,5\n6,7\n", "Line 1 "),
        ('I,Q,note\n1,2,"two\nlines"\n3,x,\n5,6,\n', "Line 4 "),
        ('I,Q,note\n1,2,"open\n3,4,\n5,6,\n', "line 2: a quotation mark"),
        (rows([*REAL, "x", *IMAG]), "Line 1 .* has 'x'"),
        (rows(REAL, IMAG[1:]), "Line 2 .* 30 numbers, not 29"),
        (rows(["n/a", *REAL[1:]], IMAG), "Line 1 .* has 'n/a'"),
        (",0\nn/a,2j\n1,3j\n2,4j\n", "Line 2 "),
        (rows(MATLAB, MATLAB), "2 rows of 30"),
        (",0\n" + columns(range(30), REAL), "one number a line"),
    ],
    ids=range(10),
)
def test_the_fault_is_named(read, text, cause):
    with pytest.raises(UsageError, match=cause):
        read(text)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(
    st.sampled_from(["", "I,Q\n", "A title\n\n# note\nI,Q\n"]),
    st.integers(0, 29),
    st.sampled_from([",7", "7,", "7,x", "7,8,9"]),
)
def test_the_spoilt_line_is_the_one_blamed(read, heading, place, spoilt):
    lines = columns(REAL, IMAG).splitlines()
    lines[place] = spoilt
    with pytest.raises(UsageError) as error:
        read(heading + "\n".join(lines) + "\n")
    assert int(re.match(r"Line (\d+)", str(error.value))[1]) == heading.count("\n") + place + 1
