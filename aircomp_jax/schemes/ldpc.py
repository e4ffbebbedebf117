"""LDPC-coded AirComp with joint decoding (You et al., section V)."""

import os
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from aircomp_jax._core.defaults import Defaults, HasDefaults, with_default
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import marked, option, pytree
from aircomp_jax._core.sequences import shared_words
from aircomp_jax._core.weights import settle_weights, weights_option
from aircomp_jax.channel._channel import Channel
from aircomp_jax.codes.alist import load_code
from aircomp_jax.codes.ldpc import LdpcCode, wifi_code
from aircomp_jax.codes.ldpc_matrix import MatrixCode
from aircomp_jax.decoders._iterative import Cancellation
from aircomp_jax.decoders.bp import MAX_ITERATIONS, Schedule
from aircomp_jax.decoders.decision import Decision
from aircomp_jax.decoders.vector_bp import MAX_USERS, require_few_users, separate_bp, vector_bp
from aircomp_jax.frames._formats import Seen, SharedFrame, SlottedFrame, UplinkFrame
from aircomp_jax.frames._shared_training import MAX_TRAINING
from aircomp_jax.modem._constellations import bpsk
from aircomp_jax.schemes import _many_devices as many_devices
from aircomp_jax.schemes._cancelling import CancellingReceiver, Frame
from aircomp_jax.schemes._modulation import Modulated
from aircomp_jax.schemes._released_names import setting, users_own
from aircomp_jax.schemes.coded import CodedScheme
from aircomp_jax.schemes.interface import Reception
from aircomp_jax.transceiver._precoding import amplitudes

__all__ = ["Ldpc", "LdpcOptions"]

DECODERS = {"joint": vector_bp, "separate": separate_bp}
_PASSES = {"mmse": 30, "amp": 40}
_ITERATIVE = ("decoder", ("iterative",))
_REESTIMATIONS = 3
_OF_ITERATIVE = {"reestimations": None, "detector": "mmse", "shared_training": None}
"""Settings that only the iterative decoder has, with their defaults."""


@pytree
class LdpcOptions:
    """The code and decoder settings that the `ldpc` and `lattice` schemes share.

    Attributes:
        block_length: coded symbols per block: 648, 1296 or 1944.
        code_rate: "1/2", "2/3", "3/4" or "5/6".
        schedule: belief propagation's order: "layered", or the papers' "flooding".
        iterations: the most iterations; by default 20 layered or 40 flooding.
        stop_early: stop decoding a block once its checks hold. Without it the decoder has a gradient.

    >>> LdpcOptions(schedule="flooding").bp_schedule
    Schedule(order='flooding', iterations=40, stop_early=True)
    """

    block_length: int = option("The number of coded symbols in a block: 648, 1296 or 1944.", default=1296)
    code_rate: str = option("The code rate: 1/2, 2/3, 3/4 or 5/6.", default="1/2")
    schedule: str = option(
        "The message schedule of belief propagation: layered, or flooding as in the original papers.",
        default="layered",
    )
    iterations: int | None = option(
        "The largest number of decoder iterations. The default is 20 for the layered schedule, 40 for "
        "flooding, 30 passes for --decoder=iterative, and 40 passes with --detector=amp.",
        default=None,
        low=1,
        high=MAX_ITERATIONS,
    )
    stop_early: bool = option(
        "Stop decoding a block as soon as its parity checks are satisfied. Switch this off to differentiate "
        "through the decoder.",
        default=True,
    )

    @property
    def bp_schedule(self) -> Schedule:
        iterations = self.iterations or (40 if self.schedule == "flooding" else 20)
        return Schedule(self.schedule, iterations, self.stop_early)


@pytree
class Ldpc(Modulated, LdpcOptions, CodedScheme, HasDefaults):
    """Devices send codewords of one LDPC code, and the server decodes the sums of their bits.

    Attributes:
        users: devices that transmit at once.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        bits, quantiser: bits per value, and "uniform" or "rotated"; or a `Source` in place of both.
        dither: rotates each device's points by a known phase sequence of its own.
        device_phase_deg, device_power: a fixed precoder, with one entry per device.
        block_length, code_rate: of the 802.11n code: 648, 1296 or 1944 bits, at "1/2", "2/3", "3/4" or "5/6".
        schedule, iterations, stop_early: how belief propagation runs; see `LdpcOptions`.
        modulation: "bpsk", or "qpsk", with which a block is two codewords and a device two streams.
        decoder: "joint" (vector BP) or "separate" (each device alone), for up to six streams; or "iterative"
            (soft cancellation around each stream's BP), for up to 256 devices and four streams an antenna.
        reestimations: how often "iterative" may estimate the channels again and retry; by default 3 times.
        detector: that of "iterative": "mmse", or "amp", which is far faster with many antennas.
        shared_training: for "iterative", the OFDM symbols on which all devices train at once. With 0, the
            default up to 64 devices, each has a slot of its own. Beyond that the default suits the channel.
        code: your own binary code, as a parity-check matrix or the name of a file that holds one.
        bit_power: the relative power of each bit of a value, the least significant first, and last of the
            parity bits. The energy of a block stays the same.

    >>> import aircomp_jax as air
    >>> scheme = air.Ldpc(users=2, block_length=1296, code_rate="3/4")
    >>> scheme.block_size, scheme.data_symbols(blocks=1)  # On 48 subcarriers.
    (972, 27)
    """

    name: ClassVar[str] = "ldpc"
    _newer_names: ClassVar[tuple[str, ...]] = (*CodedScheme._newer_names, "detector", "shared_training")

    decoder: str = marked(
        option(
            "The decoder. joint: belief propagation over all devices' bits together, for up to 6 users. "
            "separate: each device is decoded on its own, for up to 6 users. iterative: soft interference "
            "cancellation, for up to 256 users, with up to 4 users (2 with qpsk) for each of the "
            "--antennas.",
            default="joint",
        ),
        choices=(*DECODERS, "iterative"),
    )
    reestimations: int | None = marked(
        option(
            "How many times the iterative decoder may estimate the channels again from its soft symbols, and "
            f"retry the blocks that failed. Default: {_REESTIMATIONS}.",
            default=None,
            low=0,
            high=100,
        ),
        needs=_ITERATIVE,
        added=True,
    )
    detector: str = marked(
        option(
            "The multi-user detector of --decoder=iterative. mmse: soft cancellation and an MMSE filter. "
            "amp: approximate message passing, which is much faster, but needs 8 or more antennas that fade "
            "independently.",
            default="mmse",
        ),
        choices=tuple(_PASSES),
        needs=_ITERATIVE,
        added=True,
        gives_way=True,
    )
    shared_training: int | None = marked(
        option(
            "For --decoder=iterative: the number of OFDM symbols on which all devices send their training at "
            "once. With 0, each device has a preamble slot of its own, which is the default for up to "
            f"{many_devices.MAX_SLOTTED_USERS} users. With more users the default is half their number, or "
            "more on a channel with a long delay spread.",
            default=None,
            low=0,
            high=MAX_TRAINING,
        ),
        shapes_frame=True,
        needs=_ITERATIVE,
        added=True,
        gives_way=True,
    )
    code: Any = option(
        "A parity-check matrix to use instead of an 802.11n code: an alist file, or text of zeros and ones.",
        default=None,
        load=load_code,
    )
    bit_power: Float[Array, " parts"] | None = weights_option(
        "bit_power",
        "The relative power of each bit of a value, from the least to the most significant, followed by the "
        "power of the parity bits. The energy of a block stays the same.",
        0,
    )

    def __post_init__(self) -> None:
        Defaults(self)
        if self.code is not None:
            self._adopt_code()
        if self.bit_power is not None:
            planes = self.source.symbols_per_value + 1
            settle_weights(self, "bit_power", planes, "one for each of the bits and one for the parity")
        super().__post_init__()
        self._check_decoder()
        if self.bit_power is not None and self._rails > 1 and self.ldpc_code.k % (planes - 1):
            raise UsageError(
                f"With modulation=qpsk, bit_power needs bits that divide the code's {self.ldpc_code.k}."
            )

    def _check_decoder(self) -> None:
        schedule = self.bp_schedule
        if self._iterative:
            if self.users > many_devices.MAX_USERS:
                raise UsageError(
                    f"decoder=iterative supports at most {many_devices.MAX_USERS} users. More devices can "
                    "send in groups: give their number as --selected."
                )
            if schedule.order != "layered":
                raise UsageError(f"decoder=iterative has no use for schedule={schedule.order}; leave it out.")
            if setting(self, "shared_training") and self._chosen_ofdm is not None:
                raise UsageError("A numerology has training symbols of its own; leave shared_training out.")
        elif idle := [name for name, default in _OF_ITERATIVE.items() if setting(self, name) != default]:
            raise UsageError(
                f"decoder={self.decoder} has no use for {idle[0]}; leave it out, or give --decoder=iterative."
            )
        elif self._rails > 1 and self._streams > MAX_USERS:
            raise UsageError(
                f"With modulation=qpsk, {self.users} users send {self._streams} streams, but "
                f"decoder={self.decoder} supports at most {MAX_USERS}. Give --decoder=iterative, with "
                "--antennas."
            )
        else:
            require_few_users(self.users)

    def on_channel(self, channel: Channel) -> Self:
        if not self._shares_by_default or users_own(type(self), "shared_training"):
            return self
        training = many_devices.suitable_training(self.users, channel.profile_delay_spread_s)
        return with_default(self, "shared_training", training)

    def check_channel(self, channel: Channel) -> None:
        """Refuses, or warns of, a `channel` that does not suit the iterative decoder or its training."""
        if not self._iterative:
            return
        frame_uses = self._frame_symbols * self._subcarrier_count
        many_devices.check_array(self.users, self._streams, frame_uses, channel.antennas)
        check_detector = (
            many_devices.check_amp if setting(self, "detector") == "amp" else many_devices.check_mmse
        )
        check_detector(self._streams, channel)
        if self._shared_symbols:
            many_devices.check_training(self.users, self._shared_symbols, channel)

    def unused_settings(self, perfect_csi: bool) -> Iterator[tuple[str, str]]:
        if perfect_csi and self.reestimations is not None:
            yield "reestimations", "with csi=perfect nothing is estimated"

    @property
    def bp_schedule(self) -> Schedule:
        if self._iterative and self._streams > 1:
            return Schedule(
                self.schedule, self.iterations or _PASSES[setting(self, "detector")], self.stop_early
            )
        return super().bp_schedule

    def _adopt_code(self) -> None:
        if (self.block_length, self.code_rate) != (LdpcOptions.block_length, LdpcOptions.code_rate):
            raise UsageError(
                "code sets the length and the rate itself; leave out block_length and code_rate."
            )
        if isinstance(self.code, str | os.PathLike):
            vars(self).update(code=load_code(self.code))
        elif not isinstance(self.code, MatrixCode):
            vars(self).update(code=MatrixCode.from_matrix(self.code))

    @property
    def ldpc_code(self) -> LdpcCode:
        return self.code or wifi_code(self.block_length, self.code_rate)

    @property
    def block_size(self) -> int:
        return self.ldpc_code.k * self._rails

    @property
    def block_uses(self) -> int:
        return self.ldpc_code.n

    def encode(self, source: Int[Array, "users blocks k"]) -> Int[Array, "users blocks n"]:
        return self.ldpc_code.encode(source)

    def decode(self, log_likelihoods: Float[Array, "blocks combinations n"]) -> Decision:
        if self._iterative:
            raise UsageError("decoder=iterative needs the gains and not likelihoods; call receive_array.")
        if self.decoder == "joint" and self._rails > 1:
            return vector_bp(self.ldpc_code, log_likelihoods, self.bp_schedule, qpsk=True)
        return DECODERS[self.decoder](self.ldpc_code, log_likelihoods, self.bp_schedule)

    @property
    def _iterative(self) -> bool:
        return self.decoder == "iterative"

    @property
    def decodes_each_device(self) -> bool:
        return self._iterative or (
            self.decoder == "separate" and (self._rails > 1 or self.source.rotated_distortion is not None)
        )

    @property
    def scatters_pilots(self) -> bool:
        return self._iterative and self.users > MAX_USERS

    @property
    def _shares_by_default(self) -> bool:
        return self._iterative and self.users > many_devices.MAX_SLOTTED_USERS and self._chosen_ofdm is None

    @property
    def _shared_symbols(self) -> int:
        given = setting(self, "shared_training")
        if given is None and self._shares_by_default:
            return many_devices.suitable_training(self.users)
        return given or 0

    @property
    def _uplink_frame(self) -> UplinkFrame:
        return (
            SharedFrame(self.users, self._shared_symbols) if self._shared_symbols else super()._uplink_frame
        )

    @property
    def _has_own_signs(self) -> bool:
        return self.scatters_pilots or self._shared_symbols > 0

    @property
    def _cancelling(self) -> CancellingReceiver:
        decoder = Cancellation(self.ldpc_code, self.bp_schedule, own_signs=self._has_own_signs)
        return CancellingReceiver(self, decoder, setting(self, "detector"))

    @property
    def takes_separable_gains(self) -> bool:
        # The others keep the product, since a failing decoder would magnify any change in its rounding.
        return setting(self, "detector") == "amp" or self.users > many_devices.MAX_SLOTTED_USERS

    def receive_array(
        self,
        grid: Complex[Array, "antennas symbols subcarriers"],
        gains: Complex[Array, "users antennas symbols subcarriers"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        if not self._iterative:
            return super().receive_array(grid, gains, noise_power, blocks, announced)
        return self._cancelled(Frame(grid, gains, None, noise_power), blocks)

    def receive_separable(
        self,
        grid: Complex[Array, "antennas symbols subcarriers"],
        channels: Complex[Array, "users antennas #symbols subcarriers"],
        turns: Complex[Array, "users symbols"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        if not self._iterative:
            return super().receive_separable(grid, channels, turns, noise_power, blocks, announced)
        turns = jnp.broadcast_to(turns[..., None], (*turns.shape, grid.shape[2]))
        return self._cancelled(Frame(grid, channels, turns, noise_power), blocks)

    def _cancelled(self, frame: Frame, blocks: int) -> Reception:
        """With perfect CSI."""
        receiver, senders = self._cancelling, (frame.channels[:, :, 0] != 0).any((1, 2))
        frame = frame._replace(grid=self._in_order(frame.grid), channels=self._in_order(frame.channels))
        streams = receiver.decode(frame, jnp.ones(blocks, bool))
        return self._add_streams(receiver.decoder.decide(streams), senders)

    def _decide_estimated(self, seen: Seen, blocks: int) -> Reception:
        if not self._iterative:
            return super()._decide_estimated(seen, blocks)
        if isinstance(self._uplink_frame, SlottedFrame):
            # Not in `check_channel`, since a short update makes a short frame.
            many_devices.check_pilots(self.users, self.data_symbols(blocks))
        receiver = self._cancelling
        retries = _REESTIMATIONS if self.reestimations is None else self.reestimations
        streams = receiver.decode_estimated(seen, blocks, retries)
        return self._add_streams(receiver.decoder.decide(streams), seen.senders)

    @property
    def bit_planes(self) -> Int[np.ndarray, " n"]:
        """Each position's entry of `bit_power`. Source bits after the last whole value count as parity."""
        bits = self.source.symbols_per_value
        used, planes = self.ldpc_code.k // bits * bits, np.full(self.block_uses, bits)
        planes[self.ldpc_code.source_positions[:used]] = np.arange(used) % bits
        return planes

    def _apply_precoder(self, values: Array) -> Array:
        if self.bit_power is not None:
            planes = self.bit_planes
            shares = np.bincount(planes, minlength=len(self.bit_power)) / len(planes)
            values = values * amplitudes(self.bit_power, shares)[planes][None, None]
        if self._has_own_signs:
            # Cancellation takes the streams to be independent, and devices' updates are often alike.
            flips = shared_words("device signs", self.users * self.block_uses) & 1
            values = values * bpsk(flips.reshape(self.users, 1, -1)).astype(np.float32)
        return super()._apply_precoder(values)
