"""`aircomp summary`, on folders whose numbers are made up here. Nothing is trained."""

import csv
import json
import re
import shutil
import subprocess
import unicodedata
from pathlib import Path

import matplotlib.figure
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._version import VERSION
from aircomp_jax.cli.main import main
from aircomp_jax.report import _summary_latex
from aircomp_jax.report._drawing import draw_samples
from aircomp_jax.report._summary_runs import student_interval
from aircomp_jax.report._tables import write_csv
from tests.stored import stored_samples

ACCURACY = [[0.5, 0.88, 0.9], [0.6, 0.8, 0.93], [0.4, 0.7, 0.85]]
ROUNDS = [2, 4, 5]
ROUND = {"devices": 4, "values": 100, "channel_uses": 48, "side_bits": 1234, "bandwidth_hz": 1e7}
ROUND |= {"sending_s": 0.4, "air_s": 0.5, "use_s": 1e-4, "control_mbps": None}
LABELS = [
    r"a_b 5% R&D $x$ #1 {y} ~z^2 \input{x} a|b <i> \\",
    '[1] *bold*\nnext\x1b `q` --x ,, "it\'s"',
    "=SUM(A1) Şahin 30° σ² µs ± <rows>",
]


def make(name, accuracy=ACCURACY, power=1.0, terms=None, **settings):
    part = {"scheme": "analog", "channel": "epa", "users": 4, "selected": 4, "devices": 40, "model": "mlp"}
    part |= {"snr_db": [10.0], "snr_per": "total", "csi": "estimated", "rule": "fedavg", **settings}
    part["terms_of_link"] = {"csit": "perfect CSIT", "round": ROUND, **(terms or {})}
    Path(name).mkdir()
    run = {"format_version": 2, "command": "train", "settings": part, "parts": [part]}
    Path(name, "run.json").write_text(json.dumps(run | {"aircomp_versions": [VERSION]}))
    rows = [
        {"snr_db": 10, "run": run, "round": number, "accuracy": value, "nmse": number + run, "senders": 4}
        | {"airtime_s": 0.5 * number, "energy": 1.6 * power * number}
        for run, values in enumerate(accuracy)
        for number, value in zip(ROUNDS, values, strict=True)
    ]
    write_csv(f"{name}/metrics.csv", list(rows[0]), rows)
    return name


def table(*words):
    assert main(["summary", *words, "--output=out.csv", "--overwrite"]) == 0
    with open("out.csv", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def labelled():
    return [*(make(f"f{at}") for at in range(len(LABELS))), *(f"--label={label}" for label in LABELS)]


def test_means_intervals_and_costs_are_those_worked_out_by_hand():
    (row,) = table(make("a"), "--target_accuracy=0.88")
    finals = [values[-1] for values in ACCURACY]
    low, high = scipy.stats.ttest_1samp(finals, 0).confidence_interval()
    expected = {"accuracy": np.mean(finals), "accuracy_low": low, "accuracy_high": high, "runs": 3}
    expected |= {"nmse": (2 * 2 + 2 * 4 + 5) / 5 + 1, "airtime_s": 2.5, "energy": 8, "side_bits": 1234}
    expected |= {"mean_power": 1, "radiated_value_snr_db": 20}  # 0.4 s over 100 uses of 0.1 ms, and N0 = 0.4.
    expected |= {"reached": 2, "rounds_to_target": 4.5, "airtime_to_target_s": 2.25, "energy_to_target": 7.2}
    assert {name: float(row[name]) for name in expected} == pytest.approx(expected)
    assert (row["csit"], row["energy_unit"]) == ("perfect CSIT", "s at a power of 1")


def test_the_interval_covers_the_mean_95_times_in_100():
    intervals = np.array([student_interval(draw) for draw in np.random.default_rng(0).normal(size=(2000, 3))])
    covered = np.mean((intervals[:, 1] < 0) & (intervals[:, 2] > 0))
    assert covered == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 2000))


def test_it_says_when_runs_miss_the_folders_target_and_gives_one_run_no_interval(capsys):
    folders = make("a", terms={"target_accuracy": 0.88}), make("b", ACCURACY[2:])
    assert main(["summary", *folders]) == 0
    printed = capsys.readouterr()
    assert "only 2 of 3 runs reached 88% in 5 rounds" in printed.out and "no run reached 88%" in printed.out
    assert "up to 2 rounds apart" in printed.out and "never" in printed.out and not printed.err
    single = table(*folders)[1]
    assert (single["accuracy_low"], single["reached"], single["rounds_to_target"]) == ("", "0", "")


@pytest.mark.parametrize(
    ("other", "flag"),
    [
        ({"channel": "flat"}, "--channel"),
        ({"scheme": "balanced", "power": 0.25}, "--value_snr_db"),
        ({"selected": 8}, "--users"),
        ({"csi": "perfect"}, "--csi"),
        ({"terms": {"round": ROUND | {"bandwidth_hz": 2e7}}}, "20 MHz"),
    ],
)
def test_folders_on_unequal_terms_draw_one_warning(other, flag, capsys):
    table(make("a"), make("b", **other))
    (line,) = capsys.readouterr().err.splitlines()
    assert flag in line


@pytest.mark.parametrize(
    "other", [{"cfo_hz": 500.0}, {"cell_radius_m": 100.0}, {"control_mbps": 3.0}, {"dataset": "digits"}]
)
@pytest.mark.parametrize("command", ["summary", "plot"])
def test_labels_hide_no_difference_in_the_scenario(command, other, capsys):
    assert main([command, make("a", seed=0), make("b", seed=0, scheme="ldpc"), "--label=A", "--label=B"]) == 0
    assert not capsys.readouterr().err
    assert main([command, "a", make("c", seed=0, scheme="ldpc", **other), "--label=A", "--label=C"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert f"the same --{next(iter(other))}." in line


def test_a_plot_of_one_scheme_may_vary_the_scenario_but_not_the_unit_of_energy(capsys):
    assert main(["plot", make("a", seed=0), make("b", seed=0, cfo_hz=500.0), "--x=energy"]) == 0
    assert not capsys.readouterr().err
    assert main(["plot", "a", make("c", seed=0, snr_db_over={"power_dbm": 0.0}), "--x=energy"]) == 0
    assert "different units" in capsys.readouterr().err


@pytest.mark.parametrize(("limit", "is_named"), [({}, True), ({"max_power": [1, 100]}, False)])
def test_a_power_over_the_limit_is_noted(limit, is_named, capsys):
    assert main(["summary", make("a", power=100, **limit)]) == 0
    assert ("mean power of 100, where the limit is 1." in capsys.readouterr().out) == is_named


def test_a_grid_that_is_not_finished_says_so(capsys):
    path = Path(make("a", bits=3), "run.json")
    run = json.loads(path.read_text())
    path.write_text(json.dumps(run | {"parts": [*run["parts"], run["settings"] | {"bits": 2}]}))
    with open("a/metrics.csv", newline="") as file:
        rows = [row | {"bits": 3} for row in csv.DictReader(file)]
    write_csv("a/metrics.csv", list(rows[0]), rows)
    assert main(["summary", "a"]) == 0
    printed = capsys.readouterr()
    assert "bits=3" in printed.out and "Only 1 of the 2 combinations" in printed.err


def test_equal_energy_excuses_unequal_power(capsys):
    terms = {"value_snr_db_at": [[10.0, 20.0]]}
    rows = table(make("a", terms=terms), make("b", power=0.25, scheme="balanced", terms=terms))
    assert [row["value_snr_db"] for row in rows] == ["20.0"] * 2 and not capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "label", "last"),
    [
        ({}, "Energy (s at a power of 1)", 8),
        ({"snr_db_over": {"power_dbm": 0.0}}, "Energy (J)", 8),
        ({"terms": {"value_snr_db_at": [[10.0, 20.0]]}}, "Energy over $N_0$", 5 * 4 * 100 * 100),
    ],
)
def test_a_plot_has_the_energy_in_the_unit_of_the_table(settings, label, last):
    axes = matplotlib.figure.Figure().subplots()
    draw_samples(axes, stored_samples([make("a", **settings)], [], "energy"), "energy", "accuracy")
    assert axes.get_xlabel() == label
    assert [axes.lines[0].get_xdata()[-1], float(table("a")[0]["energy"])] == pytest.approx([last] * 2)


def test_labels_stay_text_in_csv_and_markdown(labelled):
    assert [row["curve"] for row in table(*labelled)] == [*LABELS[:2], "'" + LABELS[2]]
    assert main(["summary", *labelled, "--output=out.md"]) == 0
    markdown_it = pytest.importorskip("markdown_it")
    parser = markdown_it.MarkdownIt().enable(["table", "strikethrough"])
    tokens = parser.parse(Path("out.md").read_text(encoding="utf-8"))
    firsts = [tokens[at + 2].children for at, token in enumerate(tokens) if token.type == "tr_open"][1:]
    assert {child.type for children in firsts for child in children} == {"text"}
    shown = ["".join(child.content for child in children) for children in firsts]
    assert shown == [" ".join(label.replace("\x1b", "").split()) for label in LABELS]


@pytest.mark.slow
@given(st.text())
def test_no_label_leaves_a_sign_that_latex_would_obey(label):
    text = _summary_latex._text(" ".join(label.split()))
    ours = [*_summary_latex._SIGNS.values(), *(f"${each}$" for each in _summary_latex._MATH.values())]
    accent = f"\\\\[{re.escape(''.join(_summary_latex._ACCENTS.values()))}]\\{{"
    left = re.sub("|".join([*map(re.escape, sorted(ours, key=len, reverse=True)), accent]), "", text)
    assert text.isascii() and not set(left) & set("\\%&$#_^~[*")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, as from texlive-latex-base")
def test_the_tex_file_compiles_alone_and_in_a_paper(labelled, capsys):
    every = "".join([*_summary_latex._SIGNS, *_summary_latex._MATH, "中"])
    every += "".join(
        unicodedata.normalize("NFC", f"{a}{mark}") for a in "ao" for mark in _summary_latex._ACCENTS
    )
    words = [*labelled, make("more"), f"--label={every}", "--target_accuracy=0.88"]
    assert main(["summary", *words, "--output=table.tex"]) == 0
    assert "Plain LaTeX has no 中" in capsys.readouterr().err
    Path("paper.tex").write_text(
        r"\documentclass{article}\usepackage{graphicx}\begin{document}\begin{table}"
        r"\resizebox{\textwidth}{!}{\input{table}}\end{table}\input{table}\typeout{Went on}\end{document}"
    )
    for name in ("table", "paper"):
        flags = ["-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape"]
        done = subprocess.run(["pdflatex", *flags, name], capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout[-1000:]
    assert "Went on" in done.stdout
    if shutil.which("pdftotext"):
        text = subprocess.check_output(["pdftotext", "-layout", "table.pdf", "-"], text=True)
        assert all(piece in text for piece in ("5% R&D $x$ #1 {y}", "input{x} a|b <i>", "--x", "=SUM(A1)"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output=kept.md", "give --overwrite"),
        ("--output=a/metrics.csv --overwrite", "stored results"),
        ("--output=a/../b/metrics.csv --overwrite", "stored results"),
        ("--output=a/results.csv", "stored results"),
        ("copy.csv --output=./copy.csv --overwrite", "stored results"),
        ("--output=out.xlsx", "must end in"),
        ("--output=nowhere/out.md", "no folder"),
        ("--target_accuracy=88", "give 0.88"),
        ("--label=x --label=y", "once for each"),
        ("nowhere", "no run.json"),
    ],
)
def test_a_mistake_changes_no_file(flags, message, capsys):
    make("a"), make("b"), Path("kept.md").write_text("mine"), shutil.copy("a/metrics.csv", "copy.csv")

    def files():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = files()
    assert main(["summary", "a", *flags.split()]) == 2
    assert message in capsys.readouterr().err and files() == before


def test_folders_of_earlier_releases_give_what_they_have(shared):
    names = "0781e01/stored/train", "0781e01/stored/sweep", "e1355bd/stored/cell"
    train, sweep, cell, _ = table(*(str(shared / "released" / name) for name in names))
    assert (train["csit"], train["energy"], cell["csit"]) == ("no CSIT", "", "outdated CSIT")
    assert float(train["airtime_s"]) > 0 and float(cell["energy"]) > 0
    assert sweep["nmse"] == "" and float(sweep["nmse_without_quantisation"]) > 0
    assert float(sweep["error_rate_low"]) < float(sweep["error_rate"]) < float(sweep["error_rate_high"])


@pytest.mark.slow
def test_a_sweep_of_values_keeps_its_interval_its_costs_and_its_note(capsys):
    flags = ["--scheme=analog", "--channel=awgn", "--csi=perfect", "--values=gaussian", "--length=96"]
    assert main(["sweep", *flags, "--draws=4", "--value_snr_db=10", "--workdir=swept"]) == 0
    with open("swept/results.csv") as file:
        (stored,) = csv.DictReader(file)
    for source in ("swept", "swept/results.csv"):
        (row,) = table(source)
        for name in ("nmse", "nmse_low", "nmse_high", "slope", "airtime_s", "side_bits"):
            assert float(row[name]) == float(stored[name])
        assert row["radiated_value_snr_db"] == stored["value_snr_db"] and float(row["value_snr_db"]) == 10
        assert (row["csit"], row["note"]) == ("perfect CSIT", "too few draws")
    capsys.readouterr()
    assert main(["summary", "swept"]) == 0 and "too few draws" in capsys.readouterr().out
