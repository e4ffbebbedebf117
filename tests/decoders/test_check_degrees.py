"""From three users on, the C++ decoder has a check node for each degree from 2 to 22, and one for others."""

import jax
import numpy as np
import pytest
import scipy

from aircomp_jax.codes.ldpc_matrix import MatrixCode
from aircomp_jax.decoders import _native
from aircomp_jax.decoders._bp import Propagation
from aircomp_jax.decoders._bp_groups import BitVectors
from aircomp_jax.modem._constellations import combination_bits

pytestmark = pytest.mark.skipif(bool(_native.status().obstacle), reason="needs the kernels")


@pytest.mark.parametrize("degree", [2, 3, 22, 23])
def test_one_check_follows_the_tanh_rule(degree):
    code, random = MatrixCode(n=degree, checks=(tuple(range(degree)),)), np.random.default_rng(degree)
    # Of a zero over a one. Devices whose likelihoods are independent stay so.
    llrs = random.uniform(2, 5, (3, degree)) * random.choice([-1, 1], (3, degree))
    logs = np.float32([-combination_bits(3) @ llrs])
    posterior = jax.jit(Propagation(code, BitVectors(3), False, 1, False).native)(logs).posterior
    extrinsic = 2 * np.arctanh(np.tanh(llrs / 2).prod(1, keepdims=True) / np.tanh(llrs / 2))
    all_zero = scipy.special.expit(llrs + extrinsic).prod(0)
    np.testing.assert_allclose(posterior[0, 0], all_zero[code.source_positions], rtol=1e-3)
