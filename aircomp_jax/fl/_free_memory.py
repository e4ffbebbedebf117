"""How much more memory this process can take before the system refuses it or ends it."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

_CAPS = {"Max address space": "VmSize", "Max data size": "VmData"}
_GROUP_FILES = {
    "": ("", "memory.max", "anon"),
    "memory": ("memory", "memory.limit_in_bytes", "total_rss"),
}
"""For each version of Linux's control groups: its folder, its file with the cap, and what counts as used."""


def free_bytes(root: Path = Path("/")) -> float:
    """The least that the machine, `ulimit` and a container leave. Beyond Linux, all of the memory."""
    if (available := _number(root / "proc/meminfo", "MemAvailable")) is None:
        with contextlib.suppress(AttributeError, ValueError, OSError):
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        return math.inf
    swap = _number(root / "proc/meminfo", "SwapFree") or 0
    return max(min([1024 * (available + swap), *_under_caps(root), *_in_groups(root)]), 0)


def _under_caps(root: Path) -> Iterator[int]:
    for name, used in _CAPS.items():
        if (cap := _number(root / "proc/self/limits", name)) is not None:
            yield cap - 1024 * (_number(root / "proc/self/status", used) or 0)


def _in_groups(root: Path) -> Iterator[int]:
    for kind, group in re.findall(r"^\d+:(memory|):/(.*)$", _text(root / "proc/self/cgroup"), re.M):
        top, cap_file, used = _GROUP_FILES[kind]
        for each in (Path(group), *Path(group).parents):
            folder = root / "sys/fs/cgroup" / top / each
            if (cap := _number(folder / cap_file, "")) is not None:
                yield cap - (_number(folder / "memory.stat", used) or 0)


def _number(path: Path, name: str) -> int | None:
    """The number that follows `name` at the start of a line."""
    found = re.search(rf"^{name}:?[ \t]*(\d+)", _text(path), re.M)
    return int(found[1]) if found else None


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
