import json

import numpy as np
import pytest

from aircomp_jax.frames import _training as training


@pytest.fixture(scope="module")
def standard(shared):
    return json.loads((shared / "data/reference/ieee80211a_training.json").read_text())


def test_subcarriers_and_training_symbols(standard):
    used = np.array(standard["subcarriers"]) != 0
    short = standard["l_stf"]
    expected = short["scale"] * (np.array(short["real"]) + 1j * np.array(short["imag"]))
    np.testing.assert_allclose(training.SHORT_TRAINING, expected[used], rtol=1e-6)
    np.testing.assert_array_equal(training.LONG_TRAINING, np.array(standard["l_ltf"])[used])
    for name, columns in [("data", training.DATA_COLUMNS), ("pilot", training.PILOT_COLUMNS)]:
        assert np.array(training.USED_SUBCARRIERS)[columns].tolist() == standard[f"{name}_subcarriers"]


def test_pilots_repeat_after_127_symbols(standard):
    expected = np.outer(2 * standard["pilot_polarity"], standard["pilot_values"])
    np.testing.assert_array_equal(training.pilot_values(254), expected)


@pytest.mark.parametrize(
    ("table", "columns"),
    [("g04_stf_time", training.SHORT_TRAINING), ("g06_ltf_time", training.LONG_TRAINING)],
)
def test_fields_match_annex_g(shared, table, columns):
    expected = np.loadtxt(shared / f"data/captures/annex_g/{table}.csv", delimiter=",", skiprows=1)
    # The standard scales its transform by 1/64 and halves a field's first sample.
    field = training.training_field(columns)[1:] / 8
    np.testing.assert_allclose(field, expected[1:160, 1:] @ [1, 1j], atol=1e-3)
