import csv
import json
import re
import shlex

import numpy as np
import pytest

from aircomp_jax.cli.main import main
from tests.cli.test_train import assert_same_run, blobs, train  # noqa: F401
from tests.extending.manual import ROOT, SOURCES
from tests.stages.manual import SOURCE

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "ideas.py").write_text(SOURCE, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def curves(folder, *columns):
    with open(folder / "metrics.csv") as file:
        return {tuple(row[name] for name in columns): float(row["nmse"]) for row in csv.DictReader(file)}


def test_the_manuals_command_trains_three_curves(folder, blobs):  # noqa: F811
    (line,) = re.findall(r"^aircomp (.*)", (ROOT / "docs/stages.md").read_text(encoding="utf-8"), re.M)
    assert main([*shlex.split(line), blobs[0], "--devices=10", "--rounds=1", "--workdir=run"]) == 0
    found = curves(folder / "run", "stages", "clip")
    assert list(found) == [("none", ""), ("Momentum+Clip", "0.5"), ("Momentum+Clip", "2.0")]
    assert found["none", ""] < found["Momentum+Clip", "2.0"]


def test_memories_resume_until_the_file_is_edited(folder, blobs, capsys):  # noqa: F811
    (lab := folder / "c++").mkdir()
    (lab / "ideas.py").write_text(SOURCE, encoding="utf-8")
    flags = [*blobs, "--scheme=ideal", "--users=2", "--selected=5", "--combine=ideas.py:median"]
    flags += ["--stages=c++/ideas.py:Momentum+error_feedback+Pool+mask", "--decay=0.5", "--share=0.75"]
    train(folder / "whole", *flags, "--rounds=6")
    for rounds in (2, 6):
        train(folder / "parts", *flags, f"--rounds={rounds}")
    assert_same_run(folder / "parts", folder / "whole")
    with np.load(folder / "parts/checkpoint.npz") as saved:
        assert saved["link/memories/0"].any() and saved["link/memories/1"].any()
    (lab / "ideas.py").write_text(SOURCE + "\n# Edited.\n", encoding="utf-8")
    assert main(["train", "--workdir=parts", *flags, "--rounds=7"]) == 2
    assert "stages_source" in capsys.readouterr().err


def test_a_schemes_own_field_keeps_the_flag(folder, blobs):  # noqa: F811
    (folder / "mine.py").write_text(SOURCES["Cophased"].replace("copies", "stages"), encoding="utf-8")
    flags = ["--scheme=mine.py:Cophased", "--stages=3", "--link_stages=mask", "--rounds=1"]
    train(folder / "run", *blobs, *flags)
    stored = json.dumps(json.loads((folder / "run/run.json").read_text())["settings"])
    assert '"stages": 3' in stored and '"link_stages": "Mask"' in stored


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--stages=Clip", "file.py:Name or one of error_feedback, mask, rotate"),
        ("--stages=ideas.py:Clip+", "not ''"),
        ("--stages=ideas.py:Clip+median", "no subclass of Stage called median"),
        ("--stages=seeded.py:Seeded", "--seed is already a flag of this command"),
        ("--combine=krum", "--combine accepts a function as file.py:name"),
        ("--combine=ideas.py:Clip", "combine must be a function"),
        ("--norm=1", "norm"),
    ],
)
def test_a_mistake_is_named(folder, capsys, flag, cause):
    (folder / "seeded.py").write_text(
        "import aircomp_jax as air\nclass Seeded(air.Stage):\n    seed: int = 0\n"
    )
    assert main(["train", flag]) == 2
    assert cause in capsys.readouterr().err and not (folder / "runs").exists()
