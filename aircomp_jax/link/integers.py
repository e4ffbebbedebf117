"""Exact sums of 32-bit whole numbers over any link that sends digits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, UInt32

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._link import Link
from aircomp_jax.sources import Quantiser
from aircomp_jax.sources._digits import digit_count, from_digit_sums, to_digits
from aircomp_jax.sources._packing import Packing

__all__ = ["IntegerSums", "sum_integers"]


class IntegerSums(NamedTuple):
    """Each sum is `high` · 2^32 + `low`: two words, since JAX has no 64-bit integers by default.

    Attributes:
        high, low: [values]: the upper and the lower 32 bits.
        trusted: [values]: whether the receiver trusts the sum's block and found every device in its frame.

    >>> import numpy as np
    >>> sums = IntegerSums(high=np.uint32([1]), low=np.uint32([5]), trusted=np.array([True]))
    >>> (sums.high.astype(np.uint64) << 32 | sums.low).tolist()
    [4294967301]
    """

    high: UInt32[Array, " values"]
    low: UInt32[Array, " values"]
    trusted: Bool[Array, " values"]


@compiled_once
def sum_integers(link: Link, key: PRNGKeyArray, values: UInt32[Array, "users values"]) -> IntegerSums:
    """The sum over the devices of each column of `values`.

    Args:
        link: its scheme must send the digits of a uniform quantiser, as ldpc, conv and lattice do.
        key: for the channel and the noise.
        values: [users, values] of uint32.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> values = np.array([[1, 2**32 - 1], [2, 6]], np.uint32)
    >>> sums = sum_integers(air.Link(air.Ideal(users=2, bits=8)), jax.random.key(0), values)
    >>> sums.high.tolist(), sums.low.tolist()
    ([0, 1], [3, 5])
    """
    scheme = link.scheme
    source: Any = scheme.source
    if not isinstance(source, Quantiser):
        raise UsageError(f"This {scheme.name} link sends no digits; use ldpc, conv or lattice.")
    if values.dtype != jnp.uint32 or values.ndim != 2 or len(values) != scheme.users or not values.size:
        raise UsageError(
            f"values must be uint32 with {scheme.users} rows, not {values.dtype}{list(values.shape)}."
        )
    frame_blocks = link.frame_blocks or scheme.max_frame_blocks
    packing = Packing.of(values.shape[1], digit_count(32, source.base), scheme.block_size, frame_blocks)
    symbols = packing.fill(to_digits(packing.pack(values), 32, source.base)).swapaxes(0, 1)
    heard = jax.lax.map(lambda frame: link.send(*frame), (jax.random.split(key, packing.frames), symbols))
    trusted = (heard.trusted & heard.senders.all(1, keepdims=True)).repeat(packing.block_values)
    parts = (*from_digit_sums(packing.split(heard.sums), source.base), trusted)
    return IntegerSums(*(part.reshape(-1)[: packing.values] for part in parts))
