"""Whole numbers as base-p digits, and their sums from sums of digits (Xie et al., section II)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

_HALF_WORD = 16


def digit_count(bits: int, base: int) -> int:
    """⌈log_base 2^bits⌉, in exact arithmetic."""
    return next(count for count in range(1, bits + 1) if base**count >= 2**bits)


def to_digits(values: UInt32[Array, "*shape"], bits: int, base: int) -> Int[Array, "*shape digits"]:
    """The digits of values below 2^bits (at most 2^32), the least significant first."""
    places = np.arange(digit_count(bits, base), dtype=np.uint32).reshape(*[1] * values.ndim, -1)
    if base == 2:
        return (values[..., None] >> places & 1).astype(jnp.int32)
    return (values[..., None] // np.uint32(base) ** places % base).astype(jnp.int32)


def from_digit_sums(
    sums: Int[Array, "*shape digits"], base: int
) -> tuple[UInt32[Array, "*shape"], UInt32[Array, "*shape"]]:
    """Σ sums[i] · base^i exactly, as a high and a low 32-bit word. Each digit sum is below 2^16."""
    low = middle = high = jnp.zeros(sums.shape[:-1], jnp.uint32)
    mask = 2**_HALF_WORD - 1
    # Horner's rule on half words, whose products cannot overflow.
    for place in reversed(range(sums.shape[-1])):
        low = low * base + sums[..., place].astype(jnp.uint32)
        middle = middle * base + (low >> _HALF_WORD)
        high = high * base + (middle >> _HALF_WORD)
        low, middle = low & mask, middle & mask
    return high, middle << _HALF_WORD | low
