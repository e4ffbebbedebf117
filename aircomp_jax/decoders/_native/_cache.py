"""Libraries that are compiled on first use, and kept in the user's cache."""

import hashlib
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jaxlib
from platformdirs import user_cache_path

from aircomp_jax._io.files import atomic_write


class BuildError(Exception):
    """Its text ends a sentence that begins "..., since"."""


def cached_path(name: str, *identity: object) -> Path:
    """A file in the cache that stands for `identity`. Several kinds of machine may share the cache."""
    system = jaxlib.__version__, sys.platform, platform.machine(), platform.libc_ver()
    digest = hashlib.sha256(repr((system, identity)).encode()).hexdigest()[:16]
    path = user_cache_path("aircomp_jax") / "kernels" / name
    return path.with_stem(f"{path.stem}-{digest}")


def build_once(library: Path, command: Sequence[str | Path], what: str) -> Path:
    """Runs a compiler's `command`, unless the `library` is there. It appears whole or not at all."""
    if os.path.exists(library):
        return library
    try:
        library.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(library) as file, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as work:
            notice = f"Building {what} in {library.parent}. This happens once, and may take a few minutes."
            print(notice, file=sys.stderr, flush=True)
            # Zig would otherwise leave hundreds of megabytes in a cache of its own.
            variables = {"ZIG_GLOBAL_CACHE_DIR": work, "ZIG_LOCAL_CACHE_DIR": work, **os.environ}
            output = Path(work, library.name)
            run = subprocess.run(
                [*command, "-o", output], env=variables, capture_output=True, text=True, errors="replace"
            )
            if run.returncode:
                raise BuildError(f"{what} did not compile ({first_error(run)})")
            file.write(output.read_bytes())
    except OSError as error:
        if not os.path.exists(library):  # Windows cannot replace one that another process built and loaded.
            raise BuildError(f"{what} could not be built in {library.parent} ({error})") from None
    return library


def first_error(run: subprocess.CompletedProcess[str]) -> str:
    """The line that best says why a program failed."""
    lines = [line.strip() for line in run.stderr.splitlines() if line.strip()]
    errors = [line for line in lines if "error:" in line.lower() or "fatal" in line.lower()]
    return [*errors, *lines[-1:], f"exit status {run.returncode}"][0][:300]
