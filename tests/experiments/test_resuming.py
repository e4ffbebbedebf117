import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from experiments.resuming import kept


def test_a_finished_part_is_not_measured_again_and_keeps_its_order(tmp_path):
    arrays = [np.full(2, index) for index in range(11)] + [np.array([np.nan]), np.array(["µs", "1,000"])]
    kept(tmp_path, "PPM, pulse 1", lambda: arrays)
    for found, made in zip(kept(tmp_path, "PPM, pulse 1", pytest.fail), arrays, strict=True):
        np.testing.assert_array_equal(found, made, strict=True)
    assert kept(tmp_path, "PPM, pulse 13", lambda value: [value], 7) == [7]


def test_an_interrupted_part_leaves_nothing_and_a_damaged_one_is_named(tmp_path):
    with pytest.raises(ZeroDivisionError):
        kept(tmp_path, "a", lambda: [1 / 0])
    assert not list(tmp_path.iterdir())
    (tmp_path / "part_a.npz").write_bytes(b"PK")
    with pytest.raises(UsageError, match=r"part_a\.npz"):
        kept(tmp_path, "a", pytest.fail)
