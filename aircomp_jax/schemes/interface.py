"""What every scheme offers. A new waveform subclasses `RadioScheme`."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import Named, overrides
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import option, pytree
from aircomp_jax._io.notebook import html_table
from aircomp_jax.channel._channel import Channel
from aircomp_jax.frames import _uplink as uplink
from aircomp_jax.modem.ofdm import Ofdm
from aircomp_jax.sources import Source

__all__ = ["Cost", "EmulatedScheme", "RadioScheme", "Reception", "Scheme", "Transmission"]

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
        estimates: diagnostics of the receiver's own, which the link does not read.

    >>> import aircomp_jax as air, numpy as np
    >>> air.Reception(sums=np.zeros((1, 96)), senders=np.ones(4, bool), trusted=np.ones(1, bool)).posterior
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
    # Each device's own reception, stacked, from a scheme that `_separates` them.
    _devices: "Reception | None" = dataclasses.field(default=None, kw_only=True, repr=False)
    # The blocks that would be trusted, were it not for a scheduled device that the receiver missed.
    _partial: Bool[Array, " blocks"] | None = dataclasses.field(default=None, kw_only=True, repr=False)
    # The simulated air's own bookkeeping; see `Aggregate.energy`.
    _energy: Float[Array, " users"] | None = dataclasses.field(default=None, kw_only=True, repr=False)


@pytree
class Transmission:
    """What the devices prepare for one frame.

    Attributes:
        grid: the data symbols, with unit mean power for each device.
        announced: what the server learns on the error-free control link. `Scheme.side_bits` counts it.

    >>> import aircomp_jax as air, numpy as np
    >>> air.Transmission(np.ones((4, 1, 48), complex), announced=np.ones(4, bool)).grid.shape
    (4, 1, 48)
    """

    grid: Complex[Array, "users symbols subcarriers"]
    announced: Any = None


class Load(NamedTuple):
    """What of a frame is an update's own. The rest is padding, which keeps a round's frames equal.

    Attributes:
        symbols: the source symbols that stand for values.
        rows: the OFDM symbols that would be sent, and that take airtime; None if all are.
        training: what a device spends beside them; see `RadioScheme._training_energy`.
    """

    symbols: Bool[Array, "blocks block_size"]
    rows: Bool[Array, " symbols"] | None
    training: Float[Array, ""]


@pytree
class Cost:
    """The price of an aggregation.

    Attributes:
        channel_uses: data subcarriers times data symbols.
        airtime_s: the length of all frames, with preambles and prefixes but no gaps.
        frames: how many are sent.
        side_bits: bits on the error-free control link, in both directions.
        device_csi: whether devices must know their channels.

    >>> import aircomp_jax as air, numpy as np
    >>> air.Link(air.Ldpc(users=4)).cost(np.zeros((4, 81)))
    Cost(channel_uses=1296, airtime_s=0.000344, frames=1, side_bits=160, device_csi=False)
    """

    channel_uses: int
    airtime_s: float
    frames: int
    side_bits: int
    device_csi: bool

    def _repr_html_(self) -> str:
        return html_table([vars(self)])


@pytree
class Scheme(Named, abc.ABC):
    """A way to get the sum of devices' symbols to the server, a frame of blocks at a time.

    Attributes:
        users: devices that transmit at once.
        name: what results call it; by default the class's name.
        default_channel: the channel that its paper assumes, or None if it is not on the air.
        uses_error_feedback: whether a link has `error_feedback` unless it is switched off.
        right_on_average: whether its sums scatter round the true ones even without noise, as those of an
            energy detector do. `check_scheme` then averages many rounds.

    >>> import aircomp_jax as air
    >>> scheme = air.Ldpc(users=2)
    >>> scheme.name, scheme.default_channel, scheme.block_size
    ('ldpc', 'testbed', 648)
    """

    default_channel: ClassVar[Any] = None
    uses_error_feedback: ClassVar[bool] = False
    right_on_average: ClassVar[bool] = False
    _protocol: ClassVar[str | None] = None
    """What carries it on radios: "voting" or "trigger"."""

    users: int = option("Devices that transmit at once.", default=4, low=1, high=MAX_USERS)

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

    @property
    def _separates(self) -> bool:
        """Whether its receptions hold each device's own word, which the link then weighs and adds itself."""
        return False

    @property
    def _has_downlink(self) -> bool:
        """Whether training sends the aggregate back over the air."""
        return False

    def _server(self) -> "RadioScheme":
        """The one-user scheme with which the server sends the aggregate back."""
        raise UsageError(f"The FSK downlink belongs to fsk_vote, not to {self.name}.")

    def _on_air(self) -> "RadioScheme":
        """Itself, for what needs a waveform."""
        raise UsageError(f"The {self.name} scheme has no samples and no waveform; choose one that has.")


@pytree
class EmulatedScheme(Scheme):
    """A scheme that stands in for a radio link and has no samples. Only `users` is its own field.

    >>> import aircomp_jax as air
    >>> isinstance(air.Ideal(), EmulatedScheme)
    True
    """

    def check_snr(self, total_snr_db: float) -> None:
        """Refuses a `total_snr_db` that the scheme cannot stand in for."""

    @abc.abstractmethod
    def emulate(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks symbols"],
        active: Bool[Array, " users"],
        snr_db: Float[Array, ""],
    ) -> Reception:
        """What the server gets of the `active` devices' `symbols` at a total `snr_db`, drawn with `key`."""


@pytree
class RadioScheme(Scheme):
    """A transmitter and a receiver, with the air between them.

    A subclass gives `source`, `block_size`, `modulate` and a receiver: `receive_grid` for perfect CSI,
    `receive_array` for that with several antennas, and `receive` if it also works on samples.

    Attributes:
        users: devices that transmit at once.
        search_samples: `receive` finds a frame that begins anywhere in so many samples.
            With 0, the server's trigger sets the time.

    >>> import aircomp_jax as air, jax.numpy as jnp
    >>> class Plain(air.RadioScheme):
    ...     source, block_size = air.Reals(), 48
    ...     def modulate(self, key, symbols, active, knowledge):
    ...         return air.Transmission(3**0.5 * symbols + 0j, announced=active)
    ...     def receive_grid(self, grid, gains, noise_power, blocks, announced=None):
    ...         return air.Reception(grid.real / 3**0.5, announced, jnp.ones(blocks, bool))
    >>> air.Link(Plain(users=8)).csi
    'perfect'
    """

    default_channel: ClassVar[Any] = "awgn"
    search_samples: ClassVar[int] = 0
    _RECEIVERS: ClassVar[tuple[str, ...]] = ("receive_grid", "detect")
    """Methods that see one antenna, so that a subclass which has its own cannot serve several."""

    @property
    def ofdm(self) -> Ofdm:
        """The numerology. Its subcarriers are those that carry data: by default 802.11a's 48, at 10 Msps."""
        return uplink.DATA_OFDM

    @property
    def max_frame_blocks(self) -> int:
        """The most blocks that a frame holds: by default what 500 symbols do."""
        return max(uplink.MAX_SYMBOLS // self.data_symbols(1), 1)

    @property
    def device_csi(self) -> bool:
        """Whether `modulate` needs the devices' knowledge of their channels."""
        return False

    @property
    def power_is_limit(self) -> bool:
        """Whether each device's mean power is at most 1, where otherwise the devices' mean is exactly 1."""
        return False

    @property
    def genie(self) -> bool:
        """Whether a simulated link calls `ask_genie`. It serves a paper's baseline; no radio can."""
        return False

    def ask_genie(self, reception: Reception, truth: Num[Array, "blocks symbols"]) -> Reception:
        """Improves a `reception` with knowledge of the `truth`, the true sums."""
        return reception

    def at_noise(self, noise_power: Float[Array, ""]) -> Self:
        """The scheme as its devices would set it up for this `noise_power` (N0), before they `modulate`."""
        return self

    @property
    def preamble_samples(self) -> int:
        """Samples before the first data symbol."""
        return 0

    def data_symbols(self, blocks: int) -> int:
        """OFDM symbols that carry `blocks` blocks."""
        return blocks

    def frame_samples(self, blocks: int) -> int:
        """Length of what `transmit` gives for `blocks` blocks."""
        return self.preamble_samples + self.data_symbols(blocks) * self.ofdm.symbol_samples

    def side_bits(self, blocks: int) -> int:
        """Size of `Transmission.announced` in a frame of `blocks` blocks: by default that of its arrays."""
        leaves = jax.tree.leaves(self._announced_shapes(blocks))
        return sum(leaf.size * (1 if leaf.dtype == bool else 8 * leaf.dtype.itemsize) for leaf in leaves)

    def _announced_shapes(self, blocks: int) -> Any:
        def announce(key: PRNGKeyArray) -> Any:
            knowledge = (
                jnp.ones((self.users, 1, len(self.ofdm.subcarriers)), complex) if self.device_csi else None
            )
            symbols = self.source.draw(key, (self.users, blocks, self.block_size))
            return (
                self.at_noise(jnp.ones(()))
                .modulate(key, symbols, jnp.ones(self.users, bool), knowledge)
                .announced
            )

        return jax.eval_shape(lambda: announce(jax.random.key(0)))

    def on_channel(self, channel: Channel) -> Self:
        """The scheme with the defaults that depend on the `channel` filled in."""
        return self

    def _idle_settings(self, perfect_csi: bool) -> Iterator[tuple[str, str]]:
        """Each of its settings that was given and has no effect, with the reason."""
        yield from ()

    @property
    def _checks_blocks(self) -> bool:
        """Whether its receiver can doubt a block that it heard, so that `aggregation` has a choice."""
        return True

    def _in_cell(self) -> Self:
        """The scheme with the defaults that suit devices of unequal path loss."""
        return self

    def check_channel(self, channel: Channel) -> None:
        """Refuses, or warns of, a `channel` that does not suit the scheme."""

    @abc.abstractmethod
    def modulate(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        knowledge: Complex[Array, "users #symbols subcarriers"] | None,
    ) -> Transmission:
        """Every device's data symbols, `data_symbols(blocks)` of them.

        Args:
            key: for whatever the devices draw at random.
            symbols: what the source made of their values.
            active: who sends. The air ignores the others' rows.
            knowledge: their gains to the first antenna, as they know them; None unless `device_csi`.
                In a cell they include the path loss and the power that each device has.
        """

    def transmit(self, transmission: Transmission) -> Complex[Array, "users samples"]:
        """Every device's whole frame of samples, from its `transmission`."""
        return self.ofdm.modulate(transmission.grid)

    def receive(self, samples: Complex[Array, " samples"], blocks: int, announced: Any = None) -> Reception:
        """Decodes `blocks` blocks from `frame_samples(blocks) + search_samples` `samples`.

        It knows nothing of the channel, and of the devices only what they have `announced`.
        """
        raise UsageError(f"The {self.name} scheme exists only on the grid, since it has no method receive.")

    def receive_grid(
        self,
        grid: Complex[Array, "symbols subcarriers"],
        gains: Complex[Array, "users symbols subcarriers"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        """Decodes one antenna's data symbols with perfect CSI.

        Args:
            grid: y = Σ h x + n.
            gains: the true h, which is zero for an absent device.
            noise_power: N0.
            blocks: how many the frame holds.
            announced: see `Transmission`.
        """
        if not overrides(self, RadioScheme, "receive_array"):
            raise UsageError(f"{type(self).__name__} needs a method receive_grid or receive_array.")
        return self.receive_array(grid[None], gains[:, None], noise_power, blocks, announced)

    def receive_array(
        self,
        grid: Complex[Array, "antennas symbols subcarriers"],
        gains: Complex[Array, "users antennas symbols subcarriers"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        """`receive_grid` with an axis of antennas in `grid` and `gains`. By default it serves one antenna.

        `noise_power` is that of each antenna; `blocks` and `announced` are as there.
        """
        self._require_antennas(len(grid), served=False)
        return self.receive_grid(grid[0], gains[:, 0], noise_power, blocks, announced)

    def _require_antennas(self, antennas: int, served: bool = True) -> None:
        """Refuses several antennas unless `receive_array` is the scheme's latest word on receiving."""
        arrays = {"receive_array", "_detect_array"}
        latest = next(kind for kind in type(self).__mro__ if {*arrays, *self._RECEIVERS} & vars(kind).keys())
        if antennas > 1 and not (served and latest is not RadioScheme and arrays & vars(latest).keys()):
            raise UsageError(
                f"The {self.name} scheme receives on one antenna; leave antennas out, or choose a scheme "
                "that has a method receive_array, such as ldpc."
            )

    @property
    def _grid_only(self) -> bool:
        return not overrides(self, RadioScheme, "receive")

    @property
    def _samples_of_antennas(self) -> bool:
        """Whether `receive` takes [antennas, samples]. Only the class that defines it can say so."""
        owner = next(kind for kind in type(self).__mro__ if "receive" in vars(kind))
        return bool(vars(owner).get("_receives_antennas"))

    @property
    def _scattered_pilots(self) -> bool:
        """On the uplink frame: whether the pilots go to the devices in a pseudo-random order."""
        return False

    @property
    def _one_turn(self) -> "RadioScheme":
        """The scheme of the devices that send at the same time."""
        return self

    def _on_air(self) -> "RadioScheme":
        return self

    @property
    def _early_samples(self) -> int:
        """How far into the prefix `receive` opens its FFT windows, if it does not track a carrier offset."""
        return 0

    @property
    def _peak_power(self) -> Any:
        """The most power that a device has in its frame. A cell turns all devices down by that."""
        return 1.0

    def _training_energy(self, blocks: int) -> float:
        """What a device spends beside its grid in a frame, in OFDM symbols of unit power."""
        return self.preamble_samples / self.ofdm.symbol_samples

    def _symbol_energies(
        self, grid: Complex[Array, "users symbols subcarriers"]
    ) -> Float[Array, "users symbols"]:
        """Of each OFDM symbol, over that of one at unit power. A prefix is taken to have the same power."""
        return power(grid).mean(2)

    def _rows_of(self, first: int, blocks: int) -> Bool[np.ndarray, " symbols"]:
        """The OFDM symbols that carry the `first` blocks of a frame of so many `blocks`."""
        return np.arange(self.data_symbols(blocks)) < self.data_symbols(first)

    def _with_edge(self, at_edge: Float[Array, " users"]) -> Self:
        """The scheme in a cell, from whose edge each device would arrive with this power."""
        return self

    def _knowing(
        self, gains: Complex[Array, "users antennas #symbols bands"], max_power: Any, load: Load | None
    ) -> Self:
        """The scheme once it knows the `gains` to all antennas, a cell's `max_power`, and any padding."""
        return self

    @property
    def _designs(self) -> bool:
        """Whether powers and a beam are designed for it, from gains that the devices report."""
        return False

    def _with_perfect_csi(
        self, announced: Any, knowledge: Complex[Array, "users #symbols subcarriers"]
    ) -> Any:
        """What `receive_grid` is told. A precoder is part of the channel that a receiver has to know."""
        return announced

    def waveforms(
        self, transmission: Transmission, active: Bool[Array, " users"]
    ) -> Complex[Array, "users samples"]:
        """`transmit` for a `transmission`, with silence from devices that are not `active`."""
        return jnp.where(active[:, None], self.transmit(transmission), 0)
