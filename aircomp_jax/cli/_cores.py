"""How many cores this process can keep busy."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_QUOTA_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
"""Of cgroup v2 and v1. Either way they hold the microseconds that a group may run, and those of a period."""


def usable_cores() -> int:
    """Those that it may run on, or fewer under a container's CPU quota, which is rounded up."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _control_groups():
        for names in _QUOTA_FILES:
            # No quota is written as "max" or -1.
            with contextlib.suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                if quota > 0 and period > 0:
                    cores = min(cores, math.ceil(quota / period))
    return cores


def _control_groups() -> Iterator[Path]:
    """The folders of this process's group and of those above it, whose quotas hold too.

    A container may be told its path on the host and yet see its own group at the top, so some do not exist.
    """
    yield from (_GROUPS, _GROUPS / "cpu")
    try:
        lines = _MEMBERSHIP.read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        group = PurePosixPath(path.lstrip("/"))
        for top in {controllers, "cpu"} if controllers else {""}:
            yield from (_GROUPS / top / each for each in (group, *group.parents))
