"""`aircomp sweep --values`, and what every sweep's tables and plots say of costs and knowledge."""

import csv
import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import aircomp_jax as air
from aircomp_jax.cli.main import main
from aircomp_jax.report.sweep_folder import load_sweep, record_sweep
from aircomp_jax.report.sweep_plot import draw_sweep
from aircomp_jax.sweep.point import COSTS
from tests.stored import stored_samples

pytestmark = pytest.mark.slow

ANALOG = ["--scheme=analog", "--repeats=1", "--channel=flat", "--csi=perfect", "--plot=none"]
LINK = air.Link(air.Analog(repeats=1), "flat", csi="perfect")
VALUES = [*ANALOG, "--values=gaussian", "--length=96"]
PLUGINS = """
import aircomp_jax as air
from aircomp_jax.link.nomographic import Nomographic


class Own(air.Analog):
    length: int = 1
    values: str = "mine"
    value_snr_db: float = 0.0


class Scale(air.Stage):
    draws: float = 1.0

    def encode(self, round, updates, memory):
        return self.draws * updates, None


def halved(means, counts):
    return means.mean(0) / 2


def total():
    return Nomographic(lambda value: value, lambda total, weight: total)
"""


@pytest.fixture
def sweep(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*flags, folder="run", status=0):
        assert main(["sweep", f"--workdir={folder}", *flags]) == status
        return capsys.readouterr()

    return run


def rows(folder="run"):
    with open(f"{folder}/results.csv", newline="") as file:
        return [row | {"seconds": ""} for row in csv.DictReader(file)]


def test_a_fair_comparison_shows_the_true_error_and_draws_no_warning(sweep):
    both = ["--scheme=ldpc,analog", "--users=2", "--bits=1", "--quantiser=rotated", "--csi=perfect"]
    out, err = sweep(
        *both, "--channel=epa", "--values=gaussian", "--length=648", "--value_snr_db=30", "--draws=20"
    )
    ldpc, analog = rows()
    assert float(analog["nmse_high"]) < 0.1 < 0.4 < float(ldpc["nmse_low"]) and not err
    assert [round(float(row["value_snr_db"])) for row in rows()] == [30, 30]
    assert (ldpc["csit"], analog["csit"]) == ("no CSIT", "perfect CSIT")
    assert all(
        word in out for word in ("airtime", "energy", "no CSIT", "perfect CSIT", "CSI at the receiver")
    )


def test_symbols_say_what_they_cost_and_what_is_unequal(sweep):
    both = ["--scheme=obda,analog", "--repeats=1", "--csi=perfect", "--snr_db=10", "--max_blocks=1"]
    out, err = sweep(*both, "--plot=nmse")
    assert all(word in out for word in ("airtime", "energy", "perfect CSIT", "leaves out quantisation"))
    assert err.count("not compared on equal terms") == 1 and "--values=gaussian" in err
    assert sweep(*both, "--plot=nmse") == (out, err)
    draw_sweep(axes := Figure().subplots(), load_sweep("run")[1:], "nmse")
    assert axes.get_ylabel() == "NMSE without quantisation" and "perfect CSIT" in axes.get_title()


def test_symbols_cost_what_a_round_of_such_values_does():
    link = air.Link(air.Obda(users=2), "awgn", csi="perfect")
    (symbols,), (values,) = (
        air.run_sweep(link, 5, max_blocks=1),
        air.run_sweep(link, 5, values="uniform", draws=16),
    )
    assert [getattr(symbols, name) for name in COSTS] == pytest.approx(
        [getattr(values, name) for name in COSTS], rel=0.03
    )


def test_counts_without_costs_are_added_to_and_get_them(sweep, tmp_path):
    sweep(*ANALOG, "--snr_db=5", "--max_blocks=1")
    counts, run = (json.loads((tmp_path / "run" / name).read_text()) for name in ("counts.json", "run.json"))
    for name in (*COSTS, "csit", "_over_limit"):
        del counts["points"][0][name]
    del run["parts"][0]["terms_of_link"]
    assert counts["format_version"] == 2
    (tmp_path / "run/counts.json").write_text(json.dumps(counts))
    (tmp_path / "run/run.json").write_text(json.dumps(run))
    assert stored_samples(["run"], [], None)[0].settings["csit"] == "perfect CSIT"
    for folder in ("run", "fresh"):
        sweep(*ANALOG, "--snr_db=5", "--max_blocks=3000", folder=folder)
    assert rows() == rows("fresh") and float(rows()[0]["airtime_s"]) > 0


def test_a_folder_extends_to_what_one_run_and_python_give(sweep):
    sweep(*VALUES, "--value_snr_db=10", "--draws=9")
    more = ["--value_snr_db=10,20", "--draws=70", "--value_correlation=0,0.5"]
    sweep(*VALUES, *more), sweep(*VALUES, *more, folder="fresh")
    assert rows() == rows("fresh") and len(rows()) == 4
    sent = {"values": "gaussian", "length": 96, "draws": 70, "vary": {"value_correlation": [0, 0.5]}}
    table = air.run_sweep(LINK, value_snr_db=[10, 20], **sent).table()
    assert table | {"seconds": 0} == load_sweep("run").table() | {"seconds": 0}
    assert "length=96 (now 192)" in sweep(*VALUES, "--length=192", "--value_snr_db=10", status=2).err
    assert "holds a sweep of values" in sweep(*ANALOG, status=2).err


def test_plots_have_intervals_and_stand_at_the_energy(sweep, tmp_path):
    points = record_sweep("run", LINK, value_snr_db=[10, 20], values="gaussian", length=96, draws=30)
    assert (tmp_path / "run/results.png").exists()
    draw_sweep(axes := Figure().subplots(), points)
    assert axes.get_xlabel().startswith("Energy per value") and axes.get_ylabel() == "NMSE"
    bars = np.array(axes.collections[0].get_segments())
    assert bars == pytest.approx(
        np.array([[[at, p.nmse_low], [at, p.nmse_high]] for at, p in zip((10, 20), points, strict=True)])
    )

    (tmp_path / "copy.csv").write_bytes((tmp_path / "run/results.csv").read_bytes())
    for path in ("run", "run/results.csv", "copy.csv"):
        sample = stored_samples([path], [], None)[1]
        assert sample.measures["nmse"] == (points[1].nmse, points[1].nmse_low, points[1].nmse_high)
        assert (sample.settings["value_snr_db"], sample.settings["csit"]) == (20, "perfect CSIT")
        assert sample.measures["airtime_s"].value == points[1].airtime_s
    sweep(*VALUES, "--snr_db=10,20", "--draws=1", folder="by_snr")
    assert (
        stored_samples(["by_snr"], [], "value_snr_db")[0].settings["value_snr_db"]
        == load_sweep("by_snr")[0].value_snr_db
    )
    for flags in ([], ["--x=value_snr_db", "--y=slope"], ["--x=airtime"]):
        assert main(["plot", "run", "by_snr", *flags]) == 0


def test_a_file_that_has_changed_is_refused(sweep):
    np.save("v.npy", values := np.random.default_rng(0).normal(size=(3, 4, 96)))
    sweep(*ANALOG, "--values=v.npy", "--snr_db=10")
    assert rows()[0]["draws"] == "3" and "too few draws" in rows()[0]["note"]
    np.save("v.npy", 2 * values)
    assert "values_source=" in sweep(*ANALOG, "--values=v.npy", "--snr_db=10", status=2).err


def test_plugins_keep_their_flags_and_act(sweep, tmp_path):
    (tmp_path / "own.py").write_text(PLUGINS)
    own = ["--scheme=own.py:Own", "--length=7", "--values=x", "--value_snr_db=3", "--repeats=1", "--users=2"]
    own += ["--stages=own.py:Scale", "--draws=2,6", "--combine=own.py:halved", "--function=own.py:total"]
    ours = ["--link_values=uniform", "--link_length=96", "--link_draws=3", "--link_value_snr_db=60"]
    sweep(*own, *ours, "--selected=4", "--channel=awgn", "--csi=perfect", "--plot=none")
    assert [float(row["slope"]) for row in rows()] == pytest.approx([1, 3], abs=0.01)
    assert {(row["draws"], row["link_length"], row["set_value_snr_db"]) for row in rows()} == {
        ("3", "96", "60.0")
    }
    part = json.loads((tmp_path / "run/run.json").read_text())["parts"][0]
    assert (part["length"], part["values"], part["scheme_value_snr_db"]) == (7, "x", 3)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("sweep --keep=0.5", "no use for --keep; leave it out, or give --values"),
        ("sweep --stages=rotate", "no use for --stages; give --values"),
        ("sweep --value_snr_db=10", "sweeps with --values"),
        ("sweep --values=symbols,gaussian", "two folders"),
        ("sweep --values=gaussian --plot=error_rate", "choose from nmse"),
        ("sweep --values=gaussian --draws=1,2", "one number"),
        ("sweep --values=gaussian --snr_db=1 --value_snr_db=2", "give one of them"),
        ("sweep --values=gaussian --scheme=ideal --control_mbps=-1", "positive"),
        ("synth --value_snr_db=10", "value_snr_db"),
        ("design --tune=precoder --value_snr_db=10", "value_snr_db"),
    ],
)
def test_a_mistake_gets_one_line_and_no_folder(tmp_path, monkeypatch, capsys, flags, complaint):
    monkeypatch.chdir(tmp_path)
    assert main(flags.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line and not list(tmp_path.iterdir())
