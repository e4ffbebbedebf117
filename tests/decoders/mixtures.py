"""Codewords on real Gaussian gains, for the iterative decoder."""

import numpy as np

from aircomp_jax.decoders._amp import Superposition
from aircomp_jax.decoders._iterative import Mixture


def mixture(words, observations, snr_db, seed=0):
    """`words` are [blocks, streams, n]. The SNR is one stream's in one observation."""
    random, (blocks, streams, n) = np.random.default_rng(seed), words.shape
    gains = random.normal(0, 10 ** (snr_db / 20), (blocks, streams, observations, n))
    received = (gains * (2 * words[:, :, None] - 1)).sum(1) + random.normal(size=(blocks, observations, n))
    return Mixture(np.float32(received), np.float32(gains), np.ones(blocks, bool))


def superposition(words, antennas, snr_db, seed=0, rails=1, columns=48):
    """The same on complex gains that hold for all rows, and the places of the coded bits."""
    random, (blocks, streams, n) = np.random.default_rng(seed), words.shape
    users, rows, places = streams // rails, -(-n // columns), random.permutation(n)

    def normal(*shape):
        return random.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    sent = np.zeros((blocks, streams, rows * columns))
    sent[..., places] = 2 * words - 1
    sent = sent.reshape(blocks, rails, users, rows, columns)
    turns = np.exp(2j * np.pi * random.random(sent[:, :1].shape)) * np.abs(sent)
    turns = turns * np.array([1, 1j])[:rails, None, None, None]
    channels = 10 ** (snr_db / 20) * normal(blocks, users, antennas, columns)
    received = np.einsum("buac,bqurc->barc", channels, turns * sent) + normal(blocks, antennas, rows, columns)
    return Superposition(*map(np.complex64, (received, channels, turns)), np.ones(blocks, bool)), places
