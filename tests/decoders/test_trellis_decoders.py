import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

from aircomp_jax._core.errors import UsageError
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.decoders._exhaustive import exhaustive
from aircomp_jax.decoders._trellis_plan import CHUNK_BYTES
from aircomp_jax.decoders.bcjr import bcjr
from aircomp_jax.decoders.viterbi import separate_viterbi, viterbi
from tests.decoders import convolutional_reference as reference
from tests.quick_jit import quick_jit

SMALL = (0o7, 0o5)
TINY_BLOCKS = {
    "802.11": (ConvolutionalCode(24), 2),
    "systematic, punctured": (ConvolutionalCode(16, "3/4", systematic=True), 2),
    "one user, no tail": (ConvolutionalCode(18, "2/3", terminated=False), 1),
    "three users": (ConvolutionalCode(12, generators=SMALL), 3),
}
PAIR = ConvolutionalCode(14, generators=SMALL)
BLOCKS = 24


@functools.cache
def compiled(decoder, code, states=None):
    return quick_jit(lambda values: decoder(code, values, *([states] if states else [])))


def noise(code, users, seed=0, scale=2.0):
    """Likelihoods that favour no codeword, so that every choice is close."""
    return np.random.default_rng(seed).normal(0, scale, (BLOCKS, 2**users, code.n)).astype(np.float32)


def transmit(code, users, blocks, snr_db, phase_deg=None):
    rng = np.random.default_rng(0)
    source = rng.integers(0, 2, (blocks, users, code.k))
    codewords = np.asarray(quick_jit(code.encode)(source))
    return source.sum(1), reference.likelihoods(codewords, snr_db, rng, phase_deg)


@pytest.mark.parametrize("reduced", [False, True], ids=["full", "reduced to every state"])
@pytest.mark.parametrize("name", TINY_BLOCKS)
class TestAgainstBruteForce:
    def test_viterbi_finds_the_best_codewords(self, name, reduced):
        code, users = TINY_BLOCKS[name]
        values = noise(code, users)
        scores, sums = reference.every_path(code, values)
        decision = compiled(viterbi, code, reduced * 2 ** (users * code.memory))(values)
        np.testing.assert_array_equal(decision.sums, sums[scores.argmax(1)])

    def test_bcjr_gives_the_posterior(self, name, reduced):
        code, users = TINY_BLOCKS[name]
        values = noise(code, users)[:8]
        expected = reference.posterior(code, values)
        decision = compiled(bcjr, code, reduced * 2 ** (users * code.memory))(values)
        np.testing.assert_allclose(decision.posterior, expected, rtol=2e-4, atol=1e-12)
        np.testing.assert_array_equal(decision.sums, expected.argmax(1))


@given(seed=st.integers(0, 999), scale=st.sampled_from([1e-3, 1, 30, 1000]))
def test_decoders_are_exact_at_any_scale(seed, scale):
    values = noise(PAIR, 2, seed, scale)
    scores, sums = reference.every_path(PAIR, values)
    found = np.asarray(compiled(viterbi, PAIR)(values).sums)
    found_scores = np.where((sums[None] == found[:, None]).all(2), scores, -np.inf).max(1)
    np.testing.assert_allclose(found_scores, scores.max(1), atol=1e-5 * scale)
    posterior = compiled(bcjr, PAIR)(values).posterior
    np.testing.assert_allclose(posterior, reference.posterior(PAIR, values), atol=1e-5 * max(scale, 1))


def test_separate_decodes_each_marginal_alone():
    values = noise(PAIR, 2)
    by_bits = values.reshape(BLOCKS, 2, 2, -1)
    alone = [reference.every_path(PAIR, logsumexp(by_bits, axis)) for axis in (1, 2)]
    expected = sum(bits[scores.argmax(1)] for scores, bits in alone)
    np.testing.assert_array_equal(compiled(separate_viterbi, PAIR)(values).sums, expected)


def test_exhaustive_adds_up_the_codewords_of_each_packet():
    values = noise(PAIR, 2, scale=0.7)
    scores, sums = reference.every_path(PAIR, values)
    packets, packet_of = np.unique(sums, axis=0, return_inverse=True)
    chances = softmax(scores, 1) @ np.eye(len(packets))[packet_of]
    decision = compiled(exhaustive, PAIR)(values)
    np.testing.assert_array_equal(decision.sums, packets[chances.argmax(1)])
    np.testing.assert_array_equal(decision.trusted, chances.max(1) > 0.5)
    assert (decision.sums != sums[scores.argmax(1)]).any()


def test_reduced_keeps_the_paths_that_a_sort_keeps():
    code, keep = ConvolutionalCode(60, generators=(0o15, 0o17)), 6
    values = transmit(code, 2, 64, 2)[1]
    expected = np.array([reference.best_few(code, block, keep) for block in values])
    fewer = np.array([reference.best_few(code, block, keep - 1) for block in values])
    differing = (compiled(viterbi, code, keep)(values).sums != expected).any(1).sum()
    # Grades blur the last place in the list, but by much less than a whole place.
    assert differing <= (fewer != expected).any(1).sum() / 3


@pytest.mark.parametrize(("decoder", "states"), [(viterbi, None), (bcjr, None), (viterbi, 6), (bcjr, 6)])
def test_extreme_likelihoods(decoder, states):
    decode = compiled(decoder, PAIR, states)
    sums, values = transmit(PAIR, 2, BLOCKS, 60)
    certain = np.where(values == values.max(1, keepdims=True), 0, -np.inf).astype(np.float32)
    erased = certain.copy()
    erased[:, :, 3], erased[:, :, 8] = np.nan, -np.inf
    for clear in (values, values + 1e3, certain, erased):
        np.testing.assert_array_equal(decode(clear).sums, sums)
    assert decode(values).trusted.all() and decode(certain).trusted.all()
    for empty in (0 * values, np.nan * values):
        decision = decode(empty)
        assert not decision.trusted.any() and set(np.unique(decision.sums)) <= {0, 1, 2}
        assert decision.posterior is None or np.allclose(decision.posterior.sum(1), 1)


@pytest.mark.parametrize("decoder", [viterbi, bcjr])
def test_vmap_and_odd_numbers_of_blocks_change_nothing(decoder):
    values = noise(PAIR, 2)
    whole = compiled(decoder, PAIR)(values)
    nested = np.concatenate([values, values[:11]]).reshape(5, 7, 4, -1)
    folded = quick_jit(jax.vmap(functools.partial(decoder, PAIR)))(nested)
    np.testing.assert_array_equal(folded.sums.reshape(35, -1)[11:], np.roll(whole.sums, -11, 0))


@pytest.mark.parametrize("states", [None, pytest.param(16, marks=pytest.mark.slow)])
def test_bcjr_gradient_is_that_of_the_brute_force_posterior(states):
    values, rng = noise(PAIR, 2, scale=1)[:2], np.random.default_rng(1)
    weights, direction = rng.normal(size=(2, 3, PAIR.k)), rng.normal(size=values.shape)
    gradient = quick_jit(jax.grad(lambda values: (bcjr(PAIR, values, states).posterior * weights).sum()))
    ahead, behind = (reference.posterior(PAIR, values + step * direction) for step in (1e-5, -1e-5))
    slope = ((ahead - behind) * weights).sum() / 2e-5
    assert (gradient(values) * direction).sum() == pytest.approx(slope, rel=1e-3)
    for extreme in (1e8 * values, np.where(values > 0, 0, -np.inf), np.where(values > 2, np.nan, values)):
        assert np.isfinite(gradient(extreme.astype(np.float32))).all()


def test_double_precision():
    with jax.enable_x64():
        values = noise(PAIR, 2)[:2].astype(float)
        soft, hard = quick_jit(lambda values: (bcjr(PAIR, values), viterbi(PAIR, values, 16)))(values)
    scores, sums = reference.every_path(PAIR, values)
    np.testing.assert_allclose(soft.posterior, reference.posterior(PAIR, values), rtol=1e-10)
    np.testing.assert_array_equal(hard.sums, sums[scores.argmax(1)])


@pytest.mark.parametrize(
    ("decoder", "states"),
    [
        (viterbi, None),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(bcjr, None), (viterbi, 32)]),
    ],
)
def test_trust_follows_the_errors(decoder, states):
    code = ConvolutionalCode(generators=(0o15, 0o17))
    decode = compiled(decoder, code, states)
    sums, values = transmit(code, 2, 128, 3.7)
    decision = decode(values)
    wrong, trusted = np.asarray(decision.sums != sums).sum(1), np.asarray(decision.trusted)
    assert 0.3 < trusted.mean() < 0.95
    assert wrong[trusted].mean() < wrong[~trusted].mean() / 2.5
    clear = transmit(code, 2, 128, 8)[1]
    assert decode(clear).trusted.mean() > 0.98 and decode(3 * clear).trusted.mean() > 0.98
    for snr_db in (5, 15, 30):
        no_codeword = transmit(code, 2, 128, snr_db)[1][:, :, np.random.default_rng(0).permutation(code.n)]
        assert not decode(no_codeword).trusted.any()


@pytest.mark.parametrize("systematic", [False, True])
def test_aligned_devices_are_trusted_only_with_the_systematic_encoder(systematic):
    code = ConvolutionalCode(generators=(0o15, 0o17), systematic=systematic)
    sums, values = transmit(code, 2, 128, 15, phase_deg=0)
    decision = compiled(viterbi, code)(values)
    assert ((decision.sums == sums).all(1) == systematic).all() and (decision.trusted == systematic).all()


@pytest.mark.parametrize(
    ("decoder", "users", "states", "complaint"),
    [
        (viterbi, 4, None, "16,777,216 states .* GiB .* decoder=reduced or"),
        (bcjr, 3, None, "decoder=reduced_bcjr"),
        (viterbi, 4, 2**20, "lower states"),
        (viterbi, 6, 64, "at most 5 users.* decoder=separate"),
        (viterbi, 2, 0, "states must be"),
    ],
)
def test_a_trellis_that_will_not_fit_is_refused(decoder, users, states, complaint):
    with pytest.raises(UsageError, match=complaint):
        decoder(ConvolutionalCode(), np.zeros((1, 2**users, 1296)), states)


@pytest.mark.parametrize("decoder", [viterbi, bcjr, separate_viterbi, exhaustive])
@pytest.mark.parametrize("shape", [(4, 14), (1, 3, 14), (1, 1, 14), (1, 4, 15), (0, 4, 14)])
def test_likelihoods_of_the_wrong_shape_are_refused(decoder, shape):
    with pytest.raises(UsageError, match=r"shape \[blocks, 2\^users, 14\]"):
        decoder(PAIR, np.zeros(shape))


@pytest.mark.slow
@pytest.mark.parametrize(("users", "states"), [(2, None), (4, 4096)])
def test_working_memory_does_not_grow_with_vmapped_blocks(users, states):
    code = ConvolutionalCode()

    def loss(values):
        return jnp.sum(bcjr(code, values, states).posterior ** 2)

    shape = jax.ShapeDtypeStruct((8, 8, 2**users, code.n), np.float32)
    for function, limit in ((lambda values: viterbi(code, values, states), 1.2), (jax.grad(loss), 3)):
        executable = quick_jit(jax.vmap(function)).lower(shape).compile()
        assert executable.memory_analysis().temp_size_in_bytes < limit * CHUNK_BYTES
