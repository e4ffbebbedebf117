import os
from types import SimpleNamespace

import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli import _runtime as runtime
from aircomp_jax.cli.main import run_command

PROGRAMS = ["jit_a-00-cache", "jit_b-11-cache", "jit_c-22-cache", "jit_d-33-cache"]


@pytest.fixture
def config(monkeypatch):
    """JAX's settings, as a copy that the other tests do not share."""
    values = runtime.jax.config.values | {"jax_compilation_cache_dir": None}
    config = SimpleNamespace(values=values, update=values.__setitem__)
    monkeypatch.setattr(runtime, "jax", SimpleNamespace(config=config))
    return values


@pytest.fixture
def cache(tmp_path, monkeypatch, config):
    """Four programs of 100 bytes beside a data set, with room for two. The oldest was read last."""
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(runtime, "_CACHE_BYTES", 250)
    folder = tmp_path / "aircomp_jax"
    (folder / "data").mkdir(parents=True)
    for written, name in enumerate(["data/mnist.gz", *PROGRAMS]):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (99 if name == PROGRAMS[0] else written, written))
    return folder


def files(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file())


def test_the_cache_keeps_the_programs_used_last_and_all_data(cache, config):
    runtime.use_compile_cache()
    assert files(cache) == [PROGRAMS[0], PROGRAMS[3], "mnist.gz"]
    assert config["jax_compilation_cache_dir"] == str(cache)


@pytest.mark.parametrize("choice", ["variable", "folder", "limit"])
def test_a_folder_or_a_limit_that_the_user_chose_is_left_alone(cache, config, monkeypatch, choice):
    if choice == "variable":
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache))
    elif choice == "folder":
        config["jax_compilation_cache_dir"] = str(cache)
    else:
        config["jax_compilation_cache_max_size"] = 10**6
    runtime.use_compile_cache()
    assert files(cache) == [*PROGRAMS, "mnist.gz"]


def test_a_failed_save_does_not_hide_what_ended_a_command(config, capsys):
    def run(flags, arguments):
        try:
            raise UsageError("The radio is gone.")
        finally:
            raise OSError("The disk is full.")

    assert run_command(SimpleNamespace(define_flags=lambda flags: None, run=run), [], "job") == 2
    assert capsys.readouterr().err == "job: The radio is gone.\njob: The disk is full.\n"
