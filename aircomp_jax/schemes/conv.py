"""Convolutional-coded AirComp (You et al., section IV, and appendices C and D of the revision)."""

import re
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float, Int

from aircomp_jax._core.defaults import Defaults, HasDefaults
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import check_options, marked, option, pytree
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.decoders._exhaustive import exhaustive, require_tiny
from aircomp_jax.decoders._trellis_plan import MAX_STATES, plan_search
from aircomp_jax.decoders.bcjr import bcjr
from aircomp_jax.decoders.decision import Decision
from aircomp_jax.decoders.viterbi import separate_viterbi, viterbi
from aircomp_jax.schemes._modulation import Modulated
from aircomp_jax.schemes.coded import CodedScheme

__all__ = ["Conv"]

DECODERS = ("full", "reduced", "bcjr", "reduced_bcjr", "separate", "exhaustive")
# Those that take `states`.
REDUCED = ("reduced", "reduced_bcjr")


@pytree
class Conv(Modulated, CodedScheme, HasDefaults):
    """Devices send codewords of one convolutional code, and the server decodes the sums of their bits.

    Attributes:
        users: devices that transmit at once.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        bits, quantiser: bits per value, and "uniform" or "rotated"; or a `Source` in place of both.
        dither: rotates each device's points by a known phase sequence of its own.
        device_phase_deg, device_power: a fixed precoder, with one entry per device.
        modulation: "bpsk", or "qpsk", with which a block is two codewords and a device counts as two users.
        decoder: "full" or "reduced" (joint Viterbi), "bcjr" or "reduced_bcjr" (each sum's posterior),
            "separate" (each device alone) or "exhaustive" (tiny blocks). The default is "full" up to two
            users, and "reduced" beyond that or if `states` is given.
        states: joint states that a reduced decoder keeps; by default 4^(users + 2).
        block_length: coded bits per block, the tail included.
        code_rate: "1/2", "2/3", "3/4" or "5/6".
        generators: the code's two polynomials in octal, such as "133,171".
        systematic: use the recursive systematic encoder, which has no error floor when phases align.

    >>> import aircomp_jax as air
    >>> scheme = air.Conv(users=3)
    >>> scheme.decoder, scheme.states, scheme.block_size  # 1296 / 2 bits, less a tail of 6.
    ('reduced', 1024, 642)
    """

    name: ClassVar[str] = "conv"

    decoder: str | None = marked(
        option(
            "The decoder. full: joint Viterbi decoding. reduced: the same with fewer states. bcjr and "
            "reduced_bcjr: joint decoders that also give each sum's posterior. separate: each device is "
            "decoded on its own. exhaustive: a search over all codewords, for tiny blocks. The default is "
            "full for up to two users, and reduced for more.",
            default=None,
        ),
        choices=DECODERS,
    )
    states: int | None = marked(
        option(
            "The number of joint trellis states that a reduced-state decoder keeps. The default is 256, 1024 "
            "and 4096 for 2, 3 and 4 users.",
            default=None,
            low=1,
            high=MAX_STATES,
        ),
        needs=("decoder", REDUCED),
    )
    block_length: int = option("The number of coded bits in a block, including the tail.", default=1296)
    code_rate: str = option("The code rate: 1/2, 2/3, 3/4 or 5/6.", default="1/2")
    generators: str = marked(
        option("The two generator polynomials of the convolutional code, in octal.", default="133,171"),
        has_commas=True,
    )
    systematic: bool = option(
        "Use the recursive systematic encoder, which has no error floor when devices' phases align.",
        default=False,
    )

    def __post_init__(self) -> None:
        defaults = Defaults(self)
        check_options(self)
        vars(self).update(generators=_in_octal(self.generators))
        defaults.fill(decoder="full" if self._streams <= 2 and self.states is None else "reduced")
        if self.decoder in REDUCED:
            defaults.fill(states=4 ** (int(self._streams) + 2))
        elif self.states is not None:
            raise UsageError(f"decoder={self.decoder} has no use for states; leave it out or use reduced.")
        super().__post_init__()
        if self.decoder == "exhaustive":
            require_tiny(self.code, self._streams)
        else:
            streams = 1 if self.decoder == "separate" else self._streams
            plan_search(self.code, streams, self.states, self.gives_posterior)

    @property
    def code(self) -> ConvolutionalCode:
        pair = re.fullmatch(r"\s*([0-7]{1,9})\s*,\s*([0-7]{1,9})\s*", str(self.generators))
        if not pair:
            raise UsageError(
                f"generators must be two octal numbers such as 133,171, not {self.generators!r}."
            )
        generators = int(pair[1], 8), int(pair[2], 8)
        return ConvolutionalCode(self.block_length, self.code_rate, generators, self.systematic)

    @property
    def block_size(self) -> int:
        return self.code.k * self._rails

    @property
    def block_uses(self) -> int:
        return self.code.n

    @property
    def gives_posterior(self) -> bool:
        return self.decoder in ("bcjr", "reduced_bcjr")

    @property
    def decodes_each_device(self) -> bool:
        return self.decoder == "separate" and (self._rails > 1 or self.source.rotated_distortion is not None)

    def encode(self, source: Int[Array, "users blocks k"]) -> Int[Array, "users blocks n"]:
        return self.code.encode(source)

    def decode(self, log_likelihoods: Float[Array, "blocks combinations n"]) -> Decision:
        if self.decoder == "separate":
            return separate_viterbi(self.code, log_likelihoods)
        if self.decoder == "exhaustive":
            return exhaustive(self.code, log_likelihoods, qpsk=self._rails > 1)
        return (bcjr if self.gives_posterior else viterbi)(
            self.code, log_likelihoods, self.states, qpsk=self._rails > 1
        )


def _in_octal(generators: Any) -> Any:
    """A pair of numbers, such as (0o133, 0o171), as the flag's text."""
    listed = isinstance(generators, tuple | list | np.ndarray) and np.ndim(generators) == 1
    if not listed or not all(isinstance(each, Integral) for each in generators):
        return generators
    octal, decimal = (",".join(format(each, base) for each in generators) for base in "od")
    # MATLAB's poly2trellis takes octal digits as decimal numbers.
    if octal != decimal and not set(decimal) & set("89"):
        raise UsageError(f"generators=({decimal}) is ambiguous; write '{decimal}' or '{octal}', in octal.")
    return octal
