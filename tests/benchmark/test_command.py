"""`aircomp compare` with schemes of a user's."""

import csv
import re
import shlex
from pathlib import Path

import pytest

from aircomp_jax import UsageError
from aircomp_jax.benchmark._entry import read_entry
from aircomp_jax.benchmark._scenarios import SCENARIOS, Scenario
from aircomp_jax.cli import _sweep
from aircomp_jax.cli._compare_plans import Contestant
from aircomp_jax.cli.main import main
from aircomp_jax.fl._training import Training
from aircomp_jax.training import _loop
from tests.extending.manual import SOURCES
from tests.test_docs import ROOT, examples, run
from tests.test_manual_commands import SetUp, commands, stop

TUTORIAL = ROOT / "docs/new-scheme.md"
PLUGINS = """
import aircomp_jax as air
from regularised import Regularised

class Mine(air.Analog):
    pass

class Twice(air.Analog):
    repeats: int = 2

class Unprecoded(air.Analog):
    precoding: str = "none"

class Votes(air.FskVote):
    pass

class Clashing(Regularised):
    linewidth_hz: float = 1.0

class Loud(Regularised):
    def transmit(self, transmission):
        return 2 * super().transmit(transmission)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "regularised.py").write_text(examples(TUTORIAL)[0], encoding="utf-8")
    (tmp_path / "cophased.py").write_text(SOURCES["Cophased"], encoding="utf-8")
    (tmp_path / "mine.py").write_text(PLUGINS)
    return tmp_path


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return {row["scheme"]: row for row in csv.DictReader(file)}


def compare(flags, scenario="indoor", workdir="out"):
    assert main(["compare", f"--scenario={scenario}", f"--workdir={workdir}", *shlex.split(flags)]) == 0
    return table(f"{workdir}/standings.csv")


def trials(reference, flags="", scenario="indoor", candidates=()):
    return Contestant(Scenario.named(scenario), reference).entry(shlex.split(flags), candidates)[0].trials


def test_without_a_scheme_it_shows_and_saves_the_stored_standings(folder, capsys, monkeypatch):
    monkeypatch.setattr(Training, "__init__", stop)
    assert main(["compare", "--scenario", "Cell"]) == 0
    rows = table(folder / "runs/compare-cell/standings.csv")
    assert sum(bool(row["rank"]) for row in rows.values()) >= 10 and rows["table"]["reason"]
    printed = capsys.readouterr().out
    assert all(name in printed for name in rows)
    saved = {path.name for path in (folder / "runs/compare-cell").iterdir()}
    assert saved >= {"standings.png", "standings.pdf", "table.tex", "table.md", "scenario.flags"}


@pytest.mark.slow
def test_the_manual_trains_on_the_flag_file_that_its_first_command_saves(monkeypatch):
    (_, (_, *showing)), *_, (_, (_, *training)) = commands(ROOT / "docs/compare.md", excused=True)
    assert main(showing) == 0
    monkeypatch.setattr(_loop, "open_workdir", stop)
    with pytest.raises(SetUp):
        main(training)


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("command", ["train --scheme=reed", "sweep --scheme=reed --values=gaussian"])
@pytest.mark.filterwarnings("ignore:.*power_control")
def test_train_and_sweep_take_a_scenarios_file(command, scenario, folder, monkeypatch):
    (folder / "scenario.flags").write_text(Scenario.named(scenario).text)
    monkeypatch.setattr(_loop, "open_workdir", stop)
    monkeypatch.setattr(_sweep, "_record", stop)
    with pytest.raises(SetUp):
        main([*command.split(), "--flagfile=scenario.flags"])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "Choose a scenario"),
        ("--scenario=outdoor", "indoor, cell, mobile"),
        ("--scenario=cell mine.py:Mine", "did you mean --scheme=mine.py:Mine"),
        ("--scenario=cell --bits=1", "exactly one --scheme"),
        ("--scenario=indoor --scheme=analog --snr_db=30", "sets --snr_db for all schemes"),
        ("--scenario=indoor --scheme=analog --seed=7", "sets --seed for all schemes"),
        ("--scenario=indoor --scheme=analog --repeats=1,2 --truncation=0,1", "4 candidate settings"),
        ("--scenario=indoor --scheme=analog --repeats=1,2 --candidate= --candidate=", "4 candidate settings"),
        ("--scenario=indoor --scheme=analog --repeets=1", "did you mean --repeats"),
        ("--scenario=indoor --scheme=analog --repeats=0", "repeats"),
        ("--scenario=indoor --scheme=analog --bits=1", "no use for --bits"),
        ("--scenario=indoor --scheme=analog stray", "Unexpected argument stray"),
        ("--scenario=indoor --scheme=mine.py:Missing", "no subclass of Scheme called Missing"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing_behind(flags, cause, folder, capsys):
    assert main(["compare", *flags.split()]) == 2
    assert cause in capsys.readouterr().err and not (folder / "runs").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reference", "flags", "reason"),
    [
        ("mine.py:Mine", "--csit=given", "given CSIT"),
        ("cophased.py:Cophased", "", "exists only on the grid"),
        ("mine.py:Mine", "--csi=perfect", "given the true channel"),
        ("mine.py:Mine", "--decoder=genie", "genie-aided"),
        ("mine.py:Mine", "--numerology=nr30", "given CSIT.*common OFDM numerology"),
        ("mine.py:Votes", "--subcarriers=62", "common OFDM numerology"),
        ("mine.py:Mine", "--reply_us=0", "--reply_us=0.0, which the other schemes"),
        ("mine.py:Mine", "--learning_rate=0.2", "--learning_rate=0.2, which the other schemes"),
    ],
)
def test_an_advantage_makes_a_scheme_incomparable(reference, flags, reason):
    (trial,) = trials(reference, flags)
    assert trial.can_run and re.search(reason, " ".join(trial.reasons))


@pytest.mark.slow
def test_candidates_come_from_lists_or_from_the_parent_and_get_a_handshake_and_the_grid():
    def flags(*arguments, **options):
        found = trials(*arguments, **options)
        assert [trial.reasons for trial in found] == [[]] * len(found)
        return [trial.flags for trial in found]

    assert flags("mine.py:Mine") == flags("analog")
    assert flags("mine.py:Twice") == [each.removeprefix("--repeats=1 ") for each in flags("analog")]
    assert flags("mine.py:Mine", "--precoding uniform_forcing --nosubtract_mean", "cell") == [
        "--repeats=1 --csit=feedback --precoding=uniform_forcing --subtract_mean=false"
    ]
    assert flags("mine.py:Unprecoded") == ["--repeats=1"]
    # The stored winner's settings stay, or else those that its candidates share.
    assert flags("analog", "--truncation=0.05") == ["--repeats=1 --csit=reciprocity --truncation=0.05"]
    assert flags("analog", "--precoding=minimum_mse") == [
        "--repeats=1 --precoding=minimum_mse --csit=feedback"
    ]
    assert flags("mine.py:Clashing", candidates=["--linewidth_hz=2,3", "--users=2"]) == [
        "--linewidth_hz=2.0 --csit=reciprocity",
        "--linewidth_hz=3.0 --csit=reciprocity",
        "--users=2 --csit=reciprocity",
    ]
    assert flags("mine.py:Votes", "--mapping=halves") == [
        "--subcarriers=48 --fft_size=64 --prefix=16 --spacing_hz=156250 --learning_rate=0.01 --mapping=halves"
    ]
    assert [trials(name, "--users=2")[0].is_vote for name in ("mine.py:Votes", "mine.py:Mine")] == [
        True,
        False,
    ]
    with pytest.raises(UsageError, match="cannot be read as flags"):
        trials("analog", candidates=["--repeats='1"])


@pytest.mark.slow
def test_a_scheme_that_cannot_run_has_its_reason_and_no_rank():
    row = compare("--scheme=regularised.py:Regularised", "cell")["Regularised"]
    assert row["rank"] == "" and re.match("Cannot run: .*one antenna.*receive_array", row["reason"])


@pytest.mark.slow
def test_the_tutorial_ranks_its_scheme_and_resumes_with_the_same_result(folder, monkeypatch, capsys):
    monkeypatch.syspath_prepend(folder)
    run(re.search(r"```py\n(.*?)```", TUTORIAL.read_text(encoding="utf-8"), re.S)[1], {})
    (_, (_, *ranking)), (_, (_, *sweeping)) = commands(TUTORIAL, excused=True)
    assert main(ranking) == 0
    (made,) = folder.glob("runs/compare-indoor-Regularised-*")
    row = table(made / "standings.csv")["Regularised"]
    assert (row["rank"], row["reason"], row["csit"]) == ("1", "", "CSIT by reciprocity")
    assert "analog" in row["tied_with"].split("; ")

    advance, rounds = Training.advance, []

    def interrupted(self, evaluate):
        rounds.append(self.rounds)
        if len(rounds) in (3, 100):  # In the first candidate, and in the second seed.
            raise KeyboardInterrupt
        advance(self, evaluate)

    monkeypatch.setattr(Training, "advance", interrupted)
    assert [main([*ranking, "--workdir=again"]) for _ in range(2)] == [130, 130]
    assert "Regularised" not in compare("", workdir="again")
    assert "Regularised is unfinished" in capsys.readouterr().out
    assert [main([*ranking, "--workdir=again"]) for _ in range(2)] == [0, 0]
    whole, resumed = (read_entry(each / "schemes/Regularised.json") for each in (made, folder / "again"))
    assert resumed == whole and [path.name for path in folder.glob("again/schemes/*")] == ["Regularised.json"]
    assert len(rounds) == 2 + sum(
        len(each.accuracy) for each in [*whole.runs, *(t.run for t in whole.trials)]
    )

    with open("regularised.py", "a") as file:
        file.write("# An edit.\n")
    capsys.readouterr()
    assert main([*ranking, "--workdir=again"]) == 2 and "other code" in capsys.readouterr().err
    assert compare("", workdir="again")["Regularised"] == row
    assert main(["compare", "--scenario=cell", "--workdir=again"]) == 2

    monkeypatch.setattr(_sweep, "_record", stop)
    with pytest.raises(SetUp):
        main(sweeping)


@pytest.mark.slow
def test_a_built_in_scheme_as_a_plugin_lands_in_its_interval_and_train_agrees():
    stored = compare("")["analog"]
    flags = " ".join(f"--{word}" for word in stored["settings"].split())
    row = compare(f"--scheme=mine.py:Mine {flags}")["Mine"]
    for name in ("airtime_to_target_s", "energy_to_target", "accuracy", "nmse"):
        assert float(stored[f"{name}_low"]) < float(row[name]) < float(stored[f"{name}_high"])
    assert row["rank"] == stored["rank"] and "analog" in row["tied_with"]

    again = f"train --flagfile=out/scenario.flags --scheme=mine.py:Mine {flags} --seed=2 --rounds=12"
    assert main([*again.split(), "--workdir=trained"]) == 0
    with open("trained/metrics.csv", newline="") as file:
        trained = list(csv.DictReader(file))
    own = read_entry(Path("out/schemes/Mine.json")).runs[1]
    assert [float(each["accuracy"]) for each in trained] == own.accuracy[:12]
    at_target = trained[own.rounds_to_target - 1]
    assert float(at_target["airtime_s"]) == pytest.approx(own.airtime_to_target_s, rel=1e-4)
    assert float(at_target["energy"]) == pytest.approx(own.energy_to_target, rel=1e-4)


@pytest.mark.slow
def test_a_waveform_above_the_power_limit_is_measured_and_not_ranked():
    row = compare("--scheme=mine.py:Loud")["Loud"]
    (factor,) = re.findall(r"^Not comparable: It transmits at ([\d.]+) times the power limit", row["reason"])
    assert row["rank"] == "" and float(factor) == pytest.approx(4, rel=0.05) and row["airtime_to_target_s"]
