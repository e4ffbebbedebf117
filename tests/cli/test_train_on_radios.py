"""Both demonstrations from the command line, on real digits."""

import csv
import re

import pytest

from aircomp_jax.cli.main import main

pytestmark = pytest.mark.slow


def train(folder, *words):
    assert main(["train", "--radio=emulated", f"--workdir={folder}", *words]) == 0
    with open(folder / "metrics.csv") as file:
        return {name: float(value) for name, value in list(csv.DictReader(file))[-1].items()}


def test_voting_learns_through_clock_offsets_and_jitter(tmp_path, capsys):
    last = train(tmp_path, "--scheme=fsk_vote", "--users=5", "--rounds=60")
    assert last["accuracy"] > 0.8
    assert last["airtime_s"] == pytest.approx(0.85 * (4 * 60 + 4))
    first_us, rms_us = map(
        float, re.search(r"up to (\S+) µs to (\S+) µs", "".join(capsys.readouterr())).groups()
    )
    assert first_us > 8
    assert rms_us == pytest.approx(1.07, abs=0.22)


def test_ldpc_learns_over_the_trigger_mac(tmp_path):
    last = train(tmp_path, "--scheme=ldpc", "--rounds=4")
    assert last["accuracy"] > 0.8
    assert last["error_rate"] < 0.01
    # A round is 18 frames of 4.016 ms, and the 10 ms that the devices take to reply.
    assert last["airtime_s"] == pytest.approx(4 * (18 * 4.016e-3 + 0.01), rel=0.02)


def test_the_trigger_mac_carries_a_share_of_rotated_bits_on_qpsk_to_two_antennas(tmp_path, capsys):
    link = ["--users=4", "--antennas=2", "--decoder=iterative", "--modulation=qpsk", "--snr_db=16"]
    last = train(tmp_path, *link, "--quantiser=rotated", "--bits=1", "--keep=0.5", "--rounds=4")
    assert last["accuracy"] > 0.7 and last["error_rate"] < 0.01
    # 12,725 bits are ten blocks, in one frame of 2.288 ms.
    assert last["airtime_s"] == pytest.approx(4 * (2.288e-3 + 0.01), rel=0.05)
    assert (
        main(["train", "--radio=emulated", f"--workdir={tmp_path}/more", "--scheme=fsk_vote", "--antennas=2"])
        == 2
    )
    assert "leave antennas out" in capsys.readouterr().err
