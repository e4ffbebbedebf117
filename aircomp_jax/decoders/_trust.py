"""Whether to believe a block that a trellis decoder has decoded.

A decoder lists its close calls: the log-odds by which each choice beat its rival. The rivals'
probabilities add up to the number of wrong choices to expect.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from aircomp_jax._core.fusion import unrolled_sum

# Nats of misfit that say nothing yet: one sample hit by an impulse must not discredit a block.
MISFIT_ALLOWANCE = 10.0
# Likelihoods that overstate by more than this describe some other signal.
MAX_OVERCONFIDENCE = 5.0


def overconfidence(
    likelihoods: Float[Array, "blocks combinations n"], score: Float[Array, " blocks"]
) -> Float[Array, " blocks"]:
    """The factor, at least 1, by which the likelihoods seem to overstate their evidence.

    With true likelihoods, the surprise of the sent codewords is on average the positions' entropy.
    A wrong channel or noise estimate raises the first and lowers the second, each by about this factor.

    Args:
        likelihoods: from `trellis.relative`.
        score: the sum of those along the decoded path, or the log of the total over all paths.
    """
    rows = jnp.unstack(likelihoods, axis=1)
    weight = unrolled_sum(jnp.exp(row) for row in rows)
    normaliser = jnp.log(weight).sum(-1)
    entropy = normaliser - (unrolled_sum(row * jnp.exp(row) for row in rows) / weight).sum(-1)
    return jnp.sqrt(jnp.maximum((MISFIT_ALLOWANCE + normaliser - score) / (MISFIT_ALLOWANCE + entropy), 1))


def expected_mistakes(
    margins: Float[Array, "blocks calls"], overstated: Float[Array, " blocks"]
) -> Float[Array, " blocks"]:
    """How many of the calls went wrong, on average, once their margins are scaled down to size."""
    mistakes = jax.nn.sigmoid(-margins / overstated[:, None]).sum(1)
    return jnp.where(overstated < MAX_OVERCONFIDENCE, mistakes, margins.shape[1])
