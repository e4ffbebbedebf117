"""What every sum decoder returns, and the layout of what joint decoders take.

A joint decoder takes log-likelihoods `[blocks, combinations, positions]`, in nats and up to a
constant at each position. Combination c gives device k the coded bit `c >> k & 1`.
A position with NaN anywhere, or with -∞ everywhere, is an erasure. One with +∞ is an erasure for belief
propagation, and a certainty for a trellis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from aircomp_jax.modem._constellations import combination_bits as combination_bits

__all__ = ["Decision", "combination_bits", "separate_likelihoods", "sum_of_bits"]

_LONGEST_UNROLLED = 24


class Decision(NamedTuple):
    """Decoded sums of the devices' source symbols.

    Attributes:
        sums: the decisions.
        posterior: P(sum = level), or None from a decoder that only finds a best path.
        trusted: whether the decoder believes that next to none of the block's sums are wrong.
        iterations: passes made over the block.

    >>> import numpy as np
    >>> posterior = np.array([[[0.9, 0.0], [0.1, 0.2], [0.0, 0.8]]])
    >>> decision = Decision(posterior.argmax(1), posterior, np.array([True]), iterations=np.array([1]))
    >>> decision.sums.tolist()
    [[0, 2]]
    """

    sums: Int[Array, "blocks positions"]
    posterior: Float[Array, "blocks levels positions"] | None
    trusted: Bool[Array, " blocks"]
    iterations: Int[Array, " blocks"]


def separate_likelihoods(
    log_likelihoods: Float[Array, "blocks combinations positions"],
) -> Float[Array, "blocks users 2 positions"]:
    """Each device's own log-likelihoods, the others marginalised out (You et al., appendix D).

    It takes joint `log_likelihoods`, and gives those of bits 0 and 1 for each device.

    >>> import jax, numpy as np
    >>> joint = np.log([0.1, 0.2, 0.3, 0.4]).reshape(1, 4, 1)
    >>> own = np.exp(jax.jit(separate_likelihoods)(joint), dtype=float)
    >>> own[0, :, :, 0].round(3).tolist()
    [[0.4, 0.6], [0.3, 0.7]]
    """
    bits = combination_bits(log_likelihoods.shape[1].bit_length() - 1)
    halves = np.argsort(bits.T, axis=1, kind="stable").reshape(bits.shape[1], 2, -1)
    return jax.nn.logsumexp(log_likelihoods[:, halves], axis=3)


def sum_of_bits(ones: Float[Array, "blocks users positions"]) -> Float[Array, "blocks levels positions"]:
    """The distribution of the sum of independent bits, given each P(bit = 1) in `ones`.

    >>> import jax, numpy as np
    >>> jax.jit(sum_of_bits)(np.full((1, 2, 1), 0.5)).ravel().tolist()
    [0.25, 0.5, 0.25]
    """

    def add(total: Array, one: Array) -> tuple[Array, None]:
        return total * (1 - one[:, None]) + jnp.roll(total, 1, axis=1) * one[:, None], None

    nobody = jnp.pad(jnp.ones_like(ones[:, :1]), [(0, 0), (0, ones.shape[1]), (0, 0)])
    return jax.lax.scan(add, nobody, ones.swapaxes(0, 1))[0]


def most_likely(
    posterior: Float[Array, "blocks levels positions"],
) -> tuple[Int[Array, "blocks positions"], Float[Array, "blocks positions"]]:
    """`argmax` and `max` over the levels. A CPU vectorises a few comparisons, and no such reduction."""
    if posterior.shape[1] > _LONGEST_UNROLLED:
        return posterior.argmax(1).astype(jnp.int32), posterior.max(1)
    best, level = posterior[:, 0], jnp.zeros_like(posterior[:, 0], jnp.int32)
    for other in range(1, posterior.shape[1]):
        better = posterior[:, other] > best
        best, level = jnp.where(better, posterior[:, other], best), jnp.where(better, other, level)
    return level, best
