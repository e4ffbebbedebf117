"""What the schemes on the uplink frame share: a common scrambler and a common interleaver."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Int, Shaped

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import take_last, without_fusion
from aircomp_jax._core.pytree import option, pytree
from aircomp_jax._core.sequences import shared_permutation, shared_words
from aircomp_jax.decoders.decision import Decision
from aircomp_jax.frames import _uplink as uplink
from aircomp_jax.frames._formats import AnyGridFrame, SlottedFrame, UplinkFrame
from aircomp_jax.frames._uplink_receiver import SEARCH_SAMPLES
from aircomp_jax.schemes._quantised import Quantised
from aircomp_jax.schemes.interface import RadioScheme, Reception, Transmission
from aircomp_jax.sources import Source
from aircomp_jax.sources._quantiser import MAX_BITS


@pytree
class UplinkScheme(Quantised, RadioScheme):
    """Blocks follow one another over the data subcarriers, each shuffled by the same permutation.

    With a `numerology` the subcarriers are shuffled too, since a block may be narrower than the band.
    """

    search_samples: ClassVar[int] = SEARCH_SAMPLES
    training_symbols: ClassVar[int] = 0
    """Symbols at the start of the grid that carry no data."""
    _receives_any_numerology: ClassVar[bool] = False

    bits: int = option(
        "The number of bits to which each value is quantised.", default=8, low=1, high=MAX_BITS
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.source
        if self.max_frame_blocks < 1:
            remedy = "" if self._chosen_ofdm is None else " Give a numerology with more subcarriers."
            raise UsageError(f"A block of {self.block_uses} subcarriers does not fit in a frame.{remedy}")

    @property
    @abc.abstractmethod
    def block_uses(self) -> int:
        """Subcarriers that a block takes."""

    @property
    def source(self) -> Source:
        return self._digit_source()

    @property
    def _base(self) -> int:
        return getattr(self.source, "base", 2)

    @property
    def _subcarrier_count(self) -> int:
        return len((self._chosen_ofdm or uplink.DATA_OFDM).subcarriers)

    @property
    def max_frame_blocks(self) -> int:
        return (self._frame_symbols - self.training_symbols) * self._subcarrier_count // self.block_uses

    @property
    def _uplink_frame(self) -> UplinkFrame:
        if self._chosen_ofdm is not None:
            return AnyGridFrame(self.users, self.ofdm)
        return SlottedFrame(self.users, self.scatters_pilots)

    @property
    def preamble_samples(self) -> int:
        return self._uplink_frame.preamble_samples

    def frame_samples(self, blocks: int) -> int:
        return (
            super().frame_samples(blocks) + self._uplink_frame.symbols_among_data * self.ofdm.symbol_samples
        )

    def data_symbols(self, blocks: int) -> int:
        return self.training_symbols - (-blocks * self.block_uses // self._subcarrier_count)

    @property
    def scatters_pilots(self) -> bool:
        """Whether the pilots go to the devices in a pseudo-random order."""
        return False

    def transmit(self, transmission: Transmission) -> Complex[Array, "users samples"]:
        return self._uplink_frame.transmit(transmission.grid)

    def _frame_layout(self, symbols: int) -> uplink.Layout | None:
        """What `transmit` puts around so many data `symbols`."""
        return self._uplink_frame.layout(symbols)

    def scrambled(self, digits: Int[Array, "users blocks k"]) -> Int[Array, "users blocks k"]:
        """Mirrors the same half of every device's `digits`. Runs of equal digits would make peaks."""
        return jnp.where(self._mirrored[None, None], self._base - 1 - digits, digits)

    def unscrambled(self, decision: Decision, senders: Bool[Array, " users"]) -> Reception:
        """Undoes `scrambled` in a `decision`: a sum s becomes the largest that `senders` reach, less s."""
        mirrored, top = self._mirrored[None], senders.sum() * (self._base - 1)
        posterior, levels = decision.posterior, self.users * (self._base - 1) + 1
        if posterior is not None:
            posterior = posterior[:, :levels]
            opposite = (top - np.arange(posterior.shape[1])) % posterior.shape[1]
            posterior = jnp.where(mirrored[None], posterior[:, opposite], posterior)
        sums = jnp.where(mirrored, top - decision.sums, decision.sums).clip(0, top)
        return Reception(sums, senders, decision.trusted & senders.any(), posterior, decision.iterations)

    def to_grid(
        self, points: Shaped[Array, "users blocks uses"]
    ) -> Shaped[Array, "users symbols subcarriers"]:
        """Interleaves `points`. The last symbol is filled up from the start, which keeps its power."""
        users = len(points)
        stream = _shuffled(points, self._interleaver).reshape(users, -1)
        filler = np.arange(-stream.shape[1] % self._subcarrier_count) % stream.shape[1]
        grid = jnp.concatenate([stream, stream[:, filler]], axis=1).reshape(users, -1, self._subcarrier_count)
        return grid if self._chosen_ofdm is None else _shuffled(grid, self._band_interleaver)

    def from_grid(self, grid: Shaped[Array, "*batch symbols subcarriers"], blocks: int) -> Array:
        """[*batch, blocks, uses]: inverts `to_grid` for a `grid` of `blocks` blocks."""
        stream = self._in_order(grid).reshape(*grid.shape[:-2], -1)[..., : blocks * self.block_uses]
        return _shuffled(stream.reshape(*grid.shape[:-2], blocks, -1), np.argsort(self._interleaver))

    def _in_order(self, grid: Shaped[Array, "*batch subcarriers"]) -> Shaped[Array, "*batch subcarriers"]:
        """`grid` with its columns in the order in which the blocks fill them."""
        return grid if self._chosen_ofdm is None else take_last(grid, np.argsort(self._band_interleaver))

    def frame_training_energy(self, blocks: int) -> float:
        return self._uplink_frame.training_energy(self.data_symbols(blocks))

    @property
    def max_frame_power(self) -> Any:
        return self._with_training(1.0)

    def _with_training(self, data_power: Any) -> Any:
        """The most mean power of a frame. Pilots come on top of the data, which counts with few devices."""
        if self._chosen_ofdm is not None:  # That frame has no pilots.
            return data_power
        frame, rows = self._uplink_frame, uplink.MAX_SYMBOLS
        others = self.preamble_samples / self.ofdm.symbol_samples + frame.symbols_among_data
        whole = (frame.training_energy(rows) + data_power * rows) / (others + rows)
        return max(whole, data_power) if isinstance(data_power, float) else jnp.maximum(whole, data_power)

    @property
    def _mirrored(self) -> np.ndarray:
        return (shared_words("scrambler", self.block_size) & 1).astype(bool)

    @property
    def _interleaver(self) -> np.ndarray:
        return shared_permutation("interleaver", self.block_uses)

    @property
    def _band_interleaver(self) -> np.ndarray:
        return shared_permutation("subcarriers", self._subcarrier_count)


def _shuffled(values: Array, order: np.ndarray) -> Array:
    return without_fusion(lambda values: take_last(values, order), values)
