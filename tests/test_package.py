import ast
import importlib
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import aircomp_jax
from aircomp_jax._moved import MOVED
from aircomp_jax._version import VERSION
from aircomp_jax.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "aircomp_jax"
ORDER = (
    "_core _io sources stages codes modem channel transceiver decoders frames schemes link protocol "
    "fairness fl sweep design iq capture radio report training benchmark cli"
)
RANKS = {folder: rank for rank, folder in enumerate(ORDER.split())}


def test_a_folder_imports_only_from_those_above_it():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        if path.parent == PACKAGE:
            continue
        rank = RANKS[path.relative_to(PACKAGE).parts[0]]
        for node in ast.walk(ast.parse(path.read_text())):
            parts = (node.module or "").split(".") if isinstance(node, ast.ImportFrom) else []
            if parts[:1] == ["aircomp_jax"] and RANKS.get([*parts, ""][1], -1) > rank:
                wrong.append((path.name, node.module))
    assert not wrong


@pytest.mark.parametrize("name", aircomp_jax.__all__)
def test_every_export_is_typed_and_documented(name):
    assert getattr(aircomp_jax, name).__doc__
    assert f"import {name} as {name}\n" in (PACKAGE / "__init__.py").read_text()
    assert f"`{name}`" in (ROOT / "docs/api.md").read_text()


def test_the_manual_lists_exactly_the_modules_that_have_no_underscore():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)/` \|.*\|(.*)\|$", page, re.M)
    listed = {f"{folder}.{name}" for folder, names in rows for name in re.findall(r"`(.+?)`", names)}
    modules = {".".join(path.relative_to(PACKAGE).with_suffix("").parts) for path in PACKAGE.rglob("*.py")}
    public = {name for name in modules if "._" not in f".{name}"}
    assert public == listed - {"fl.models"} | {"testing", "theory"}


@pytest.mark.parametrize("old", MOVED)
def test_what_has_moved_is_found_at_its_old_path(old):
    module, _, name = old.partition(":")
    found = importlib.import_module(f"aircomp_jax.{module}")
    homes = [pkgutil.resolve_name(f"aircomp_jax.{home}") for home in MOVED[old].split()]
    if name:
        assert getattr(found, name) is homes[0]
    else:
        names = [each for each in vars(homes[0]) if each[0] != "_" and f"{old}:{each}" not in MOVED]
        assert names and all(getattr(found, each) is getattr(homes[0], each) for each in names)


def test_nothing_installs_this_project_by_its_name_which_is_not_ours_on_pypi():
    patterns = ("*.md", "*.toml", "Makefile", "docs/*.md", "aircomp_jax/**/*.py", "experiments/**/*.py")
    by_name = re.compile(r"aircomp[-_.]jax\[|\b(install|add)( +-\S+)* +['\"`]?aircomp", re.I)
    paths = [path for pattern in patterns for path in ROOT.glob(pattern)]
    assert len(paths) > 100
    assert [path.name for path in paths if by_name.search(path.read_text(encoding="utf-8"))] == []


def test_the_dev_extra_holds_those_that_the_tests_use():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {*extras["tfds"], *extras["pluto"]} < set(extras["dev"])


def test_the_version_is_the_codes_own_whatever_the_install_says(monkeypatch, capsys):
    monkeypatch.setattr("importlib.metadata.version", lambda name: "0.0.1")
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"aircomp {VERSION}\n"


def test_importing_changes_no_jax_setting_and_starts_no_back_end():
    program = (
        "import jax; before = dict(jax.config.values)\n"
        "from aircomp_jax import *\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "jax.config.update('jax_num_cpu_devices', 3); print(len(jax.devices('cpu')))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "3\n"


@pytest.mark.slow
def test_without_a_compiler_it_installs_every_file_and_trains_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(PACKAGE, source / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    files = [path.relative_to(source) for path in (source / PACKAGE.name).rglob("*") if path.is_file()]
    install = ["install", "-q", "--no-index", "--no-deps", "--no-build-isolation", "--target", site, source]
    no_compiler = dict.fromkeys(("CC", "CXX"), str(tmp_path / "missing"))
    subprocess.run([sys.executable, "-m", "pip", *install], env=os.environ | no_compiler, check=True)
    assert not list(site.rglob("*.so"))
    assert [path for path in files if not (site / path).exists()] == []
    assert (site / f"aircomp_jax-{VERSION}.dist-info").is_dir()
    command = [site / "bin/aircomp", "train", "--scheme=ideal", "--rounds=2", "--workdir=run"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, check=True)
    assert len((tmp_path / "run/metrics.csv").read_text().splitlines()) == 3
