"""`value_snr_db`, `control_mbps`, `target_accuracy` and the warnings, in real trainings on a small table."""

import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.cli.main import main
from aircomp_jax.fl._training import Training
from aircomp_jax.report import _train_folder
from aircomp_jax.training import _loop
from aircomp_jax.training._driver import _plans
from tests.cli.test_train import interrupted_after

pytestmark = pytest.mark.slow

PLUGIN = """
import aircomp_jax as air, jax.numpy as jnp

class Plain(air.RadioScheme):
    gain: float = 1.0
    source, block_size, power_is_limit = air.Reals(), 48, True

    def modulate(self, key, symbols, active, knowledge):
        return air.Transmission(self.gain * symbols + 0j, announced=active)

    def receive_grid(self, grid, gains, noise_power, blocks, announced=None):
        unit = jnp.maximum(jnp.abs(gains).max(0), 1e-9)
        return air.Reception(grid.real / (self.gain * unit), announced, jnp.ones(blocks, bool))

class Other(Plain):
    name = "other"
    gain: float = 0.1

class Clashing(Plain):
    control_mbps: float = 1.0
    target_accuracy: float = 1.0
"""
exec(PLUGIN, MINE := {"__name__": __name__})
Plain, Other, Clashing = (MINE[name] for name in ("Plain", "Other", "Clashing"))
SMALL = {"dataset": "d.npz", "devices": 6}
VALUES = 3 * 32 + 32 + 32 * 3 + 3
USE_S = 64 / (48 * 10e6)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_train_folder, "save_plot", lambda *arguments: None)
    monkeypatch.setattr(_loop, "plot_cell", lambda *arguments: None)
    labels = np.arange(300) % 3
    np.savez("d.npz", x=2 * np.eye(3)[labels] + np.random.default_rng(0).normal(size=(300, 3)), y=labels)
    Path("mine.py").write_text(PLUGIN)


def trained(links, **settings):
    """The table as arrays, the summary, and the warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = air.run_training(links, **SMALL | {"rounds": 2} | settings)
    table = {name: np.array(column) for name, column in result.table().items()}
    return table, result.summary(), [str(each.message) for each in said if "At " not in str(each.message)]


def command(*flags):
    return main(["train", "--dataset=d.npz", "--devices=6", "--workdir=out", *flags])


def value_snr_db(table, senders):
    """From the definition, for rows whose energy is that of so many `senders`."""
    noise_power = 4 * 10 ** (-table["snr_db"] / 10)
    return 10 * np.log10(table["energy"] / senders / USE_S / VALUES / noise_power)


def test_a_scheme_that_sends_louder_gains_nothing_at_equal_energy():
    links = [air.Link(Plain()), air.Link(Other()), air.Link(air.Ideal())]
    table, summary, said = trained(links, value_snr_db=[10, 20], rounds=1)
    on_air = {name: column[:4] for name, column in table.items()}
    assert list(table["value_snr_db"]) == [10, 20, 10, 20, None] and not said
    np.testing.assert_allclose(value_snr_db(on_air, 4), [10, 20, 10, 20], atol=0.011)
    np.testing.assert_allclose(summary["radiated_value_snr_db"][:4], [10, 20, 10, 20], atol=0.011)
    np.testing.assert_allclose(table["snr_db"][2:4] - table["snr_db"][:2], 20, atol=0.011)
    np.testing.assert_allclose(table["nmse"][2:4], table["nmse"][:2], rtol=0.01)
    np.testing.assert_allclose(summary["energy"][:4], 4 * VALUES * np.array([10, 100, 10, 100]), rtol=0.003)
    assert summary["energy_unit"] == ["N0"] * 4 + [None]
    assert summary["csit"] == ["no CSIT"] * 4 + [None]


def test_calibrations_are_stored_and_neither_shift_nor_repeat(monkeypatch):
    link = air.Link(Plain())
    whole, *_ = trained(link, value_snr_db=[10, 20], rounds=3)
    trained(link, value_snr_db=[10, 20], rounds=1, workdir="out")
    with monkeypatch.context() as patch:
        patch.delattr(Training, "rehearse")
        resumed, *_ = trained(link, value_snr_db=[20, 10], rounds=3, workdir="out", target_accuracy=0.5)
    np.testing.assert_equal(resumed, whole)
    more, summary, _ = trained(link, value_snr_db=[10, 0, 30], rounds=3, workdir="out")
    assert summary["value_snr_db"] == [10, 20, 0, 30] and summary["target_accuracy"] == [0.5] * 4
    np.testing.assert_array_equal(more["nmse"][:6], whole["nmse"])
    with pytest.raises(air.UsageError, match=r"10 and 10\.0001 give \w+ the same SNR"):
        trained(link, value_snr_db=[10.0001, 40], workdir="out")


def test_rehearsing_changes_no_result():
    calibrated, *_ = trained(air.Link(Plain()), value_snr_db=[10, 20])
    beside, *_ = trained([air.Link(Other()), air.Link(Plain())], snr_db=calibrated["snr_db"][::2])
    for name in ("loss", "nmse", "energy"):
        np.testing.assert_array_equal(beside[name][4:], calibrated[name])


def test_side_bits_are_charged_in_airtime_energy_and_calibration():
    link = air.Link(Plain())
    table, summary, _ = trained(link, snr_db=[10, 20], vary={"control_mbps": [None, 2]})
    seconds = summary["side_bits"][0] / 2e6 * table["round"][:4]
    for name in ("airtime_s", "energy"):
        np.testing.assert_allclose(table[name][4:] - table[name][:4], seconds, rtol=1e-3)
    assert list(table["loss"][4:]) == list(table["loss"][:4]) and seconds[0] > 0
    np.testing.assert_allclose(summary["mean_power"][2:], summary["mean_power"][:2], rtol=1e-3)
    table, *_ = trained(link, value_snr_db=[10, 20], control_mbps=2, rounds=1)
    np.testing.assert_allclose(value_snr_db(table, 4), [10, 20], atol=0.011)


def test_only_devices_that_send_count():
    table, *_ = trained(air.Link(Plain()), value_snr_db=[10, 20], dropout=0.5, rounds=1, seed=1)
    assert 0 < table["senders"][0] < 4
    np.testing.assert_allclose(value_snr_db(table, table["senders"]), [10, 20], atol=0.011)
    with pytest.raises(air.UsageError, match=r"No device sends.*--dropout"):
        trained(air.Link(Plain()), value_snr_db=[10, 20], dropout=1.0)


def test_only_devices_that_send_pay_for_side_bits():
    settings = {"snr_db": [10, 20], "dropout": 0.5, "rounds": 1, "seed": 1}
    table, summary, _ = trained(air.Link(Plain()), vary={"control_mbps": [None, 2]}, **settings)
    shares = summary["side_bits"][0] / 2e6 * table["senders"][:2] / 4
    np.testing.assert_allclose(table["energy"][2:] - table["energy"][:2], shares, rtol=1e-3)
    np.testing.assert_allclose(summary["mean_power"][2:], summary["mean_power"][:2], rtol=1e-3)


def test_in_a_cell_with_a_scheduler_the_whole_run_has_the_level():
    link = air.Link(air.Analog(repeats=1), "flat", csi="perfect", cell=air.Cell(-np.arange(6.0)))
    _, summary, said = trained(link, value_snr_db=20, scheduler="strongest", rounds=60)
    # A round's power scatters by half its mean, so 16 rehearsals leave 0.5 dB.
    assert summary["radiated_value_snr_db"] == [pytest.approx(20, abs=1.5)]
    assert not any("power limit" in each for each in said)


def test_unequal_power_is_named_once_and_before_any_round_is_taken():
    links = [air.Link(Plain()), air.Link(Other(), "flat")]
    with interrupted_after(0), pytest.warns(UserWarning) as early, pytest.raises(KeyboardInterrupt):
        air.run_training(links, snr_db=[10, 20], **SMALL)
    (note,) = (str(each.message) for each in early)
    assert "aligned for Plain; flat for other" in note and "--value_snr_db" in note
    for _ in range(2):  # The second time it is judged by the stored results.
        said = trained(links, snr_db=[10, 20], workdir="out")[2]
        assert len(said) == 1 and "powers differ" in said[0] and "--channel" in said[0]


def test_a_loud_scheme_is_measured_and_in_a_cell_device_by_device():
    _, summary, said = trained(air.Link(Plain(gain=30.0)), snr_db=[10, 20], rounds=1)
    assert len(said) == 1 and f"radiates {summary['mean_power'][0]:.3g} times the power limit" in said[0]
    within = 30 / summary["mean_power"][0] ** 0.5
    assert not trained(air.Link(Plain(gain=within)), snr_db=[10, 20], rounds=1)[2]
    # The devices' mean is at the limit, so the loudest is over it.
    (note,) = trained(air.Link(Plain(gain=within), cell=air.Cell(np.zeros(6))), rounds=1)[2]
    assert "times the power limit" in note


def test_the_command_prints_costs_knowledge_and_the_target(capsys):
    flags = ["--scheme=mine.py:Plain", "--power_dbm=20,30", "--noise_dbm=-90", "--reference_loss_db=80"]
    assert command(*flags, "--rounds=4", "--eval_every=2", "--target_accuracy=50%") == 0
    printed = capsys.readouterr().out
    with open("out/metrics.csv") as file:
        first, last, *_ = csv.DictReader(file)
    assert "on aligned, no CSIT, perfect CSI at the receiver" in printed and "power of 1" not in printed
    assert f"{float(last['energy']):.3g} J" in printed and f"{float(first['energy']):.3g} J" in printed
    assert "To 50% accuracy" in printed and "2 rounds apart" in printed
    before = Path("out/metrics.csv").read_bytes()
    assert command(*flags, "--rounds=4", "--eval_every=2", "--target_accuracy=1") == 0
    assert "no run reached 100% in 4 rounds" in capsys.readouterr().out
    assert Path("out/metrics.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--target_accuracy=88", "for 88% give 0.88"),
        ("--target_accuracy=0", "above 0"),
        ("--target_accuracy=nan", "above 0"),
        ("--target_accuracy=0.8,0.9", "one number"),
        ("--control_mbps=0", "positive number"),
        ("--scheme=ideal --control_mbps=3", "no use for --control_mbps"),
        ("--value_snr_db=3 --snr_db=3", "both set the SNR"),
        ("--value_snr_db=3 --radio=emulated", "--radio does not measure"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(flags, message, capsys):
    assert command(*flags.split()) == 2
    assert message in capsys.readouterr().err and not Path("out").exists()


def test_another_level_is_refused_by_its_own_name_and_without_calibrating(monkeypatch, capsys):
    Path("out").mkdir()
    (plan,) = _plans(air.Link(air.Analog(), "awgn"), None, SMALL | {"value_snr_db": 10}, None)
    run = {"format_version": 2, "command": "train", "settings": {}, "parts": [plan.part]}
    Path("out/run.json").write_text(json.dumps(run))
    Path("out/metrics.csv").touch()
    monkeypatch.delattr(Training, "rehearse")
    assert command("--scheme=analog", "--channel=awgn", "--value_snr_db=12") == 2
    assert "with value_snr_db=10.0 (now 12.0)." in capsys.readouterr().err


def test_a_plug_in_keeps_its_fields():
    given = {
        "control_mbps": 5.0,
        "target_accuracy": 88.0,
        "link_control_mbps": 2,
        "link_target_accuracy": 0.5,
    }
    (plan,) = _plans(air.Link(Clashing()), None, SMALL | given, None)
    assert (plan.link.scheme.control_mbps, plan.link.scheme.target_accuracy) == (5, 88)
    assert (plan.spending.control_mbps, plan.comparison.target_accuracy) == (2, 0.5)
    with interrupted_after(0), pytest.MonkeyPatch.context() as patch:
        patch.setattr(_loop.Referee, "before", lambda *arguments: None)
        assert (
            command("--scheme=mine.py:Clashing", *(f"--{name}={value}" for name, value in given.items()))
            == 130
        )
    settings = json.loads(Path("out/run.json").read_text())["settings"]
    assert (settings["control_mbps"], settings["link_control_mbps"]) == (5, 2)
