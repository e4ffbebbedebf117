"""Fitting a compiled program into a device's memory, and saying so clearly where nothing fits."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from aircomp_jax._core.errors import UsageError


def device_bytes(devices: Sequence[Any]) -> float:
    """What one device can hold; CPU devices share the machine's memory."""
    if limit := (devices[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / len(devices)
    except (AttributeError, ValueError, OSError):
        return math.inf


def scratch_bytes(compiled: Any) -> int:
    """What a compiled program needs on each device beside its arguments and results."""
    return getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)


def fitting_width(width: int, needed_at: Callable[[int], float], room: float) -> int:
    """Lowers `width`, the things that a program does side by side, until it needs at most `room` or is 1.

    `needed_at(width)` compiles the program and returns its bytes. A TPU's compiler refuses a program that
    is too large, so there is no size to go by. If even a width of 1 is refused, that error is raised.
    """
    while True:
        try:
            if (needed := needed_at(width)) <= room or width == 1:
                return width
            width = power_of_two_below(width * room / needed)
        except Exception as error:
            if width == 1 or not _is_exhaustion(error):
                raise
            width = power_of_two_below(width / 2)


def power_of_two_below(value: float) -> int:
    """At least 1."""
    return 1 << max(int(value).bit_length() - 1, 0)


@contextlib.contextmanager
def naming_exhaustion(what: str, remedy: str) -> Iterator[None]:
    """Turns running out of memory, on a device or on the host, into an error that has the `remedy`."""
    try:
        yield
    except Exception as error:
        if not _is_exhaustion(error):
            raise
        reason = str(error).partition("\n")[0][:200].rstrip(". ")
        raise UsageError(f"{what} ran out of memory{reason and f' ({reason})'}. {remedy}") from None


def _is_exhaustion(error: Exception) -> bool:
    """XLA has no type for it. It gives a `ValueError` where it cannot place an array."""
    from_xla = isinstance(error, jax.errors.JaxRuntimeError) or type(error) is ValueError
    says_so = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
    return isinstance(error, MemoryError) or (from_xla and says_so)
