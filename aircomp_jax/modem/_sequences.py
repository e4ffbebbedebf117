"""Sequences of IEEE 802.11."""

import numpy as np


def wifi_scrambler(state: int = 0x7F) -> np.ndarray:
    """One 127-bit period of 802.11's x^7 + x^4 + 1 scrambler. Bit 6 of `state` is the oldest."""
    bits = []
    for _ in range(127):
        bits.append((state >> 6 ^ state >> 3) & 1)
        state = (state << 1 | bits[-1]) & 0x7F
    return np.array(bits, np.uint8)
