import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._io.csv_reading import read_csv
from aircomp_jax.report._tables import write_csv


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    rows = [{"name": "=1+1", "value": np.float32(-0.1)}, {"name": "@a,b", "value": None}, {"value": 10**20}]
    write_csv(tmp_path / "t.csv", ["name", "value"], rows)
    assert (tmp_path / "t.csv").read_text() == f"name,value\n'=1+1,-0.1\n\"'@a,b\",\n,{10**20}\n"


@given(st.text("'=+-@,;\"\né$a", max_size=8).map(str.strip), st.floats(allow_nan=False))
def test_what_is_written_reads_back(tmp_path_factory, text, number):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    write_csv(path, ["number", "text"], [{"number": number, "text": text}])
    (record,) = read_csv(path, ["number", "text"])
    assert (record.text("text"), record.number("number")) == (text, number)
