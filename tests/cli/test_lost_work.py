"""Folders whose files are missing, cut, unwritable or of another version, and `plot` on a named table."""

import csv
import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from absl import flags as absl

from aircomp_jax.cli import _train
from aircomp_jax.cli._lists import parse_list
from aircomp_jax.cli._train_plan import make_plans
from aircomp_jax.cli.main import main
from aircomp_jax.report import _train_folder, sweep_folder
from tests.stored import stored_samples

pytestmark = pytest.mark.slow

TRAIN = ["train", "--workdir=train", "--scheme=ideal", "--dataset=d.npz", "--devices=4", "--local_steps=1"]
BOTH = [*TRAIN, "--learning_rate=0.1,0.2"]
SWEEP = ["sweep", "--workdir=sweep", "--scheme=table", "--users=2", "--max_blocks=32", "--plot=none"]
SWEEP += ["--error_rate=0.1,0.2"]
METRICS, RESULTS = Path("train/metrics.csv"), Path("sweep/results.csv")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("stored"))
        labels = np.arange(90) % 3
        np.savez("d.npz", x=np.eye(3)[labels] + np.random.default_rng(0).normal(size=(90, 3)), y=labels)
        assert main([*BOTH, "--rounds=3"]) == main([*SWEEP, "--snr_db=0,5,10"]) == 0
    return folder


@pytest.fixture(autouse=True)
def run(stored, tmp_path, monkeypatch, capsys):
    """In a copy of both folders. It gives what a command said, and draws no plot of training."""
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
    monkeypatch.setattr(_train_folder, "save_plot", lambda *arguments: None)

    def run(*words, status=0):
        capsys.readouterr()
        assert main(words) == status
        return capsys.readouterr().err

    return run


def spoil(path, how):
    path = Path(path)
    path.unlink() if how == "missing" else path.write_bytes(path.read_bytes()[: 200 * (how == "cut")])


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def drawn(path, measure):
    return [sample.measures[measure].value for sample in stored_samples([str(path)], [], None)]


@pytest.mark.parametrize("how", ["missing", "empty", "cut"])
def test_the_rows_of_a_lost_checkpoint_outlive_other_runs(run, how):
    before = rows(METRICS)
    spoil("train/checkpoint-1.npz", how)
    for rate in (0.1, 0.3):
        assert "checkpoint-1.npz" in run(*TRAIN, f"--learning_rate={rate}", "--rounds=3")
    assert rows(METRICS)[:6] == before and len(rows(METRICS)) == 9


def test_without_checkpoints_it_trains_only_for_more_rounds_and_ends_as_an_unbroken_run(run):
    before = METRICS.read_bytes()
    run(*BOTH, "--rounds=4", "--workdir=whole")
    for path in Path("train").glob("*.npz"):
        path.unlink()
    assert "checkpoint.npz is missing" in run(*BOTH, "--rounds=2")
    assert METRICS.read_bytes() == before and not list(Path("train").glob("*.npz"))
    assert "metrics-1.csv" in run(*BOTH, "--rounds=4")
    assert Path("train/metrics-1.csv").read_bytes() == before
    assert METRICS.read_bytes() == Path("whole/metrics.csv").read_bytes()


def test_runs_that_lost_both_checkpoint_and_rows_are_trained_again(run, capsys):
    words, table = [*TRAIN, "--workdir=two", "--snr_db=10,20", "--rounds=3"], Path("two/metrics.csv")
    run(*words)
    whole = table.read_bytes()
    spoil("two/checkpoint.npz", "missing")
    assert main(words) == 0 and "No summary of 10, 20 dB" in capsys.readouterr().out
    table.write_bytes(b"".join(whole.splitlines(keepends=True)[:5])[:-30])
    assert "goes on from round 1" in run(*words) and table.read_bytes() == whole


@pytest.mark.parametrize("how", ["empty", "cut"])
def test_the_remedy_for_a_cut_checkpoint_works(run, how):
    before = rows(METRICS)
    spoil("train/checkpoint.npz", how)
    said = run(*BOTH, "--rounds=4", status=2)
    assert "checkpoint.npz" in said and "delete it" in said and rows(METRICS) == before
    spoil("train/checkpoint.npz", "missing")
    run(*BOTH, "--rounds=4")
    assert [row for row in rows(METRICS) if row["round"] != "4"] == before


def test_an_older_copy_of_a_checkpoint_or_of_the_counts_loses_no_row(run):
    older = {path: path.read_bytes() for path in map(Path, ("train/checkpoint.npz", "sweep/counts.json"))}
    run(*BOTH, "--rounds=5")
    run(*SWEEP, "--snr_db=20")
    metrics, results = METRICS.read_bytes(), RESULTS.read_bytes()
    for path, content in older.items():
        path.write_bytes(content)
    assert "checkpoint.npz has 3 rounds" in run(*BOTH, "--rounds=4")
    assert "results-1.csv" in run(*SWEEP, "--snr_db=0")
    assert (METRICS.read_bytes(), Path("sweep/results-1.csv").read_bytes()) == (metrics, results)


@pytest.mark.parametrize("how", ["missing", "empty", "cut"])
def test_a_lost_table_is_written_anew(run, how):
    for table, words in ((METRICS, [*BOTH, "--rounds=3"]), (RESULTS, [*SWEEP, "--snr_db=0"])):
        before = table.read_bytes()
        spoil(table, how)
        run(*words)
        assert table.read_bytes() == before


@pytest.mark.parametrize("how", ["missing", "empty", "cut"])
@pytest.mark.parametrize("path", ["sweep/run.json", "sweep/counts.json", "train/run.json"])
def test_a_folder_that_cannot_go_on_is_left_alone_and_its_table_is_still_drawn(run, path, how):
    table, words = (RESULTS, SWEEP) if "sweep" in path else (METRICS, BOTH)
    before, values = table.read_bytes(), drawn(table.parent, "error_rate")
    spoil(path, how)
    said = run(*words, status=2)
    assert Path(path).name in said and "from a copy" in said and table.read_bytes() == before
    assert drawn(table, "error_rate") == values


@pytest.mark.parametrize(
    "name", ["run.json", "checkpoint-1.npz", "metrics.csv", "counts.json", "results.csv"]
)
def test_a_full_disk_is_named_and_the_same_command_then_goes_on(run, monkeypatch, name):
    sweeps = name.startswith(("counts", "results"))
    table, words = (RESULTS, [*SWEEP, "--snr_db=20"]) if sweeps else (METRICS, [*BOTH, "--rounds=4"])
    before, replace = rows(table), os.replace

    def full(source, target):
        if Path(target).name == name:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        (said,) = run(*words, status=2).splitlines()
    assert f": Cannot save {table.with_name(name)}: No space left on device. Free some space" in said
    assert all(row in rows(table) for row in before) and not list(table.parent.glob("*.partial"))
    run(*words)
    assert all(row in rows(table) for row in before) and len(rows(table)) == 8


@pytest.mark.parametrize("place", ["beside", "elsewhere"])
@pytest.mark.parametrize(("table", "measure"), [(RESULTS, "error_rate"), (METRICS, "loss")])
def test_plot_draws_the_rows_of_the_table_that_it_is_given(run, table, measure, place):
    chosen = [row | {measure: f"0.0{at + 1}"} for at, row in enumerate(rows(table)[1:5])]
    copy = table.with_name("mine.csv") if place == "beside" else Path("mine.csv")
    with open(copy, "w", newline="") as file:
        writer = csv.DictWriter(file, list(chosen[0]), delimiter=";")
        writer.writeheader()
        writer.writerows(chosen)
    assert drawn(copy, measure) == [0.01, 0.02, 0.03, 0.04]
    varied = "error_rate" if table is RESULTS else "learning_rate"
    assert [each.settings[varied] for each in stored_samples([str(copy)], [], None)] == [0.1, 0.1, 0.2, 0.2]
    assert run("plot", str(copy), f"--y={measure}") == ""


def test_a_whole_table_is_drawn_as_its_folder_is():
    for table in (RESULTS, METRICS):
        named, whole = (stored_samples([str(path)], [], None) for path in (table, table.parent))
        assert named == whole


def test_plot_says_what_it_cannot_draw(run):
    lines = RESULTS.read_text().splitlines(True)
    Path("twice.csv").write_text("".join([*lines, lines[1]]))
    Path("cut.csv").write_text("".join(lines)[:-80])
    assert "line 8 has the settings" in run("plot", "twice.csv", status=2)
    assert "no file sweep/none.csv" in run("plot", "sweep/none.csv", status=2)
    with pytest.warns(UserWarning, match=r"cut\.csv, line 7 is cut short"):
        assert drawn("cut.csv", "error_rate") == drawn("sweep", "error_rate")[:5]
    with pytest.warns(UserWarning, match=r"checkpoint\.npz is not a table"):
        drawn("train/checkpoint.npz", "loss")
    spoil(METRICS, "missing")
    assert "command again" in run("plot", "train", status=2)


def test_every_route_says_that_a_folder_has_results_of_another_version(run):
    for path in Path().glob("*/run.json"):
        record = json.loads(path.read_text()) | {"aircomp_versions": ["0.2.0"]}
        path.write_text(json.dumps(record | {"versions": {"aircomp_jax": "0.2.0"}}))
    for _ in range(2):
        for path in ("sweep", "train", RESULTS, METRICS):
            with pytest.warns(UserWarning, match=r"aircomp_jax 0\.2\.0, and this is"):
                drawn(path, "error_rate")
        with pytest.warns(UserWarning, match=r"aircomp_jax 0\.2\.0, and this is"):
            sweep_folder.load_sweep("sweep")
        assert "0.2.0" in run(*SWEEP, "--snr_db=20") and "0.2.0" in run(*BOTH, "--rounds=4")


@pytest.mark.parametrize("cell", ["--gain_db=0,3,6,9,12,15", "--cell_radius_m=50 --max_power=1,1,1,1,1,2"])
def test_a_baseline_has_the_devices_of_the_cell(cell):
    _train.define_flags(flags := absl.FlagValues())
    flags(["train", "--scheme=ideal,analog", "--dataset=d.npz", *cell.split()])
    assert [plan.settings["devices"] for plan in make_plans(flags)] == [6, 6]


def test_a_plug_in_may_stand_anywhere_in_a_list():
    Path("mine.py").touch()
    Path("a,b.py").touch()
    assert parse_list("scheme", "mine.py:Plain,analog", str) == ["mine.py:Plain", "analog"]
    assert parse_list("scheme", "a,b.py:Plain", str) == ["a,b.py:Plain"]
