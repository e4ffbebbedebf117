"""Best-path sum decoders: FSJD, RSJD and PSUD of You et al. (sections IV-B and IV-C, appendix D)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from aircomp_jax._core.eager import compiled_once
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.decoders._trellis import count_users, relative
from aircomp_jax.decoders._trellis_plan import plan_search
from aircomp_jax.decoders._trust import expected_mistakes, overconfidence
from aircomp_jax.decoders.decision import Decision, separate_likelihoods

__all__ = ["best_path", "separate_viterbi", "viterbi"]

# A block is trusted while it is expected to hold fewer error events than this.
MAX_ERROR_EVENTS = 0.25


@compiled_once
def viterbi(
    code: ConvolutionalCode,
    log_likelihoods: Float[Array, "blocks combinations n"],
    states: int | None = None,
    *,
    qpsk: bool = False,
) -> Decision:
    """The sums of the devices' most likely source bits (eq. 18). For one device, its bits.

    Args:
        code: what every device encodes with.
        log_likelihoods: as `decision` lays them out; their shape gives the number of devices.
        states: how many joint states survive each step. None keeps all.
        qpsk: the upper half of a combination's bits are the devices' second codewords. Their sums follow
            those of the first.

    One device sends 1, 0 as 11 10 11 00, and the third coded bit arrives flipped:

    >>> import numpy as np
    >>> from aircomp_jax.codes.convolutional import ConvolutionalCode
    >>> received = np.array([1.0, 1, 0, 0, 1, 1, 0, 0])
    >>> log_likelihoods = np.array([[-received, received - 1]])
    >>> viterbi(ConvolutionalCode(n=8, generators=(0o7, 0o5)), log_likelihoods).sums.tolist()
    [[1, 0]]
    """
    sums, error_events = best_path(code, log_likelihoods, states, qpsk=qpsk)
    return Decision(sums, None, error_events < MAX_ERROR_EVENTS, jnp.ones(len(sums), jnp.int32))


@compiled_once
def separate_viterbi(
    code: ConvolutionalCode, log_likelihoods: Float[Array, "blocks combinations n"]
) -> Decision:
    """Decodes each device alone, the others marginalised out (eqs. 47 and 48), and adds the bits.

    Args:
        code: what every device encodes with.
        log_likelihoods: [blocks, 2^users, n], in nats, as `decision` lays them out.

    >>> import jax, numpy as np
    >>> from aircomp_jax.codes.convolutional import ConvolutionalCode
    >>> code, two_devices = ConvolutionalCode(n=8, generators=(0o7, 0o5)), np.zeros((1, 4, 8))
    >>> decision = jax.eval_shape(lambda: separate_viterbi(code, two_devices))
    >>> decision.sums.shape, decision.posterior
    ((1, 2), None)
    """
    users, blocks = count_users(code, log_likelihoods), len(log_likelihoods)
    own = separate_likelihoods(relative(log_likelihoods))
    bits, error_events = best_path(code, own.reshape(blocks * users, 2, code.n))
    trusted = error_events.reshape(blocks, users).sum(1) < MAX_ERROR_EVENTS
    return Decision(bits.reshape(blocks, users, code.k).sum(1), None, trusted, jnp.ones(blocks, jnp.int32))


@compiled_once
def best_path(
    code: ConvolutionalCode,
    log_likelihoods: Float[Array, "blocks combinations n"],
    states: int | None = None,
    *,
    qpsk: bool = False,
) -> tuple[Int[Array, "blocks symbols"], Float[Array, " blocks"]]:
    """The source sums along the best path, and the number of error events that it is expected to hold.

    Args:
        code: what every device encodes with.
        log_likelihoods: [blocks, 2^users, n], in nats, as `decision` lays them out.
        states: how many joint states survive each step. None keeps all.
        qpsk: the upper half of a combination's bits are the devices' second codewords. Their sums follow
            those of the first.

    >>> import jax, numpy as np
    >>> from aircomp_jax.codes.convolutional import ConvolutionalCode
    >>> code = ConvolutionalCode(n=8, generators=(0o7, 0o5))
    >>> sums, error_events = jax.eval_shape(lambda: best_path(code, np.zeros((1, 2, 8))))
    >>> sums.shape, error_events.shape  # Four steps, less a tail of two.
    ((1, 2), (1,))
    """
    plan = plan_search(code, count_users(code, log_likelihoods), states, soft=False, qpsk=qpsk)
    likelihoods = relative(jax.lax.stop_gradient(log_likelihoods))
    path = plan.search(code.depuncture(likelihoods))
    error_events = expected_mistakes(path.margins, overconfidence(likelihoods, path.score))
    return plan.trellis.rails.sums(path.sums), error_events
