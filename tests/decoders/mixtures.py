"""Codewords on real Gaussian gains, for the iterative decoder."""

import numpy as np

from aircomp_jax.decoders._iterative import Mixture


def mixture(words, observations, snr_db, seed=0):
    """`words` are [blocks, streams, n]. The SNR is one stream's in one observation."""
    random, (blocks, streams, n) = np.random.default_rng(seed), words.shape
    gains = random.normal(0, 10 ** (snr_db / 20), (blocks, streams, observations, n))
    received = (gains * (2 * words[:, :, None] - 1)).sum(1) + random.normal(size=(blocks, observations, n))
    return Mixture(np.float32(received), np.float32(gains), np.ones(blocks, bool))
