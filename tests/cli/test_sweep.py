"""`aircomp sweep`, mostly as real processes."""

import csv
import os
import signal
import socket
import subprocess
import sys
import time

import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli._sweep import plan_of
from aircomp_jax.cli.main import main
from aircomp_jax.link._link import Link
from aircomp_jax.report.sweep_folder import load_sweep
from aircomp_jax.schemes.analog import Analog
from aircomp_jax.schemes.table import Table
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep.driver import run_sweep

pytestmark = pytest.mark.slow

CHEAP = ["--scheme=table", "--error_rate=1e-4", "--users=2", "--snr_db=0,1", "--min_errors=0", "--plot=none"]


@pytest.fixture
def start():
    """Starts sweeps, and ends those that a failed test leaves."""
    started = []

    def launch(folder, *flags, devices=1, usual=CHEAP):
        command = [sys.executable, "-m", "aircomp_jax", "sweep", f"--workdir={folder}", *usual, *flags]
        # A proxy would take the coordinator's traffic off loopback.
        environment = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
        environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        # A shell starts background jobs with Ctrl-C ignored, and children would inherit that.
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        started.append(subprocess.Popen(command, env=environment, **pipes))
        signal.signal(signal.SIGINT, previous)
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def finish(process):
    output, errors = process.communicate(timeout=300)
    return process.returncode, output, errors


def wait_for_more(folder, process, blocks=0):
    deadline = time.monotonic() + 300
    while not (folder / "results.csv").exists() or load_sweep(folder)[0].blocks <= blocks:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.05)


def assert_as_one_plain_run(folder, blocks, snr_db=(0, 1), min_errors=0):
    expected = run_sweep(
        Link(Table(users=2, error_rate=1e-4)), snr_db, min_errors=min_errors, max_blocks=blocks
    )
    assert [point.totals for point in load_sweep(folder)] == [point.totals for point in expected]


def cluster_flags():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    return [[f"--coordinator=127.0.0.1:{port}", "--processes=2", f"--process_id={i}"] for i in range(2)]


def test_a_killed_run_resumes_on_other_devices_to_the_same_counts(tmp_path, start, capsys):
    killed = start(tmp_path, "--max_blocks=1e12", devices=3)
    wait_for_more(tmp_path, killed)
    assert main(["sweep", f"--workdir={tmp_path}", *CHEAP]) == 2
    assert "Another run is using" in capsys.readouterr().err
    killed.kill()
    killed.wait()
    (row,) = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert None not in row.values() and row["ended_by"] == ""

    interrupted = start(tmp_path, "--max_blocks=1e12", "--chunk_size=5")
    wait_for_more(tmp_path, interrupted, load_sweep(tmp_path)[0].blocks)
    interrupted.send_signal(signal.SIGINT)
    status, _, errors = finish(interrupted)
    assert status == 130 and "interrupted" in errors and "Traceback" not in errors

    blocks = load_sweep(tmp_path)[0].blocks + 1001
    assert main(["sweep", f"--workdir={tmp_path}", *CHEAP, "--snr_db=0", f"--max_blocks={blocks}"]) == 0
    assert f"{blocks:,}" in capsys.readouterr().out
    assert_as_one_plain_run(tmp_path, blocks, 0)


def test_two_unequal_processes_on_loopback_give_the_counts_of_one(tmp_path, start):
    assert main(["sweep", f"--workdir={tmp_path / 'first'}", *CHEAP, "--max_blocks=100"]) == 0
    first, second = cluster_flags()
    rules = ["--max_blocks=5003", "--min_errors=200"]
    leader = start(tmp_path / "first", *rules, *first)
    helper = start(tmp_path / "second", *rules, "--chunk_size=5", *second, devices=2)
    assert finish(helper)[:2] == (0, "") and finish(leader)[0] == 0
    assert not (tmp_path / "second").exists()
    assert_as_one_plain_run(tmp_path / "first", 5003, min_errors=200)
    assert {point.ended_by for point in load_sweep(tmp_path / "first")} == {"min_errors"}


def test_values_resume_after_a_kill_on_two_processes_as_in_one_plain_run(tmp_path, start):
    """One curve has a state, and the other is shared out."""
    usual = ["--scheme=analog", "--repeats=1", "--channel=flat", "--csi=perfect", "--correlation=0.9,none"]
    usual += ["--values=gaussian", "--length=96", "--value_snr_db=10", "--plot=none"]
    killed = start(tmp_path, "--draws=1e9", usual=usual)
    wait_for_more(tmp_path, killed, blocks=-1)
    killed.kill()
    killed.wait()
    draws = load_sweep(tmp_path)[0].draws + 101
    processes = [
        start(tmp_path, f"--draws={draws}", *flags, devices=devices, usual=usual)
        for devices, flags in enumerate(cluster_flags(), 1)
    ]
    assert [finish(process)[0] for process in processes] == [0, 0]
    link, vary = Link(Analog(repeats=1), "flat", csi="perfect"), {"correlation": [0.9, None]}
    plain = run_sweep(link, value_snr_db=10, values="gaussian", length=96, draws=draws, vary=vary)
    assert load_sweep(tmp_path).table() | {"seconds": 0} == plain.table() | {"seconds": 0}


def test_processes_that_disagree_are_refused(tmp_path, start):
    processes = [start(tmp_path, f"--seed={seed}", *flags) for seed, flags in enumerate(cluster_flags())]
    for status, _, errors in map(finish, processes):
        assert status == 2 and "differ in seed" in errors


@pytest.mark.parametrize("victim", [0, 1])
def test_ctrl_c_in_one_process_stops_the_other(tmp_path, start, victim):
    processes = [start(tmp_path, "--max_blocks=1e12", *flags) for flags in cluster_flags()]
    wait_for_more(tmp_path, processes[0])
    processes[victim].send_signal(signal.SIGINT)
    status, _, errors = finish(processes[1 - victim])
    assert status == 2 and f"Process {victim} stopped" in errors
    assert finish(processes[victim])[0] == 130


def curve_links(settings):
    return list(plan_of(settings, 0, Stopping()).links.values())


def test_each_scheme_takes_the_decoders_and_flags_that_it_knows():
    settings = {"scheme": ["ldpc", "conv", "ideal"], "decoder": ["joint", "separate", "full"], "users": [2]}
    links = curve_links(settings | {"channel": "aligned", "phase_deg": [0.0, 90.0]})
    found = [(link.scheme.name, link.scheme.decoder, link.channel.phase_deg) for link in links[:-1]]
    pairs = [("ldpc", "joint"), ("ldpc", "separate"), ("conv", "separate"), ("conv", "full")]
    assert found == [(*pair, phase) for pair in pairs for phase in (0, 90)]
    assert links[-1].scheme.name == "ideal"


def test_states_go_to_the_decoders_that_take_them():
    settings = {"scheme": ["ldpc", "conv"], "decoder": ["joint", "reduced", "exhaustive"], "users": [2]}
    with pytest.raises(UsageError, match=r"(?i)exhaustive"):
        curve_links(settings)
    links = curve_links(settings | {"decoder": ["joint", "full", "reduced"], "states": 64})
    assert [getattr(link.scheme, "states", None) for link in links] == [None, None, 64]


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--scheme=ideal --decoder=joint", "no use for --decoder"),
        ("--scheme=ideal,ldpc --decoder=joint,full", "has a use for --decoder=full"),
        ("--scheme=ideal,ldpc --error_rate=0.1", "has a use for --error_rate"),
        ("--scheme=conv,ldpc --decoder=joint --users=2", "decoder=joint is unknown"),
        ("--scheme=conv --users=2 --decoder=full,bcjr --states=64", "no use for states"),
        ("--scheme=fsk_vote --downlink", "no use for --downlink"),
        ("--scheme=ideal --max_blocks=1,000", "whole number"),
        ("--scheme=ideal --min_errors=1.5", "whole number"),
        ("--scheme=ideal --snr_db=0:6:0", "--snr_db"),
        ("--scheme=ideal --users=1:1000 --snr_db=0:100", "10,000 points"),
        ("--scheme=ideal --processes=2", "all of --coordinator"),
        ("--scheme=ideal --processes=2 --process_id=0 --coordinator=127.0.0.1", "HOST:PORT"),
        ("--scheme=ideal --processes=2 --process_id=2 --coordinator=127.0.0.1:1", "--process_id"),
    ],
)
def test_a_mistake_gets_one_line_and_no_folder(tmp_path, capsys, flags, complaint):
    assert main(["sweep", f"--workdir={tmp_path / 'run'}", *flags.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line and not (tmp_path / "run").exists()


def test_a_taken_port_is_named(tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = [f"--coordinator=127.0.0.1:{taken.getsockname()[1]}", "--processes=2", "--process_id=0"]
        assert main(["sweep", f"--workdir={tmp_path}", *flags]) == 2
    assert "Cannot listen" in capsys.readouterr().err
