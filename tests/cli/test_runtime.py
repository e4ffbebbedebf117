import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli import _cores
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


@pytest.mark.parametrize(("variable", "setting", "expected"), [(None, 1.0, 0.1), ("1", 1.0, 1), (None, 5, 5)])
def test_a_users_least_compile_time_is_kept(cache, config, monkeypatch, variable, setting, expected):
    name = "jax_persistent_cache_min_compile_time_secs"
    monkeypatch.setenv(name.upper(), variable) if variable else monkeypatch.delenv(name.upper(), False)
    config[name] = setting
    runtime.use_compile_cache()
    assert config[name] == expected


# Of three programs with one name, two are damaged in each way. Then a limit on files stands for a full disk.
TORN_CACHE = """
import pathlib, resource, signal, sys, types
import jax, numpy as np
from jax._src.compilation_cache import compress_executable
from aircomp_jax.cli.main import run_command

def job(label, sizes=(1, 2, 3)):
    def run(flags, arguments):
        for size in sizes:
            assert jax.jit(lambda x: x + 1)(np.ones(size)).tolist() == [2] * size
    jax.clear_caches()
    print("#", label, file=sys.stderr)
    assert run_command(types.SimpleNamespace(define_flags=lambda flags: None, run=run), [], "job") == 0
    return sorted(pathlib.Path(sys.argv[1]).glob("*-cache"))

*torn, sound = job("first")
inode, written = sound.stat().st_ino, sound.stat().st_mtime_ns
for damage in (torn[0].read_bytes()[:100], b"", compress_executable(b"garbage")):
    for path in torn:
        path.write_bytes(damage)
    assert job("torn") == [*torn, sound] and all(path.read_bytes() != damage for path in torn)
    job("healed")
assert (sound.stat().st_ino, sound.stat().st_mtime_ns) == (inode, written)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
assert job("full", (4, 5)) == [*torn, sound]
"""


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_a_torn_cache_heals_and_a_full_disk_tears_nothing(tmp_path, monkeypatch, variable):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    is_users = variable != "XDG_CACHE_HOME"
    folder = str(tmp_path if is_users else tmp_path / "aircomp_jax")
    done = subprocess.run([sys.executable, "-B", "-c", TORN_CACHE, folder], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    jobs = [job.splitlines() for job in done.stderr.split("# ")[1:]]
    assert len(jobs) == 8
    for label, *said in jobs:
        assert len(said) == {"torn": is_users, "full": 1}.get(label, 0), said
        assert all(folder in line and "delete that folder" in line for line in said)


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("membership", "quotas", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": ""}, 64),
        ("0::/pod/job", {"pod/cpu.max": "125000 50000", "pod/job/cpu.max": "800000 100000"}, 3),
        ("0::/mine", {"other/cpu.max": "100000 100000"}, 64),
        ("5:cpuset:/a\n4:cpu,cpuacct:/b", v1("cpu,cpuacct/b", 400_000) | v1("cpu,cpuacct/a", 1), 4),
        ("4:cpuacct,cpu:/docker/on/the/host", v1("cpu", 300_000), 3),
        ("4:cpu:/", v1("cpu", -1), 64),
        (None, {}, 64),
    ],
)
def test_a_device_for_each_core_within_the_quota(tmp_path, monkeypatch, config, membership, quotas, cores):
    for name, text in (quotas | ({"membership": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(_cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(_cores, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in ("JAX_NUM_CPU_DEVICES", "XLA_FLAGS"):
        monkeypatch.delenv(name, raising=False)
    runtime.use_all_cores()
    assert config["jax_num_cpu_devices"] == cores
