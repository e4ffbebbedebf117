"""What the schemes without a code or a preamble share. The server's trigger sets their timing."""

import abc
import dataclasses
from typing import Any, ClassVar

from jaxtyping import Array, Complex, Float

from aircomp_jax._core.defaults import Defaults, HasDefaults
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import option, options_of, pytree
from aircomp_jax.modem._numerology import MAX_FFT_SIZE
from aircomp_jax.modem.dft_s_ofdm import contiguous_ofdm
from aircomp_jax.modem.ofdm import Ofdm
from aircomp_jax.schemes.interface import (
    FRAME_SYMBOLS,
    RadioScheme,
    Reception,
    fitting_symbols,
    usual_advance,
)


@pytree
class TriggeredScheme(RadioScheme):
    """A scheme whose receiver never uses the channel, so that perfect CSI only spares it the samples."""

    default_channel: ClassVar[Any] = "epa"
    receives_antenna_samples: ClassVar[bool] = True
    _reads_noise: ClassVar[bool] = False
    """Whether the receiver needs N0. On samples it measures that between and beside the subcarriers."""

    @abc.abstractmethod
    def _detect_array(
        self, grid: Complex[Array, "antennas symbols subcarriers"], noise_power: Any, announced: Any
    ) -> Reception: ...

    def fitting_symbols(self, wanted: int) -> int:
        """As many of `wanted` symbols as a frame has memory for."""
        wanted = wanted if self._chosen_ofdm is None else min(wanted, FRAME_SYMBOLS)
        return fitting_symbols(wanted, self.users, self.ofdm)

    @property
    def checks_blocks(self) -> bool:
        """It doubts only a block on which every device was truncated."""
        return getattr(self, "precoding", None) == "inversion" and not self.source.majority

    @property
    def fft_advance_samples(self) -> int:
        return usual_advance(self.ofdm)

    def receive(
        self, samples: Complex[Array, "*antennas samples"], blocks: int, announced: Any = None
    ) -> Reception:
        ofdm, length, noise_power = self.ofdm, self.frame_samples(blocks), None
        if samples.ndim not in (1, 2) or samples.shape[-1] < length:
            raise UsageError(
                f"{blocks} blocks take {length:,} samples, not an array of shape {samples.shape}."
            )
        grid = ofdm.demodulate(samples[..., :length], self.fft_advance_samples)
        if self._reads_noise:
            bins = set(range(ofdm.fft_size)) - {column % ofdm.fft_size for column in ofdm.subcarriers}
            if not bins - {0}:
                raise UsageError(
                    f"{self.name} measures the noise on empty subcarriers, and this numerology has none; "
                    "use csi=perfect."
                )
            empty = dataclasses.replace(ofdm, subcarriers=tuple(sorted(bins - {0})))  # Radios leak at DC.
            noise_power = power(empty.demodulate(samples[..., :length], self.fft_advance_samples)).mean()
        return self._detect_array(grid.reshape(-1, *grid.shape[-2:]), noise_power, announced)

    def receive_array(
        self,
        grid: Complex[Array, "antennas symbols subcarriers"],
        gains: Complex[Array, "users antennas symbols subcarriers"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        return self._detect_array(grid, noise_power, announced)


@pytree
class UncodedScheme(TriggeredScheme):
    """One that decides from a single grid: that of its one antenna, or of its beam."""

    @abc.abstractmethod
    def detect(self, grid: Complex[Array, "symbols subcarriers"], announced: Any) -> Reception:
        """Decides from the received `grid`, and what the devices have `announced`."""

    def _combine(
        self, grid: Complex[Array, "antennas symbols subcarriers"], announced: Any
    ) -> Complex[Array, "symbols subcarriers"]:
        return grid[0]

    def _detect_array(
        self, grid: Complex[Array, "antennas symbols subcarriers"], noise_power: Any, announced: Any
    ) -> Reception:
        self.check_antenna_count(len(grid))
        return self.detect(self._combine(grid, announced), announced)

    def receive_grid(
        self,
        grid: Complex[Array, "symbols subcarriers"],
        gains: Complex[Array, "users symbols subcarriers"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        return self.detect(self._combine(grid[None], announced), announced)


@pytree
class WidebandScheme(UncodedScheme, HasDefaults):
    """On contiguous subcarriers: by default LTE's 20 MHz, as in Şahin, Everette and Hoque."""

    subcarriers: int = option(
        "The number of used subcarriers. They are centred on DC.", default=1200, low=2, high=MAX_FFT_SIZE
    )
    fft_size: int = option(
        "The FFT size: the number of samples in an OFDM symbol without its cyclic prefix.",
        default=2048,
        low=2,
        high=MAX_FFT_SIZE,
    )
    prefix: int = option(
        "The length of the cyclic prefix, in samples.", default=144, low=0, high=MAX_FFT_SIZE
    )
    spacing_hz: float = option("The subcarrier spacing, in Hz.", default=15e3, low=1, high=1_000_000)

    def __post_init__(self) -> None:
        defaults = Defaults(self)
        super().__post_init__()
        if self._chosen_ofdm is not None:
            self._take_sizes(self._chosen_ofdm, defaults)
        for name in ("subcarriers", "prefix"):
            if getattr(self, name) > self.fft_size:
                raise UsageError(f"{name}={getattr(self, name)} must be at most fft_size={self.fft_size}.")

    def _take_sizes(self, ofdm: Ofdm, defaults: Defaults) -> None:
        """Stored settings hold all four, so they may also be given just as the numerology has them."""
        sizes = {"subcarriers": len(ofdm.subcarriers), "fft_size": ofdm.fft_size, "prefix": ofdm.prefix}
        sizes |= {"spacing_hz": ofdm.sample_rate_hz / ofdm.fft_size}  # type: ignore[dict-item]
        fields = options_of(self)
        given = [name for name in sizes if getattr(self, name) != fields[name].default]
        if given and any(getattr(self, name) != size for name, size in sizes.items()):
            raise UsageError(f"numerology sets {given[0]} itself; leave one of them out.")
        for name, size in sizes.items():
            vars(self)[name] = fields[name].default
            defaults.put(name, size)

    @property
    def ofdm(self) -> Ofdm:
        return self._chosen_ofdm or contiguous_ofdm(
            self.subcarriers, self.fft_size, self.prefix, self.spacing_hz
        )

    @property
    def max_frame_blocks(self) -> int:
        return self.fitting_symbols(FRAME_SYMBOLS)
