import numpy as np
import pytest

from aircomp_jax.fl._training import MEASURES
from aircomp_jax.report._learning_curves import Curves, summary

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
    assert summary([result]).split()[-5:-2] == ["0.25", "0.5", "100.0%"]
    assert summary([curves(senders=0.0)]).split()[-5:-2] == ["-"] * 3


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
    said = list(curves(**measures).diagnoses(majority))
    assert cause in said[0] if cause else not said
