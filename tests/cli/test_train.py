import contextlib
import csv
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from aircomp_jax.cli.main import main
from aircomp_jax.fl._training import Training, _compiled

pytestmark = pytest.mark.slow

DESIGNED = ["snr_db", "run", "round", "accuracy", "loss", "error_rate", "nmse", "airtime_s"]


def train(folder, *flags):
    """Runs the command and returns metrics.csv by column."""
    assert main(["train", f"--workdir={folder}", *flags]) == 0
    with open(folder / "metrics.csv") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, float).T, strict=True))


@contextlib.contextmanager
def interrupted_after(rounds):
    """As if Ctrl-C were pressed once so many rounds are done."""
    advance = Training.advance

    def interrupted(training, evaluate):
        if training.rounds == rounds:
            raise KeyboardInterrupt
        advance(training, evaluate)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Training, "advance", interrupted)
        yield


def saved(folder):
    with np.load(folder / "checkpoint.npz") as archive:
        return dict(archive)


def assert_same_run(folder, reference):
    assert (folder / "metrics.csv").read_bytes() == (reference / "metrics.csv").read_bytes()
    for name, array in saved(reference).items():
        if not name.startswith("history"):
            np.testing.assert_array_equal(saved(folder)[name], array)


@pytest.fixture(scope="module")
def blobs(tmp_path_factory):
    """Flags for three classes that are easy to tell apart, in features of very different sizes."""
    path, labels = tmp_path_factory.mktemp("data") / "blobs $x$.npz", np.arange(300) % 3
    noise = np.random.default_rng(0).normal(size=(300, 3))
    np.savez(path, x=(6 * np.eye(3)[labels] + noise) * [1e-3, 1, 1e4], y=labels)
    return [f"--dataset={path}", "--devices=6"]


@pytest.fixture(scope="module")
def batch(blobs):
    link = ["--scheme=analog", "--channel=aligned", "--snr_db=-30,30", "--runs=2"]
    return [*blobs, *link, "--eval_every=2", "--server_optimizer=momentum", "--server_learning_rate=0.1"]


@pytest.fixture(scope="module")
def reference(tmp_path_factory, batch):
    folder = tmp_path_factory.mktemp("reference")
    return folder, train(folder, *batch, "--rounds=6")


def test_a_link_without_noise_takes_an_snr_but_does_not_report_it(tmp_path, blobs, capsys):
    metrics = train(tmp_path, *blobs, "--scheme=ideal", "--snr_db=-7", "--rounds=1")
    said = capsys.readouterr()
    assert list(metrics["snr_db"]) == [-7] and "-7 dB" not in said.out
    assert "--snr_db has no effect" in said.err


def test_a_batched_run_leaves_the_designed_files(reference):
    folder, metrics = reference
    assert list(metrics)[:8] == DESIGNED and np.isfinite(list(metrics.values())).all()
    rows = [(snr_db, run, number) for snr_db in (-30, 30) for run in (0, 1) for number in (2, 4, 6)]
    assert list(zip(*(metrics[name] for name in DESIGNED[:3]), strict=True)) == rows
    accuracy, nmse, airtime_s = (metrics[name].reshape(2, 2, 3) for name in ("accuracy", "nmse", "airtime_s"))
    assert (accuracy[1, :, -1] > 0.95).all() and (nmse[0] > 1).all() and (nmse[1] < 0.1).all()
    assert (nmse[:, 0] != nmse[:, 1]).all()
    np.testing.assert_allclose(airtime_s[0, 0] / airtime_s[0, 0, 0], [1, 2, 3], rtol=2e-5)
    assert (folder / "training.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((folder / "run.json").read_text())["settings"]["local_steps"] == 20


def test_interrupted_and_extended_runs_end_bit_for_bit_alike(tmp_path, batch, reference, monkeypatch, capsys):
    train(tmp_path, *batch, "--rounds=1")
    with interrupted_after(3):
        assert main(["train", f"--workdir={tmp_path}", *batch, "--rounds=6"]) == 130
    train(tmp_path, *batch, "--rounds=6")
    assert_same_run(tmp_path, reference[0])
    output = capsys.readouterr()
    assert "3 rounds are done" in output.out and "At -30 dB" in output.err and "At 30 dB" not in output.err

    train(tmp_path, *batch, "--rounds=2")
    assert main(["train", f"--workdir={tmp_path}", *batch, "--learning_rate=0.2"]) == 2
    assert "learning_rate=0.1 (now 0.2)" in capsys.readouterr().err
    assert_same_run(tmp_path, reference[0])


def test_a_links_state_is_checkpointed_and_format_1_resumes(tmp_path, blobs, batch, reference):
    flags = [*blobs, "--scheme=analog", "--channel=flat", "--csi=perfect", "--correlation=0.9"]
    for folder, rounds in (("whole", 3), ("broken", 1), ("broken", 3)):
        train(tmp_path / folder, *flags, f"--rounds={rounds}")
    assert saved(tmp_path / "whole")["link/fading"].shape == (1, 6, 1, 1)
    assert_same_run(tmp_path / "broken", tmp_path / "whole")

    train(tmp_path, *batch, "--rounds=2")
    np.savez(tmp_path / "checkpoint.npz", **saved(tmp_path) | {"format_version": 1})
    train(tmp_path, *batch, "--rounds=6")
    assert_same_run(tmp_path, reference[0])


def test_default_folders_differ_by_settings_and_a_new_snr_or_seed_is_the_same_program(
    tmp_path, blobs, monkeypatch
):
    programs, compile_program = [], jax.jit

    def recording_jit(function, **options):
        compiled = compile_program(function, **options)
        if function.__name__ != "over_runs":
            return compiled

        def call(*arguments):
            programs[-1].append(compiled.lower(*arguments).as_text())
            return compiled(*arguments)

        return call

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax, "jit", recording_jit)
    for flags in (["--snr_db=3"], ["--snr_db=7.5", "--seed=4000000000", "--learning_rate=0.3"]):
        programs.append([])
        _compiled.cache_clear()
        assert main(["train", *blobs, "--scheme=analog", "--channel=aligned", "--rounds=1", *flags]) == 0
    _compiled.cache_clear()
    assert len(programs[0]) == 3 and programs[0] == programs[1]
    assert len(list(tmp_path.glob("runs/train-analog-*/metrics.csv"))) == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rounds=0", "rounds must be"),
        ("--seed=-1", "seed must be"),
        ("--runs=600 --snr_db=1,2", "1,200 runs"),
        ("--model=resnet", "choose from mlp"),
        ("--devices=3 --selected=4", "more than the 3 devices"),
        ("--devices=5000", "each needs a training example"),
        ("--dropout=1.5", "dropout must be at most 1"),
        ("--learning_rate=nan", "finite"),
        ("--window=3", "--partition=label_windows"),
        ("--optimizer=lion", "choose from sgd"),
        ("--absentee_threshold=0.1", "--rule=fedavg has no use for --absentee_threshold"),
        ("--scheme=fsk_vote --payload=weights", "--rule=signsgd has no use for --payload"),
        ("--scheme=fsk_vote --rule=fedavg", "only signs"),
        ("--scheme=fsk_vote --votes_for=3", "--votes_for is for sweep"),
        ("--scheme=ideal --downlink", "no use for --downlink"),
        ("--radio=pluto", "choose from emulated"),
        ("--radio=emulated", "No protocol carries ideal"),
        ("--selected=4000 --batch_size=60000", "examples a round"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(tmp_path, capsys, flags, message):
    assert main(["train", f"--workdir={tmp_path / 'out'}", "--scheme=ideal", *flags.split()]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not (tmp_path / "out").exists()


def test_runs_spread_over_devices_equal_a_run_alone(tmp_path, blobs):
    flags = [*blobs, "--scheme=analog", "--channel=aligned", "--rounds=3"]
    alone = train(tmp_path / "alone", *flags, "--snr_db=20")
    command = [sys.executable, "-m", "aircomp_jax", "train", f"--workdir={tmp_path}", *flags]
    subprocess.run([*command, "--snr_db=0,10,20"], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)
    losses = saved(tmp_path)["history/loss"]
    np.testing.assert_allclose(losses[2], alone["loss"], rtol=1e-4)
    assert len(np.unique(losses[:, 0])) == 3


def test_a_run_that_cores_share_equals_one_on_a_single_core(tmp_path, blobs):
    flags = [*blobs, "--scheme=ideal", "--bits=4", "--selected=5", "--frame_blocks=1", "--rounds=3"]
    train(tmp_path / "alone", *flags)
    command = [sys.executable, "-m", "aircomp_jax", "train", f"--workdir={tmp_path / 'shared'}", *flags]
    subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True)
    # They are two programs, which may add in other orders.
    for name, array in saved(tmp_path / "alone").items():
        np.testing.assert_allclose(saved(tmp_path / "shared")[name], array, rtol=1e-4, atol=1e-6)


def test_error_feedback_learns_from_a_share_and_resumes(tmp_path, blobs, capsys):
    link = ["--scheme=ideal", "--quantiser=rotated", "--bits=1", "--keep=0.25", "--error_feedback"]
    assert train(tmp_path / "whole", *blobs, *link, "--rounds=8")["accuracy"][-1] > 0.9
    for rounds in (3, 8):
        train(tmp_path / "parts", *blobs, *link, f"--rounds={rounds}")
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    assert main(["sweep", f"--workdir={tmp_path}/sweep", *link]) == 2
    assert "--keep" in capsys.readouterr().err


def test_emulated_radios_learn_and_resume(tmp_path, blobs, capsys):
    flags = [blobs[0], "--scheme=fsk_vote", "--radio=emulated", "--downlink", "--learning_rate=0.03"]
    assert main(["train", f"--workdir={tmp_path}", *flags, "--devices=9"]) == 2
    metrics = train(tmp_path / "whole", *flags, "--rounds=12")
    assert metrics["accuracy"][-1] > 0.9 and "triggers" in capsys.readouterr().out
    for rounds in (5, 12):
        train(tmp_path / "parts", *flags, f"--rounds={rounds}")
    assert_same_run(tmp_path / "parts", tmp_path / "whole")


def test_the_main_job_matches_the_ideal_link(tmp_path):
    air, ideal = train(tmp_path / "air"), train(tmp_path / "ideal", "--scheme=ideal")
    assert list(air["round"]) == list(range(1, 31))
    assert air["accuracy"][-1] > 0.9 and air["accuracy"][-1] == pytest.approx(ideal["accuracy"][-1], abs=0.01)


def test_far_below_the_waterfall_it_learns_nothing_and_says_why(tmp_path, capsys):
    metrics = train(tmp_path, "--snr_db=-5", "--rounds=2")
    assert np.isfinite(list(metrics.values())).all() and (metrics["accuracy"] < 0.2).all()
    assert "At -5 dB the link failed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "learns"),
    [("fsk_vote", True), ("ppm_vote", True), ("obda", True), ("obda --precoding=none", False)],
)
def test_energy_votes_need_no_channel_knowledge(tmp_path, flags, learns):
    metrics = train(tmp_path, *f"--scheme={flags} --channel=epa --delay_ns=55.6 --rounds=40".split())
    assert metrics["accuracy"][-1] > 0.75 if learns else metrics["error_rate"].mean() > 0.45
