# ruff: noqa: E402
import gc
import os
from pathlib import Path

from tests import workers, xla_flags

# jaxlib 0.10 logs a false alarm for each program that it takes from the compile cache.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
# All workers, and the commands that they start, share compiled programs, away from the user's own cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).resolve().parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("XLA_FLAGS", xla_flags.as_flags(xla_flags.QUICK | xla_flags.IN_ONE_PART))
os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
workers.take_own_core()

import jax
import pytest
from hypothesis import settings

from tests import shapes

shapes.install()

from aircomp_jax.cli._runtime import collect_garbage_rarely

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Catches a user axis broadcast against a subcarrier axis.
jax.config.update("jax_numpy_rank_promotion", "raise")
collect_garbage_rarely()


def pytest_configure(config):
    # pytest-xdist's own order would leave the files with few, long tests to the end.
    config.option.loadscopereorder = False


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        items[:] = workers.long_files_first(items)


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the reference material in ../shared")
    return SHARED


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each loaded kernel takes memory maps, and XLA crashes when a process has Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
