"""Shares the cores and the test files among pytest-xdist's workers."""

import collections
import os
from pathlib import Path

TESTS = Path(__file__).resolve().parent
# Files with long tests, by the start of their paths. They start in this order, before all others.
LONG = (
    "laws/test_laws.py",
    "schemes/test_all_schemes.py",
    "experiments/",
    "test_",
    "design/",
    "cli/",
    "training/",
    "schemes/",
    "sweep/",
    "protocol/",
    "link/",
    "privacy/",
)


def take_own_core():
    """If there is a worker for each core, binds this one and the commands that it starts to a single core.

    Call it before NumPy and JAX are imported. They then start no threads that compete with other workers.
    """
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if worker and int(os.environ["PYTEST_XDIST_WORKER_COUNT"]) == len(cores):
        os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])


def long_files_first(items):
    """The tests in an order that ends with short files, so that no worker waits long for the last one."""
    counts = collections.Counter(item.path for item in items)

    def place(item):
        name = Path(os.path.relpath(item.path, TESTS)).as_posix()
        rank = next((rank for rank, start in enumerate(LONG) if name.startswith(start)), len(LONG))
        return rank, -counts[item.path], name

    return sorted(items, key=place)
