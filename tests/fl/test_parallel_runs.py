import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aircomp_jax._core.patience import wait_for_slow_cores
from aircomp_jax.fl import _parallel_runs
from aircomp_jax.fl._parallel_runs import ParallelRuns
from tests.sweep.test_accelerators import TPU_REFUSAL


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_runs_in_turn_and_side_by_side_give_each_its_own_result(backend, monkeypatch):
    runs = ParallelRuns(3)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: backend)
        stage = runs.compile(lambda own, common: {"scaled": own.sum() * common})
    result = stage(runs.place(np.arange(6).reshape(3, 2)), runs.share(np.array([1, 10])))
    np.testing.assert_array_equal(runs.fetch(result)["scaled"], [[1, 10], [5, 50], [9, 90]])


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_an_accelerator_takes_as_many_runs_at_once_as_fit(platform, monkeypatch):
    """A run needs 4 MB, and half of the device holds two. A TPU's compiler refuses more."""
    runs, needs = ParallelRuns(7), []

    def scratch_bytes(compiled):
        needs.append(compiled.memory_analysis().temp_size_in_bytes)
        if platform == "tpu" and needs[-1] > 10e6:
            raise jax.errors.JaxRuntimeError(TPU_REFUSAL)
        return needs[-1]

    monkeypatch.setattr(_parallel_runs, "scratch_bytes", scratch_bytes)
    monkeypatch.setattr(_parallel_runs, "device_bytes", lambda devices: 20e6)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: platform)
        stage = runs.compile(lambda own, _: jax.lax.sort(own * jnp.arange(10**6), is_stable=False)[5])
    for _ in range(2):
        np.testing.assert_array_equal(runs.fetch(stage(runs.place(np.arange(7)), None)), 5 * np.arange(7))
    assert len(needs) == 2 and needs[0] >= 28e6 and 8e6 <= needs[1] < 10e6


TEAMWORK = """
import jax, numpy as np
from aircomp_jax._core.batching import shared_out
from aircomp_jax._core.patience import wait_for_slow_cores
from aircomp_jax.fl._parallel_runs import ParallelRuns

def who(rows):
    return 10 * rows + jax.lax.axis_index("aircomp_team")

wait_for_slow_cores()
runs = ParallelRuns(2)
stage = runs.compile(lambda own, _: shared_out(who)(own))
print(runs.fetch(stage(runs.place(np.arange(10).reshape(2, 5)), None)).tolist())
print(ParallelRuns(2, among=8)._mesh.devices.shape)
"""


@pytest.mark.slow
def test_spare_devices_share_a_runs_rows_unless_other_processes_have_more_runs():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "7"}
    printed = subprocess.check_output([sys.executable, "-c", TEAMWORK], env=environment, text=True)
    assert printed == "[[0, 10, 21, 31, 42], [50, 60, 71, 81, 92]]\n(2, 1)\n"


SLOW_CORE = """
import os, resource, sys, time, jax, numpy as np
from aircomp_jax._core import patience
from aircomp_jax._core.batching import shared_out
from aircomp_jax.fl._parallel_runs import ParallelRuns

def slowly(rows):
    return jax.pure_callback(lambda rows: (time.sleep(3 * int(rows[0])), rows)[1], rows, rows)

resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
patience._WEEK_S = int(sys.argv[1])
if sys.argv[2] == "late":
    jax.devices()
patience.wait_for_slow_cores()
runs = ParallelRuns(1)
stage = runs.compile(lambda own, _: shared_out(slowly)(own))
print(runs.fetch(stage(runs.place(np.arange(2)[None]), None)).tolist(), runs._mesh.size)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It has no resource module.")
@pytest.mark.parametrize(
    ("limit_s", "when", "printed"),
    [(600, "early", "[[0, 1]] 2"), (0, "early", ""), (0, "late", "[[0, 1]] 1")],
)
def test_our_limit_decides_how_long_cores_wait_and_without_it_none_has_to(limit_s, when, printed):
    flags = "--xla_cpu_collective_call_warn_stuck_timeout_seconds=1"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "XLA_FLAGS": flags}
    words = [sys.executable, "-c", SLOW_CORE, str(limit_s), when]
    assert subprocess.run(words, env=environment, capture_output=True, text=True).stdout.strip() == printed


def test_a_users_own_limit_stands(monkeypatch):
    monkeypatch.setattr("jax._src.xla_bridge.backends_are_initialized", lambda: False)
    for flags in ("--xla_cpu_collective_call_terminate_timeout_seconds=5", "flags.txt"):
        monkeypatch.setenv("XLA_FLAGS", flags)
        wait_for_slow_cores()
        assert os.environ["XLA_FLAGS"] == flags


@pytest.mark.slow
def test_the_cores_of_a_sweep_never_wait_for_each_other():
    code = """
import re, jax, aircomp_jax as air
from aircomp_jax.sweep._kernel import Kernel
kernel = Kernel(air.Link(air.Table(2, error_rate=0.1)), jax.devices(), 1)
print(kernel.devices, re.findall(r"all-(?:gather|reduce|to-all)|collective-", kernel._compiled.as_text()))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "2 []\n"
