"""Kernels that are built on first use, and the choice of a build for the processor."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from aircomp_jax.decoders import _native
from aircomp_jax.decoders._native import _cache, _zig

ROOT = Path(__file__).resolve().parents[2]
WRITES = [sys.executable, "-c", "import sys; open(sys.argv[-1], 'w').write('library')"]
FAILS = [sys.executable, "-c", f"{WRITES[2]}; sys.exit('note\\na.cc:1: error: no such type\\n1 error')"]


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(_cache, "user_cache_path", lambda name: tmp_path / name)
    monkeypatch.delenv(_native.SWITCH, raising=False)


def builds_of_this_processor():
    """By the operating system's account."""
    if platform.machine() != "x86_64" or not Path("/proc/cpuinfo").exists():
        pytest.skip("needs Linux on x86-64")
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {"baseline": set(), "avx2": {"avx2"}, "avx512": {"avx512f", "avx512dq"}}
    return tuple(build for build, needed in needs.items() if needed <= flags)


def test_a_library_is_built_once_and_says_so(capsys):
    path = _cache.cached_path("a.so", 1)
    assert _cache.build_once(path, WRITES, "it").read_text() == "library"
    assert _cache.build_once(path, FAILS, "it") == path
    assert capsys.readouterr().err.count(f"Building it in {path.parent}") == 1


def test_other_sources_or_another_jaxlib_get_another_library(monkeypatch):
    paths = [_cache.cached_path("a.so", digest) for digest in (1, 1, 2)]
    monkeypatch.setattr(_cache.jaxlib, "__version__", "0.0.1")
    assert paths[0] == paths[1] and len({*paths, _cache.cached_path("a.so", 1)}) == 3


@pytest.mark.parametrize(
    ("command", "complaint"),
    [(FAILS, r"did not compile \(a.cc:1: error: no such type\)"), (["/no/compiler"], "/no/compiler")],
)
def test_a_failed_build_names_its_cause_and_leaves_nothing(command, complaint):
    path = _cache.cached_path("a.so")
    with pytest.raises(_cache.BuildError, match=complaint):
        _cache.build_once(path, command, "it")
    assert not list(path.parent.iterdir())


def test_without_kernels_the_remedy_is_the_extra_and_with_it_a_failure_is_no_crash(monkeypatch, tmp_path):
    monkeypatch.setattr(_native, "FOLDER", tmp_path)
    monkeypatch.setattr(_zig, "is_installed", lambda: False)
    assert 'pip install ".[ziglang]"' in _native._load.__wrapped__().obstacle
    monkeypatch.setattr(_zig, "is_installed", lambda: True)
    path = _cache.cached_path("a.so")
    monkeypatch.setattr(_zig, "library", lambda: _cache.build_once(path, FAILS, "it"))
    assert "no such type" in _native._load.__wrapped__().obstacle
    _cache.build_once(path, WRITES, "it")
    assert f"delete {path}" in _native._load.__wrapped__().obstacle


def test_the_switch_caps_an_install_that_has_only_one_build(monkeypatch):
    monkeypatch.setattr(_native, "_load", lambda: _native.Status(("avx2",)))
    monkeypatch.setenv(_native.SWITCH, "avx512")
    assert _native.status() == (("avx2",), None)
    monkeypatch.setenv(_native.SWITCH, "baseline")
    assert "no build for AIRCOMP_NATIVE=baseline" in _native.status().obstacle


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_a_plain_install_offers_every_build_that_the_processor_runs():
    assert _native.status().builds == builds_of_this_processor()


# It answers questions about the processor, and otherwise only notes its arguments and touches its output.
IDLE_COMPILER = """#!/bin/sh
case " $* " in *" -E "*) exec c++ "$@" ;; esac
echo "$@" >> "$0.log"
while [ "$1" != -o ]; do shift; done
touch "$2"
"""


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
@pytest.mark.parametrize("this_processor", ["", "1"])
def test_the_install_compiles_every_build_unless_asked_for_this_processors(this_processor, tmp_path):
    expected = builds_of_this_processor()[-1:] if this_processor else _native.BUILDS
    (compiler := tmp_path / "compiler").write_text(IDLE_COMPILER)
    compiler.chmod(0o755)
    variables = dict.fromkeys(("CC", "CXX"), str(compiler)) | {"AIRCOMP_THIS_PROCESSOR": this_processor}
    command = [sys.executable, "setup.py", "-q", "build_ext", "-b", tmp_path, "-t", tmp_path]
    subprocess.run(command, cwd=ROOT, env=os.environ | variables, check=True)
    said = (tmp_path / "compiler.log").read_text()
    assert tuple(build for build in _native.BUILDS if f"/{build}.cc" in said) == expected
    assert tuple(build for build in _native.BUILDS if f"-DWITHOUT_{build.upper()}" not in said) == expected


@pytest.mark.slow
@pytest.mark.skipif(not _zig.is_installed(), reason="needs the extra ziglang")
def test_with_no_compiler_on_the_path_ziglang_builds_kernels_that_give_the_known_answers(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__", "*.so")
    shutil.copytree(ROOT / "aircomp_jax", tmp_path / "aircomp_jax", ignore=ignored)
    fastest, variables = builds_of_this_processor()[-1], {"PATH": "", "XDG_CACHE_HOME": f"{tmp_path}/cache"}
    command = [sys.executable, "-m", "aircomp_jax", "check", "--seconds=0"]
    run = subprocess.run(command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)
    assert run.returncode == 0 and "Building the C++ kernels" in run.stderr
    assert f"loaded, in the {fastest} build" in run.stdout and "gave the known answers" in run.stdout
