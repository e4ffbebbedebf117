"""The CRC-8 that guards each codeword of the PPDU."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, UInt8

CRC_BITS = 8
_POLYNOMIAL = 0x107  # x^8 + x^2 + x + 1


def _powers_of_x(count: int) -> np.ndarray:
    """[count, 8]: x^0, x^1, .. modulo the polynomial, highest coefficient first."""
    powers = [1]
    for _ in range(count - 1):
        shifted = powers[-1] << 1
        powers.append(shifted ^ _POLYNOMIAL if shifted >> CRC_BITS else shifted)
    return np.unpackbits(np.array(powers, np.uint8)[:, None], axis=1).astype(np.int32)


def crc8(bits: Int[ArrayLike, "*batch bits"]) -> UInt8[Array, "*batch 8"]:
    """The check bits, highest first: the register starts at 0xFF and the result is inverted."""
    bits = jnp.asarray(bits, jnp.int32)
    length = bits.shape[-1]
    powers = _powers_of_x(length + CRC_BITS)
    # A CRC is affine: each bit adds its own power of x, and the start and the inversion a constant.
    constant = powers[length:].sum(axis=0) + 1
    checks = bits @ powers[CRC_BITS:][::-1]
    return ((checks + jnp.broadcast_to(constant, checks.shape)) & 1).astype(jnp.uint8)


def append_crc8(bits: Int[ArrayLike, "*batch bits"]) -> UInt8[Array, "*batch checked"]:
    return jnp.concatenate([jnp.asarray(bits, jnp.uint8), crc8(bits)], axis=-1)


def crc8_holds(checked: Int[Array, "*batch checked"]) -> Bool[Array, "*batch"]:
    """Whether the last 8 bits are the CRC of the others."""
    return jnp.all(crc8(checked[..., :-CRC_BITS]) == checked[..., -CRC_BITS:], axis=-1)
