import csv
import json

import numpy as np
import pytest
from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli._flags import define_link_flags, link_settings
from aircomp_jax.cli._parsing import parse
from aircomp_jax.cli.main import main
from aircomp_jax.report.design_file import load_design

pytestmark = pytest.mark.slow

SETTINGS = {"scheme": "ldpc", "users": 2, "device_phase_deg": [0, 90]}
TEXT = json.dumps({"format_version": 1, "settings": SETTINGS}, indent=1)


def design(folder, *words):
    assert main(["design", f"--workdir={folder}", *words]) == 0
    return load_design(folder)


def column(path, name, key="label", **where):
    with path.open() as file:
        rows = [row for row in csv.DictReader(file) if all(float(row[k]) == x for k, x in where.items())]
    return {row[key]: float(row[name]) for row in rows}


def test_a_tuned_pulse_has_lower_peaks_and_a_second_run_keeps_it(tmp_path, capsys):
    words = ["--tune=pulse", "--subcarriers=240", "--fft_size=256", "--prefix=18", "--steps=60"]
    pulse = design(tmp_path, *words, "--max_blocks=0")["pulse"]
    assert len(pulse) == 13 and (tmp_path / "design.png").exists() and not (tmp_path / "sweep").exists()
    assert design(tmp_path, *words, "--max_blocks=300")["pulse"] == pulse
    low, high = (column(tmp_path / "pmepr.csv", f"pmepr_db_{end}", "design") for end in ("low", "high"))
    assert high["tuned"] < low["start"] - 0.4
    assert main(["design", f"--workdir={tmp_path}", *words, "--seed=1"]) == 2
    assert "seed=0 (now 1)" in capsys.readouterr().err


def test_from_a_poor_start_two_devices_end_at_right_angles(tmp_path):
    found = design(
        tmp_path,
        "--tune=precoder",
        "--users=2",
        "--block_length=648",
        "--snr_db=1.5",
        "--steps=40",
        "--max_blocks=100",
    )
    assert abs(np.cos(np.deg2rad(found["device_phase_deg"][1]))) < 0.3
    assert sum(found["device_power"]) == pytest.approx(2, abs=1e-4)
    rates = column(tmp_path / "sweep/results.csv", "block_error_rate", snr_db=1.75)
    assert rates["tuned"] < 0.3 < 0.7 < rates["start"]


def test_bit_powers_lower_the_nmse_in_a_sweep_that_loads_them(tmp_path):
    words = ["--users=2", "--block_length=648", "--channel=random_phase", "--snr_db=0"]
    design(tmp_path, "--tune=bit_power", *words, "--steps=30", "--iterations=4", "--max_blocks=0")
    nmse = []
    for name, more in (("equal", []), ("tuned", [f"--design={tmp_path / 'design.json'}"])):
        limits = ["--aggregation=hard", "--min_errors=0", "--max_blocks=50", "--plot=none"]
        assert main(["sweep", *words, *more, *limits, f"--workdir={tmp_path / name}"]) == 0
        nmse += column(tmp_path / name / "results.csv", "nmse").values()
    assert nmse[1] < nmse[0] / 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "Say what to tune"),
        ("--tune=antenna", "choose from precoder"),
        ("--tune=pulse --scheme=ldpc", "needs --scheme=ppm_vote"),
        ("--tune=pulse --pulse_size=1", "no shape"),
        ("--tune=pulse --pulse=1,-1", "no use for --pulse"),
        ("--tune=precoder --users=1", "--users=2 or more"),
        ("--tune=precoder --scheme=conv", "--decoder=bcjr"),
        ("--tune=bit_power --steps=0", "steps must be"),
        ("--tune=bit_power --learning_rate=nan", "learning_rate must be"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(tmp_path, capsys, words, cause):
    assert main(["design", f"--workdir={tmp_path / 'run'}", *words.split()]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_design_lies_under_the_flags_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "design.json").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    flags = absl.FlagValues()
    define_link_flags(flags, lists=True)
    parse(flags, [f"--design={tmp_path}", "--scheme=conv", "--snr_db=3"])
    assert link_settings(flags) == SETTINGS | {"scheme": ["conv"], "users": [2], "snr_db": [3]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT[:-3], "not JSON"),
        ("[" * 100_000, "not JSON"),
        ("[1]", "not a design"),
        (TEXT.replace('"settings"', '"command": "sweep", "settings"'), "not a design"),
        (TEXT.replace('version": 1', 'version": 2'), "upgrade"),
        (TEXT.replace('"users": 2', '"users": 3'), "needs 3 numbers"),
        (TEXT.replace("users", "people"), "no use for --people"),
    ],
    ids=["torn", "deep", "list", "run.json", "newer", "edited", "misspelt"],
)
def test_a_bad_design_file_is_refused_by_cause(tmp_path, text, cause):
    (tmp_path / "design.json").write_text(text)
    with pytest.raises(UsageError, match=cause):
        load_design(tmp_path / "design.json")
