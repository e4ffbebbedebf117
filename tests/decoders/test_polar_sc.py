import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import optimize

from aircomp_jax._core.errors import UsageError
from aircomp_jax.codes._polar import PolarCode
from aircomp_jax.decoders._polar_sc import decode_polar
from tests.reference import AFF3CT_POINTS


def generator(length):
    return functools.reduce(np.kron, [np.array([[1, 0], [1, 1]])] * (length.bit_length() - 1))


def test_encoder_is_the_kronecker_power():
    code = PolarCode(16, (15, 7, 11, 13, 14, 12))
    np.testing.assert_array_equal(
        jax.jit(code.encode)(np.eye(6, dtype=int)), generator(16)[list(code.positions)]
    )


def test_equals_bit_by_bit_search():
    """Min-sum SC takes each bit from the likeliest word that continues the bits before it."""
    code = PolarCode(8, (7, 3, 5, 6, 2))
    inputs = np.array(list(itertools.product((0, 1), repeat=8)))
    signs = 2 * (inputs @ generator(8) % 2) - 1
    llrs = np.random.default_rng(1).normal(size=(200, 8)).astype(np.float32)
    expected = []
    for scores in llrs @ signs.T:
        for index in range(8):
            bit = 0 if code.frozen[index] else inputs[scores.argmax(), index]
            scores = np.where(inputs[:, index] == bit, scores, -np.inf)
        expected.append(inputs[scores.argmax(), list(code.positions)])
    np.testing.assert_array_equal(jax.jit(decode_polar, static_argnums=0)(code, llrs), expected)


def gaussian_design(length, bits, noise_variance):
    """The best inputs by density evolution under Chung's Gaussian approximation."""

    def log_phi(mean):
        if mean < 10:
            return -0.4527 * mean**0.86 + 0.0218
        return 0.5 * np.log(np.pi / mean) - mean / 4 + np.log1p(-10 / (7 * mean))

    def worse(mean):
        target = log_phi(mean) + np.log(2 - np.exp(log_phi(mean)))
        return optimize.brentq(lambda other: log_phi(other) - target, 1e-9, 1e5)

    means = [2 / noise_variance]
    while len(means) < length:
        means = [child for mean in means for child in (worse(mean), 2 * mean)]
    return PolarCode(length, tuple(np.argsort(means)[-bits:].tolist()))


@pytest.mark.slow
@pytest.mark.parametrize("ebn0_db", [2.0, 3.0, pytest.param(4.0, marks=pytest.mark.slow)])
def test_matches_the_published_curve(ebn0_db):
    their_frames, their_errors, _ = AFF3CT_POINTS["polar_128_96_sc"][ebn0_db]
    variance = 128 / 96 / 2 / 10 ** (ebn0_db / 10)
    code = gaussian_design(128, 96, variance)
    frames = 2 * their_frames

    @jax.jit
    def frame_errors(message, noise):
        return (decode_polar(code, 2.0 * code.encode(message) - 1 + noise) != message).any(axis=1).sum()

    random = np.random.default_rng(2)
    errors = int(
        frame_errors(random.integers(0, 2, (frames, 96)), random.normal(0, variance**0.5, (frames, 128)))
    )
    published = their_errors / their_frames
    print(f"{ebn0_db} dB: {errors / frames:.4f} against {published}")
    deviation = np.sqrt(published * (1 - published) * (1 / frames + 1 / their_frames))
    assert abs(errors / frames - published) < 3.5 * deviation


@pytest.mark.parametrize(("length", "positions"), [(12, (1,)), (8, ()), (8, (1, 1)), (8, (8,)), (8, (-1,))])
def test_refuses_bad_codes(length, positions):
    with pytest.raises(UsageError, match="polar code"):
        PolarCode(length, positions)
