import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax import theory
from aircomp_jax._core.errors import UsageError

FEDAVG = {
    "smoothness": 2.0,
    "convexity": 0.5,
    "gamma": 9.0,
    "start_distance": 3.0,
    "local_steps": 3,
    "gradient_norm": 1.5,
    "gradient_variance": 0.7,
    "heterogeneity": 0.2,
}


def test_vote_error_rate_is_that_of_two_exponential_energies():
    users, votes_for, noise, draws = 5, 4, 0.5, 400_000
    plus, minus = np.random.default_rng(0).exponential(size=(2, draws))
    measured = np.mean(plus * (2 * votes_for + noise) < minus * (2 * (users - votes_for) + noise))
    per_user = theory.vote_error_rate(users, -10 * np.log10(noise), votes_for=votes_for, snr_per="user")
    assert per_user == pytest.approx(measured, abs=4 * np.sqrt(0.25 / draws))
    assert theory.vote_error_rate(users, 10, votes_for=1) == pytest.approx(per_user)


@pytest.mark.parametrize("users", [1, 2, 5, 6])
def test_coin_tosses_average_over_every_ballot_that_is_no_tie(users):
    counts = [sum(ballot) for ballot in itertools.product((0, 1), repeat=users) if 2 * sum(ballot) != users]
    each = [theory.vote_error_rate(users, [0, 9], votes_for=count) for count in counts]
    np.testing.assert_allclose(theory.vote_error_rate(users, [0, 9]), np.mean(each, 0))


def test_sign_error_rate_is_eq_14_averaged_over_the_devices_errors():
    users, wrong, xi = 7, 0.3, 2 * 10**0.4
    total = sum(
        math.comb(users, k) * wrong**k * (1 - wrong) ** (users - k) * (k + 1 / xi) / (users + 2 / xi)
        for k in range(users + 1)
    )
    assert theory.sign_error_rate(users, 4, wrong, snr_per="user") == pytest.approx(total)


def test_vote_bound_is_eq_15_rearranged():
    rounds, users, batch, gap, smoothness, deviation = 500, 10, 64, 2.3, 40.0, 12.0
    rate, loss = 1 / np.sqrt(smoothness * batch), 1 + 2 / (users * 2.0)
    bound = theory.vote_convergence_bound(
        rounds,
        users,
        0,
        batch_size=batch,
        loss_gap=gap,
        smoothness=smoothness,
        deviation=deviation,
        snr_per="user",
    )
    noise = rate / np.sqrt(batch) * 2 * np.sqrt(2) / 3 / loss * deviation
    assert rounds * (rate / loss * bound - rate**2 / 2 * smoothness - noise) == pytest.approx(gap)


@given(st.integers(1, 4), st.floats(0, 1))
def test_sum_error_rate_equals_enumeration(users, alpha):
    patterns = list(itertools.product((0, 1), repeat=users))
    total = sum(
        alpha ** sum(flips) * (1 - alpha) ** (users - sum(flips)) / 2**users
        for bits, flips in itertools.product(patterns, patterns)
        if sum(np.bitwise_xor(bits, flips)) != sum(bits)
    )
    assert theory.sum_error_rate(alpha, users) == pytest.approx(total, rel=1e-9, abs=1e-300)
    assert total <= 1 - (1 - alpha) ** users + 1e-12


def test_sum_error_rate_keeps_tiny_rates_and_many_users():
    np.testing.assert_allclose(theory.sum_error_rate([0, 1e-18], 1024), [0, 1024e-18], rtol=1e-9)


@given(st.integers(1, 5), st.floats(0, 0.5))
def test_value_error_bound_holds_and_is_nearly_reached(bits, alpha):
    codes = np.arange(2**bits)
    levels, step = np.linspace(-2, 2, 2**bits), 4 / (2**bits - 1)
    flips = np.bitwise_count(codes[:, None] ^ codes[None])
    transitions = alpha**flips * (1 - alpha) ** (bits - flips)
    values = np.linspace(-2, 2, 4 * len(levels) - 3)[:, None]
    received = np.maximum(1 - np.abs(values - levels) / step, 0) @ transitions
    worst = (received * (levels - values) ** 2).sum(1).max()
    assert 0.7 * theory.value_error_bound(bits, alpha, 2) <= worst
    assert worst <= theory.value_error_bound(bits, alpha, 2) * (1 + 1e-9)


@pytest.mark.parametrize("rounds", [0, 1, 2, 40])
def test_fedavg_bound_is_eq_29_term_by_term(rounds):
    u = 9 * 0.7 + 3 * 1.5**2 + 2 * 2 * 9 * 0.2 + 2.5 * 5 * 1.5**2
    errors = sum(0.3 * math.prod(1 - 2 / (9 + i) for i in range(j + 1, rounds)) for j in range(rounds))
    expected = (4 * u / 0.25 + 9 * 9) / (9 + rounds) + errors
    assert theory.fedavg_convergence_bound(rounds, 0.3, **FEDAVG) == pytest.approx(expected)


@pytest.mark.parametrize(
    "call",
    [
        lambda: theory.vote_error_rate(0, 10),
        lambda: theory.vote_error_rate(3, 10, votes_for=4),
        lambda: theory.vote_error_rate(3, 10, snr_per="bit"),
        lambda: theory.sum_error_rate(np.nan, 2),
        lambda: theory.value_error_bound(8, 1.5),
        lambda: theory.fedavg_convergence_bound(5, 0, **FEDAVG | {"gamma": 4.0}),
        lambda: theory.fedavg_convergence_bound(5, 0, **FEDAVG | {"convexity": 0.0}),
    ],
)
def test_arguments_outside_the_theory_are_refused(call):
    with pytest.raises(UsageError):
        call()
