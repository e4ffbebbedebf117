"""Every decoder, in either form, takes a position that is not a likelihood for an erasure.

The batches are large because XLA's CPU back end changes its reductions with size, and then `max` skips NaN.
"""

import functools
import os
from unittest import mock

import jax
import numpy as np
import pytest

from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.codes.ldpc import wifi_code
from aircomp_jax.decoders import _native
from aircomp_jax.decoders._digit_prior import log_digit_prior
from aircomp_jax.decoders._exhaustive import exhaustive
from aircomp_jax.decoders._iterative import Cancellation, Mixture
from aircomp_jax.decoders._polar_sc import decode_polar
from aircomp_jax.decoders.bcjr import bcjr
from aircomp_jax.decoders.bp import Schedule
from aircomp_jax.decoders.nonbinary_bp import nonbinary_bp
from aircomp_jax.decoders.vector_bp import separate_bp, vector_bp
from aircomp_jax.decoders.viterbi import separate_viterbi, viterbi
from aircomp_jax.frames._ppdu import CODE as POLAR
from tests.decoders.mixtures import mixture
from tests.quick_jit import quick_jit

pytestmark = pytest.mark.filterwarnings("ignore:The decoders run")

BLOCKS = 64
LDPC, CONV = wifi_code(648), ConvolutionalCode(200, generators=(0o7, 0o5))
DECODERS = {
    "BP, 1 user": (vector_bp, LDPC, 1),
    "BP, 2 users": (vector_bp, LDPC, 2),
    "separate BP": (separate_bp, LDPC, 2),
    "BP over Z_3": (nonbinary_bp, wifi_code(648, modulus=3), 1),
    "Viterbi": (viterbi, CONV, 2),
    "reduced Viterbi": (functools.partial(viterbi, states=8), CONV, 2),
    "separate Viterbi": (separate_viterbi, CONV, 2),
    "BCJR": (bcjr, CONV, 2),
    "reduced BCJR": (functools.partial(bcjr, states=8), CONV, 2),
    "exhaustive": (exhaustive, ConvolutionalCode(12, generators=(0o7, 0o5)), 2),
}


def in_both_forms(decode, *inputs):
    """What the native form makes of each input, and what the plain one does."""
    results = []
    for switch in ("", "0"):
        jax.clear_caches()  # A trace holds the choice of form.
        with mock.patch.dict(os.environ, {_native.SWITCH: switch}):
            results.append(jax.device_get(list(map(quick_jit(decode), inputs))))
    jax.clear_caches()
    return results


def assert_same(first, second):
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(np.float32(one), np.float32(other), atol=1e-3, equal_nan=False)


def encoded(code, users):
    source = np.random.default_rng(0).integers(0, getattr(code, "modulus", 2), (BLOCKS, users, code.k))
    return source, np.asarray(quick_jit(code.encode)(source), int)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "BP, 1 user")) for name in DECODERS]
)
def test_a_position_without_likelihoods_is_an_erasure(name):
    decode, code, users = DECODERS[name]
    source, words = encoded(code, users)
    values = np.arange(getattr(code, "modulus", 2) ** users)[None, :, None]
    is_sent = values == (words << np.arange(users)[None, :, None]).sum(1, keepdims=True)
    logs = np.float32(np.where(is_sent, 0, -9))
    logs[::2, :, 1::4] = np.where(is_sent, 0, -np.inf)[::2, :, 1::4]  # Certainty is no erasure.
    spoilt = (np.arange(code.n) % 7 == 3)[None, None]
    poisons = [(is_sent, np.nan), (~is_sent, np.nan), (True, np.inf), (True, -np.inf)]
    inputs = [np.where(spoilt & where, np.float32(poison), logs) for where, poison in [(True, 0), *poisons]]
    inputs.append(np.where(spoilt & is_sent, np.float32(np.inf), logs))
    native, plain = in_both_forms(functools.partial(decode, code), *inputs)
    assert_same(plain.pop(), infinite := native.pop())
    np.testing.assert_array_equal(infinite.sums, source.sum(1))
    np.testing.assert_array_equal(native[0].sums, source.sum(1))
    for result in (*native, *plain):
        assert_same(result, native[0])


@pytest.mark.slow
@pytest.mark.parametrize("observations", [3, 5])
def test_the_iterative_decoder_erases_a_position_that_is_not_finite(observations):
    source, words = encoded(LDPC, 2)
    clean, decoder = mixture(words, observations, 8), Cancellation(LDPC, Schedule())
    inputs = [Mixture(*map(np.copy, clean)) for _ in range(7)]
    inputs[0].received[..., ::7] = inputs[0].gains[..., ::7] = 0
    for index, poison in enumerate([np.nan, np.inf, -3e38], 1):
        inputs[index].received[:, 0, ::7] = inputs[index + 3].gains[:, 1, 0, ::7] = poison
    native, plain = in_both_forms(lambda mixed: decoder.decide(decoder.decode(mixed)), *inputs)
    np.testing.assert_array_equal(native[0].sums, source.reshape(-1, LDPC.k))
    for result in (*native, *plain):
        assert_same(result, native[0])


def test_the_polar_decoder_erases_nan_and_believes_infinity():
    source = np.random.default_rng(0).integers(0, 2, (BLOCKS, len(POLAR.positions)))
    llrs = np.float32(2.0 * np.asarray(quick_jit(POLAR.encode)(source)) - 1)
    llrs[:, 1::2] *= np.inf
    llrs[:, ::17] = np.nan
    np.testing.assert_array_equal(quick_jit(functools.partial(decode_polar, POLAR))(llrs), source)


def test_one_nan_does_not_spoil_a_learned_prior():
    erased = np.float32(np.random.default_rng(0).normal(0, 3, (BLOCKS, 3, 100)))
    erased[:, :, 5] = 0
    spoilt = erased.copy()
    spoilt[:, 1, 5] = np.nan
    prior = quick_jit(lambda logs: log_digit_prior("learned", logs, 2, jax.numpy.asarray(2)))
    assert_same(prior(spoilt), prior(erased))
