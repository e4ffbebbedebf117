"""The packet-optimal sum decoder (You et al., eq. 16), by trying every codeword of every device."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import unrolled_sum
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.decoders._batching import over_blocks
from aircomp_jax.decoders._rails import Rails
from aircomp_jax.decoders._trellis import count_users, relative
from aircomp_jax.decoders.decision import Decision

# All the devices' source bits in a block: the work doubles with each.
MAX_SOURCE_BITS = 20


def require_tiny(code: ConvolutionalCode, users: int) -> None:
    """Refuses a block too long to search exhaustively."""
    if users * code.k > MAX_SOURCE_BITS:
        raise UsageError(
            f"The exhaustive decoder handles at most {MAX_SOURCE_BITS} source bits from all users together, "
            f"not {users} x {code.k}; shorten the block or use decoder=bcjr."
        )


@compiled_once
def exhaustive(
    code: ConvolutionalCode, log_likelihoods: Float[Array, "blocks combinations n"], *, qpsk: bool = False
) -> Decision:
    """The most likely packet of sums, counting every set of codewords that gives it.

    No decoder has fewer wrong blocks. A block is trusted if it is more likely right than wrong.
    """
    users = count_users(code, log_likelihoods)
    require_tiny(code, users)
    rails = Rails.of(users, qpsk)
    decode = jax.vmap(partial(_decode, code, users, rails))
    likelihoods = relative(jax.lax.stop_gradient(log_likelihoods))
    sums, chance = over_blocks(decode, likelihoods, 2**MAX_SOURCE_BITS >> users * code.k)
    return Decision(rails.sums(sums), None, chance > 0.5, jnp.ones(len(sums), jnp.int32))


def _decode(
    code: ConvolutionalCode, users: int, rails: Rails, likelihoods: Float[Array, "combinations n"]
) -> tuple[Array, Array]:
    sources = (jnp.arange(2**code.k)[:, None] >> jnp.arange(code.k)[None]) & 1
    levels = rails.levels(users)
    place_values = levels ** np.arange(code.k)

    def jointly(values: Array, weights: np.ndarray) -> Array:
        """A weighted sum over the devices of a value of each one's source, for every choice of sources."""
        return unrolled_sum(
            weight * axis for weight, axis in zip(weights, jnp.ix_(*[values] * users), strict=True)
        ).ravel()

    def add_position(scores: Array, position: tuple[Array, Array]) -> tuple[Array, None]:
        bits, likelihood = position
        return scores + likelihood[jointly(bits, 2 ** np.arange(users))], None

    nothing = jnp.zeros(2 ** (users * code.k), likelihoods.dtype)
    scores, _ = jax.lax.scan(add_position, nothing, (code.encode(sources).T, likelihoods.T))
    packets = jointly((sources * place_values[None]).sum(1), rails.level(2 ** np.arange(users)))
    chances = jax.ops.segment_sum(jax.nn.softmax(scores), packets, levels**code.k)
    return (chances.argmax() // place_values % levels).astype(jnp.int32), chances.max()
