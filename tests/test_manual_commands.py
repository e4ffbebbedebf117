"""Each shell block of the manual is run, or has a comment above it that says why not."""

import csv
import importlib
import re
import shlex

import pytest

from aircomp_jax.cli import _sweep
from aircomp_jax.cli.main import COMMANDS, main
from aircomp_jax.training import _loop
from tests.test_docs import PAGES, ROOT

BLOCK = re.compile(r"(?:^<!-- (Not run\b.+) -->\n)?^```sh\n((?s:.*?))^```", re.M)


def commands(page, excused):
    """(reason, words) for each line of the blocks with or without a reason."""
    return [
        (reason, words)
        for reason, block in BLOCK.findall(page.read_text(encoding="utf-8"))
        for line in block.replace("\\\n", " ").splitlines()
        if bool(reason) == excused and "Slurm" not in reason and (words := shlex.split(line, comments=True))
    ]


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def learns_and_draws(folder):
    assert float(table(folder / "runs/first/metrics.csv")[-1]["accuracy"]) > 0.9
    errors = [float(row["nmse"]) for row in table(folder / "runs/power/results.csv")]
    assert len(errors) == 14 and errors[-1] < errors[7] / 10
    assert (folder / "power.pdf").read_bytes().startswith(b"%PDF")


def decodes(folder):
    frames = (folder / "runs/joint/frames.jsonl").read_text().splitlines()
    assert frames and all('"errors": 0,' in frame for frame in frames)


OUTCOMES = {"start.md": learns_and_draws, "recordings.md": decodes}


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTCOMES)
def test_commands_run_as_printed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _, (program, *words) in commands(ROOT / "docs" / name, excused=False):
        assert (program, main(words)) == ("aircomp", 0)
    OUTCOMES[name](tmp_path)


@pytest.mark.parametrize("page", [page for page in PAGES if page.name not in OUTCOMES], ids=lambda p: p.name)
def test_other_blocks_without_a_reason_are_experiments_that_have_a_test(page):
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/experiments/*.py"))
    for _, words in commands(page, excused=False):
        assert words[:2] == ["python", "-m"]
        assert re.search(rf"\b{words[2].removeprefix('experiments.')}\b", tests)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_says_its_language(page):
    fences = re.findall(r"^```(.*)", page.read_text(encoding="utf-8"), re.M)
    assert set(fences[::2]) <= {"sh", "py", "python", "text"}


class SetUp(Exception):
    """The flags have passed every check, and the work would begin."""


def stop(*arguments, **options):
    raise SetUp


EXCUSED = [
    pytest.param(reason, words[1:], id=f"{page.name} {words[1]}")
    for page in PAGES
    for reason, words in commands(page, excused=True)
    if words[0] == "aircomp" and words[1] in COMMANDS and "Not run here" not in reason
]


@pytest.mark.slow
@pytest.mark.parametrize(("reason", "words"), EXCUSED)
def test_commands_that_are_not_run_are_valid(reason, words, tmp_path, monkeypatch):
    """One that reads a file is only parsed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_loop, "open_workdir", stop)
    monkeypatch.setattr(_sweep, "_record", stop)
    if "sets it up" not in reason or any(word.startswith(("--table=", "--data")) for word in words):
        monkeypatch.setattr(importlib.import_module(f"aircomp_jax.cli._{words[0]}"), "run", stop)
    with pytest.raises(SetUp):
        main(words)
