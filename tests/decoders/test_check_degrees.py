"""The C++ decoder has a form of the check node for each degree from 2 to 22, and one for all others."""

import jax
import numpy as np
import pytest
import scipy

from aircomp_jax.codes.ldpc_matrix import MatrixCode
from aircomp_jax.decoders.bp import Schedule
from aircomp_jax.decoders.vector_bp import vector_bp


@pytest.mark.parametrize("degree", [2, 3, 22, 23])
def test_one_check_follows_the_tanh_rule(degree):
    code, random = MatrixCode(n=degree, checks=(tuple(range(degree)),)), np.random.default_rng(degree)
    llrs = random.uniform(2, 5, degree) * random.choice([-1, 1], degree)  # Of a zero over a one.
    logs = np.float32([[llrs, 0 * llrs]])
    posterior = jax.jit(lambda logs: vector_bp(code, logs, Schedule(iterations=1)).posterior)(logs)
    extrinsic = 2 * np.arctanh(np.tanh(llrs / 2).prod() / np.tanh(llrs / 2))
    expected = scipy.special.expit(llrs + extrinsic)[code.source_positions]
    np.testing.assert_allclose(posterior[0, 0], expected, rtol=1e-4)
