"""The manual's channel and scheme, from flags."""

import json
import re
import shlex
import sys

import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli.main import main
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.report.sweep_folder import load_sweep
from tests.cli.test_train import train
from tests.extending.manual import ROOT, SOURCES

pytestmark = pytest.mark.slow

BOTH = ["--scheme=cophased.py:Cophased", "--channel=two_path.py:TwoPath"]
SHORT = ["--snr_db=0,20", "--max_blocks=8", "--frame_blocks=2", "--plot=none"]
TRAP = "open('imported', 'w').close()\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "two_path.py").write_text(SOURCES["TwoPath"], encoding="utf-8")
    (tmp_path / "cophased.py").write_text(SOURCES["Cophased"], encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    for name, module in list(sys.modules.items()):
        if str(tmp_path) in (getattr(module, "__file__", None) or ""):
            del sys.modules[name]


def settings(folder):
    return json.loads((folder / "run.json").read_text())["settings"]


def test_the_manuals_sweep_resumes_until_a_source_is_edited(folder, capsys):
    (line,) = re.findall(r"^aircomp (.*)", (ROOT / "docs/extending.md").read_text(encoding="utf-8"), re.M)
    command = [*shlex.split(line), *SHORT]
    assert main(command) == 0
    low, high = load_sweep("runs/sweep")
    assert (low.curve.scheme, low.curve.channel) == ("Cophased", "TwoPath") and high.nmse < low.nmse
    stored = json.dumps(settings(folder / "runs/sweep"))
    assert '"copies": 4' in stored and '"echo": 0.5' in stored and ".py" not in stored
    assert main([*command, "--max_blocks=16"]) == 0
    assert [point.blocks for point in load_sweep("runs/sweep")] == [16, 16]

    assert main([*command, "--echo=0.4"]) == 2
    assert "echo=0.5 (now 0.4)" in capsys.readouterr().err
    for name, role in (("two_path.py", "channel"), ("cophased.py", "scheme")):
        before = (folder / name).read_bytes()
        (folder / name).write_bytes(before.replace(b"**", b"* 1 *", 1))
        assert main(command) == 2
        assert f"{role}_source" in capsys.readouterr().err
        (folder / name).write_bytes(b"\xef\xbb\xbf" + before.replace(b"\n", b"\r\n"))  # As Notepad saves it.
    assert main(command) == 0


def test_they_train_as_modules_and_an_edited_neighbour_refuses_to_resume(folder, capsys):
    labels = np.arange(300) % 3
    np.savez("blobs.npz", x=6 * np.eye(3)[labels] + np.random.default_rng(0).normal(size=(300, 3)), y=labels)
    (folder / "lab").mkdir()
    (folder / "lab/__init__.py").touch()
    (folder / "lab/constants.py").write_text("COPIES = 2\n")
    (folder / "lab/air.py").write_text(
        "from .constants import COPIES\n" + SOURCES["Cophased"], encoding="utf-8"
    )
    flags = ["--scheme=lab.air:Cophased", BOTH[1], "--dataset=blobs.npz", "--devices=6", "--rounds=3"]
    metrics = train(folder / "run", *flags, "--copies=3")
    assert metrics["accuracy"][-1] > 0.95 and (metrics["nmse"] > 0).all()
    assert (settings(folder / "run")["scheme"], settings(folder / "run")["copies"]) == ("Cophased", 3)
    (folder / "lab/constants.py").write_text("COPIES = 3\n")
    assert main(["train", "--workdir=run", *flags, "--copies=3"]) == 2
    assert "scheme_source" in capsys.readouterr().err


def test_fields_are_in_the_help(capsys):
    assert main(["sweep", *BOTH, "--help"]) == 0
    listed = capsys.readouterr().out
    assert all(f"--{name}" in listed for name in ("copies", "echo", "lag_s"))


@pytest.mark.parametrize("role", ["scheme", "channel"])
@pytest.mark.parametrize("name", ["trap.py:Mine", "trap:Mine"])
def test_stored_settings_import_nothing(folder, role, name, monkeypatch):
    (folder / "trap.py").write_text(TRAP)
    monkeypatch.syspath_prepend(folder)
    with pytest.raises(UsageError):
        link_from_settings({role: name})
    (folder / "design.json").write_text(json.dumps({"format_version": 1, "settings": {role: name}}))
    assert main(["sweep", "--design=design.json", *SHORT]) == 2
    assert not (folder / "imported").exists()
    assert main(["sweep", f"--{role}={name}"]) == 2
    assert (folder / "imported").exists()


@pytest.mark.parametrize(
    ("flag", "text", "cause"),
    [
        ("--scheme=cophased.py", None, "cophased.py:Name"),
        ("--scheme=cophased.py:Cofased", None, "it has Cophased"),
        ("--scheme=two_path.py:TwoPath", None, "no subclass of Scheme"),
        ("--channel=missing.py:Mine", None, "missing.py"),
        ("--channel=missing:Mine", None, "No module named 'missing'"),
        ("--channel=mine.py:Mine", "x = 1\n1 / 0", "ZeroDivisionError in line 3 of mine.py"),
        ("--channel=mine.py:Mine", "def", "SyntaxError"),
        ("--scheme=mine.py:Mine", "class Mine(air.RadioScheme): ...", "needs block_size, source"),
        (
            "--channel=mine.py:Mine",
            "class Mine(air.Fading): seed: int = 1",
            "--seed is already a flag of this command",
        ),
        ("--channel=mine.py:Mine", "class Mine(air.Fading): taps: int", "needs --taps"),
    ],
)
def test_a_bad_plugin_gets_one_line_that_names_the_cause(folder, flag, text, cause, capsys):
    (folder / "mine.py").write_text(f"import aircomp_jax as air\n{text}")
    assert main(["sweep", flag]) == 2
    said = capsys.readouterr().err
    assert cause in said and "Traceback" not in said
