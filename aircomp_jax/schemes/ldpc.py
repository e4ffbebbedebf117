"""LDPC-coded AirComp with joint decoding (You et al., section V)."""

import os
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float, Int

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
from aircomp_jax.frames._uplink_receiver import ArrayObservation
from aircomp_jax.modem._constellations import bpsk
from aircomp_jax.schemes._cancelling import decode_estimated, decode_known
from aircomp_jax.schemes._modulation import Modulated
from aircomp_jax.schemes.coded import CodedScheme
from aircomp_jax.schemes.interface import Reception
from aircomp_jax.transceiver._precoding import amplitudes

__all__ = ["Ldpc", "LdpcOptions"]

DECODERS = {"joint": vector_bp, "separate": separate_bp}
_MAX_ITERATIVE_USERS = 64
_MAX_PATHS = 4096
"""Devices times antennas. A frame's gains then take 0.8 GB."""
_MAX_GAINS = 2**28
"""Of a frame on a wide grid. They take 2 GiB."""
_STREAMS_AN_ANTENNA = 4
_PASSES = 30
_REESTIMATIONS = 3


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
        "flooding, and 30 passes for --decoder=iterative.",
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
class Ldpc(Modulated, LdpcOptions, CodedScheme):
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
            (soft cancellation around each stream's BP), for up to 64 devices and four streams an antenna.
        reestimations: how often "iterative" may estimate the channels again and retry; by default 3 times.
        code: your own binary code, as a parity-check matrix or the name of a file that holds one.
        bit_power: the relative power of each bit of a value, the least significant first, and last of the
            parity bits. The energy of a block stays the same.

    >>> import aircomp_jax as air
    >>> scheme = air.Ldpc(users=2, block_length=1296, code_rate="3/4")
    >>> scheme.block_size, scheme.data_symbols(blocks=1)  # On 48 subcarriers.
    (972, 27)
    """

    name: ClassVar[str] = "ldpc"

    decoder: str = marked(
        option(
            "The decoder. joint: belief propagation over all devices' bits together, for up to 6 users. "
            "separate: each device is decoded on its own, for up to 6 users. iterative: soft interference "
            "cancellation, for up to 64 users, with up to 4 users for each of the --antennas.",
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
        needs=("decoder", ("iterative",)),
        added=True,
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
            if self.users > _MAX_ITERATIVE_USERS:
                raise UsageError(
                    f"decoder=iterative supports at most {_MAX_ITERATIVE_USERS} users. More devices can send "
                    "in groups."
                )
            if schedule.order != "layered":
                raise UsageError(f"decoder=iterative has no use for schedule={schedule.order}; leave it out.")
        elif self.reestimations is not None:
            raise UsageError(f"decoder={self.decoder} has no use for reestimations; leave it out.")
        elif self._rails > 1 and self._streams > MAX_USERS:
            raise UsageError(
                f"With modulation=qpsk, {self.users} users send {self._streams} streams, but "
                f"decoder={self.decoder} supports at most {MAX_USERS}. Give --decoder=iterative, with "
                "--antennas."
            )
        else:
            require_few_users(self.users)

    def check_channel(self, channel: Channel) -> None:
        """Refuses, or warns of, a `channel` whose antennas do not suit the iterative decoder."""
        if not self._iterative:
            return
        if self.users * channel.antennas > _MAX_PATHS:
            raise UsageError(f"With decoder=iterative, users times antennas must be at most {_MAX_PATHS}.")
        if self.users * channel.antennas * self._frame_symbols * self._subcarrier_count > _MAX_GAINS:
            raise UsageError(
                f"With decoder=iterative, the channel gains of a frame must fit in {_MAX_GAINS * 8 >> 30} "
                "GiB; lower users, antennas or resource_blocks."
            )
        if self._streams > _STREAMS_AN_ANTENNA * channel.antennas:
            warnings.warn(
                f"decoder=iterative can separate up to {_STREAMS_AN_ANTENNA} streams per antenna. With "
                f"{self._streams} streams and antennas={channel.antennas}, it may lose blocks at any SNR. "
                f"Give --antennas={-(-self._streams // _STREAMS_AN_ANTENNA)} or more.",
                stacklevel=2,
            )

    def unused_settings(self, perfect_csi: bool) -> Iterator[tuple[str, str]]:
        if perfect_csi and self.reestimations is not None:
            yield "reestimations", "with csi=perfect nothing is estimated"

    @property
    def bp_schedule(self) -> Schedule:
        if self._iterative and self._streams > 1:
            return Schedule(self.schedule, self.iterations or _PASSES, self.stop_early)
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
    def _cancellation(self) -> Cancellation:
        return Cancellation(self.ldpc_code, self.bp_schedule, own_signs=self.scatters_pilots)

    def _decide(
        self, grid: Array, gains: Array, noise_power: Array, senders: Array, blocks: int
    ) -> Reception:
        if not self._iterative:
            return super()._decide(grid, gains, noise_power, senders, blocks)
        grid, gains = self._in_order(grid), self._in_order(gains)
        streams = decode_known(self, self._cancellation, grid, gains, noise_power, blocks)
        return self._add_streams(self._cancellation.decide(streams), senders)

    def _decide_estimated(self, seen: ArrayObservation, blocks: int) -> Reception:
        if not self._iterative:
            return super()._decide_estimated(seen, blocks)
        retries = _REESTIMATIONS if self.reestimations is None else self.reestimations
        streams = decode_estimated(self, self._cancellation, seen, blocks, retries)
        return self._add_streams(self._cancellation.decide(streams), seen.senders)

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
        if self.scatters_pilots:
            # Cancellation takes the streams to be independent, and devices' updates are often alike.
            flips = shared_words("device signs", self.users * self.block_uses) & 1
            values = values * bpsk(flips.reshape(self.users, 1, -1)).astype(np.float32)
        return super()._apply_precoder(values)
