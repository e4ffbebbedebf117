"""Pseudo-random values that both ends of a link know."""

import hashlib

import numpy as np


def shared_words(label: str, count: int) -> np.ndarray:
    """`count` pseudo-random 32-bit words named by `label`.

    They come from SHAKE-128, since recordings must outlive any library's random generator.
    """
    return np.frombuffer(hashlib.shake_128(label.encode()).digest(4 * count), "<u4")


def shared_permutation(label: str, length: int) -> np.ndarray:
    """A pseudo-random permutation of `length` positions named by `label`."""
    return np.argsort(shared_words(label, length), kind="stable")
