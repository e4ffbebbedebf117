"""The process-wide settings that commands choose. The library itself changes none."""

import contextlib
import gc
import os
from pathlib import Path

import jax

from aircomp_jax.cli._cache_repair import repair_cache_on_errors
from aircomp_jax.cli._cores import usable_cores

_CACHE_BYTES = 500_000_000
_MIN_COMPILE_TIME = "jax_persistent_cache_min_compile_time_secs"
_JAX_MIN_COMPILE_TIME_S = 1.0


def use_compile_cache() -> None:
    """Keeps compiled code between runs, in the user's cache unless they have chosen a folder.

    Call it inside `warnings.catch_warnings`, to the end of which damaged programs are replaced.
    """
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "aircomp_jax"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return
        if jax.config.values["jax_compilation_cache_max_size"] < 0:
            _trim_cache(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if in_use := jax.config.values["jax_compilation_cache_dir"]:
        repair_cache_on_errors(str(in_use), is_users=in_use != str(folder))
    is_default = jax.config.values[_MIN_COMPILE_TIME] == _JAX_MIN_COMPILE_TIME_S
    if is_default and _MIN_COMPILE_TIME.upper() not in os.environ:
        jax.config.update(_MIN_COMPILE_TIME, 0.1)


def _trim_cache(folder: Path) -> None:
    """Deletes the programs used longest ago. Data sets share the folder, and stay.

    JAX's own limit needs `filelock`, and stores nothing in a folder that was filled without a limit.
    """
    programs = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another run may be trimming too.
            status = path.stat()
            programs.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(programs, reverse=True):
        total += size
        if total > _CACHE_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def collect_garbage_rarely() -> None:
    """Tracing makes many small objects that live on; looking through them again and again slows start-up."""
    gc.set_threshold(200_000)


def use_all_cores() -> None:
    """Makes each core that this process may use a CPU device, unless the user chose. Call it first."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    try:
        jax.config.update("jax_num_cpu_devices", usable_cores())
    except RuntimeError:
        # Called from a program that has already computed: its devices stand.
        return
