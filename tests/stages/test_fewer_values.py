"""Masks, top-k and sparse recovery, against reference values and closed forms."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax.stages import Received, Round, _mask
from aircomp_jax.stages._amp import minimax_threshold
from aircomp_jax.stages._largest import largest
from aircomp_jax.stages._shuffle import shuffled
from tests.quick_jit import quick_jit
from tests.stages.rounds import KEY, assert_agrees, exact, normal, reference, rounds

marked = quick_jit(largest)


@given(seed=st.integers(0, 999), count=st.integers(1, 40))
def test_the_largest_are_those_of_a_stable_sort(seed, count):
    sizes = np.random.default_rng(seed).choice(np.float32([0, 1e-30, 1, 1 + 2**-23, 3e38, np.inf]), 40)
    assert set(np.flatnonzero(marked(sizes, count))) == set(np.argsort(-sizes, kind="stable")[:count])


@pytest.mark.parametrize("size", [1, 7, 50])
def test_a_shuffle_is_a_permutation_in_which_all_places_and_pairs_are_equally_likely(size):
    draws = 20_000
    found = quick_jit(jax.vmap(lambda key: shuffled(key, jnp.arange(size), size)))(
        jax.random.split(KEY, draws)
    )
    found = np.asarray(found)
    assert (np.sort(found) == np.arange(size)).all()
    if size > 1:
        pairs = np.bincount(found[:, 0] * size + found[:, 1], minlength=size**2)[
            ~np.eye(size, dtype=bool).ravel()
        ]
        chi_squared = ((pairs - pairs.mean()) ** 2).sum() / pairs.mean()
        assert chi_squared < len(pairs) + 5 * np.sqrt(2 * len(pairs))


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("rule", ["round_robin", "age_top"])
def test_masks_have_the_reference_values(shared, monkeypatch, rule, feedback):
    wanted, name = reference(shared, "masks.npz"), rule + ("_feedback" if feedback else "")
    monkeypatch.setattr(_mask, "shuffled", lambda key, indices, size: indices)
    link = exact(3, keep=wanted["k"].item() / 24, mask=rule, error_feedback=feedback)
    means = np.asarray(rounds(link, np.float32(wanted["updates"]))[0])
    assert np.array_equal([np.flatnonzero(mean) for mean in means], np.sort(wanted[f"{name}_indices"]))
    assert_agrees(means, wanted[f"{name}_mean"])


@pytest.mark.parametrize("rule", ["round_robin", "age_top"])
def test_every_value_has_a_first_turn_in_an_order_that_is_drawn_once(rule):
    sent = np.asarray(rounds(exact(keep=0.1, mask=rule), np.ones((20, 2, 200), np.float32))[0]) != 0
    assert (sent[:10].sum(0) == 1).all()
    assert np.ptp(np.flatnonzero(sent[0])) > 100
    assert np.array_equal(sent[:3], sent[10:13])


def test_age_top_asks_again_for_what_the_air_has_lost():
    mask = air.Mask(0.25, "age_top")

    def places(server, arrived):
        round = Round(KEY, jnp.ones(1, bool), jnp.arange(1), jnp.ones(1), server)
        sent, context = mask.encode(round, jnp.arange(1.0, 17)[None], None)
        received = Received(sent[0] * arrived, jnp.ones(1), server, arrived)
        return mask.decode(context, received).server_memory, sent[0]

    arrived = np.array([[True, False, True, False], [True] * 4])
    first, second = quick_jit(lambda: jax.lax.scan(places, mask.init_server(16), arrived)[1])().tolist()
    assert set(first) & set(second) == set(first[1::2])


@pytest.mark.slow
def test_a_link_tells_a_stage_which_values_arrived():
    class Witness(air.Stage):
        def decode(self, context, received):
            return received.replace(mean=jnp.where(received.arrived, received.mean, -1e3))

    link = air.Link(air.Analog(users=1, repeats=1, truncation=0.7), "rayleigh", 60, stages=[Witness()])
    updates = normal(1, 1, 960)
    mean = np.asarray(rounds(link, updates)[0][0])
    lost = mean == -1e3
    assert 0.1 < lost.mean() < 0.9
    np.testing.assert_allclose(mean[~lost], updates[0, 0, ~lost], atol=0.05)


@pytest.mark.slow
def test_feedback_delivers_the_reference_share(shared):
    for row in reference(shared, "feedback.csv"):
        link = exact(1, keep=float(row["keep"]), mask="random", error_feedback=True)
        means = rounds(link, np.ones((30, 1, 20_000), np.float32))[0]
        assert np.mean(means[: int(row["rounds"])]) == pytest.approx(float(row["delivered"]), abs=0.02)


@pytest.mark.slow
def test_amp_has_the_reference_errors(shared):
    values, draws, random = 4000, 12, np.random.default_rng(0)

    @quick_jit
    def errors(keys, sources, noise):
        def error(recovery, key, source, noise):
            stage = air.Rotate(len(noise) / values, recovery)
            sent, context = stage.encode(
                Round(key, jnp.ones(1, bool), jnp.arange(1), jnp.ones(1)), source[None], None
            )
            mean = stage.decode(context, Received(sent[0] + noise * stage.share**0.5, jnp.ones(1))).mean
            return ((mean - source) ** 2).sum() / (source**2).sum()

        return [
            jax.vmap(lambda *own, how=how: error(how, *own))(keys, sources, noise).mean()
            for how in ("amp", "linear")
        ]

    for row in reference(shared, "amp.csv"):
        keep, tau, limit, rho, with_amp, linear = map(float, row.values())
        assert minimax_threshold(keep) == pytest.approx((tau, limit), abs=1e-3)
        kept = round(keep * values)
        support = random.permuted(np.tile(np.arange(values) < round(rho * kept), (draws, 1)), axis=1)
        found = errors(
            jax.random.split(KEY, draws), normal(draws, values) * support, normal(draws, kept, seed=1) / 100
        )
        assert abs(10 * np.log10(found[0] / with_amp)) < 2
        assert found[1] == pytest.approx(linear, rel=0.1)


@pytest.mark.slow
def test_with_top_k_feedback_covers_nothing_else_and_amp_finds_the_sparse_mean():
    updates = normal(3, 2, 2000)
    residuals, wanted = np.zeros((2, 2000)), []
    for fresh in updates:
        corrected = fresh + residuals
        sparse = np.where(np.abs(corrected) >= np.sort(np.abs(corrected))[:, -20, None], corrected, 0)
        residuals = corrected - sparse
        wanted.append(sparse.mean(0))
    link = exact(top_k=0.01, keep=0.25, error_feedback=True)
    (linear, states), (amp, _) = (
        rounds(dataclasses.replace(link, recovery=how), updates) for how in ("linear", "amp")
    )
    assert_agrees(states.memories[0][-1], residuals)
    assert_agrees(amp, wanted, 1e-2)
    assert np.vdot(linear, wanted) / np.vdot(wanted, wanted) == pytest.approx(1, abs=0.15)


def test_for_votes_feedback_covers_only_the_mask():
    link = air.Link(
        air.FskVote(users=1), "awgn", 40, csi="perfect", keep=0.5, mask="random", error_feedback=True
    )
    updates = normal(1, 1, 16)
    means, states = rounds(link, updates)
    sent = np.asarray(means[0] != 0)
    assert sent.sum() == 8 and np.array_equal(np.sign(means[0]), np.sign(updates[0, 0]) * sent)
    assert_agrees(states.memories[0][0, 0], updates[0, 0] * ~sent)


def test_a_mask_costs_its_share_of_the_airtime_and_its_side_bits():
    def cost(values, **settings):
        return air.Link(air.Analog(), **settings).cost(jax.ShapeDtypeStruct((4, values), np.float32))

    whole = cost(960)
    for rule, bits in (("round_robin", 32), ("age_top", math.ceil(math.log2(math.comb(9600, 960))))):
        assert cost(9600, keep=0.1, mask=rule) == dataclasses.replace(whole, side_bits=whole.side_bits + bits)


def test_keep_is_another_name_for_share():
    assert air.Mask(keep=0.1, rule="age_top") == air.Mask(0.1, "age_top")
    assert air.Rotate(keep=0.1, recovery="amp") == air.Rotate(0.1, "amp")
