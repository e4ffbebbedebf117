import functools
import itertools
import json

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel.noise import ebn0_to_snr_db
from aircomp_jax.codes.ldpc import QuasiCyclicCode, wifi_code
from aircomp_jax.codes.ldpc_matrix import MatrixCode
from aircomp_jax.decoders.bp import Schedule
from aircomp_jax.decoders.nonbinary_bp import nonbinary_bp
from aircomp_jax.decoders.vector_bp import separate_bp, vector_bp
from tests.quick_jit import quick_jit
from tests.reference import AFF3CT_POINTS, aff3ct_curve, aff3ct_points

TREE = MatrixCode(5, ((0, 1, 3), (1, 2, 4)))
SHORT_TREE = MatrixCode(4, ((0, 1, 2), (1, 3)))


def codewords(code):
    words = np.array(list(itertools.product(range(code.modulus), repeat=code.n)))
    return words[~(words @ code.parity_checks().T % code.modulus).any(1)]


def enumerate_posterior(symbols, sums, log_likelihoods, levels):
    """P(sum = level) at each position, from every possible word's symbols and sums."""
    chance = softmax(log_likelihoods[symbols, np.arange(symbols.shape[1])].sum(1))
    return np.stack([chance @ (sums == level) for level in range(levels)])


def brute_force(code, log_likelihoods):
    users = len(log_likelihoods).bit_length() - 1
    words = codewords(code)
    choices = words[np.array(list(itertools.product(range(len(words)), repeat=users)))]
    symbols = (choices << np.arange(users)[:, None]).sum(1)
    return enumerate_posterior(symbols, choices.sum(1)[:, code.source_positions], log_likelihoods, users + 1)


def decode(decoder, code, log_likelihoods, schedule=None):
    return quick_jit(lambda logs: decoder(code, logs, schedule))(np.float32(log_likelihoods))


@pytest.mark.parametrize(
    ("users", "order"), [*((users, "layered") for users in range(1, 7)), (2, "flooding"), (4, "flooding")]
)
def test_posteriors_on_a_tree_equal_enumeration(users, order):
    code = TREE if users <= 4 else SHORT_TREE
    logs = np.random.default_rng(users).normal(size=(2, 2**users, code.n)) * 1.5
    decision = decode(vector_bp, code, logs, Schedule(order, 4, stop_early=False))
    expected = np.stack([brute_force(code, block) for block in logs])
    np.testing.assert_allclose(decision.posterior, expected, atol=2e-5)
    np.testing.assert_array_equal(decision.sums, expected.argmax(1))


@pytest.mark.parametrize(
    ("modulus", "order"), [(3, "layered"), (5, "flooding"), (7, "layered"), (29, "layered")]
)
def test_posteriors_over_z_q_on_a_tree_equal_enumeration(modulus, order):
    base = ((0, 0, -1, 0, -1), (-1, 0, 0, -1, 0)) if modulus < 10 else ((0, 0, 0, -1), (-1, 0, -1, 0))
    code = QuasiCyclicCode(base, 1, modulus, seed=1)
    logs = np.random.default_rng(modulus).normal(size=(modulus, code.n)) * 1.5
    words = codewords(code)
    decision = decode(nonbinary_bp, code, logs[None], Schedule(order, 4, stop_early=False))
    expected = enumerate_posterior(words, words[:, : code.k], logs, modulus)
    np.testing.assert_allclose(decision.posterior[0], expected, atol=2e-5)


def test_the_separate_decoder_convolves_each_devices_own_posterior():
    logs = np.random.default_rng(0).normal(size=(2, 2, TREE.n))
    first, second = (brute_force(TREE, logsumexp(logs, axis)) for axis in (0, 1))
    expected = np.stack([np.convolve(a, b) for a, b in zip(first.T, second.T, strict=True)], axis=1)
    decision = decode(separate_bp, TREE, logs.reshape(1, 4, -1), Schedule(iterations=4, stop_early=False))
    np.testing.assert_allclose(decision.posterior[0], expected, atol=2e-5)


def test_the_fixed_length_form_has_the_gradient_of_the_exact_posterior():
    logs, direction = np.random.default_rng(3).normal(size=(2, 4, TREE.n))
    schedule = Schedule(iterations=3, stop_early=False)
    gradient = quick_jit(jax.grad(lambda logs: vector_bp(TREE, logs[None], schedule).posterior[0, 1].sum()))
    ahead, behind = (brute_force(TREE, logs + step * direction)[1].sum() for step in (1e-5, -1e-5))
    assert np.vdot(gradient(np.float32(logs)), direction) == pytest.approx((ahead - behind) / 2e-5, abs=2e-4)


def noisy_zero_words(code, snr_db, blocks, seed=0):
    """Log-likelihoods of BPSK on a real Gaussian channel."""
    variance = 0.5 * 10 ** (-snr_db / 10)
    received = -1 + np.sqrt(variance) * np.random.default_rng(seed).normal(size=(blocks, 1, code.n))
    return np.float32(-((received - np.array([[-1], [1]])) ** 2) / (2 * variance))


def test_a_block_is_decoded_alike_whatever_else_is_in_the_batch():
    code = wifi_code(648)
    logs = noisy_zero_words(code, -1.5, 12)
    together = decode(vector_bp, code, logs)
    apart = quick_jit(jax.vmap(functools.partial(vector_bp, code)))(logs[::-1].reshape(4, 3, 2, -1))
    assert len(set(together.iterations.tolist())) > 3
    for whole, part in zip(together, apart, strict=True):
        np.testing.assert_array_equal(whole, part.reshape(whole.shape)[::-1])


def test_rotating_windows_and_gathering_elements_are_the_same_decoder():
    code = wifi_code(648, "2/3")
    logs, schedule = noisy_zero_words(code, 0.0, 2), Schedule("flooding", 5, stop_early=False)
    general = decode(vector_bp, MatrixCode.from_matrix(code.parity_checks()), logs, schedule)
    np.testing.assert_allclose(
        general.posterior, decode(vector_bp, code, logs, schedule).posterior, atol=1e-3
    )


def test_extreme_likelihoods_give_numbers_and_only_evidence_gives_trust():
    logs = np.zeros((4, 4, 648), np.float32)
    logs[1], logs[2, 1:], logs[3, 1:] = np.nan, -np.inf, -1e30
    logs[3, :, :40] = np.nan
    decision = decode(vector_bp, wifi_code(648), logs)
    assert np.isfinite(decision.posterior).all()
    assert decision.trusted.tolist() == [False, False, True, True]
    assert not decision.sums[2:].any()


def test_seven_users_are_pointed_to_the_lattice():
    with pytest.raises(UsageError, match="lattice"):
        vector_bp(TREE, np.zeros((1, 128, 5)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "order", "iterations", "points"),
    [
        ("wifi_648_540_layered_spa_i5", "layered", 5, (3.25, 3.75, 4.25)),
        ("wifi_648_540_layered_spa_i20", "layered", 20, (3.0, 3.5, 4.0)),
        ("wimax_576_288_layered_spa_i100", "layered", 100, (1.25, 1.75, 2.0)),
        ("wimax_576_288_flooding_spa_i100", "flooding", 100, (1.25, 1.75)),
    ],
)
def test_block_error_rates_agree_with_aff3ct(request, curve, order, iterations, points):
    code = wifi_code(648, "5/6")
    if curve.startswith("wimax"):
        folder = request.getfixturevalue("shared") / "data/reference"
        wimax = json.loads((folder / "wimax_ldpc_base_matrix.json").read_text())
        wimax = wimax if "base" in wimax else next(iter(wimax.values()))
        code = QuasiCyclicCode(tuple(map(tuple, wimax["base"])), wimax["Z"])
    failed = jax.jit(lambda logs: vector_bp(code, logs, Schedule(order, iterations)).sums.any(1))
    for ebn0_db, (frames, theirs, _) in aff3ct_points(request, curve, points).items():
        batches, snr_db = 1 + frames // 500, ebn0_to_snr_db(ebn0_db, code.k / code.n)
        ours = sum(int(failed(noisy_zero_words(code, snr_db, 500, seed)).sum()) for seed in range(batches))
        log_ratio = np.log(ours / (500 * batches) * frames / theirs)
        assert abs(log_ratio) < 3.5 * np.sqrt(1 / ours + 1 / theirs), ebn0_db


@pytest.mark.parametrize("curve", AFF3CT_POINTS)
def test_the_entered_points_are_the_published_ones(shared, curve):
    assert AFF3CT_POINTS[curve].items() <= aff3ct_curve(shared, curve).items()
