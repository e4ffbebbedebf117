"""The control frame of Şahin's Pluto demonstration (section IV), bit for bit as his radios send it.

Symbols: synchronisation, channel estimation, header, then a polar codeword each. The
channel-estimation symbol comes again after every 16 data symbols.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, UInt8
from numpy.typing import ArrayLike

from aircomp_jax._core.errors import UsageError
from aircomp_jax.codes._crc import append_crc8
from aircomp_jax.codes._polar import PolarCode
from aircomp_jax.modem._constellations import bpsk
from aircomp_jax.modem.ofdm import Ofdm

SAMPLE_RATE_HZ = 20e6
OFDM = Ofdm(256, 64, SAMPLE_RATE_HZ, (*range(-100, -4), *range(4, 100)))
SYMBOL_SAMPLES = OFDM.symbol_samples
PILOT_COLUMNS = np.arange(0, 192, 3)
DATA_COLUMNS = np.setdiff1d(np.arange(192), PILOT_COLUMNS)

WORD_BITS = 56
"""Payload bits in a codeword."""
WORDS_PER_ESTIMATE = 16
MAX_BITS = 255 * WORD_BITS
_SIGNATURE = (1, 0, 1, 0, 1, 0, 1, 0)

# Tabulated, since the five best capacities all round to 1 and no design rule fixes their order.
_RELIABILITY = (
    "0 8 1 2 4 16 32 3 5 6 9 64 10 12 17 18 20 33 24 34 36 7 65 40 11 66 13 19 14 68 21 48 "
    "22 25 35 72 26 37 38 28 41 80 67 42 15 69 49 44 23 70 96 50 73 27 74 39 52 29 81 76 43 30 56 82"
)
CODE = PolarCode(128, tuple(127 - int(index) for index in _RELIABILITY.split()))
"""The PPDU counts inputs and coded bits from the other end, so it sends these codewords reversed."""

_GOLAY = "+k+++--j---+-j---+-j---+-j-++--j-++-+k+--+-j-++--j---++k+++--j---+-j---++k+--++k+--++k+--+-j-++-"
_GOLAY_A = np.array([{"+": 1, "-": -1, "j": 1j, "k": -1j}[value] for value in _GOLAY], np.complex64)
_GOLAY_B = np.concatenate([-_GOLAY_A[:48], _GOLAY_A[48:]])
TRAINING = np.concatenate([_GOLAY_A, _GOLAY_B])
PILOTS = _GOLAY_A[:64]
SCRAMBLER = np.concatenate([_GOLAY_A[:64], _GOLAY_B[:64]])


def zadoff_chu(root: int, length: int) -> np.ndarray:
    """The Zadoff-Chu sequence of an odd `length`."""
    index = np.arange(length)
    return np.exp(-1j * np.pi * root * index * (index + 1) / length)


def symbol_body(columns: np.ndarray, subcarriers: ArrayLike = OFDM.subcarriers) -> np.ndarray:
    """The 256 samples, without a prefix, of a constant symbol."""
    spectrum = np.zeros(OFDM.fft_size, complex)
    spectrum[np.asarray(subcarriers)] = columns
    return np.fft.ifft(spectrum, norm="ortho").astype(np.complex64)


SYNC_BODY = symbol_body(np.sqrt(2) * zadoff_chu(1, 97), np.arange(-96, 97, 2))
"""Two equal halves, since only even subcarriers carry it."""


def frame_samples(words: int) -> int:
    """The length of a PPDU with that many data codewords."""
    return (3 + words + max(words - 1, 0) // WORDS_PER_ESTIMATE) * SYMBOL_SAMPLES


MAX_SAMPLES = frame_samples(MAX_BITS // WORD_BITS)


def integer_bits(value: int, width: int) -> np.ndarray:
    """Two's complement, lowest bit first, as every integer of a PPDU is sent."""
    return np.array([value >> place & 1 for place in range(width)], np.uint8)


def bits_integer(bits: np.ndarray, signed: bool = False) -> int:
    """Inverts `integer_bits`."""
    value = sum(int(bit) << place for place, bit in enumerate(bits))
    return value - (int(bits[-1]) << len(bits) if signed else 0)


def header_word(payload_bits: int) -> np.ndarray:
    """[56]: the signature, the counts of codewords and of padding bits, and zeros."""
    words = -(-payload_bits // WORD_BITS)
    counts = integer_bits(words, 8), integer_bits(words * WORD_BITS - payload_bits, 7)
    return np.concatenate([_SIGNATURE, *counts, np.zeros(33)]).astype(np.uint8)


def payload_length(header: np.ndarray) -> int | None:
    """The payload bits that a header announces, or None if no transmitter would send that header."""
    length = bits_integer(header[8:16]) * WORD_BITS - bits_integer(header[16:23])
    return length if length > 0 and np.array_equal(header, header_word(length)) else None


def codewords(words: UInt8[Array, "words 56"]) -> UInt8[Array, "words 128"]:
    """Coded bits in the order of the data subcarriers."""
    return CODE.encode(append_crc8(words))[:, ::-1]


@jax.jit
def modulate(words: UInt8[Array, "words 56"]) -> Complex[Array, " samples"]:
    """The PPDU whose header is the first of `words`."""
    count = len(words)
    grid = jnp.zeros((count, len(TRAINING)), jnp.complex64).at[:, PILOT_COLUMNS].set(PILOTS[None])
    grid = grid.at[:, DATA_COLUMNS].set(bpsk(codewords(words)) * SCRAMBLER[None])
    before = np.array([0, *range(1 + WORDS_PER_ESTIMATE, count, WORDS_PER_ESTIMATE)])
    rows = np.insert(np.arange(count), before, count)
    grid = jnp.concatenate([grid, TRAINING[None]])[rows]
    return jnp.concatenate([SYNC_BODY[-OFDM.prefix :], SYNC_BODY, OFDM.modulate(grid)])


def transmit(bits: ArrayLike) -> np.ndarray:
    """The PPDU that carries `bits`, at unit power on each active subcarrier."""
    bits = np.asarray(bits)
    if bits.ndim != 1 or not 0 < bits.size <= MAX_BITS or not np.isin(bits, (0, 1)).all():
        raise UsageError(f"A PPDU carries a vector of 1 to {MAX_BITS:,} bits, each 0 or 1.")
    padded = np.pad(bits.astype(np.uint8), (0, -bits.size % WORD_BITS))
    return np.asarray(modulate(np.concatenate([header_word(bits.size), padded]).reshape(-1, WORD_BITS)))
