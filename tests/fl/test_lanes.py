import jax
import numpy as np
import pytest

from aircomp_jax.fl._lanes import ParallelRuns


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_runs_in_turn_and_side_by_side_give_each_its_own_result(backend, monkeypatch):
    lanes = ParallelRuns(3)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: backend)
        stage = lanes.compile(lambda own, common: {"scaled": own.sum() * common})
    result = stage(lanes.place(np.arange(6).reshape(3, 2)), lanes.share(np.array([1, 10])))
    np.testing.assert_array_equal(lanes.fetch(result)["scaled"], [[1, 10], [5, 50], [9, 90]])
