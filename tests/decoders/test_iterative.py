"""Soft cancellation against a textbook filter, and sums on I and Q against brute force."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.codes.ldpc import wifi_code
from aircomp_jax.codes.ldpc_matrix import MatrixCode
from aircomp_jax.decoders._exhaustive import exhaustive
from aircomp_jax.decoders._iterative import MAX_LLR, Cancellation, detect
from aircomp_jax.decoders.bcjr import bcjr
from aircomp_jax.decoders.bp import Schedule
from aircomp_jax.decoders.vector_bp import separate_bp, vector_bp
from aircomp_jax.decoders.viterbi import viterbi
from tests.decoders.mixtures import mixture
from tests.quick_jit import quick_jit

CODE = wifi_code(648)
DETECT = quick_jit(detect)


def words(blocks, streams):
    source = np.random.default_rng(0).integers(0, 2, (blocks, streams, CODE.k))
    return np.asarray(quick_jit(CODE.encode)(source))


@given(seed=st.integers(0, 999), scale=st.floats(0.1, 3))
def test_each_stream_sees_the_others_as_gaussian_noise(seed, scale):
    random = np.random.default_rng(seed)
    received, gains, soft = random.normal(size=3), random.normal(0, scale, (3, 5)), random.uniform(-1, 1, 5)
    soft[0] = 1
    expected = []
    for stream, others in enumerate(~np.eye(5, dtype=bool)):
        noise = np.eye(3) + gains[:, others] * (1 - soft[others] ** 2) @ gains[:, others].T
        expected.append(
            2 * gains[:, stream] @ np.linalg.solve(noise, received - gains[:, others] @ soft[others])
        )
    found = DETECT(*map(np.float32, (received, gains, soft)))
    np.testing.assert_allclose(found, np.clip(expected, -MAX_LLR, MAX_LLR), rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("observations", [2, 8], ids=["as given", "compressed"])
def test_one_stream_is_decoded_as_by_separate(observations):
    given = mixture(words(24, 1), observations, {2: 0.0, 8: -7.5}[observations])
    decoder = Cancellation(CODE, Schedule())
    logs = (
        -((given.received[:, None] - np.float32([-1, 1])[None, :, None, None] * given.gains) ** 2).sum(2) / 2
    )
    ours, alone = quick_jit(lambda: (decoder.decide(decoder.decode(given)), separate_bp(CODE, logs)))()
    solved = np.asarray(alone.trusted)
    assert 0 < solved.sum() < len(solved)
    np.testing.assert_array_equal(ours.trusted, solved)
    np.testing.assert_array_equal(ours.iterations, alone.iterations)
    np.testing.assert_array_equal(ours.sums[solved], alone.sums[solved])
    assert np.abs(ours.posterior - alone.posterior).mean() < 1e-3


def test_two_streams_that_settle_on_one_word_are_not_trusted():
    """The second has the first one's gains, 20 dB weaker, so both decoders hear the first one's word."""
    sent, decoder = words(32, 2), Cancellation(CODE, Schedule(iterations=30))
    alone = mixture(sent[:, :1], 2, 20.0)
    gains = alone.gains * np.float32([1, 0.1])[:, None, None]
    twins = alone._replace(received=alone.received + gains[:, 1] * (2 * sent[:, 1:] - 1), gains=gains)
    unchecked, decision = quick_jit(
        lambda given: (decoder.plain(given), decoder.decide(decoder.decode(given)))
    )(twins)
    assert (np.asarray(unchecked.solved) & ((np.asarray(unchecked.llrs) > 0) != sent).any(2)).any()
    assert not (
        np.asarray(decision.trusted) & (decision.sums != sent[..., : CODE.k].reshape(64, -1)).any(1)
    ).any()


@pytest.mark.slow
def test_without_stopping_early_it_has_the_slope_of_its_values():
    sent, decoder = words(1, 3), Cancellation(CODE, Schedule(iterations=2, stop_early=False))
    given = mixture(sent, 2, 3.0)

    def fit(level):
        llrs = decoder.decode(given._replace(received=level * given.received)).llrs
        return jax.nn.sigmoid(llrs * (2 * sent - 1)).mean()

    measure = quick_jit(jax.value_and_grad(fit))
    (low, _), (_, slope), (high, _) = (map(float, measure(level)) for level in (0.49, 0.5, 0.51))
    assert slope > 0.01 and slope == pytest.approx((high - low) / 0.02, rel=0.02)


def by_brute_force(code, logs):
    """Two devices' sums on I and on Q: those of the likeliest four words, and their posterior."""
    sources = np.array(list(itertools.product((0, 1), repeat=4 * code.k))).reshape(-1, 4, code.k)
    combinations = (np.asarray(quick_jit(code.encode)(sources)) << np.arange(4)[:, None]).sum(1)
    chances = np.exp(np.float64(logs[0, combinations, np.arange(code.n)]).sum(1))
    sums = sources.reshape(-1, 2, 2, code.k).sum(2).reshape(len(sources), -1)
    return sums[chances.argmax()], np.stack([chances @ (sums == level) for level in range(3)]) / chances.sum()


TINY = ConvolutionalCode(10, generators=(0o7, 0o5))
TREE = MatrixCode(5, ((0, 1, 2), (2, 3, 4)))


@pytest.mark.parametrize(
    ("code", "decode"),
    [
        (TINY, viterbi),
        (TINY, bcjr),
        (TINY, exhaustive),
        (TINY, lambda *given, qpsk: bcjr(*given, states=255, qpsk=qpsk)),
        (TREE, lambda *given, qpsk: vector_bp(*given, Schedule(iterations=3, stop_early=False), qpsk=qpsk)),
    ],
    ids=["viterbi", "bcjr", "exhaustive", "reduced", "bp"],
)
def test_joint_decoders_keep_the_sums_on_i_and_on_q_apart(code, decode):
    logs = np.random.default_rng(1).normal(0, 1.5, (1, 16, code.n)).astype(np.float32)
    best, posterior = by_brute_force(code, logs)
    decision = quick_jit(lambda logs: decode(code, logs, qpsk=True))(logs)
    if decision.posterior is None:
        np.testing.assert_array_equal(decision.sums[0], best)
    else:
        np.testing.assert_allclose(decision.posterior[0], posterior, atol=5e-3)
