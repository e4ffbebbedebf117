"""What the schemes share that sum real values without CSIT. It uses only what a user's scheme can."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Num

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import option, pytree
from aircomp_jax.schemes.interface import _MAX_FRAME_SAMPLES, RadioScheme, Reception, usual_advance


@pytree
class NoCsitScheme(RadioScheme):
    """A block fills one OFDM symbol. The receiver is never given the channel, even with perfect CSI."""

    default_channel: ClassVar[Any] = "flat"
    right_on_average: ClassVar[bool] = True
    receives_antenna_samples: ClassVar[bool] = True
    _reads_noise: ClassVar[bool] = False
    _pilot_symbols: ClassVar[int] = 0
    """OFDM symbols at the start of a frame that carry no values."""

    repeats: int = option("The number of times that each value is sent.", default=1, low=1, high=500)

    @abc.abstractmethod
    def _estimated_sums(
        self, grid: Complex[Array, "antennas symbols subcarriers"], noise_power: Float[Array, ""]
    ) -> Float[Array, "blocks block_size"]:
        """The sums of the devices' symbols, from the received `grid` and the `noise_power` (N0)."""

    @property
    def power_is_limit(self) -> bool:
        """The device that sets the range has a mean power of 1, and the others have less."""
        return True

    @property
    def checks_blocks(self) -> bool:
        return False

    @property
    def fft_advance_samples(self) -> int:
        return usual_advance(self.ofdm)

    @property
    def max_frame_blocks(self) -> int:
        fitting = _MAX_FRAME_SAMPLES // (self.users * self.frame_samples(1))
        return max(min(super().max_frame_blocks, fitting), 1)

    def data_symbols(self, blocks: int) -> int:
        return self._pilot_symbols + blocks * self.repeats

    def side_bits(self, blocks: int) -> int:
        return self.users

    def receive(
        self, samples: Complex[Array, "*antennas samples"], blocks: int, announced: Any = None
    ) -> Reception:
        length = self.frame_samples(blocks)
        if samples.ndim not in (1, 2) or samples.shape[-1] < length:
            raise UsageError(
                f"{blocks} blocks take {length:,} samples, not an array of shape {samples.shape}."
            )
        samples = samples[..., :length].reshape(-1, length)
        grid = self.ofdm.demodulate(samples, self.fft_advance_samples)
        return self._reception(self._estimated_sums(grid, self._measured_noise(samples)), announced)

    def receive_array(
        self,
        grid: Complex[Array, "antennas symbols subcarriers"],
        gains: Complex[Array, "users antennas symbols subcarriers"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        return self._reception(self._estimated_sums(grid, noise_power), announced)

    def _measured_noise(self, samples: Complex[Array, "antennas samples"]) -> Float[Array, ""]:
        """The mean power on the empty subcarriers, or 0 if there are none. Radios leak at DC."""
        ofdm = self.ofdm
        empty = set(range(1, ofdm.fft_size)) - {column % ofdm.fft_size for column in ofdm.subcarriers}
        if not empty and self._reads_noise:
            raise UsageError(
                f"{self.name} measures the noise on empty subcarriers, and this numerology has none; give "
                "csi=perfect, or leave some empty."
            )
        if not empty:
            return jnp.zeros(())
        beside = dataclasses.replace(ofdm, subcarriers=tuple(sorted(empty)))
        return power(beside.demodulate(samples, self.fft_advance_samples)).mean()

    def _reception(self, sums: Float[Array, "blocks block_size"], announced: Any) -> Reception:
        senders: Bool[Array, " users"] = jnp.asarray([True] * self.users if announced is None else announced)
        return Reception(sums, senders.astype(bool), jnp.broadcast_to(senders.any(), len(sums)))

    def _repeated(
        self, rows: Num[Array, "users blocks subcarriers"]
    ) -> Num[Array, "users symbols subcarriers"]:
        """A block's repeats follow one another, each moved along the band so that it meets other gains."""
        if self.repeats == 1:
            return rows
        return rows[..., self._columns()].reshape(len(rows), -1, rows.shape[2])

    def _mean_of_repeats(self, rows: Num[Array, "symbols subcarriers"]) -> Num[Array, "blocks subcarriers"]:
        """Undoes `_repeated`."""
        if self.repeats == 1:
            return rows
        columns = self._columns()
        order = np.argsort(columns, axis=1) + columns.shape[1] * np.arange(self.repeats)[:, None]
        return rows.reshape(-1, columns.size)[:, order].mean(1)

    def _columns(self) -> np.ndarray:
        """[repeats, subcarriers]: which column of a block each repeat puts on each subcarrier."""
        count = len(self.ofdm.subcarriers)
        return (np.arange(count)[None] + (np.arange(self.repeats) * count // self.repeats)[:, None]) % count
