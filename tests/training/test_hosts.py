"""Training on two real processes, on loopback. Each has a folder of its own, as on hosts that share no disk.

Starting a process costs more than anything that it does here, so one pair goes through most of the cases.
"""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.cli.main import main
from aircomp_jax.fl._training import Training, read_history
from aircomp_jax.report import _train_folder
from tests.cli.test_sweep import cluster_flags, finish
from tests.training.test_equal_terms import PLUGIN

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGKILL.")]

ROUNDS = 80
MINE = f"""{PLUGIN}
import json, os, pathlib, signal, warnings

def watch(model, test, report):
    \"""Counts the tested rounds in a file. Another file says what is to happen at which count.\"""
    if report.senders:
        with open("tested", "a") as file:
            file.write(".")
        count, fate = json.loads(pathlib.Path("fate").read_text())
        if os.path.getsize("tested") == count:
            exec(fate)
    return {{"first_logit": model(test.inputs[:1])[0, 0]}}
"""
KILL = "os.kill(os.getpid(), signal.SIGKILL)"
COMMAND = ["train", "--scheme=ideal", "--metrics=mine.py:watch", "--dataset=d.npz", "--devices=6"]
COMMAND += ["--runs=2", f"--rounds={ROUNDS}"]
# The runs of a link on the air are shared, and each `Ideal` goes to one process.
GRID = """air.run_training(
    [air.Link(air.Ideal()), air.Link(Plain())], value_snr_db=[10, 20], vary={"learning_rate": [0.1, 0.3]},
    dataset="d.npz", devices=6, rounds=5, eval_every=2)"""
CASES = f"""
import contextlib, io, json, os, pathlib, sys
import aircomp_jax as air
from aircomp_jax.cli.main import main
from aircomp_jax.report import _train_folder
from aircomp_jax.sweep._cluster import join_cluster
from mine import Plain

_train_folder.save_plot = lambda *arguments: None
coordinator, _, me = (word.partition("=")[2] for word in sys.argv[1:])
join_cluster(coordinator, 2, me := int(me))

def tell(name, value):
    print(json.dumps([name, value]), flush=True)

def command(name, *flags, fate=(0, "")):
    pathlib.Path("tested").write_text("")
    pathlib.Path("fate").write_text(json.dumps(fate))
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        status = main([*{COMMAND}, f"--workdir={{name}}", *flags])
    tell(name, [status, out.getvalue(), err.getvalue(), os.path.getsize("tested")])

result = {GRID}
tell("grid", [result.table(), result.summary()])
command("seeds", f"--seed={{me}}")
command("lists", "--learning_rate=" + ["0.1,0.2", "0.2,0.1"][me])
command("failed", "--dataset=" + ["d.npz", "lost.npz"][me])
command("interrupted", fate=(30 * me, "os.kill(os.getpid(), signal.SIGINT)"))
command("refused", "--workdir=one_killed", "--seed=5")
command("one_killed", fate=(1, "warnings.warn('Of both.'); warnings.warn('Of process %d.')" % me))
command("both_killed", fate=(30, {KILL!r}))
"""


def prepare(folder, fate=(0, "")):
    folder.mkdir(exist_ok=True)
    labels = np.arange(300) % 3
    noise = np.random.default_rng(0).normal(size=(300, 3))
    np.savez(folder / "d.npz", x=2 * np.eye(3)[labels] + noise, y=labels)
    (folder / "mine.py").write_text(MINE)
    (folder / "fate").write_text(json.dumps(fate))
    (folder / "tested").write_text("")
    return folder


def run_pair(hosts, *words):
    """The status, the output and the errors of each."""
    # A proxy would take the coordinator's traffic off loopback.
    environment = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    environment["PYTHONPATH"] = str(Path(air.__file__).parents[1])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell starts background jobs with Ctrl-C ignored, and children would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGINT, previous)
        pair = []
        for host, flags in zip(hosts, cluster_flags(), strict=True):
            process = subprocess.Popen([sys.executable, *words, *flags], cwd=host, env=environment, **pipes)
            pair.append(stack.enter_context(process))
            stack.callback(process.kill)
        return list(map(finish, pair))


def train_alone(host, name):
    """Returns how many rounds of a run it has trained."""
    with contextlib.chdir(prepare(host)), pytest.MonkeyPatch.context() as patch:
        patch.setattr(_train_folder, "save_plot", lambda *arguments: None)
        assert main([*COMMAND, f"--workdir={name}"]) == 0
    return (host / "tested").stat().st_size / 2


def saved_rounds(folder):
    return read_history(folder / "checkpoint.npz", 2)["accuracy"].shape[1]


def assert_same_folder(folder, reference):
    assert (folder / "metrics.csv").read_bytes() == (reference / "metrics.csv").read_bytes()
    with np.load(folder / "checkpoint.npz") as found, np.load(reference / "checkpoint.npz") as expected:
        np.testing.assert_equal(dict(found), dict(expected))


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    """Process 1 of a command is killed. Another pair resumes that folder, among its other `CASES`."""
    root = tmp_path_factory.mktemp("hosts")
    train_alone(root / "alone", "whole")
    hosts = [prepare(root / "first"), prepare(root / "second", (30, KILL))]
    killed = run_pair(hosts, "-m", "aircomp_jax", *COMMAND, "--workdir=one_killed")
    shutil.copytree(hosts[0] / "one_killed", hosts[0] / "one_killed_copy")
    ends = run_pair(hosts, "-c", CASES)
    assert [status for status, *_ in ends] == [-signal.SIGKILL] * 2, ends
    told = [dict(map(json.loads, output.splitlines())) for _, output, _ in ends]
    return SimpleNamespace(hosts=hosts, whole=root / "alone/whole", killed=killed, told=told)


def test_a_grid_gives_both_processes_the_table_of_one(story, monkeypatch):
    monkeypatch.chdir(story.whole.parent)
    exec(MINE, mine := {"__name__": "mine"})
    alone = eval(GRID, mine)
    assert len(set(alone.table()["loss"])) == 6 * 3
    for told in story.told:
        np.testing.assert_equal(told["grid"], [alone.table(), alone.summary()])


def test_only_the_first_process_writes_prints_and_warns(story):
    (_, printed, errors, _), silence = (told["one_killed"] for told in story.told)
    assert (
        "Resuming one_killed" in printed and f"{ROUNDS} rounds done" in printed and silence[1:3] == ["", ""]
    )
    assert [errors.count(f"warning: Of {whom}.") for whom in ("both", "process 0", "process 1")] == [1, 1, 1]
    assert {path.name for path in story.hosts[1].iterdir()} <= {
        "d.npz",
        "mine.py",
        "fate",
        "tested",
        "__pycache__",
    }


def test_after_one_is_killed_the_other_ends_and_two_resume_where_they_were(story):
    assert story.killed[0][0] != 0 and story.killed[1][0] == -signal.SIGKILL
    done = saved_rounds(story.hosts[0] / "one_killed_copy")
    assert 1 < done < 30
    assert [(told["one_killed"][0], told["one_killed"][3]) for told in story.told] == [(0, ROUNDS - done)] * 2
    assert_same_folder(story.hosts[0] / "one_killed", story.whole)


@pytest.mark.parametrize("name", ["one_killed_copy", "both_killed", "interrupted"])
def test_one_process_resumes_what_two_have_left(story, name, tmp_path):
    done = saved_rounds(shutil.copytree(story.hosts[0] / name, tmp_path / name))
    assert 1 < done < 30 and train_alone(tmp_path, name) == ROUNDS - done
    assert_same_folder(tmp_path / name, story.whole)


@pytest.mark.parametrize(
    ("name", "statuses", "complaints"),
    [
        ("seeds", [2, 2], ["differ in seed;"] * 2),
        ("lists", [2, 2], ["differ in the order of their lists;"] * 2),
        ("failed", [2, 2], ["Process 1 stopped: ", "lost.npz"]),
        ("interrupted", [2, 130], ["Process 1 stopped: it was interrupted.", "interrupted."]),
        ("refused", [2, 2], ["seed=0 (now 5)", "Process 0 stopped: one_killed holds a run with seed=0"]),
    ],
)
def test_a_mistake_or_a_failure_in_one_stops_both_with_one_line(story, name, statuses, complaints):
    for told, status, complaint in zip(story.told, statuses, complaints, strict=True):
        assert told[name][0] == status and complaint in told[name][2] and told[name][2].count("\n") == 1
    assert not (story.hosts[0] / "seeds").exists()


def test_joining_too_late_or_with_too_few_flags_is_named(tmp_path, capsys):
    jax.devices()  # As a plug-in does that computes while it is loaded.
    for flags, complaint in (
        (cluster_flags()[1], "as it is loaded"),
        (["--processes=2"], "all of --coordinator"),
    ):
        assert main(["train", f"--workdir={tmp_path}", *flags]) == 2
        assert complaint in capsys.readouterr().err


def test_a_plug_in_keeps_a_field_called_processes(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(PLUGIN + "class Busy(Plain):\n    processes: int = 1\n")
    assert main(["train", f"--scheme={tmp_path / 'mine.py'}:Busy", "--processes=3", "--process_id=0"]) == 2
    assert "all of --coordinator, --link_processes and --process_id" in capsys.readouterr().err


@pytest.mark.parametrize("error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 9 GiB")])
def test_running_out_of_memory_gets_one_line(tmp_path, monkeypatch, capsys, error):
    def exhausted(training, evaluate):
        raise error

    monkeypatch.chdir(prepare(tmp_path))
    monkeypatch.setattr(Training, "advance", exhausted)
    assert main(COMMAND) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "Training ran out of memory" in line and "--batch_size" in line
