"""Polar codes in Arıkan's convention, without bit reversal: the last input is the most reliable."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, UInt8

from aircomp_jax._core.errors import UsageError


def polar_transform(inputs: UInt8[Array, "*batch length"]) -> UInt8[Array, "*batch length"]:
    """Output i is the XOR of the inputs j that have all of i's bits set. It is its own inverse."""
    shape = inputs.shape
    for stage in range(shape[-1].bit_length() - 1):
        pairs = inputs.reshape(*shape[:-1], -1, 2, 1 << stage)
        low, high = pairs[..., 0, :], pairs[..., 1, :]
        inputs = jnp.stack([low ^ high, high], axis=-2).reshape(shape)
    return inputs


@dataclasses.dataclass(frozen=True)
class PolarCode:
    """Message bit m is input `positions[m]` of the transform. The other inputs are frozen at 0."""

    length: int
    positions: tuple[int, ...]

    def __post_init__(self) -> None:
        if self.length < 1 or self.length & (self.length - 1):
            raise UsageError(f"A polar code's length must be a power of two, not {self.length}.")
        if not 0 < len(self.positions) == len(set(self.positions) & set(range(self.length))):
            raise UsageError(f"A polar code needs distinct message positions from 0 to {self.length - 1}.")

    @property
    def frozen(self) -> np.ndarray:
        """[length] booleans."""
        return ~np.isin(np.arange(self.length), self.positions)

    def encode(self, message: Int[ArrayLike, "*batch bits"]) -> UInt8[Array, "*batch length"]:
        message = jnp.asarray(message, jnp.uint8)
        inputs = jnp.zeros((*message.shape[:-1], self.length), jnp.uint8)
        return polar_transform(inputs.at[..., np.array(self.positions)].set(message))
