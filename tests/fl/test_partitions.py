import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl.data.partitions import PARTITIONS, partition

LABELS = np.arange(5000) % 10


def counts(shards):
    """[devices, classes]: how many examples of each class each device holds."""
    held = np.split(LABELS[shards.order], np.cumsum(shards.sizes)[:-1])
    return np.array([np.bincount(labels, minlength=10) for labels in held])


@given(st.sampled_from(PARTITIONS), st.integers(2, 200), st.integers(0, 2**32 - 1), st.floats(1e-3, 1e3))
def test_every_example_has_one_owner_and_every_device_some(name, devices, seed, concentration):
    order, sizes = partition(LABELS, devices, name, seed=seed, concentration=concentration)
    np.testing.assert_array_equal(np.sort(order), np.arange(len(LABELS)))
    assert len(sizes) == devices and sizes.min() >= 1 and sizes.sum() == len(LABELS)


def test_the_seed_decides():
    first, again, other = (partition(LABELS, 7, seed=seed).order for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


def test_mixed_is_four_fifths_random_and_one_fifth_sorted():
    held = counts(partition(LABELS, 10, "mixed"))
    assert set(held.sum(1)) == {500}
    # 400 / 10 at random, and most of the 100 sorted ones, whose borders do not quite follow the classes.
    assert np.diag(held).mean() == pytest.approx(135, abs=12)
    assert held[~np.eye(10, dtype=bool)].mean() == pytest.approx(40, abs=2)


def test_label_windows_are_the_papers():
    held = counts(partition(LABELS, 5, "label_windows"))
    assert [list(np.flatnonzero(row)) for row in held] == [list(range(k, k + 6)) for k in range(5)]


@pytest.mark.parametrize("concentration", [0.3, 5.0])
def test_dirichlet_shares_have_the_distributions_variance(concentration):
    draws = [partition(LABELS, 5, "dirichlet", seed=seed, concentration=concentration) for seed in range(40)]
    shares = np.array([counts(shards) / 500 for shards in draws])
    # 2000 shares estimate a variance to about 5%.
    assert shares.var() == pytest.approx(0.2 * 0.8 / (5 * concentration + 1), rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"devices": 5001}, "devices"),
        ({"devices": 4, "name": "sorted"}, "unknown"),
        ({"devices": 4, "name": "dirichlet", "concentration": 0}, "concentration"),
        ({"devices": 2, "name": "label_windows", "window": 4}, "window"),
    ],
)
def test_impossible_partitions_are_refused(arguments, message):
    with pytest.raises(UsageError, match=message):
        partition(LABELS, **arguments)
