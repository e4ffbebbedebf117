"""Each figure that is more than a sweep runs with --quick, and shows what its paper found."""

import csv
import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.report.sweep_folder import record_sweep

pytestmark = pytest.mark.slow


def run_quick(name, folder, *flags):
    command = [sys.executable, "-m", f"experiments.{name}", "--quick", f"--workdir={folder}", *flags]
    return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)


def read(path):
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def quick_rows(name, folder, *flags):
    done = run_quick(name, folder, *flags)
    assert done.returncode == 0, done.stderr
    assert (folder / "figure.png").stat().st_size > 10_000
    return read(folder / "results.csv")


def last(rows, column):
    """{(label, SNR): the column's value in the last round}"""
    return {(row["label"], float(row["snr_db"])): float(row[column]) for row in rows}


def test_errors_come_at_the_stated_rate_and_a_longer_run_keeps_its_start(tmp_path):
    rows = quick_rows("you_errors", tmp_path)
    rates, accuracy = last(rows, "error_rate"), last(rows, "accuracy")
    assert rates["SUM BER 0.1, weights", 12] == pytest.approx(0.1, rel=0.05)
    assert accuracy["SUM BER 0.0001, weights", 12] > 0.6
    assert accuracy["SUM BER 0.1, weights", 12] < accuracy["SUM BER 0.1, updates", 12]
    longer = quick_rows("you_errors", tmp_path, "--rounds=4")
    assert len(longer) == len(rows) + 5 and all(row in longer for row in rows)
    refused = run_quick("you_errors", tmp_path, "--seed=1")
    assert refused.returncode == 2 and "seed" in refused.stderr


def test_the_real_receiver_keeps_up_with_the_ideal_link(tmp_path):
    rows = quick_rows("you_cifar", tmp_path, "--rounds=6")
    ideal, coded = (
        [float(row["accuracy"]) for row in rows if row["label"].endswith(name)] for name in ("ideal", "LDPC")
    )
    assert len(ideal) == 2 and ideal[-1] > 0.15 and coded == pytest.approx(ideal, abs=0.03)
    assert 0 < last(rows, "nmse")["LDPC", 12] < 0.05
    means = [float(row["accuracy"]) for row in read(tmp_path / "last_ten.csv")]
    assert means == pytest.approx([np.mean(coded), np.mean(ideal)])


def test_training_follows_the_measured_table(tmp_path):
    nmse = last(quick_rows("you_accuracy", tmp_path), "nmse")
    assert nmse["Digital, 2 at once", 2] > 10 * nmse["Digital, 2 at once", 8]


def test_ppm_needs_no_inversion_and_obda_does(tmp_path):
    wrong = last(quick_rows("sahin_accuracy", tmp_path), "error_rate")
    assert wrong["PPM, pulse 1", 20] < 0.25 < 0.35 < wrong["OBDA, no inversion", 20]


def test_the_threshold_reaches_the_devices(tmp_path):
    loss = last(quick_rows("sahin_absentees", tmp_path), "train_loss")
    assert len(set(loss.values())) == 2 and np.isfinite(list(loss.values())).all()


def test_calibration_leaves_about_a_microsecond(tmp_path):
    rows = quick_rows("sahin_jitter", tmp_path)
    settled = [float(row["offset_us"]) for row in rows if int(row["turn"]) >= 5]
    assert len(settled) == 75 and 0.6 < np.std(settled) < 1.6
    (part,) = tmp_path.glob("part_*.npz")
    made = part.stat().st_mtime_ns
    assert quick_rows("sahin_jitter", tmp_path) == rows and part.stat().st_mtime_ns == made


def test_the_lattice_has_the_next_prime_of_states(tmp_path):
    rows = quick_rows("xie_states", tmp_path)
    assert [int(row["lattice"]) for row in rows] == [2, 3, 5, 5, 7, 7, 11]


def test_the_comparison_counts_energy_and_airtime_as_a_hand_would(tmp_path):
    link = air.Link(air.Analog(repeats=1), "awgn")
    record_sweep(tmp_path / "a", link, value_snr_db=[0, 10], values="gaussian", length=96, draws=2, plot=None)
    done = run_quick("all_schemes", tmp_path / "b", f"--sweep={tmp_path / 'a'}")
    assert done.returncode == 0 and (tmp_path / "b/figure.png").stat().st_size > 10_000, done.stderr
    analog, vote = read(tmp_path / "b/costs.csv")
    # Channel uses a value, and a prefix of a quarter. Side information adds under 0.3 dB.
    for row, uses in ((analog, 0.5), (vote, 2)):
        assert 25 - float(row["snr_db"]) == pytest.approx(10 * np.log10(uses * 1.25), abs=0.3)
        assert row["reached"] == "0" and row["stretched_to_target_s"] == "nan"
    assert float(analog["stretched_round_s"]) == pytest.approx(float(analog["airtime_s"]) / 3)
    assert float(vote["stretched_round_s"]) > 1.5 * float(vote["airtime_s"]) / 3, "it has twice the band"


def test_the_protocol_tables_are_saved(tmp_path):
    assert run_quick("radio_protocols", tmp_path).returncode == 0
    rows = read(tmp_path / "throughput.csv")
    # Table I of You et al.
    assert [float(row["model (Mb/s)"]) for row in rows] == pytest.approx([1.19, 1.18, 1.16], rel=0.04)
    weakest, *_, strongest = (list(row.values()) for row in read(tmp_path / "detection.csv"))
    assert float(weakest[1]) < 0.1 and float(strongest[1]) == 1 and float(strongest[-1]) < 0.1


def test_estimating_the_channel_costs_little_and_trust_is_earned(tmp_path):
    rows = quick_rows("receiver", tmp_path)
    rates = {(row["channel"], row["csi"], float(row["snr_db"])): float(row["error_rate"]) for row in rows}
    assert len(rates) == 12
    perfect, estimated = (
        np.array([rates["testbed", csi, snr_db] for snr_db in (3, 5, 6, 7)])
        for csi in ("perfect", "estimated")
    )
    assert perfect.sum() < estimated.sum() < 2 * perfect.sum()
    assert perfect[0] > 0.01 > perfect[-1] and estimated[0] > 0.01 > estimated[-1]
    assert rates["aligned", "perfect", 2] > 0.05 and rates["aligned", "perfect", 5] == 0
    blocks, trusted, bad, right, doubted = (
        sum(int(row[name]) for row in rows)
        for name in ("blocks", "trusted", "trusted_but_bad", "right", "right_but_doubted")
    )
    assert blocks > trusted > 0.8 * blocks and bad < 0.01 * trusted and doubted < 0.01 * right


def test_either_frame_brings_sixteen_devices_within_a_decibel_of_perfect_csi(tmp_path):
    rows = quick_rows("many_devices", tmp_path)
    needed = {row["receiver"]: float(row["snr_db"]) for row in rows}
    assert 9 < needed["perfect"] < 10.5 and max(needed["shared"], needed["slots"]) <= needed["perfect"] + 1
    assert not any(int(row["trusted_but_wrong"]) for row in rows)


def test_soft_aggregation_has_the_least_error_below_the_waterfall(tmp_path):
    rows = quick_rows("soft_training", tmp_path)
    nmse, accuracy = ({row["aggregation"]: float(row[name]) for row in rows} for name in ("nmse", "accuracy"))
    # Sending nothing scores 1. Dropping blocks stays under that, and taking wrong top bits does not.
    assert nmse["ideal"] < 1e-9 < nmse["soft"] < nmse["trusted"] <= 1 < nmse["hard"]
    assert min(accuracy["ideal"], accuracy["soft"]) > max(accuracy["trusted"], 0.7)


def test_weights_on_the_edges_gain_nothing_over_plain_sum_product(tmp_path):
    done = run_quick("weighted_bp", tmp_path)
    assert done.returncode == 0, done.stderr
    rates = last(read(tmp_path / "results.csv"), "error_rate")
    labels = ("plain", "weight 0.9", "weight 1.1", "tuned")
    assert set(rates) == set(itertools.product(labels, (3, 3.5, 4)))
    assert all(rates[label, 4] < 1e-4 < rates[label, 3] < 0.02 for label in labels)
    assert 0.5 < rates["tuned", 3] / rates["plain", 3] < 2
    assert len({rates[label, 3] for label in labels[:3]}) == 3, "the weights must reach the decoder"


def test_in_the_cell_a_beam_learns_sooner_than_votes_and_both_spend_energy(tmp_path):
    rows = quick_rows("cell", tmp_path, "--runs=2")
    accuracy, energy = last(rows, "accuracy"), last(rows, "energy")
    assert accuracy["analog, minimum_mse", 0] > accuracy["fsk_vote", 0] + 0.2
    assert energy["ideal", 12] == 0 < energy["analog, minimum_mse", 0] < energy["fsk_vote", 0]
    assert [float(row["accuracy_margin"]) > 0 for row in read(tmp_path / "summary.csv")] == [True] * 3
