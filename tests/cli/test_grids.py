"""Lists for any setting, in sweeps and in training, and `aircomp plot` on what they leave."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from absl import flags as absl
from matplotlib.figure import Figure

import aircomp_jax as air
from aircomp_jax.cli import _train
from aircomp_jax.cli._train_plan import make_plans
from aircomp_jax.cli.main import main
from aircomp_jax.fl import _training
from aircomp_jax.link._link import Link
from aircomp_jax.report.sweep_folder import load_sweep, record_sweep
from aircomp_jax.sweep import driver

pytestmark = pytest.mark.slow

TABLE = ["--scheme=table", "--users=2", "--min_errors=0", "--max_blocks=32"]
IDEAL = ["--scheme=ideal", "--rounds=2", "--local_steps=2"]


def command(name, folder, *flags):
    """The rows of the table that it leaves."""
    assert main([name, f"--workdir={folder}", *flags]) == 0
    with open(folder / ("results.csv" if name == "sweep" else "metrics.csv"), newline="") as file:
        return list(csv.DictReader(file))


def cells(rows, *names):
    return [tuple(row[name] for name in names) for row in rows]


@pytest.fixture
def figures(monkeypatch):
    """Those that are saved."""
    saved, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: saved.append(self) or save(self, *a, **k))
    return saved


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_list_of_leaves_compiles_once_and_each_point_is_as_it_is_alone(tmp_path, monkeypatch, figures):
    traces, trial = [], Link.trial
    monkeypatch.setattr(Link, "trial", lambda *arguments: traces.append(1) or trial(*arguments))
    kernels, kernel = [], driver.Kernel
    monkeypatch.setattr(driver, "Kernel", lambda *arguments: kernels.append(1) or kernel(*arguments))
    flags = ["--scheme=analog", "--channel=aligned", "--max_blocks=60"]
    rows = command("sweep", tmp_path / "all", *flags, "--cfo_hz=0:400:100", "--snr_db=10,20", "--x=cfo_hz")
    assert len(kernels) == len(traces) == 1
    assert cells(rows, "cfo_hz", "snr_db") == [
        (f"{hz}.0", db) for hz in range(0, 401, 100) for db in ("10.0", "20.0")
    ]
    assert legend(figures[0]) == ["10 dB", "20 dB"]
    assert list(figures[0].axes[0].lines[0].get_xdata()) == [0, 100, 200, 300, 400]
    for at, point in enumerate(load_sweep(tmp_path / "all")):
        own = f"--cfo_hz={point.curve.varied['cfo_hz']}", f"--snr_db={point.snr_db}", "--plot=none"
        command("sweep", tmp_path / str(at), *flags, *own)
        assert load_sweep(tmp_path / str(at))[0].totals == point.totals


def test_further_values_extend_a_sweep_and_a_changed_one_is_refused(tmp_path, capsys):
    flags = [*TABLE, "--snr_db=0", "--plot=none"]
    (first,) = command("sweep", tmp_path, *flags, "--error_rate=0.1")
    assert main(["sweep", f"--workdir={tmp_path}", *flags, "--error_rate=0.2"]) == 2
    assert "error_rate=0.1 (now 0.2)" in capsys.readouterr().err
    both = command("sweep", tmp_path, *flags, "--error_rate=0.1,0.2")
    assert both[0] == first | {"set_error_rate": "0.1"}
    three = command("sweep", tmp_path, *flags, "--error_rate=0.3")
    assert three[:2] == both
    assert [float(row["error_rate"]) for row in three] == pytest.approx([0.1, 0.2, 0.3], abs=0.02)
    assert main(["sweep", f"--workdir={tmp_path}", *flags, "--error_rate=0.3", "--seed=1"]) == 2
    table = air.Table(2, table=tmp_path / "results.csv", table_curve="set_error_rate=0.2")
    with open(tmp_path / "results.csv", newline="") as file:
        heading, *lines = csv.reader(file)
    edited = [[*heading[::-1], "remarks"], *([*line[::-1], f"note {at}"] for at, line in enumerate(lines))]
    with open(tmp_path / "edited.csv", "w", newline="") as file:
        csv.writer(file).writerows(edited)
    assert air.Table(2, table=tmp_path / "edited.csv", table_curve="set_error_rate=0.2").table == table.table
    assert table._rows[0].error_rate == float(three[1]["error_rate"])


def test_a_value_that_is_the_default_has_its_cell_and_its_place_too(tmp_path, figures):
    flags = ["--scheme=fsk_vote", "--channel=rayleigh", "--max_blocks=32", "--snr_db=0", "--antennas=1,2"]
    assert cells(command("sweep", tmp_path / "sweep", *flags), "antennas") == [("1",), ("2",)]
    assert list(figures[0].axes[0].lines[0].get_xdata()) == [1, 2]
    rows = command("train", tmp_path / "train", *IDEAL, "--scheduler=uniform,round_robin")
    assert cells(rows[::2], "scheduler") == [("uniform",), ("round_robin",)]
    assert main(["plot", str(tmp_path / "train"), f"--output={tmp_path / 'p.png'}"]) == 0
    assert legend(figures[-1]) == ["uniform", "round_robin"]


def test_a_rivals_recording_is_decoded_without_flags(tmp_path, capsys):
    flags = [
        "--scheme=md_aircomp",
        "--users=2",
        "--antennas=1",
        "--frame_blocks=1",
        "--frames=1",
        "--snr_db=40",
    ]
    assert (
        main(["synth", *flags, f"--workdir={tmp_path}"]) == main(["decode", str(tmp_path / "recording")]) == 0
    )
    assert "0 of 3,072 sums" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("level", "snrs_db"),
    [
        ("--ebn0_db=3,6", [3, 6] + 10 * np.log10([2 * 642 / 1296] * 2)),
        ("--power_dbm=3,6 --noise_dbm=-10", [13, 16]),
    ],
)
def test_a_baseline_without_noise_trains_once_beside_any_stand_in(level, snrs_db):
    _train.define_flags(flags := absl.FlagValues())
    flags(["train", "--scheme=ideal,conv", "--users=2", *level.split()])
    ideal, conv = (plan.settings for plan in make_plans(flags))
    assert len(ideal["snr_db"]) == 1
    assert conv["snr_db"] == pytest.approx(snrs_db, abs=1e-4)


def test_ebn0_and_power_stand_in_for_the_snr(tmp_path, figures):
    flags = ["--scheme=fsk_vote", "--channel=rayleigh", "--max_blocks=32"]
    rows = command("sweep", tmp_path / "ebn0", *flags, "--users=1,4", "--ebn0_db=0,5")
    assert cells(rows, "ebn0_db", "snr_db") == [
        ("0.0", "-3.0103"),
        ("5.0", "1.9897"),
        ("0.0", "3.0103"),
        ("5.0", "8.0103"),
    ]
    assert "E_b" in figures[0].axes[0].get_xlabel()
    cell = ["--users=1", "--cell_radius_m=100,1000", "--power_dbm=0,20", "--noise_dbm=-100"]
    rows = command("sweep", tmp_path / "power", *flags, *cell)
    assert [float(row["snr_db"]) for row in rows] == [10, 30, -20, 0]
    assert cells(rows, "power_dbm", "snr_per")[1] == ("20.0", "user")
    assert legend(figures[-1]) == ["cell_radius_m=100", "cell_radius_m=1000"]


def test_python_varies_settings_as_the_flags_do_and_pandas_takes_the_table(tmp_path):
    pandas = pytest.importorskip("pandas")
    link, vary = air.Link(air.Table(2, error_rate=0.1)), {"error_rate": np.array([0.1, 0.2]), "bits": [2, 4]}
    points = air.run_sweep(link, [0, 1], vary=vary, min_errors=0, max_blocks=32)
    command("sweep", tmp_path, *TABLE, "--snr_db=0,1", "--error_rate=0.1,0.2", "--bits=2,4", "--plot=none")
    order = ["bits", "set_error_rate", "snr_db"]
    frames = pandas.DataFrame(points.table()), pandas.read_csv(tmp_path / "results.csv")
    ours, stored = (frame.sort_values(order)[[*order, "symbol_errors"]].to_numpy() for frame in frames)
    np.testing.assert_array_equal(ours, stored)
    assert len({point.curve for point in points}) == 4 and "<th>bits</th>" in points._repr_html_()


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("sweep", "--cfo_hz=0:9999 --delay_ns=0:9999 --bits=1:10 --snr_db=0", "not 1,000,000,000"),
        ("train", "--learning_rate=0:9.999:0.001 --seed=0:999 --runs=2", "20,000,000 runs"),
        ("sweep", "--bits=2,4 --x=nothing", "--x=nothing is not a setting"),
        ("train", "--x=nothing", "--x=nothing is not a setting"),
        ("sweep", "--channel=epa,eva --phase_deg=0,9", "only to the aligned"),
        ("sweep", "--dither=yes,no", "switches such as"),
        ("sweep", "--snr_db=1 --ebn0_db=1", "give one"),
        ("train", "--scheme=fsk_vote,obda --payload=weights", "no use for --payload"),
        ("train", "--scheme=analog,ideal --scheduler=strongest", "ideal scheme has no channel"),
        ("train", "--gain_db=0,1,2,3 --devices=5", "lists 4 devices"),
        ("train", "--cell_radius_m=100 --radio=emulated", "leave the cell out"),
        ("train", "--scheduler=strongest --radio=emulated", "does not know the channels"),
        ("synth", "--cell_radius_m=100", "no use for --cell_radius_m"),
        ("synth", "--scheme=analog --precoding=minimum_mse", "no beams"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(tmp_path, capsys, name, flags, cause):
    assert main([name, f"--workdir={tmp_path / 'new'}", *flags.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


def test_three_schemes_give_one_table_and_one_plot_and_survive_a_kill(tmp_path, figures):
    flags = ["--scheme=ldpc,analog,fsk_vote", "--rounds=3"]
    rows = command("train", tmp_path / "whole", *flags)
    assert cells(rows, "scheme", "round") == [
        (name, n) for name in ("ldpc", "analog", "fsk_vote") for n in "123"
    ]
    assert [name.split(",")[0] for name in legend(figures[0])] == ["ldpc", "analog", "fsk_vote"]
    words = [sys.executable, "-m", "aircomp_jax", "train", f"--workdir={tmp_path / 'killed'}", *flags]
    with subprocess.Popen(words, env=os.environ | {"JAX_NUM_CPU_DEVICES": "1"}) as process:
        while process.poll() is None and not (tmp_path / "killed/checkpoint-1.npz").exists():
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert command("train", tmp_path / "killed", *flags) == rows


def test_further_values_extend_a_training_and_numbers_do_not_recompile(tmp_path, monkeypatch, capsys):
    first = command("train", tmp_path / "a", *IDEAL, "--learning_rate=0.1", "--snr_db=3")
    traces, traced = [], air.Federation._round
    monkeypatch.setattr(air.Federation, "_round", lambda *arguments: traces.append(1) or traced(*arguments))
    _training._compiled.cache_clear()
    rows = command("train", tmp_path / "a", *IDEAL, "--learning_rate=0.1,0.2,0.3", "--snr_db=3")
    assert len(traces) == 1 and rows[:2] == [row | {"learning_rate": "0.1"} for row in first]
    alone = command("train", tmp_path / "b", *IDEAL, "--learning_rate=0.3", "--snr_db=3")
    assert cells(alone, "loss") == cells(rows[4:], "loss")
    more = command("train", tmp_path / "a", *IDEAL, "--learning_rate=0.2", "--snr_db=3,4")
    assert more[:6] == rows and cells(more[6:], "snr_db", "learning_rate") == [("4.0", "0.2")] * 2
    assert main(["train", f"--workdir={tmp_path / 'a'}", *IDEAL, "--batch_size=5"]) == 2
    assert "batch_size=20 (now 5)" in capsys.readouterr().err


def test_the_cell_of_the_manual_learns_as_well_as_without_errors(tmp_path):
    link = (
        "--channel=flat --cell_radius_m=100 --antennas=8 --precoding=minimum_mse --repeats=1 --snr_per=user"
    )
    rows = command(
        "train", tmp_path, "--scheme=analog,ideal", "--devices=40", "--users=20", "--snr_db=0", *link.split()
    )
    analog, ideal = rows[29], rows[59]
    assert (
        abs(float(analog["accuracy"]) - float(ideal["accuracy"])) <= 0.015 and float(ideal["accuracy"]) > 0.9
    )
    assert cells(rows, "served")[0] == ("0.5",) and float(analog["served"]) == 1
    assert 0 < float(analog["energy"]) < 20 * float(analog["airtime_s"]) and float(ideal["energy"]) == 0
    assert (tmp_path / "cell.png").stat().st_size > 10_000


def test_each_rival_learns_with_its_own_defaults(tmp_path):
    rows = command("train", tmp_path, "--scheme=sumcomp,balanced,md_aircomp", "--rounds=5")
    assert [float(row["accuracy"]) > 0.8 for row in rows[4::5]] == [True] * 3


OWN_CODE = """
import jax, jax.numpy as jnp
from flax import nnx
from aircomp_jax.transceiver import uniform_forcing

def halved(gains, noise_power, *, weights, max_power, active):
    return uniform_forcing(gains, noise_power, weights=weights, max_power=max_power / 2, active=active)

def first_few(key, gains, count, memory):
    return jnp.arange(count), jnp.ones(count, bool), memory + 1

class Net(nnx.Module):
    def __init__(self, num_classes, *, rngs):
        self.first, self.last = nnx.Linear(784, 16, rngs=rngs), nnx.Linear(16, num_classes, rngs=rngs)
        self.norm, self.dropout = nnx.BatchNorm(16, momentum=0.9, rngs=rngs), nnx.Dropout(0.2, rngs=rngs)

    def __call__(self, x):
        return self.last(self.dropout(jax.nn.relu(self.norm(self.first(x.reshape(len(x), -1))))))

def wide(rngs, width):
    return nnx.Linear(width, 10, rngs=rngs)

def unflattened(rngs):
    return nnx.Linear(1, 10, rngs=rngs)
"""


def test_a_users_model_precoding_and_scheduler_train_and_resume(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(OWN_CODE)
    flags = [
        "--model=mine.py:Net",
        "--precoding=mine.py:halved",
        "--scheduler=mine.py:first_few",
        "--eval_every=1",
    ]
    flags += ["--scheme=analog", "--repeats=1", "--channel=flat", "--csi=perfect", "--gain_db=0,1,2,3,4"]
    flags += ["--power_dbm=20", "--noise_dbm=-10"]
    whole = command("train", tmp_path / "whole", *flags, "--rounds=3")
    assert float(whole[-1]["accuracy"]) > 0.75 and cells(whole, "served", "snr_db") == [("0.8", "30.0")] * 3
    assert 0.05 < float(whole[0]["energy"]) / (132 * 8e-6) < 0.2
    command("train", tmp_path / "parts", *flags, "--rounds=1")
    assert command("train", tmp_path / "parts", *flags, "--rounds=3") == whole
    settings = json.loads((tmp_path / "parts/run.json").read_text())["settings"]
    assert [settings[name] for name in ("model", "precoding", "scheduler")] == ["Net", "halved", "first_few"]
    (tmp_path / "mine.py").write_text(OWN_CODE.replace("0.2", "0.3"))
    for more, cause in [
        ([], "_source="),
        (["--model=mine.py:wide"], "needs a default"),
        (["--model=mine.py:unflattened", "--workdir=other"], "logits of shape"),
    ]:
        assert main(["train", "--workdir=parts", *flags, *more]) == 2
        assert cause in capsys.readouterr().err


def test_augmentation_changes_training_and_resumes(tmp_path):
    rows = command("train", tmp_path / "whole", *IDEAL, "--augment=false,true")
    assert float(rows[3]["train_loss"]) > float(rows[1]["train_loss"])
    command("train", tmp_path / "parts", *IDEAL, "--augment", "--rounds=1")
    assert cells(command("train", tmp_path / "parts", *IDEAL, "--augment"), "loss") == cells(rows[2:], "loss")


def test_plot_draws_folders_together_and_overwrites_nothing(tmp_path, monkeypatch, figures, capsys):
    monkeypatch.chdir(tmp_path)
    rows = command("train", tmp_path / "a", *IDEAL, "--learning_rate=0.1,0.2", "--runs=2")
    command("train", tmp_path / "b", *IDEAL, "--learning_rate=0.3")
    assert (
        main(["plot", "a", "b/metrics.csv"]) == main(["plot", "a", "b", "--x=Learning-Rate", "--y=loss"]) == 0
    )
    assert legend(figures[-2]) == [f"learning_rate={rate}" for rate in (0.1, 0.2, 0.3)]
    assert figures[-2].get_figwidth() == 3.5 and {"plot.png", "plot-2.png"} < {
        p.name for p in tmp_path.iterdir()
    }
    x, y = figures[-1].axes[0].lines[0].get_data()
    assert list(x) == [0.1, 0.2, 0.3] and y[0] == pytest.approx(
        (float(rows[1]["loss"]) + float(rows[3]["loss"])) / 2
    )
    shutil.copytree("b", "c")
    assert main(["plot", "b", "c", "--output=same.pdf"]) == 0 and legend(figures[-1]) == ["b", "c"]
    for words, cause in [
        ("a --output=same.pdf", "give --overwrite"),
        ("a --output=x.doc", "must end in"),
        ("a --output=none/x.png", "no folder"),
        ("a --y=block_error_rate", "choose --y from"),
        ("a --x=cfo", "not a setting"),
        ("a b --label=one", "once for each"),
        ("nowhere", "has no run.json"),
        ("", "Name the"),
    ]:
        assert main(["plot", *words.split()]) == 2 and cause in capsys.readouterr().err
    assert main(["plot", "a", "--output=same.pdf", "--overwrite"]) == 0


def test_labels_stay_text_in_tables_and_plots(tmp_path, figures):
    labels = ['=1+1, "$x^$"', "_a $5 or $6", "<b>"]
    links = {label: air.Link(air.Table(2, error_rate=0.1 * (1 + at))) for at, label in enumerate(labels)}
    points = record_sweep(tmp_path, links, [0, 1], max_blocks=32)
    with open(tmp_path / "results.csv", newline="") as file:
        assert [row["label"] for row in csv.DictReader(file)][::2] == ["'" + labels[0], *labels[1:]]
    assert "&lt;b&gt;" in points._repr_html_()
    shown = ['=1+1, "\\$x^\\$"', " _a \\$5 or \\$6", "<b>"]
    assert legend(figures[0]) == shown
    assert (
        main(["plot", str(tmp_path), f"--output={tmp_path / 'p.png'}", "--title=$^$", "--label=$, =A1"]) == 0
    )
    assert legend(figures[-1]) == ["\\$, =A1, " + each.strip() for each in shown]


def test_the_folders_of_the_first_release_are_drawn_and_extended(shared, tmp_path, monkeypatch, figures):
    shutil.copytree(shared / "released/0781e01/stored", tmp_path / "old", copy_function=shutil.copyfile)
    for folder in (tmp_path / "old").glob("**/"):
        folder.chmod(0o755)
    monkeypatch.chdir(tmp_path / "old")
    assert main(["plot", "sweep", "schemes", "--y=nmse"]) == 0
    assert [name.split(",")[0] for name in legend(figures[-1])] == ["ldpc", "analog", "lattice"]
    assert main(["plot", "train", "votes", "--x=airtime"]) == 0
    assert len(figures[-1].axes[0].lines) == 2 and figures[-1].axes[0].get_xlabel() == "Airtime (s)"
    assert main(["plot", "train", "--x=energy"]) == 2
    before = load_sweep("schemes")
    flags = ["--scheme=analog,lattice", "--users=3", "--snr_db=12", "--max_blocks=36", "--repeats=32,1"]
    rows = command("sweep", tmp_path / "old/schemes", *flags)
    assert cells(rows, "scheme", "repeats") == [("analog", "32"), ("analog", "1"), ("lattice", "")]
    assert [point.seconds for point in load_sweep("schemes")][::2] == [point.seconds for point in before]
