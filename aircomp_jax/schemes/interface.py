"""What every scheme offers. A new one subclasses `RadioScheme` and takes a line in `names.py`."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.pytree import check_options, option, pytree
from aircomp_jax.channel._channel import Channel
from aircomp_jax.modem.ofdm import Ofdm
from aircomp_jax.sources import Source

MAX_USERS = 1024


@pytree
class Reception:
    """What a receiver makes of one frame.

    Attributes:
        sums: the decided sums of the devices' symbols, or the majorities of their votes.
        senders: the devices that it believes sent.
        trusted: the blocks whose sums it believes.
        posterior: P(sum = level), from a decoder that has it.
        iterations: decoder passes over each block.
        estimates: what it found out about the channel.
    """

    sums: Num[Array, "blocks symbols"]
    senders: Bool[Array, " users"]
    trusted: Bool[Array, " blocks"]
    posterior: Float[Array, "blocks levels symbols"] | None = None
    iterations: Int[Array, " blocks"] | None = None
    estimates: Any = None
    # How much of each sum is each sender's, where some stand in for others. It adds up to their number.
    _shares: Float[Array, "users blocks symbols"] | None = dataclasses.field(
        default=None, kw_only=True, repr=False
    )


@pytree
class Transmission:
    """What the devices prepare for one frame.

    Attributes:
        grid: the data symbols, with unit mean power for each device.
        announced: what the server learns on the error-free control link. `Scheme.side_bits` counts it.
    """

    grid: Complex[Array, "users symbols subcarriers"]
    announced: Any = None


@pytree
class Cost:
    """The price of an aggregation.

    Attributes:
        channel_uses: data subcarriers times data symbols.
        airtime_s: the length of all frames, with preambles and prefixes but no gaps.
        frames: how many are sent.
        side_bits: bits on the error-free control link, in both directions.
        device_csi: whether devices must know their channels.
    """

    channel_uses: int
    airtime_s: float
    frames: int
    side_bits: int
    device_csi: bool


@pytree
class Scheme(abc.ABC):
    """A way to get the sum of `users` devices' symbols to the server, a frame of blocks at a time."""

    name: ClassVar[str]

    users: int = option("Devices that transmit at once.", default=4, low=1, high=MAX_USERS)

    def __post_init__(self) -> None:
        check_options(self)

    @property
    @abc.abstractmethod
    def source(self) -> Source:
        """How values become symbols."""

    @property
    @abc.abstractmethod
    def block_size(self) -> int:
        """Source symbols in a block: one codeword, or one OFDM symbol where there is no code."""

    @property
    @abc.abstractmethod
    def max_frame_blocks(self) -> int:
        """The most blocks that a frame holds."""

    @property
    def sweep_blocks(self) -> int:
        """Blocks that share a channel realisation in a sweep."""
        return self.max_frame_blocks

    @property
    def _ignores_snr(self) -> bool:
        """Whether every SNR gives the same result, so that the commands must not report one."""
        return False


@pytree
class EmulatedScheme(Scheme):
    """A scheme that stands in for a radio link and has no samples."""

    def check_snr(self, total_snr_db: float) -> None:
        """Refuses an SNR that the scheme cannot stand in for."""

    @abc.abstractmethod
    def emulate(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks symbols"],
        active: Bool[Array, " users"],
        snr_db: Float[Array, ""],
    ) -> Reception:
        """What the server gets of one frame, at this total SNR."""


@pytree
class RadioScheme(Scheme):
    """A transmitter and a receiver, with samples between them.

    Attributes:
        default_channel: the name of the channel that its paper assumes.
        search_samples: `receive` finds a frame that begins anywhere in so many samples.
            With 0, the server's trigger sets the time.
    """

    default_channel: ClassVar[str]
    search_samples: ClassVar[int] = 0

    @property
    @abc.abstractmethod
    def ofdm(self) -> Ofdm:
        """The numerology. Its subcarriers are those that carry data."""

    @property
    def device_csi(self) -> bool:
        """Whether `modulate` needs the devices' knowledge of their channels."""
        return False

    @property
    def genie(self) -> bool:
        """Whether a simulated link calls `ask_genie`. It serves a paper's baseline; no radio can."""
        return False

    def ask_genie(self, reception: Reception, truth: Num[Array, "blocks symbols"]) -> Reception:
        """Improves a reception with knowledge of the true sums."""
        return reception

    def at_noise(self, noise_power: Float[Array, ""]) -> Self:
        """The scheme as its devices would set it up for this N0, before they `modulate`."""
        return self

    @property
    def preamble_samples(self) -> int:
        """Samples before the first data symbol."""
        return 0

    def data_symbols(self, blocks: int) -> int:
        """OFDM symbols that carry `blocks` blocks."""
        return blocks

    def frame_samples(self, blocks: int) -> int:
        """Length of what `transmit` gives."""
        return self.preamble_samples + self.data_symbols(blocks) * self.ofdm.symbol_samples

    def side_bits(self, blocks: int) -> int:
        """Size of a frame's `Transmission.announced`."""
        return 0

    def on_channel(self, channel: Channel) -> Self:
        """The scheme with the defaults that depend on the channel filled in."""
        return self

    def check_channel(self, channel: Channel) -> None:
        """Refuses, or warns of, a channel that does not suit the scheme."""

    @abc.abstractmethod
    def modulate(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks symbols"],
        active: Bool[Array, " users"],
        knowledge: Complex[Array, "users #symbols subcarriers"] | None,
    ) -> Transmission:
        """Every device's data symbols. `knowledge` is None unless `device_csi`."""

    def transmit(self, transmission: Transmission) -> Complex[Array, "users samples"]:
        """Every device's whole frame."""
        return self.ofdm.modulate(transmission.grid)

    @abc.abstractmethod
    def receive(self, samples: Complex[Array, " samples"], blocks: int, announced: Any = None) -> Reception:
        """Decodes `frame_samples(blocks) + search_samples` samples, knowing nothing of the channel."""

    @abc.abstractmethod
    def receive_grid(
        self,
        grid: Complex[Array, "symbols subcarriers"],
        gains: Complex[Array, "users symbols subcarriers"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        """Decodes the data symbols, given the true channel. An absent device's gains are zero."""

    @property
    def _early_samples(self) -> int:
        """How far into the prefix `receive` opens its FFT windows, if it does not track a carrier offset."""
        return 0

    def _with_perfect_csi(
        self, announced: Any, knowledge: Complex[Array, "users #symbols subcarriers"]
    ) -> Any:
        """What `receive_grid` is told. A precoder is part of the channel that a receiver has to know."""
        return announced

    def waveforms(
        self, transmission: Transmission, active: Bool[Array, " users"]
    ) -> Complex[Array, "users samples"]:
        """`transmit`, with silence from absent devices."""
        return jnp.where(active[:, None], self.transmit(transmission), 0)
