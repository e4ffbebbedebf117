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
