import warnings

import pytest

import aircomp_jax as air
from aircomp_jax.cli._sweep import plan_of
from aircomp_jax.link._budget_warnings import warn_of_budget
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.sweep._plan import SweepPlan
from aircomp_jax.sweep._stopping import Stopping

SOUND = {"scheme": "analog", "users": 2, "gain_db": "-100,-105", "power_dbm": 10.0, "noise_dbm": -100.0}


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(each.message) for each in caught]


def by_flags(settings):
    given = {name: value for name, value in settings.items() if value is not None}
    levels = given["power_dbm"] if isinstance(given["power_dbm"], list) else [given["power_dbm"]]
    return plan_of(given | {"power_dbm": levels}, 0, Stopping())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, None),
        ({"gain_db": "0,12", "reference_loss_db": 100.0}, None),
        ({"gain_db": None, "cell_radius_m": 100.0, "power_dbm": 0.0, "noise_dbm": -105.0}, None),
        ({"gain_db": "100,105"}, "receives 105 dB more"),
        ({"gain_db": "-100,105"}, "minus sign"),
        ({"gain_db": None, "reference_loss_db": -80.0}, "reference_loss_db=-80 is a gain"),
        ({"gain_db": None}, "no path loss"),
        # 48 subcarriers of 156.25 kHz: -174 + 68.75 dBm.
        ({"noise_dbm": -174.0}, "7.5 MHz, -105.2 dBm"),
        ({"noise_dbm": -130.0}, "dBW"),
        ({"noise_dbm": 1e-13}, "in watts"),
        ({"noise_dbm": 100.0}, "minus sign missing"),
        ({"power_dbm": 0.2}, "0.2 W, give 23"),
        ({"power_dbm": 100.0}, "milliwatts"),
        ({"power_dbm": 30.0, "max_power": "1e4"}, "max_power=10000"),
        (
            {"reference_loss_db": 95.0},
            "added to the losses in gain_db, so even the strongest device has an SNR of -85",
        ),
        ({"max_power": "0"}, "none can send"),
        ({"max_power": "0,1"}, None),
    ],
)
def test_an_impossible_budget_draws_one_warning_on_either_route(changes, cause):
    warned = said(lambda: link_from_settings(SOUND | changes))
    assert said(lambda: by_flags(SOUND | changes)) == warned
    assert len(warned) == 1 and cause in warned[0] if cause else not warned


def test_all_the_powers_of_a_sweep_count():
    assert not said(lambda: by_flags(SOUND | {"power_dbm": [0.5, 1.5, 2.5]}))
    assert "milliwatts" in said(lambda: by_flags(SOUND | {"power_dbm": [1.0, 10.0, 100.0]}))[0]


@pytest.mark.parametrize(
    ("gain_db", "snr_db", "warns"), [(100, 10, True), (100, -90, False), (-100, 110, False)]
)
def test_losses_given_as_gains_beside_an_snr(gain_db, snr_db, warns):
    link = air.Link(air.Analog(users=2), cell=air.Cell([gain_db, gain_db + 5]))
    assert bool(said(lambda: SweepPlan.of(link, snr_db, 0, Stopping()))) == warns


def test_whole_path_losses_beside_a_relative_snr():
    link = air.Link(air.Analog(users=2), cell=air.Cell([-95, -103]))
    (warned,) = said(lambda: SweepPlan.of(link, 10, 0, Stopping()))
    assert "gain of 0 dB" in warned and "give snr_db=113" in warned
    assert not said(lambda: SweepPlan.of(link, [10, 113], 0, Stopping()))
    # A training without --snr_db lists no level.
    assert "gain of 0 dB" in said(lambda: warn_of_budget(link, {"snr_db": [None]}))[0]
