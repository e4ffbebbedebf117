"""Sums on I and on Q. To a joint decoder, K devices that send QPSK are 2K streams, those on Q last."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aircomp_jax._core.errors import UsageError


@dataclasses.dataclass(frozen=True)
class Rails:
    """A decoder finds one level at each position: the sum on I, plus K + 1 times the sum on Q.

    Attributes:
        quadrature: the streams on Q, which is K, or 0 with BPSK.
    """

    quadrature: int = 0

    @classmethod
    def of(cls, streams: int, qpsk: bool) -> "Rails":
        if qpsk and streams % 2:
            raise UsageError(f"With QPSK each device has two streams, so there cannot be {streams}.")
        return cls(streams // 2 if qpsk else 0)

    def levels(self, streams: int) -> int:
        return streams + self.quadrature**2 + 1

    def level(self, combinations: Any) -> Any:
        """The level of each combination of the streams' bits."""
        ones = np.bitwise_count if isinstance(combinations, np.ndarray) else jnp.bitwise_count
        level = ones(combinations).astype(np.int32)
        return level + self.quadrature * ones(combinations >> self.quadrature) if self.quadrature else level

    def sums(self, levels: Int[Array, "blocks k"]) -> Int[Array, "blocks symbols"]:
        """Those on I, and then any on Q."""
        if not self.quadrature:
            return levels
        return jnp.concatenate(jnp.divmod(levels, self.quadrature + 1)[::-1], axis=1)

    def posterior(self, joint: Float[Array, "blocks levels k"]) -> Float[Array, "blocks sums symbols"]:
        """That of each of `sums`."""
        if not self.quadrature:
            return joint
        pairs = joint.reshape(len(joint), self.quadrature + 1, self.quadrature + 1, -1)
        return jnp.concatenate([pairs.sum(1), pairs.sum(2)], axis=2)
