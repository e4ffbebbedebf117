import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from aircomp_jax.fl._parallel_runs import ParallelRuns


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_runs_in_turn_and_side_by_side_give_each_its_own_result(backend, monkeypatch):
    runs = ParallelRuns(3)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: backend)
        stage = runs.compile(lambda own, common: {"scaled": own.sum() * common})
    result = stage(runs.place(np.arange(6).reshape(3, 2)), runs.share(np.array([1, 10])))
    np.testing.assert_array_equal(runs.fetch(result)["scaled"], [[1, 10], [5, 50], [9, 90]])


TEAMWORK = """
import jax, numpy as np
from aircomp_jax._core.batching import shared_out
from aircomp_jax.fl._parallel_runs import ParallelRuns

def who(rows):
    return 10 * rows + jax.lax.axis_index("aircomp_team")

runs = ParallelRuns(2)
stage = runs.compile(lambda own, _: shared_out(who)(own))
print(runs.fetch(stage(runs.place(np.arange(10).reshape(2, 5)), None)).tolist())
"""


def test_spare_devices_share_a_runs_rows():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "7"}
    printed = subprocess.check_output([sys.executable, "-c", TEAMWORK], env=environment, text=True)
    assert printed == "[[0, 10, 21, 31, 42], [50, 60, 71, 81, 92]]\n"
