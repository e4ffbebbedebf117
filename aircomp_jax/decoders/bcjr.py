"""The posterior of each sum of source bits, by the BCJR algorithm (You et al., revised, appendix C)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.fusion import unrolled_sum
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.decoders._trellis import count_users, relative
from aircomp_jax.decoders._trellis_plan import plan_search
from aircomp_jax.decoders._trust import expected_mistakes, overconfidence
from aircomp_jax.decoders.decision import Decision, most_likely

__all__ = ["bcjr"]

# A block is trusted while it is expected to hold fewer wrong sums than this.
MAX_WRONG_SUMS = 1.5


@compiled_once
def bcjr(
    code: ConvolutionalCode,
    log_likelihoods: Float[Array, "blocks combinations n"],
    states: int | None = None,
    *,
    qpsk: bool = False,
) -> Decision:
    """Each position's most likely sum (eq. 46), and its posterior, which has a reverse-mode gradient.

    Args:
        code: what every device encodes with.
        log_likelihoods: as `decision` lays them out; their shape gives the number of devices.
        states: how many joint states survive each step. None keeps all, and the posterior is exact.
        qpsk: the upper half of a combination's bits are the devices' second codewords. Their sums follow
            those of the first.

    One device repeats one bit five times. Each copy favours a one by 0.2 nats, so P(1) = 1 / (1 + 1/e):

    >>> import numpy as np
    >>> from aircomp_jax.codes.convolutional import ConvolutionalCode
    >>> code = ConvolutionalCode(n=6, generators=(0o7, 0o5))  # Its words are 000000 and 111011.
    >>> decision = bcjr(code, np.array([[[0.0] * 6, [0.2] * 6]]))
    >>> decision.sums.item(), round(decision.posterior.item(1), 3)
    (1, 0.731)
    """
    plan = plan_search(code, count_users(code, log_likelihoods), states, soft=True, qpsk=qpsk)
    likelihoods = relative(log_likelihoods)
    posterior, score = plan.search(code.depuncture(likelihoods))
    posterior = plan.trellis.rails.posterior(posterior / posterior.sum(1, keepdims=True))
    sums, wrong_sums = _judged(*jax.lax.stop_gradient((likelihoods, posterior, score)))
    return Decision(sums, posterior, wrong_sums < MAX_WRONG_SUMS, jnp.ones(len(sums), jnp.int32))


def _judged(likelihoods: Array, posterior: Array, score: Array) -> tuple[Array, Array]:
    """The most likely sums, and how many of each block's to expect wrong."""
    sums, chances = most_likely(posterior)
    others = unrolled_sum(
        jnp.where(sums == level, 0, each) for level, each in enumerate(posterior.swapaxes(0, 1))
    )
    return sums, expected_mistakes(jnp.log(chances) - jnp.log(others), overconfidence(likelihoods, score))
