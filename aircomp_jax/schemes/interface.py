"""What every scheme offers. A new waveform subclasses `RadioScheme`."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, Num, PRNGKeyArray

from aircomp_jax._compat import former_keyword, rename_keywords
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import Named, latest_of, overrides
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import Scalar, marked, option, pytree
from aircomp_jax._io.notebook import html_table
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._filters import PRECURSOR
from aircomp_jax.frames import _uplink as uplink
from aircomp_jax.modem._numerology import NR_NAMES, checked_numerology, ofdm_of
from aircomp_jax.modem.ofdm import MAX_RESOURCE_BLOCKS, Ofdm
from aircomp_jax.schemes._released_names import KeepsUsersNames, setting, users_own
from aircomp_jax.sources import Source
from aircomp_jax.transceiver import Csit

__all__ = ["Cost", "EmulatedScheme", "RadioScheme", "Reception", "Scheme", "Transmission"]

MAX_USERS = 1024
_MAX_FRAME_SAMPLES = 2**24
"""Of all devices together. Frames shorten as devices are added, which bounds memory."""
FRAME_SYMBOLS = 140
"""On a wide grid. They last 10 ms at a spacing of 15 kHz."""


def _keyword() -> Any:
    return dataclasses.field(default=None, kw_only=True, repr=False)


@pytree
class Reception:
    """The output of a receiver for one frame.

    Attributes:
        sums: the receiver's estimates of the sums of the devices' symbols, or of their majority votes.
        senders: for each device, whether the receiver believes that it sent.
        trusted: for each block, whether it passed the receiver's checks.
        posterior: P(sum = level), if the decoder computes it.
        iterations: the number of decoder iterations for each block.
        estimates: any diagnostics of the receiver. The link does not read them.
        shares: the weight of each device in each sum. It applies to a receiver that scales a sum up to
            compensate for truncated devices. The weights add up to the number of senders. A weighted mean
            needs them.
        per_device: for a scheme that `decodes_each_device`, the single-user receptions of all devices,
            stacked.
        gains, noise_variance: the effective channel, if the scheme can report it. `sums` is then Σ gain ×
            symbol over the devices, plus noise of this variance. See `RadioScheme.report_effective_channel`.
        energy: the energy that each device radiated, in seconds of transmission at a power of 1. The link
            fills it in.

    In `shares`, `gains` and `noise_variance`, the axes of blocks and of symbols may have length 1.

    >>> import aircomp_jax as air, numpy as np
    >>> air.Reception(sums=np.zeros((1, 96)), senders=np.ones(4, bool), trusted=np.ones(1, bool)).posterior
    """

    sums: Num[Array, "blocks symbols"]
    senders: Bool[Array, " users"]
    trusted: Bool[Array, " blocks"]
    posterior: Float[Array, "blocks levels symbols"] | None = None
    iterations: Int[Array, " blocks"] | None = None
    estimates: Any = None
    shares: Float[Array, "users #blocks #symbols"] | None = _keyword()
    per_device: "Reception | None" = _keyword()
    gains: Float[Array, "users #blocks #symbols"] | None = _keyword()
    noise_variance: Float[Array, "#blocks #symbols"] | None = _keyword()
    energy: Float[Array, " users"] | None = _keyword()
    # The blocks that would be trusted, were it not for a scheduled device that the receiver missed.
    _partial: Bool[Array, " blocks"] | None = _keyword()
    _shares: Any = former_keyword()
    _devices: Any = former_keyword()
    _energy: Any = former_keyword()

    def __post_init__(self) -> None:
        rename_keywords(self, _shares="shares", _devices="per_device", _energy="energy")


@pytree
class Transmission:
    """The output of the devices' transmitters for one frame.

    Attributes:
        grid: each device's data symbols, by OFDM symbol and subcarrier. Each device has unit mean power.
        announced: side information that reaches the server over the error-free control link.
            `Scheme.side_bits` counts its size.

    >>> import aircomp_jax as air, numpy as np
    >>> air.Transmission(np.ones((4, 1, 48), complex), announced=np.ones(4, bool)).grid.shape
    (4, 1, 48)
    """

    grid: Complex[Array, "users symbols subcarriers"]
    announced: Any = None


@pytree
class Cost:
    """The price of an aggregation.

    Attributes:
        channel_uses: data subcarriers times data symbols.
        airtime_s: the length of all frames, with preambles, prefixes and a handshake's slots and answer.
            It has no triggers and no gaps.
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
        radio_protocol: the protocol that can carry it on radios: "voting", "trigger" or None.

    >>> import aircomp_jax as air
    >>> scheme = air.Ldpc(users=2)
    >>> scheme.name, scheme.default_channel, scheme.block_size
    ('ldpc', 'testbed', 648)
    """

    default_channel: ClassVar[Any] = None
    uses_error_feedback: ClassVar[bool] = False
    right_on_average: ClassVar[bool] = False
    radio_protocol: ClassVar[str | None] = None

    users: int = option(
        "The number of devices that transmit at the same time.", default=4, low=1, high=MAX_USERS
    )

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
    def ignores_snr(self) -> bool:
        """Whether every SNR gives the same result, so that the commands must not report one."""
        return False

    @property
    def decodes_each_device(self) -> bool:
        """Whether it fills `Reception.per_device`. A lost word then does not spoil the other devices'."""
        return False

    @property
    def broadcasts_majority(self) -> bool:
        """Whether training sends the majority back over the air, with `downlink_scheme`."""
        return False

    def downlink_scheme(self) -> "RadioScheme":
        """The one-user scheme with which the server sends a majority back."""
        raise UsageError(f"The FSK downlink belongs to fsk_vote, not to {self.name}.")


@pytree
class EmulatedScheme(Scheme):
    """A scheme that emulates a radio link and has no samples. Only `users` is its own field.

    >>> import aircomp_jax as air
    >>> isinstance(air.Ideal(), EmulatedScheme)
    True
    """

    def check_snr(self, total_snr_db: float) -> None:
        """Refuses a `total_snr_db` that the scheme cannot emulate."""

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
class RadioScheme(KeepsUsersNames, Scheme):
    """The base class of a scheme whose devices send a radio signal: a transmitter and a receiver.

    To write a scheme, define `source`, `block_size`, `modulate` and a receiver in a subclass. `receive_grid`
    is a receiver with perfect CSI in the frequency domain, and `receive_array` is the same for several
    antennas. Add `receive` if the scheme should also run on time samples. A scheme that precodes defines
    `modulate_with_csit` in place of `modulate`.

    Attributes:
        users: the number of devices that transmit at the same time.
        numerology, resource_blocks: OFDM parameters that replace the scheme's own. Give an `Ofdm`, or one of
            "nr15", "nr30" and "nr60" with a number of resource blocks of 12 subcarriers. To support them, a
            subclass must read its sizes from `ofdm`.
        search_samples: the length of the window in which `receive` searches for the start of a frame. With 0
            there is no search, and the server's trigger frame sets the timing.
        receives_antenna_samples: whether `receive` also accepts an array [antennas, samples]. A subclass that
            overrides `receive` must set it again.
        receives_whitened: whether the receiver for perfect CSI knows the channel only through the gains that
            are passed to it. An `Interference` may then whiten those gains together with the received grid.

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
    receives_antenna_samples: ClassVar[bool] = False
    receives_whitened: ClassVar[bool] = False
    _receives_any_numerology: ClassVar[bool] = True
    """Whether `receive` does. One that estimates the channels knows only its own preamble."""
    _RECEIVERS: ClassVar[tuple[str, ...]] = ("receive_array", "_detect_array", "receive_grid", "detect")
    """The last two see one antenna, so a subclass that replaces only those cannot serve several."""

    numerology: str | Ofdm | None = marked(
        option(
            "Use a 5G NR numerology in place of the scheme's own: nr15, nr30 or nr60. The number is the "
            "subcarrier spacing in kHz.",
            default=None,
        ),
        added=True,
        gives_way=True,
    )
    resource_blocks: int | None = marked(
        option(
            "The bandwidth of the NR --numerology, in resource blocks of 12 subcarriers. Default: 51.",
            default=None,
            low=1,
            high=MAX_RESOURCE_BLOCKS,
        ),
        needs=("numerology", tuple(NR_NAMES)),
        added=True,
        gives_way=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        numerology, resource_blocks = self._chosen
        numerology = checked_numerology(numerology, resource_blocks)
        if numerology is not None:
            if users_own(type(self), "ofdm"):
                raise UsageError(f"{type(self).__name__} has an ofdm of its own; leave numerology out.")
            vars(self).update(numerology=numerology)

    @property
    def _chosen(self) -> tuple[Any, Any]:
        """`numerology` and `resource_blocks`, unless a subclass means something else by those names."""
        return setting(self, "numerology"), setting(self, "resource_blocks")

    @property
    def _chosen_ofdm(self) -> Ofdm | None:
        """That of `numerology`, or None on the scheme's own grid."""
        numerology, resource_blocks = self._chosen
        if numerology is None or users_own(type(self), "ofdm"):
            return None
        return ofdm_of(numerology, resource_blocks)

    @property
    def ofdm(self) -> Ofdm:
        """The grid of the data subcarriers: that of `numerology`, or by default 802.11a's 48 at 10 Msps."""
        return self._chosen_ofdm or uplink.DATA_OFDM

    @property
    def _frame_symbols(self) -> int:
        if self._chosen_ofdm is None:
            return uplink.MAX_SYMBOLS
        return fitting_symbols(FRAME_SYMBOLS, self.users, self.ofdm)

    @property
    def max_frame_blocks(self) -> int:
        """The most blocks that a frame holds: by default what 500 symbols do, or 140 of a `numerology`."""
        return max(self._frame_symbols // self.data_symbols(1), 1)

    @property
    def device_csi(self) -> bool:
        """Whether `modulate` needs the devices' knowledge of their channels."""
        return False

    @property
    def needs_gain_reports(self) -> bool:
        """Whether the server designs powers and a beam from reported gains. The link counts those bits."""
        return False

    @property
    def checks_blocks(self) -> bool:
        """Whether its receiver can distrust a block, so that a link's `aggregation` has an effect."""
        return True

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

    @property
    def fft_advance_samples(self) -> int:
        """How far into the prefix `receive` opens its FFT windows, if it does not track a carrier offset."""
        return 0 if self._chosen_ofdm is None else usual_advance(self.ofdm)

    @property
    def tdma_turn(self) -> "RadioScheme | None":
        """If the devices take turns, one empty OFDM symbol apart, the one-user scheme of a turn."""
        return None

    @property
    def max_frame_power(self) -> Scalar:
        """The largest mean power that a device has while it sends. A cell turns all devices down by that."""
        return 1.0

    def frame_training_energy(self, blocks: int) -> float:
        """A device's energy on preambles and pilots for `blocks` blocks, in OFDM symbols of unit power."""
        return self.preamble_samples / self.ofdm.symbol_samples

    def ofdm_symbol_energies(
        self, grid: Complex[Array, "users symbols subcarriers"]
    ) -> Float[Array, "users symbols"]:
        """The energy of each OFDM symbol of `grid`, with its prefix, over that of one at unit power."""
        return power(grid).mean(2)

    def data_symbols(self, blocks: int) -> int:
        """OFDM symbols that carry `blocks` blocks."""
        return blocks

    def frame_samples(self, blocks: int) -> int:
        """Length of what `transmit` gives for `blocks` blocks."""
        return self.preamble_samples + self.data_symbols(blocks) * self.ofdm.symbol_samples

    def side_bits(self, blocks: int) -> int:
        """Size of `Transmission.announced` in a frame of `blocks` blocks: by default that of its arrays."""
        leaves = jax.tree.leaves(announced_shapes(self, blocks))
        return sum(leaf.size * (1 if leaf.dtype == bool else 8 * leaf.dtype.itemsize) for leaf in leaves)

    def on_channel(self, channel: Channel) -> Self:
        """The scheme with the defaults that depend on the `channel` filled in."""
        return self

    def with_cell_defaults(self) -> Self:
        """The scheme with the defaults that suit devices of unequal path loss."""
        return self

    def unused_settings(self, perfect_csi: bool) -> Iterator[tuple[str, str]]:
        """Its settings that have no effect with this `perfect_csi`, each with the reason. The link warns."""
        yield from ()

    def check_channel(self, channel: Channel) -> None:
        """Refuses, or warns of, a `channel` that does not suit the scheme."""

    def check_antenna_count(self, antennas: int) -> None:
        """Refuses several `antennas`, unless the scheme's latest receiver is a `receive_array`."""
        arrays = {"receive_array", "_detect_array"} & latest_of(self, *self._RECEIVERS)
        if antennas > 1 and not (arrays and overrides(self, RadioScheme, "receive_array")):
            raise self._has_one_antenna()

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
        if not overrides(self, RadioScheme, "modulate_with_csit"):
            raise UsageError(f"{type(self).__name__} needs a method modulate or modulate_with_csit.")
        return self.modulate_with_csit(key, symbols, active, Csit(knowledge))

    def modulate_with_csit(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        csit: Csit,
    ) -> Transmission:
        """What a link calls: `modulate` of `key`, `symbols` and `active`, with the whole `csit`.

        That has the noise, the gains to all antennas, a cell's power limits and the frame's padding, and it
        can invert the channels or apply a beamformer.
        """
        scheme = self if csit.noise_power is None else self.at_noise(csit.noise_power)
        return scheme.modulate(key, symbols, active, csit.knowledge)

    def transmit(self, transmission: Transmission) -> Complex[Array, "users samples"]:
        """Every device's whole frame of samples, from its `transmission`."""
        return self.ofdm.modulate(transmission.grid)

    def receive(self, samples: Complex[Array, " samples"], blocks: int, announced: Any = None) -> Reception:
        """Decodes `blocks` blocks from `frame_samples(blocks) + search_samples` `samples`.

        It knows nothing of the channel, and of the devices only what they have `announced`.
        """
        raise UsageError(
            f"The {self.name} scheme exists only on the grid of subcarriers (in the frequency domain), since "
            "it has no method receive."
        )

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
        if len(grid) > 1:
            raise self._has_one_antenna()
        return self.receive_grid(grid[0], gains[:, 0], noise_power, blocks, announced)

    @property
    def takes_separable_gains(self) -> bool:
        """Whether a link with perfect CSI calls `receive_separable` where the channel allows it."""
        return False

    def receive_separable(
        self,
        grid: Complex[Array, "antennas symbols subcarriers"],
        channels: Complex[Array, "users antennas #symbols subcarriers"],
        turns: Complex[Array, "users symbols"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        """`receive_array` for gains that are `channels` times `turns`, whose product may not fit in memory.

        The turns are those of each device's carrier offset and phase noise. The link calls this on a channel
        without Doppler, unless a subclass has replaced another receiver. `grid`, `noise_power`, `blocks` and
        `announced` are as for `receive_array`.
        """
        return self.receive_array(grid, channels * turns[:, None, :, None], noise_power, blocks, announced)

    def _has_one_antenna(self) -> UsageError:
        return UsageError(
            f"The {self.name} scheme receives on one antenna; leave antennas out, or choose a scheme "
            "that has a method receive_array, such as ldpc."
        )

    def announced_with_perfect_csi(self, announced: Any, csit: Csit) -> Any:
        """What a receiver with perfect CSI gets in place of `announced`.

        A precoder is part of the channel that it has to know, so it may add what the devices' `csit` was.
        """
        return announced

    def report_effective_channel(
        self, gains: Complex[Array, "users antennas #symbols subcarriers"], announced: Any, csit: Csit
    ) -> tuple[Float[Array, "users #blocks #block_size"], Float[Array, "#blocks #block_size"]] | None:
        """`Reception.gains` and `Reception.noise_variance`, or None if the receiver is not linear.

        The simulator asks only on a link without carrier offsets, Doppler and amplifiers, and not of a
        subclass that has replaced the transmitter or the receiver.

        Args:
            gains: the true channel, which the receiver itself need not know.
            announced, csit: those of the frame. `csit` has the noise power.
        """
        return None

    def send_folded(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        csit: Csit,
        gains: Complex[Array, "users subcarriers"],
        noise_key: PRNGKeyArray,
    ) -> Reception | None:
        """A shortcut past the grid: what modulating, the air and `receive_grid` would give, with `energy`.

        It may draw other noise of the same distribution. With None, the frame goes over the grid.
        The simulator asks only with perfect CSI, at one antenna, outside a cell, and on a linear channel that
        holds still for the frame. It asks only a class that defines this method itself, and no subclass.

        A device's `energy` is the mean of |x|² over the subcarriers, summed over the OFDM symbols that the
        grid would have, times the seconds of one symbol. `testing.check_scheme` compares all with the grid.

        Args:
            key, symbols, active, csit: as for `modulate_with_csit`.
            gains: [users, subcarriers]: the true channel, which is zero for an absent device.
            noise_key: draws the noise, whose power is in `csit`.
        """
        return None

    def waveforms(
        self, transmission: Transmission, active: Bool[Array, " users"]
    ) -> Complex[Array, "users samples"]:
        """`transmit` for a `transmission`, with silence from devices that are not `active`."""
        return jnp.where(active[:, None], self.transmit(transmission), 0)


def as_radio_scheme(scheme: Scheme) -> RadioScheme:
    """`scheme` itself, for what needs a waveform."""
    if not isinstance(scheme, RadioScheme):
        raise UsageError(
            f"The {scheme.name} scheme has no samples and no waveform; choose a scheme that transmits a "
            "radio signal."
        )
    return scheme


def is_grid_only(scheme: RadioScheme) -> bool:
    return not overrides(scheme, RadioScheme, "receive") or lacks_estimator(scheme)


def lacks_estimator(scheme: RadioScheme) -> bool:
    """Whether its `receive` cannot serve the numerology that it was given."""
    return not scheme._receives_any_numerology and scheme._chosen_ofdm is not None


def refuse_numerology(scheme: RadioScheme, who: str) -> None:
    """For what is built around each scheme's own frame."""
    if scheme._chosen_ofdm is not None:
        raise UsageError(f"{who} need the {scheme.name} scheme's own grid; leave numerology out.")


def fitting_symbols(wanted: int, users: int, ofdm: Ofdm) -> int:
    """As many of `wanted` symbols as a frame has memory for."""
    return max(1, min(wanted, _MAX_FRAME_SAMPLES // (users * ofdm.symbol_samples)))


def usual_advance(ofdm: Ofdm) -> int:
    """Samples by which an FFT window opens early, which keeps the next symbol's precursor out."""
    return min(PRECURSOR, ofdm.prefix // 4)


def takes_antenna_samples(scheme: RadioScheme) -> bool:
    said = "receives_antenna_samples" in latest_of(scheme, "receive", "receives_antenna_samples")
    return said and scheme.receives_antenna_samples


def takes_separable_gains(scheme: RadioScheme) -> bool:
    is_latest = "receive_separable" in latest_of(scheme, "receive_separable", *scheme._RECEIVERS)
    return is_latest and scheme.takes_separable_gains


def announced_shapes(scheme: RadioScheme, blocks: int) -> Any:
    """Those of `Transmission.announced` in a frame of so many `blocks`."""

    def announce(key: PRNGKeyArray) -> Any:
        csit = Csit(noise_power=jnp.ones(()))
        if scheme.device_csi:
            gains = jnp.ones((scheme.users, 1, 1, len(scheme.ofdm.subcarriers)), complex)
            csit = dataclasses.replace(csit, knowledge=gains[:, 0], gains=gains)
        symbols = scheme.source.draw(key, (scheme.users, blocks, scheme.block_size))
        return scheme.modulate_with_csit(key, symbols, jnp.ones(scheme.users, bool), csit).announced

    return jax.eval_shape(lambda: announce(jax.random.key(0)))
