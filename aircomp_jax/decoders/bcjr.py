"""The posterior of each sum of source bits, by the BCJR algorithm (You et al., revised, appendix C)."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.fusion import without_fusion
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.decoders._trellis import count_users, relative, total_of
from aircomp_jax.decoders._trellis_plan import TrellisPlan, plan_search
from aircomp_jax.decoders._trust import expected_mistakes, overconfidence
from aircomp_jax.decoders.decision import Decision

__all__ = ["bcjr"]

# A block is trusted while it is expected to hold fewer wrong sums than this.
MAX_WRONG_SUMS = 1.5


@compiled_once
def bcjr(
    code: ConvolutionalCode, log_likelihoods: Float[Array, "blocks combinations n"], states: int | None = None
) -> Decision:
    """Each position's most likely sum (eq. 46), and its posterior, which has a reverse-mode gradient.

    Args:
        code: what every device encodes with.
        log_likelihoods: as `decision` lays them out; their shape gives the number of devices.
        states: how many joint states survive each step. None keeps all, and the posterior is exact.

    One device repeats one bit five times. Each copy favours a one by 0.2 nats, so P(1) = 1 / (1 + 1/e):

    >>> import numpy as np
    >>> from aircomp_jax.codes.convolutional import ConvolutionalCode
    >>> code = ConvolutionalCode(n=6, generators=(0o7, 0o5))  # Its words are 000000 and 111011.
    >>> decision = bcjr(code, np.array([[[0.0] * 6, [0.2] * 6]]))
    >>> decision.sums.item(), round(decision.posterior.item(1), 3)
    (1, 0.731)
    """
    plan = plan_search(code, count_users(code, log_likelihoods), states, soft=True)
    posterior, wrong_sums = _over_blocks(plan, log_likelihoods)
    sums = posterior.argmax(1).astype(jnp.int32)
    return Decision(sums, posterior, wrong_sums < MAX_WRONG_SUMS, jnp.ones(len(sums), jnp.int32))


def _decode(plan: TrellisPlan, log_likelihoods: Array) -> tuple[Array, Array]:
    likelihoods = without_fusion(relative, log_likelihoods)
    search = plan.search(plan.trellis.by_step(likelihoods), total_of)
    posterior = search.smooth(jax.nn.softmax(search.ends, axis=0))[: plan.trellis.code.k]
    posterior = posterior / posterior.sum(1, keepdims=True)
    is_best = jnp.arange(posterior.shape[1])[None, :, None] == posterior.argmax(1, keepdims=True)
    margins = jnp.log(posterior.max(1)) - jnp.log(jnp.where(is_best, 0, posterior).sum(1))
    overstated = overconfidence(likelihoods, jax.nn.logsumexp(search.ends, axis=0))
    return posterior.transpose(2, 1, 0), expected_mistakes(margins, overstated)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _over_blocks(plan: TrellisPlan, log_likelihoods: Array) -> tuple[Array, Array]:
    """Its gradient decodes each chunk again, so that memory does not grow with the number of blocks."""
    return plan.over_blocks(partial(_decode, plan), log_likelihoods)


def _pull_back(plan: TrellisPlan, log_likelihoods: Array, cotangents: tuple[Array, Array]) -> tuple[Array]:
    def pull_chunk(chunk: tuple[Array, Array]) -> Array:
        return jax.vjp(lambda values: _decode(plan, values)[0], chunk[0])[1](chunk[1])[0]

    return (plan.over_blocks(pull_chunk, (log_likelihoods, cotangents[0])),)


_over_blocks.defvjp(lambda plan, values: (_over_blocks(plan, values), values), _pull_back)
