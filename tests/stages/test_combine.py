import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from tests.quick_jit import quick_jit
from tests.stages.manual import median
from tests.stages.test_stages import KEY, ROWS, exact, rounds, step


def weighted(means, counts):
    return counts @ means / counts.sum()


@given(st.integers(0, 2**16), st.lists(st.booleans(), min_size=5, max_size=5).filter(any))
def test_the_groups_weighted_mean_is_the_devices(seed, active):
    weights, active = np.float32(np.random.default_rng(seed).integers(1, 9, 5)), np.array(active)
    result, _ = step(exact(combine=weighted), jax.random.key(seed), None, ROWS, active, weights=weights)
    np.testing.assert_allclose(result.mean, np.average(ROWS, 0, weights * active), atol=1e-5)
    assert (result.senders, result.trusted, result.nmse) == (active.sum(), 1, pytest.approx(0, abs=1e-9))


def test_any_two_devices_share_a_group_equally_often():
    def partner_of_the_first(means, counts):
        return 2 * means[means[:, 0].argmax()]

    shares = rounds(exact(combine=partner_of_the_first), np.eye(6, dtype="f"), 2000)[0].mean(0)
    np.testing.assert_allclose(shares, [1, *[0.2] * 5], atol=5 * np.sqrt(0.2 * 0.8 / 2000))


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        air.Link(air.Analog(users=2, repeats=1), "awgn", 40, csi="perfect", combine=median),
        air.Link(air.Ideal(users=2, bits=8), combine=median),
        air.Link(air.Ideal(users=2, bits=8, quantiser="rotated"), combine=median),
    ],
)
def test_one_huge_update_harms_only_its_own_group(link):
    honest = np.float32(np.random.default_rng(0).normal(size=96))
    result, _ = step(link, KEY, None, np.float32([1e6 * honest, *[honest] * 9]))
    assert np.mean((result.mean - honest) ** 2) < 1e-3


@pytest.mark.slow
def test_a_lost_group_does_not_count_as_zero():
    def send(key, symbols, active):
        return air.Reception(symbols.sum(0), active, jnp.full(symbols.shape[1], symbols.sum() > 0))

    link = exact(users=1, combine=lambda means, counts: means.min(0) + 100 * counts.sum())
    assert link.aggregate(KEY, np.float32([[2], [-7], [5]]), send=send).mean == 202
    assert link.aggregate(KEY, np.float32([[-2], [-7], [-5]]), send=send).mean == 0


@pytest.mark.slow
def test_energy_and_residuals_stay_with_their_devices():
    cell, active = air.Cell(np.zeros(5), np.float32([1, 2, 4, 8, 16])), np.arange(5) != 1
    link = air.Link(air.FskVote(users=2), "awgn", 30, csi="perfect", cell=cell, error_feedback=True)
    (plain, before), (grouped, after) = (
        step(each, KEY, each.init(KEY, ROWS), ROWS, active)
        for each in (link, dataclasses.replace(link, combine=weighted))
    )
    np.testing.assert_allclose(grouped.energy, plain.energy, rtol=1e-5)
    np.testing.assert_allclose(after.residuals, before.residuals, atol=1e-6)
    assert len(set(plain.energy.tolist())) == 5 and np.any(before.residuals)


def test_each_further_range_and_the_seed_are_counted():
    link, updates = air.Link(air.Ldpc(users=2)), {"a": ROWS, "b": ROWS}
    plain, grouped = link.cost(updates), dataclasses.replace(link, combine=median).cost(updates)
    assert grouped == dataclasses.replace(plain, side_bits=plain.side_bits + 32 * 2 * 2 + 32)


def test_a_median_has_the_slope_of_the_middle_group():
    slope = quick_jit(jax.grad(lambda rows: exact(users=1, combine=median).aggregate(KEY, rows).mean.sum()))
    np.testing.assert_allclose(slope(ROWS), np.median(ROWS, 0) == ROWS, atol=1e-5)


def test_a_lone_group_draws_a_warning_and_a_wrong_result_an_error():
    with pytest.warns(UserWarning, match="combine gets only one mean"):
        jax.eval_shape(exact(users=5, combine=median).aggregate, KEY, ROWS)
    with pytest.raises(air.UsageError, match=r"must be a real array \[values=7\], not float32\(3,\)"):
        exact(combine=lambda means, counts: counts).aggregate(KEY, ROWS)
    with pytest.raises(air.UsageError, match="combine must be a function"):
        exact(combine="mode")


def test_a_result_that_is_not_finite_is_refused_or_not_trusted():
    with pytest.raises(air.UsageError, match="NaN for 2 full groups"):
        exact(users=3, combine=lambda means, counts: jnp.sort(means, 0)[1:-1].mean(0)).aggregate(KEY, ROWS)
    result = exact(users=1, combine=lambda means, counts: 1 / means.sum(0)).aggregate(KEY, np.eye(2, 4))
    assert (result.mean.tolist(), result.trusted) == ([1, 1, 0, 0], 0.5)
