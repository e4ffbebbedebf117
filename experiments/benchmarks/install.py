"""`make demo` on a fresh clone, against an earlier release. It needs make and the package index."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.benchmarks.timing import BEFORE_VARIABLE, ROOT, Row, quick

_NAME = "make demo on a fresh clone"
_NOT_IN_A_CLONE = (".*", "*.so", "*.egg-info", "__pycache__", "build", "dist", "runs", "site")


def run() -> list[Row]:
    if not (before := os.environ.get(BEFORE_VARIABLE)) or not shutil.which("make"):
        return [Row(_NAME, None, note="needs --before, and make")]
    # Ours goes first, so that a cache outside this machine can only help the other.
    now, earlier = (demo_seconds(Path(root), dry_run=quick()) for root in (ROOT, before))
    if quick():
        return [Row(_NAME, None, note="--quick installs nothing")]
    return [Row(_NAME, now / earlier, "times the time", f"{now:.0f} s; before, {earlier:.0f}", at_most=0.7)]


def demo_seconds(root: Path, dry_run: bool = False) -> float:
    """With no environment, no downloads at hand and no compiled programs."""
    with tempfile.TemporaryDirectory() as folder:
        clone = shutil.copytree(root, f"{folder}/clone", ignore=shutil.ignore_patterns(*_NOT_IN_A_CLONE))
        inherited = ("PYTHONPATH", "JAX_COMPILATION_CACHE_DIR", "MAKEFLAGS")
        variables = {name: value for name, value in os.environ.items() if name not in inherited}
        variables |= {"XDG_CACHE_HOME": f"{folder}/cache", "PIP_CACHE_DIR": f"{folder}/pip"}
        command = ["make", *["--dry-run"] * dry_run, f"PYTHON={sys.executable}", "demo"]
        began = time.perf_counter()
        done = subprocess.run(command, cwd=clone, env=variables, capture_output=True, text=True)
        seconds = time.perf_counter() - began
        # Without the kernels the install is quick for the wrong reason.
        if done.returncode or "The decoders run" in done.stderr:
            raise RuntimeError(f"make demo failed, or built no kernels, in a copy of {root}:\n{done.stderr}")
        return seconds
