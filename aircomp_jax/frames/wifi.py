"""The frame of IEEE 802.11a, which 802.11g also sends: its rates, its bits and its transmitter."""

import dataclasses
import functools
import zlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from aircomp_jax._core.errors import require_choice, require_integer
from aircomp_jax.codes.convolutional import PUNCTURING, ConvolutionalCode
from aircomp_jax.frames import _training as training
from aircomp_jax.modem._constellations import qam_levels
from aircomp_jax.modem._sequences import wifi_scrambler
from aircomp_jax.modem.ofdm import Ofdm

__all__ = [
    "Rate",
    "descramble",
    "frame_samples",
    "has_good_fcs",
    "parse_signal",
    "signal_bits",
    "transmit",
    "with_fcs",
]

SAMPLE_RATE_HZ = 20e6
OFDM = Ofdm(training.FFT_SIZE, training.PREFIX, SAMPLE_RATE_HZ, training.USED_SUBCARRIERS)
MAX_LENGTH = 4095
"""Bytes in a PSDU."""
SERVICE_BITS = 16
TAIL_BITS = 6
SIGNAL_BITS = 24
LABEL_BITS = 3
"""Bits that name a level on the I or the Q axis. Smaller constellations ignore the last ones."""
_CELLS = len(training.DATA_SUBCARRIERS)


@dataclasses.dataclass(frozen=True)
class Rate:
    """A modulation and a code rate.

    Attributes:
        field: R1 to R4 of the SIGNAL field, R1 lowest.
        cell_bits: coded bits on a subcarrier.
        code_rate: "1/2", "2/3" or "3/4".

    >>> fastest = Rate(0b1100, cell_bits=6, code_rate="3/4")
    >>> fastest.data_bits, fastest.symbols(length=100)
    (216, 4)
    """

    field: int
    cell_bits: int
    code_rate: str

    @property
    def data_bits(self) -> int:
        """Source bits in an OFDM symbol."""
        pattern = PUNCTURING[self.code_rate]
        return _CELLS * self.cell_bits // sum(pattern) * len(pattern) // 2

    def symbols(self, length: int) -> int:
        """OFDM symbols that hold a PSDU of `length` bytes."""
        return -(-(SERVICE_BITS + 8 * length + TAIL_BITS) // self.data_bits)

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """[2, 8]: the Gray-coded level of each label on I and on Q. A label's first bit is its highest."""
        return qam_levels(self.cell_bits, LABEL_BITS)

    @functools.cached_property
    def layout(self) -> np.ndarray:
        """[48, 2, 3]: where in a symbol's unpunctured stream each bit of each label lies, or -1.

        That is puncturing, interleaving (17.3.5.6 of the standard) and grouping in one table.
        """
        count, bits = _CELLS * self.cell_bits, max(self.cell_bits // 2, 1)
        coded = np.arange(count)
        spread = count // 16 * (coded % 16) + coded // 16
        place = bits * (spread // bits) + (spread + count - 16 * spread // count) % bits
        sent = ConvolutionalCode(count, self.code_rate).sent[np.argsort(place)].reshape(_CELLS, -1, bits)
        return np.pad(sent, ((0, 0), (0, 2 - sent.shape[1]), (0, LABEL_BITS - bits)), constant_values=-1)

    def cells(self, stream: np.ndarray | Array) -> Any:
        """[symbols, 48] constellation points of an unpunctured `stream` of bits for whole OFDM symbols."""
        xp = stream.__array_namespace__()
        bits = stream.reshape(-1, 2 * self.data_bits)[:, self.layout].astype(np.int32)
        labels = bits[..., 0] << 2 | bits[..., 1] << 1 | bits[..., 2]
        return xp.take(self.levels[0], labels[..., 0]) + 1j * xp.take(self.levels[1], labels[..., 1])


RATES = {
    6: Rate(0b1011, 1, "1/2"),
    9: Rate(0b1111, 1, "3/4"),
    12: Rate(0b1010, 2, "1/2"),
    18: Rate(0b1110, 2, "3/4"),
    24: Rate(0b1001, 4, "1/2"),
    36: Rate(0b1101, 4, "3/4"),
    48: Rate(0b1000, 6, "2/3"),
    54: Rate(0b1100, 6, "3/4"),
}
"""By Mbit/s at 20 Msps."""


def frame_samples(length: int, rate_mbps: int) -> int:
    """The duration in samples of a frame whose PSDU has `length` bytes, at `rate_mbps`, a key of `RATES`.

    >>> frame_samples(100, 36)  # The preamble's 320, then SIGNAL and six data symbols of 80.
    880
    """
    return 2 * training.FIELD_SAMPLES + (1 + RATES[rate_mbps].symbols(length)) * OFDM.symbol_samples


MAX_FRAME_SAMPLES = frame_samples(MAX_LENGTH, 6)


def with_fcs(body: bytes) -> bytes:
    """A PSDU: `body` and its frame check sequence.

    >>> with_fcs(b"123456789")[-4:][::-1].hex()  # The check value of CRC-32.
    'cbf43926'
    """
    return body + zlib.crc32(body).to_bytes(4, "little")


def has_good_fcs(psdu: bytes) -> bool:
    """Whether `psdu` is at least one byte followed by its frame check sequence.

    >>> psdu = with_fcs(b"hello")
    >>> has_good_fcs(psdu), has_good_fcs(b"j" + psdu[1:])
    (True, False)
    """
    return len(psdu) > 4 and with_fcs(psdu[:-4]) == psdu


def signal_bits(length: int, rate_mbps: int) -> np.ndarray:
    """[24]: the SIGNAL field for a PSDU of `length` bytes at `rate_mbps`, in the order that it is sent.

    >>> bits = signal_bits(length=5, rate_mbps=6)
    >>> bits[:4].tolist(), bits[5:9].tolist()  # The rate, and the low end of the length.
    ([1, 1, 0, 1], [1, 0, 1, 0])
    """
    word = RATES[rate_mbps].field | length << 5
    return (word | word.bit_count() % 2 << 17) >> np.arange(SIGNAL_BITS) & 1


def parse_signal(bits: np.ndarray) -> tuple[int, int] | None:
    """The length in bytes and the rate in Mbit/s in a SIGNAL field's 24 `bits`.

    It is None unless the field is one that a transmitter sends.

    >>> bits = signal_bits(length=100, rate_mbps=36)
    >>> parse_signal(bits), parse_signal(1 - bits)
    ((100, 36), None)
    """
    word = int(bits @ (1 << np.arange(SIGNAL_BITS)))
    length = word >> 5 & MAX_LENGTH
    rate_mbps = next((mbps for mbps, rate in RATES.items() if rate.field == word & 15), None)
    if length and rate_mbps and np.array_equal(bits, signal_bits(length, rate_mbps)):
        return length, rate_mbps
    return None


_scrambler = functools.cache(wifi_scrambler)


def descramble(bits: np.ndarray, length: int) -> bytes:
    """The PSDU of `length` bytes in the `bits` of a decoded DATA field.

    The field's first seven bits are the scrambler's state after them. Zeros are sent as the scrambler's own
    sequence:

    >>> import numpy as np
    >>> bits = np.array([int(bit) for bit in "00001110" "11110010" "11001001"])
    >>> list(descramble(bits, length=1))
    [0]
    """
    state = int(bits[:7] @ (1 << np.arange(7)[::-1]))
    sequence = np.resize(_scrambler(state), SERVICE_BITS - 7 + 8 * length)[SERVICE_BITS - 7 :]
    return np.packbits(bits[SERVICE_BITS:][: 8 * length] ^ sequence, bitorder="little").tobytes()


def _encoded(bits: Int[Array, " steps"]) -> Int[Array, " coded"]:
    return ConvolutionalCode(2 * len(bits), terminated=False).encode(bits)


def transmit(
    psdu: Int[Array, " length"] | bytes, rate_mbps: int = 6, scrambler_seed: int = 0b1011101
) -> Complex[Array, " samples"]:
    """The `frame_samples(length, rate_mbps) + 1` samples of a frame, of mean power 52/64.

    As in Annex G of the standard, each field runs on for one sample, and neighbours are averaged there.

    Args:
        psdu: 1 to 4,095 bytes, sent as they are; see `with_fcs`.
        rate_mbps: 6, 9, 12, 18, 24, 36, 48 or 54.
        scrambler_seed: from 1 to 127.

    >>> import jax
    >>> jax.eval_shape(lambda: transmit(bytes(100), rate_mbps=36)).shape
    (881,)
    """
    octets = jnp.asarray(np.frombuffer(psdu, np.uint8) if isinstance(psdu, bytes) else psdu, jnp.uint8)
    require_choice("rate_mbps", rate_mbps, RATES)
    require_integer("The PSDU's length in bytes", len(octets), 1, MAX_LENGTH)
    require_integer("scrambler_seed", scrambler_seed, 1, 127)
    rate, tail = RATES[rate_mbps], SERVICE_BITS + 8 * len(octets)
    steps = rate.symbols(len(octets)) * rate.data_bits
    sequence = np.resize(_scrambler(scrambler_seed), steps)
    sequence[tail : tail + TAIL_BITS] = 0
    bits = jnp.pad(jnp.unpackbits(octets, bitorder="little"), (SERVICE_BITS, steps - tail)) ^ sequence
    signal = RATES[6].cells(_encoded(jnp.asarray(signal_bits(len(octets), rate_mbps))))
    cells = jnp.concatenate([signal, rate.cells(_encoded(bits))])
    columns = np.argsort(np.concatenate([training.DATA_COLUMNS, training.PILOT_COLUMNS]))
    grid = jnp.concatenate([cells, training.pilot_values(len(cells))], axis=1)[:, columns]

    fields = [training.training_field(symbol) for symbol in (training.SHORT_TRAINING, training.LONG_TRAINING)]
    samples = jnp.concatenate([*fields, OFDM.modulate(grid), jnp.zeros(1)])
    ends = np.r_[training.FIELD_SAMPLES, 2 * training.FIELD_SAMPLES : len(samples) : OFDM.symbol_samples]
    return samples.at[ends].add(samples[ends - OFDM.fft_size]).at[np.r_[0, ends]].multiply(0.5)
