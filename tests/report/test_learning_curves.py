import re

import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.fl._training import MEASURES
from aircomp_jax.report._diagnosis import diagnoses
from aircomp_jax.report._learning_curves import Curves

HEALTHY = dict.fromkeys(MEASURES, 0.0) | {"accuracy": 0.9, "trusted": 1.0, "senders": 4.0}


def curves(every=1, **measures):
    history = {name: np.broadcast_to(value, (1, 5)) for name, value in (HEALTHY | measures).items()}
    return Curves.of(history, [7.0], every)


def test_rows_sum_airtime_and_average_the_link_since_the_row_before():
    counting = np.arange(1.0, 6)
    result = curves(
        2, accuracy=[0.1, 0.2, np.nan, 0.4, 0.5], nmse=counting, airtime_s=counting, energy=2 * counting
    )
    assert list(result.rounds) == [2, 4, 5]
    assert list(result.columns["nmse"][0, 0]) == [1.5, 3.5, 5]
    assert list(result.columns["airtime_s"][0, 0]) == [3, 10, 15]
    assert list(result.columns["energy"][0, 0]) == [6, 20, 30]


def test_a_round_in_which_nobody_sent_is_not_one_without_errors():
    sent = np.array([1, 0, 0, 0, 1.0])
    result = curves(2, senders=4 * sent, error_rate=0.25 * sent, nmse=0.5 * sent, trusted=sent)
    np.testing.assert_array_equal(result.columns["error_rate"][0, 0], [0.25, np.nan, 0.25])
    assert list(result.columns["senders"][0, 0]) == [2, 0, 4]
    assert result.summary_cells(0)[2:] == ["0.25", "0.5", "100.0%"]
    assert curves(senders=0.0).summary_cells(0)[2:] == ["-"] * 3


def test_a_run_stopped_before_its_first_test_has_no_rows():
    assert not list(curves(10, accuracy=np.nan).rows())


@pytest.mark.parametrize(
    ("measures", "majority", "cause"),
    [
        ({}, False, None),
        ({"nmse": 1.2, "error_rate": 0.3}, True, None),
        ({"senders": [4, 0, 0, 0, 0], "trusted": [1, 0, 0, 0, 0]}, False, None),
        ({"trusted": 0.0, "nmse": 1.0}, False, "At 7 dB the link failed"),
        ({"trusted": 0.0, "nmse": 0.6}, False, "more slowly"),
        ({"senders": 0.0}, False, "no device ever sent"),
        ({"diverged": [0, 0, 0, 1, 4]}, False, "diverged"),
        ({"error_rate": 0.49}, True, "close to chance"),
        ({"nmse": 3.0}, False, "larger than the update"),
    ],
)
def test_the_diagnosis_names_the_cause(measures, majority, cause):
    said = list(diagnoses(curves(**measures), air.Link(air.FskVote() if majority else air.Analog()), {}))
    assert cause in said[0] if cause else not said


ROTATED = air.Link(air.Ldpc(bits=1, quantiser="rotated"), keep=0.25)


@pytest.mark.parametrize(
    ("link", "nmse", "error_rate", "warns"),
    [
        (air.Link(air.Ideal(bits=1, quantiser="rotated"), keep=0.25), 4.5, 0, False),
        (air.Link(air.Ideal(bits=1)), 50, 0, False),
        (air.Link(air.Ldpc(bits=1)), 50, 1e-3, False),
        (ROTATED, 4.5, 0.2, False),
        (ROTATED, 20, 0.2, True),
        (air.Link(air.Ldpc(bits=8)), 2, 1e-3, True),
    ],
)
def test_only_an_error_that_the_channel_caused_is_warned_of(link, nmse, error_rate, warns):
    said = list(diagnoses(curves(nmse=nmse, error_rate=error_rate), link, {}))
    assert bool(said) == warns and "--bits" not in str(said)


@pytest.mark.parametrize(
    ("link", "settings", "measures", "flags"),
    [
        (air.Link(air.Analog()), {}, {"nmse": 3}, ["snr_db"]),
        (air.Link(air.Analog()), {"snr_db_over": {"power_dbm": 9}}, {"nmse": 3}, ["power_dbm"]),
        (
            air.Link(air.Table(error_rate=0.3)),
            {"error_rate": 0.3},
            {"nmse": 3, "error_rate": 0.3},
            ["error_rate"],
        ),
        (air.Link(air.Ideal()), {"dropout": 0.9}, {"senders": 0}, ["dropout"]),
        (air.Link(air.Ideal()), {}, {"diverged": 1}, ["learning_rate"]),
        (air.Link(air.Ldpc(users=1)), {}, {"trusted": 0}, ["snr_db"]),
    ],
)
def test_it_advises_only_flags_that_would_act(link, settings, measures, flags):
    (said,) = diagnoses(curves(**measures), link, settings)
    assert re.findall(r"--(\w+)", said) == flags


@pytest.mark.parametrize("senders", [0, 4])
def test_a_round_without_an_nmse_spoils_no_mean(senders):
    result = curves(2, senders=[4, senders, senders, senders, 4], nmse=[2, np.nan, np.nan, np.nan, 4])
    np.testing.assert_array_equal(result.columns["nmse"][0, 0], [2, np.nan, 4])
    assert result.summary_cells(0)[3] == "3"
    assert "NMSE 3)" in next(diagnoses(result, air.Link(air.Analog()), {}))
