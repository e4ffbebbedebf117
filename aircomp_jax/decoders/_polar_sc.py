"""Successive-cancellation decoding of polar codes, with the min-sum rule."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8

from aircomp_jax.codes._polar import PolarCode, polar_transform

_CERTAIN = 1e30
"""It stands for an infinite LLR, two of which could add up to NaN."""


def decode_polar(code: PolarCode, llrs: Float[Array, "*batch length"]) -> UInt8[Array, "*batch bits"]:
    """The message, from log P(1) / P(0) of each coded bit. The LLRs' scale does not matter."""
    llrs = jnp.nan_to_num(llrs).clip(-_CERTAIN, _CERTAIN)
    codewords = _best_codeword(code.frozen, llrs.reshape(-1, code.length).T).T.reshape(llrs.shape)
    return polar_transform(codewords.astype(jnp.uint8))[..., np.array(code.positions)]


def _best_codeword(frozen: np.ndarray, llrs: Float[Array, "length words"]) -> Bool[Array, "length words"]:
    """Decodes one node of the tree. The three shortcuts decide as the leaves below them would."""
    if frozen.all():
        return jnp.zeros(llrs.shape, bool)
    if not frozen.any():
        return llrs > 0
    if frozen[:-1].all():
        return jnp.broadcast_to(llrs.sum(axis=0, keepdims=True) > 0, llrs.shape)
    half = len(frozen) // 2
    low, high = llrs[:half], llrs[half:]
    weaker = jnp.minimum(jnp.abs(low), jnp.abs(high))
    first = _best_codeword(frozen[:half], jnp.where((low > 0) ^ (high > 0), weaker, -weaker))
    second = _best_codeword(frozen[half:], high + jnp.where(first, -low, low))
    return jnp.concatenate([first ^ second, second])
