"""The XLA flags with which the tests compile. Run as a script, it prints those that the Makefile needs."""

import functools
import importlib.util
import mmap
from pathlib import Path

# XLA would compile each program in up to 32 parts. That is more work, and no core is free to share it.
IN_ONE_PART = {"xla_cpu_parallel_codegen_split_count": 1}
# As in the commands, these compile faster and run as fast. `test_all_schemes.py` also tries the defaults.
QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
DEFAULTS = {"xla_backend_optimization_level": 3, "xla_cpu_use_fusion_emitters": True}


def as_flags(options):
    """A value for the variable XLA_FLAGS."""
    return " ".join(f"--{name}={str(value).lower()}" for name, value in known(options).items())


def known(options):
    """The options that this jaxlib has. XLA ends the process for any other, and a release may drop one."""
    return {name: value for name, value in options.items() if _is_in_jaxlib(name)}


@functools.cache
def _is_in_jaxlib(name):
    for library in Path(importlib.util.find_spec("jaxlib").origin).parent.glob("*jax_common.*"):
        with open(library, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if content.find(f"\0{name}\0".encode()) >= 0:
                return True
    return False


if __name__ == "__main__":
    print(as_flags(IN_ONE_PART))
