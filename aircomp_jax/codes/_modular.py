"""Arithmetic modulo a prime."""

import math

import numpy as np
from jaxtyping import Array, Int


def is_prime(number: int) -> bool:
    return number > 1 and all(number % divisor for divisor in range(2, math.isqrt(number) + 1))


def next_prime(number: int) -> int:
    """The smallest prime that is at least `number`."""
    return next(candidate for candidate in range(number, 2 * number + 2) if is_prime(candidate))


def reduce_mod(values: Int[Array, "*shape"], modulus: int) -> Int[Array, "*shape"]:
    """The remainders from 0 to `modulus` - 1."""
    return values & 1 if modulus == 2 else values % modulus


def inverse_matrix(matrix: np.ndarray, modulus: int) -> np.ndarray | None:
    """The inverse of a square integer matrix by Gauss-Jordan elimination, or None if it is singular."""
    size = len(matrix)
    rows = np.concatenate([matrix % modulus, np.eye(size, dtype=int)], axis=1)
    for column in range(size):
        candidates = column + np.flatnonzero(rows[column:, column])
        if not candidates.size:
            return None
        rows[[column, candidates[0]]] = rows[[candidates[0], column]]
        pivot = rows[column] * pow(int(rows[column, column]), -1, modulus) % modulus
        rows = (rows - np.outer(rows[:, column], pivot)) % modulus
        rows[column] = pivot
    return rows[:, size:]
