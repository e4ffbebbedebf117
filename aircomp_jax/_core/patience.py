"""XLA ends the process if CPU devices that share a program reach an exchange more than 40 s apart.

It takes another limit only from the variable XLA_FLAGS, which it reads once, as JAX first computes.
"""

import mmap
import os
from pathlib import Path

import jaxlib

_FLAG = "xla_cpu_collective_call_terminate_timeout_seconds"
_WEEK_S = 7 * 24 * 3600


def wait_for_slow_cores() -> None:
    """Raises the limit, unless the user has set one or it is too late. Only a command may call it."""
    # JAX says this under no public name.
    from jax._src.xla_bridge import backends_are_initialized

    flags = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = flags and not flags.startswith("--")
    if not (cores_wait() or names_a_file or backends_are_initialized()) and _is_known():
        os.environ["XLA_FLAGS"] = f"{flags} --{_FLAG}={_WEEK_S}".strip()


def cores_wait() -> bool:
    """Whether the limit has been chosen. If not, no two devices should depend on each other."""
    return _FLAG in os.environ.get("XLA_FLAGS", "")


def _is_known() -> bool:
    """XLA also ends the process for a flag that it does not know, and a later release may drop this one."""
    for library in Path(jaxlib.__file__).parent.glob("*jax_common.*"):
        with open(library, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if content.find(f"\0{_FLAG}\0".encode()) >= 0:
                return True
    return False
