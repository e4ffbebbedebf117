"""LDPC-coded AirComp with joint decoding (You et al., section V)."""

import os
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float, Int

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import marked, option, pytree
from aircomp_jax._core.weights import settle_weights, weights_option
from aircomp_jax.codes.alist import load_code
from aircomp_jax.codes.ldpc import LdpcCode, wifi_code
from aircomp_jax.codes.ldpc_matrix import MatrixCode
from aircomp_jax.decoders.bp import MAX_ITERATIONS, Schedule
from aircomp_jax.decoders.decision import Decision
from aircomp_jax.decoders.vector_bp import require_few_users, separate_bp, vector_bp
from aircomp_jax.schemes.coded import CodedScheme
from aircomp_jax.transceiver._precoding import amplitudes

__all__ = ["Ldpc", "LdpcOptions"]

DECODERS = {"joint": vector_bp, "separate": separate_bp}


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

    block_length: int = option("Coded symbols a block: 648, 1296 or 1944.", default=1296)
    code_rate: str = option("1/2, 2/3, 3/4 or 5/6.", default="1/2")
    schedule: str = option("Belief propagation's order: layered, or the papers' flooding.", default="layered")
    iterations: int | None = option(
        "The most iterations: 20 layered or 40 flooding unless given.",
        default=None,
        low=1,
        high=MAX_ITERATIONS,
    )
    stop_early: bool = option(
        "Stop decoding a block once its checks hold. Without it the decoder has a gradient.", default=True
    )

    @property
    def bp_schedule(self) -> Schedule:
        iterations = self.iterations or (40 if self.schedule == "flooding" else 20)
        return Schedule(self.schedule, iterations, self.stop_early)


@pytree
class Ldpc(LdpcOptions, CodedScheme):
    """Up to six devices send codewords of one LDPC code, and the server decodes the sums of their bits.

    Attributes:
        users: devices that transmit at once.
        bits, quantiser: bits per value of the uniform quantiser, or a `Source` in its place.
        dither: rotates each device's points by a known phase sequence of its own.
        device_phase_deg, device_power: a fixed precoder, with one entry per device.
        block_length, code_rate: of the 802.11n code: 648, 1296 or 1944 bits, at "1/2", "2/3", "3/4" or "5/6".
        schedule, iterations, stop_early: how belief propagation runs; see `LdpcOptions`.
        decoder: "joint" (vector BP) or "separate" (each device alone).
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
        option("joint (vector BP) or separate (each device alone).", default="joint"), choices=tuple(DECODERS)
    )
    code: Any = option(
        "A parity-check matrix to use instead of an 802.11n code: an alist file, or text of zeros and ones.",
        default=None,
        load=load_code,
    )
    bit_power: Float[Array, " parts"] | None = weights_option(
        "bit_power",
        "Relative power of each bit of a value, the least significant first, and last of the parity bits. "
        "The energy of a block stays the same.",
        0,
    )

    def __post_init__(self) -> None:
        if self.code is not None:
            self._adopt_code()
        if self.bit_power is not None:
            planes = self.source.symbols_per_value + 1
            settle_weights(self, "bit_power", planes, "one for each of the bits and one for the parity")
        super().__post_init__()
        require_few_users(self.users)
        _ = self.bp_schedule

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
        return self.ldpc_code.k

    @property
    def block_uses(self) -> int:
        return self.ldpc_code.n

    def encode(self, source: Int[Array, "users blocks k"]) -> Int[Array, "users blocks n"]:
        return self.ldpc_code.encode(source)

    def decode(self, log_likelihoods: Float[Array, "blocks combinations n"]) -> Decision:
        return DECODERS[self.decoder](self.ldpc_code, log_likelihoods, self.bp_schedule)

    @property
    def bit_planes(self) -> Int[np.ndarray, " n"]:
        """Each position's entry of `bit_power`. Source bits after the last whole value count as parity."""
        bits = self.source.symbols_per_value
        used, planes = self.block_size // bits * bits, np.full(self.block_uses, bits)
        planes[self.ldpc_code.source_positions[:used]] = np.arange(used) % bits
        return planes

    def _apply_precoder(self, values: Array) -> Array:
        if self.bit_power is not None:
            planes = self.bit_planes
            shares = np.bincount(planes, minlength=len(self.bit_power)) / len(planes)
            values = values * amplitudes(self.bit_power, shares)[planes][None, None]
        return super()._apply_precoder(values)
