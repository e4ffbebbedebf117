"""Where each value of an update travels: in which frame, block and symbols."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Num, PRNGKeyArray, Shaped

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import check_shape


@dataclasses.dataclass(frozen=True)
class Packing:
    """Whole values in each block, and frames of equal length, so that one compiled frame serves them all.

    Attributes:
        values: how many each device sends.
        symbols_per_value, vector_size: see `Source`.
        frames, blocks: the frames that a group of devices sends, and the blocks in each.
    """

    values: int
    symbols_per_value: int
    block_size: int
    frames: int
    blocks: int
    vector_size: int = 1

    @classmethod
    def of(
        cls, values: int, symbols_per_value: int, block_size: int, max_frame_blocks: int, vector_size: int = 1
    ) -> "Packing":
        if symbols_per_value > block_size:
            raise UsageError(
                f"A value takes {symbols_per_value} symbols but a block holds {block_size}; "
                "use fewer bits or a longer code."
            )
        blocks = -(-values // (block_size // symbols_per_value * vector_size))
        frames = -(-blocks // max_frame_blocks)
        return cls(values, symbols_per_value, block_size, frames, -(-blocks // frames), vector_size)

    @property
    def block_values(self) -> int:
        return self.block_size // self.symbols_per_value * self.vector_size

    @property
    def last_blocks(self) -> int:
        """Blocks of the last frame that hold values."""
        return -(-self.values // self.block_values) - (self.frames - 1) * self.blocks

    def pack(self, values: Shaped[Array, "*batch values"]) -> Shaped[Array, "*batch frames blocks per_block"]:
        """Values in their frames and blocks, with zeros after the last."""
        padded = _pad_last(values, self.frames * self.blocks * self.block_values)
        return padded.reshape(*values.shape[:-1], self.frames, self.blocks, self.block_values)

    def is_real(self, frame: Int[Array, ""]) -> Bool[Array, "blocks per_block"]:
        """Which places of that `frame` hold values, and no padding."""
        places = jnp.arange(self.blocks * self.block_values).reshape(self.blocks, -1)
        return places < self.values - frame * places.size

    def fill(self, symbols: Shaped[Array, "*batch per_block per_value"]) -> Shaped[Array, "*batch symbols"]:
        """Blocks from their values' symbols, with zeros where no whole value fits."""
        return _pad_last(symbols.reshape(*symbols.shape[:-2], -1), self.block_size)

    def split(self, blocks: Shaped[Array, "*batch symbols"]) -> Shaped[Array, "*batch per_block per_value"]:
        """Inverts `fill`."""
        vectors = self.block_values // self.vector_size
        used = blocks[..., : vectors * self.symbols_per_value]
        return used.reshape(*blocks.shape[:-1], vectors, self.symbols_per_value)

    def encode(
        self, source: Any, key: PRNGKeyArray, values: Float[Array, "users blocks per_block"]
    ) -> Num[Array, "users blocks symbols"]:
        """One frame's values as blocks of the source's symbols."""
        (users, blocks, count), symbols = values.shape, source.encode(key, values)
        sizes = {"values": count // self.vector_size, "symbols_per_value": self.symbols_per_value}
        check_shape(source, "encode's result", symbols, users=users, blocks=blocks, **sizes)
        return self.fill(symbols)


def _pad_last(array: Array, length: int) -> Array:
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])])
