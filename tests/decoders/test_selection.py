import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.decoders._selection import select_best
from aircomp_jax.decoders._trellis import UNREACHED
from tests.quick_jit import quick_jit

BLOCKS = 3


@functools.cache
def selector(keep):
    return quick_jit(lambda metrics: select_best(metrics, keep, np.arange(-1, keep + 2)))


# 37 words take the binary search, and do not split evenly.
@pytest.mark.parametrize(("candidates", "keep"), [(128, 20), (37 * 32, 300)])
@given(
    seed=st.integers(0, 999),
    spread=st.sampled_from([0, 0.01, 5, 1e3, 1e6]),
    reached=st.sampled_from([0, 0.1, 0.6, 1]),
)
def test_the_best_stay_in_order_to_within_a_grade(candidates, keep, seed, spread, reached):
    rng = np.random.default_rng(seed)
    live = rng.random((candidates, BLOCKS)) < reached
    live[rng.integers(candidates)] = True
    metrics = np.where(live, -100 - spread * rng.random(live.shape), UNREACHED).astype(np.float32)
    chosen, cuts = selector(keep)(metrics)
    for places, own, alive, cut in zip(
        np.reshape(chosen, (-1, BLOCKS)).T, metrics.T, live.T, cuts, strict=True
    ):
        kept = places[1 : 1 + min(keep, alive.sum())]
        assert places[0] == -1 and (places[1 + len(kept) :] == -1).all()
        assert kept[0] >= 0 and (np.diff(kept) > 0).all() and alive[kept].all()
        dropped = np.delete(np.where(alive, own, -np.inf), kept).max()
        if dropped == -np.inf:
            assert cut == np.float32(UNREACHED)
            continue
        distance = np.minimum(1 + own.max() - np.array([own[kept].min(), dropped, cut]), 6e4)
        assert distance[0] <= distance[1] * 17 / 16
        assert distance[2] == pytest.approx(distance[1], rel=1 / 15)
