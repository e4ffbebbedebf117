"""One realisation of a sweep: random symbols, sent and counted."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from aircomp_jax._core.pytree import pytree
from aircomp_jax.link._aggregation import Send, against_schedule, believed_sums
from aircomp_jax.schemes.interface import Scheme
from aircomp_jax.sources._packing import Packing


@pytree
class Trial:
    """Counts from one channel realisation.

    Attributes:
        blocks, block_errors, trusted_blocks: those sent, those with any wrong sum, and those trusted.
        iterations: the decoder's passes over all of them.
        symbols, symbol_errors: the summed symbols that count, and those decided wrongly.
        squared_error, energy: of the aggregate of the values that the symbols stand for.

    >>> import aircomp_jax as air, jax
    >>> trial = air.Link(air.Ideal()).trial(jax.random.key(0))
    >>> trial.blocks.item(), trial.block_errors.item()
    (1, 0)
    """

    blocks: Int[Array, ""]
    block_errors: Int[Array, ""]
    symbols: Int[Array, ""]
    symbol_errors: Int[Array, ""]
    trusted_blocks: Int[Array, ""]
    iterations: Int[Array, ""]
    squared_error: Float[Array, ""]
    energy: Float[Array, ""]


def run_trial(
    scheme: Scheme, packing: Packing, aggregation: str, blocks: int, send: Send, key: PRNGKeyArray
) -> Trial:
    source, everybody = scheme.source, jnp.ones(scheme.users, bool)
    source_key, air_key = jax.random.split(key)
    symbols = source.draw(source_key, (scheme.users, blocks, scheme.block_size))
    reception = against_schedule(send(air_key, symbols, everybody), everybody)
    truth = source.truth(symbols, everybody)
    wrong, counted = source.errors(reception.sums, truth)
    wrong &= counted
    sums, believed = believed_sums(source, packing, reception, aggregation, everybody, uniform=True)
    target = source.decode(packing.split(truth), jnp.asarray(scheme.users)) / scheme.users
    return Trial(
        blocks=jnp.asarray(blocks),
        block_errors=wrong.any(1).sum(),
        symbols=counted.sum(),
        symbol_errors=wrong.sum(),
        trusted_blocks=reception.trusted.sum(),
        iterations=jnp.asarray(0) if reception.iterations is None else reception.iterations.sum(),
        squared_error=jnp.sum((sums / jnp.maximum(believed.sum(0), 1)[:, None] - target) ** 2),
        energy=jnp.sum(target**2),
    )
