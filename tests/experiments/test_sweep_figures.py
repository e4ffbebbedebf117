"""Each figure that is a pure sweep runs, and shows what its paper found."""

import csv
import itertools
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def quick_rates(name, folder, curves, snrs_db):
    """{(panel, label, SNR): error rate}. Each of `curves` must be there, and may end only without errors."""
    command = [sys.executable, "-m", f"experiments.{name}", "--quick", f"--workdir={folder}"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    assert (folder / "figure.png").stat().st_size > 10_000
    with open(folder / "results.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    rates = {(row["panel"], row["label"], float(row["snr_db"])): float(row["error_rate"]) for row in rows}
    assert len(rates) == len(rows) and {key[:2] for key in rates} == set(curves)
    for curve in curves:
        first, *higher = snrs_db[curve[0]]
        last = rates[*curve, first]
        for snr_db in higher:
            assert last == 0 or (*curve, snr_db) in rates, (curve, snr_db)
            last = rates.setdefault((*curve, snr_db), 0)
    return rates


def test_only_the_convolutional_code_has_a_floor_at_zero_degrees(tmp_path):
    curves = list(itertools.product("abc", ["LDPC-JD", "Conv-FSJD"]))
    rates = quick_rates("you_phases", tmp_path, curves, dict.fromkeys("abc", (0, 2, 4, 8)))
    assert all(rates[*curve, 0] > 0.1 for curve in curves)
    assert rates["a", "Conv-FSJD", 8] > 0.05
    assert [curve for curve in curves if rates[*curve, 8] >= 1e-3] == [("a", "Conv-FSJD")]


def test_two_devices_work_on_the_testbed(tmp_path):
    rates = quick_rates("you_users", tmp_path, [("a", "")], {"a": (2, 4, 8)})
    assert rates["a", "", 2] > 0.05 > rates["a", "", 8]


def test_bcjr_and_viterbi_are_close(tmp_path):
    curves = list(itertools.product("abc", ["BCJR-RSJD", "Viterbi-RSJD"]))
    rates = quick_rates("you_bcjr", tmp_path, curves, dict.fromkeys("abc", (1, 3, 5)))
    for panel in "abc":
        ratio = rates[panel, "BCJR-RSJD", 1] / rates[panel, "Viterbi-RSJD", 1]
        assert 0.5 < ratio < 1.5 and ratio != 1, "close, but not one decoder under two names"


def test_the_lattice_gains_from_its_code_and_loses_with_devices_and_turns(tmp_path):
    curves = [("a", "p=2, D=2"), ("a", "p=2, D=2, uncoded"), ("b", "4 devices")]
    curves += [("c", f"Θ = {turn}°") for turn in range(0, 33, 4)]
    snrs_db = {"a": range(8, 22, 2), "b": range(8, 22, 2), "c": (10, 12, 14)}
    rates = quick_rates("xie_blocks", tmp_path, curves, snrs_db)
    assert rates["a", "p=2, D=2", 10] < 1e-3 < rates["a", "p=2, D=2, uncoded", 10]
    assert rates["b", "4 devices", 10] > 0.1
    assert rates["c", "Θ = 0°", 12] < 1e-3 < rates["c", "Θ = 32°", 12]
