"""Sums over channel realisations that are exact, so they depend on no order and cannot overflow.

On the device a sum is a row of 16-bit digits, each in a 32-bit word that leaves room for carries.
A float32 is a whole multiple of 2^-149, so it is added as that integer. The host keeps Python integers.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float32, UInt32

from aircomp_jax.link._trial import Trial

MAX_CHUNK = 1 << 15  # So many digits, and the one that they are added to, fit a word.
_DIGIT_BITS, _DIGIT_MASK = 16, 0xFFFF
_COUNT_DIGITS = 4  # 2^31 realisations a call, of counts below 2^31.
_REAL_DIGITS = 20  # The same, of float32's 278 bits.
_REAL_UNIT_BITS = 149


@dataclasses.dataclass(frozen=True)
class Moments:
    """Sums over realisations of the errors e among m units (symbols or blocks), as an interval needs them.

    The second moments are sums of float32 products, in units of 2^-149; see `real`.
    """

    errors: int = 0
    units: int = 0
    errors_squared: int = 0
    errors_by_units: int = 0
    units_squared: int = 0
    most_errors: int = 0
    most_units: int = 0

    def __add__(self, other: "Moments") -> "Moments":
        return _merge(self, other)


@dataclasses.dataclass(frozen=True)
class Totals:
    """Everything counted at one point. `squared_error` and `energy` are in units of 2^-149; see `real`."""

    realisations: int = 0
    failed: int = 0
    trusted_blocks: int = 0
    iterations: int = 0
    squared_error: int = 0
    energy: int = 0
    symbols: Moments = Moments()
    blocks: Moments = Moments()

    def __add__(self, other: "Totals") -> "Totals":
        return _merge(self, other)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Totals":
        """The inverse of `dataclasses.asdict`."""
        moments: dict[str, Any] = {name: Moments(**fields[name]) for name in ("symbols", "blocks")}
        return cls(**fields | moments)


def _merge(first: Any, second: Any) -> Any:
    pairs = {name: (value, getattr(second, name)) for name, value in vars(first).items()}
    return type(first)(**{k: max(a, b) if k.startswith("most_") else a + b for k, (a, b) in pairs.items()})


def real(total: int) -> float:
    """The value of a sum of float32 numbers; infinite if it left their range or one was not finite."""
    return math.inf if total >> (128 + _REAL_UNIT_BITS) else total / (1 << _REAL_UNIT_BITS)


class Tally(NamedTuple):
    """`Totals` on the device."""

    counts: UInt32[Array, "8 4"]
    reals: UInt32[Array, "8 20"]
    maxima: UInt32[Array, "4"]


def empty_tally() -> Tally:
    """A tally of nothing."""
    shapes = ((8, _COUNT_DIGITS), (8, _REAL_DIGITS), (4,))
    return Tally(*(jnp.zeros(shape, jnp.uint32) for shape in shapes))


def add_trials(tally: Tally, trials: Trial, counted: Bool[Array, " chunk"]) -> Tally:
    """Adds those of at most `MAX_CHUNK` results of `Link.trial` that are `counted`."""

    def table(columns: list[Any], dtype: Any) -> Array:
        rows = jnp.stack([jnp.broadcast_to(column, counted.shape).astype(dtype) for column in columns], 1)
        return jnp.where(counted[:, None], rows, 0)

    pairs = [trials.symbol_errors, trials.symbols, trials.block_errors, trials.blocks]
    others = [1, trials.block_errors > 0, trials.trusted_blocks, trials.iterations]
    counts = table(pairs + others, jnp.uint32)
    values = counts.astype(jnp.float32)
    products = [values[:, i + a] * values[:, i + b] for i in (0, 2) for a, b in ((0, 0), (0, 1), (1, 1))]
    reals = table([*products, trials.squared_error, trials.energy], jnp.float32)
    return Tally(
        _add(tally.counts, counts, jnp.zeros(counts.shape, jnp.int32)),
        _add(tally.reals, *_split_float(reals)),
        jnp.maximum(tally.maxima, counts[:, :4].max(0)),
    )


def read_tally(tally: Tally) -> Totals:
    """The totals of one device's tally."""
    counts, reals = (
        [
            sum(digit << _DIGIT_BITS * place for place, digit in enumerate(row))
            for row in np.asarray(rows).tolist()
        ]
        for rows in (tally.counts, tally.reals)
    )
    maxima = np.asarray(tally.maxima).tolist()
    symbols = Moments(*counts[0:2], *reals[0:3], *maxima[0:2])
    blocks = Moments(*counts[2:4], *reals[3:6], *maxima[2:4])
    fields: list[Any] = [*counts[4:], *reals[6:], symbols, blocks]
    return Totals(*fields)


def _split_float(values: Float32[Array, "..."]) -> tuple[UInt32[Array, "..."], Array]:
    """m and s with |value| = m 2^(s - 149)."""
    bits = jax.lax.bitcast_convert_type(values, jnp.uint32)
    exponent, fraction = (bits >> 23 & 0xFF).astype(jnp.int32), bits & 0x7FFFFF
    return jnp.where(exponent > 0, fraction | 0x800000, fraction), jnp.maximum(exponent - 1, 0)


def _add(
    digits: UInt32[Array, "sums digits"], mantissa: UInt32[Array, "chunk sums"], shift: Array
) -> UInt32[Array, "sums digits"]:
    """Adds mantissa 2^shift over the chunk, and moves each carry one place up."""
    up = shift[..., None] - _DIGIT_BITS * jnp.arange(digits.shape[1], dtype=jnp.int32)[None, None]
    distance = jnp.abs(up).astype(jnp.uint32)  # XLA defines a shift by 32 or more as zero.
    moved = jnp.where(up >= 0, mantissa[..., None] << distance, mantissa[..., None] >> distance)
    total = digits + (moved & _DIGIT_MASK).sum(0, dtype=jnp.uint32)
    return (total & _DIGIT_MASK) + jnp.pad(total[:, :-1] >> _DIGIT_BITS, ((0, 0), (1, 0)))
