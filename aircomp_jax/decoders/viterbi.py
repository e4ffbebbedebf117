"""Best-path sum decoders: FSJD, RSJD and PSUD of You et al. (sections IV-B and IV-C, appendix D)."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.fusion import without_fusion
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.decoders._trellis import UNREACHED, Branches, Search, best_of, count_users, relative
from aircomp_jax.decoders._trellis_plan import TrellisPlan, plan_search
from aircomp_jax.decoders._trust import expected_mistakes, overconfidence
from aircomp_jax.decoders.decision import Decision, separate_likelihoods

__all__ = ["best_path", "separate_viterbi", "viterbi"]

# A block is trusted while it is expected to hold fewer error events than this.
MAX_WRONG_TURNS = 0.25


@compiled_once
def viterbi(
    code: ConvolutionalCode, log_likelihoods: Float[Array, "blocks combinations n"], states: int | None = None
) -> Decision:
    """The sums of the devices' most likely source bits (eq. 18). For one device, its bits.

    Args:
        code: what every device encodes with.
        log_likelihoods: as `decision` lays them out; their shape gives the number of devices.
        states: how many joint states survive each step. None keeps all.

    One device sends 1, 0 as 11 10 11 00, and the third coded bit arrives flipped:

    >>> import numpy as np
    >>> from aircomp_jax.codes.convolutional import ConvolutionalCode
    >>> received = np.array([1.0, 1, 0, 0, 1, 1, 0, 0])
    >>> log_likelihoods = np.array([[-received, received - 1]])
    >>> viterbi(ConvolutionalCode(n=8, generators=(0o7, 0o5)), log_likelihoods).sums.tolist()
    [[1, 0]]
    """
    sums, error_events = best_path(code, log_likelihoods, states)
    return Decision(sums, None, error_events < MAX_WRONG_TURNS, jnp.ones(len(sums), jnp.int32))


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
    trusted = error_events.reshape(blocks, users).sum(1) < MAX_WRONG_TURNS
    return Decision(bits.reshape(blocks, users, code.k).sum(1), None, trusted, jnp.ones(blocks, jnp.int32))


@compiled_once
def best_path(
    code: ConvolutionalCode, log_likelihoods: Float[Array, "blocks combinations n"], states: int | None = None
) -> tuple[Int[Array, "blocks k"], Float[Array, " blocks"]]:
    """The source sums along the best path, and the number of error events that it is expected to hold.

    Args:
        code: what every device encodes with.
        log_likelihoods: [blocks, 2^users, n], in nats, as `decision` lays them out.
        states: how many joint states survive each step. None keeps all.

    >>> import jax, numpy as np
    >>> from aircomp_jax.codes.convolutional import ConvolutionalCode
    >>> code = ConvolutionalCode(n=8, generators=(0o7, 0o5))
    >>> sums, error_events = jax.eval_shape(lambda: best_path(code, np.zeros((1, 2, 8))))
    >>> sums.shape, error_events.shape  # Four steps, less a tail of two.
    ((1, 2), (1,))
    """
    plan = plan_search(code, count_users(code, log_likelihoods), states, soft=False)
    return plan.over_blocks(partial(_decode, plan), jax.lax.stop_gradient(log_likelihoods))


def _decode(plan: TrellisPlan, log_likelihoods: Array) -> tuple[Array, Array]:
    code, likelihoods = plan.trellis.code, without_fusion(relative, log_likelihoods)
    by_step = plan.trellis.by_step(likelihoods)
    search = plan.search(by_step, best_of)
    path = _trace_back(search, by_step)
    steps = jnp.arange(code.steps, dtype=jnp.int32)[None, :, None]
    branches = search.entering(steps, jnp.moveaxis(by_step, 0, 2), path)
    metric = best_of(list(branches.metric))
    # A rival that only swaps bits between devices, as aligned phases allow, has the same sums: no threat.
    threatens = branches.last_difference != _winner(branches, branches.last_difference)[None]
    margins = [metric - best_of(list(jnp.where(threatens, branches.metric, UNREACHED)))]
    if not code.terminated:
        other_ends = jnp.where(jnp.arange(len(search.ends))[:, None] == path[-1:], UNREACHED, search.ends)
        margins.append(metric[-1:] - other_ends.max(0, keepdims=True))
    if search.cut is not None:
        margins.append(metric - search.cut)
    error_events = expected_mistakes(jnp.concatenate(margins), overconfidence(likelihoods, metric[-1]))
    return _winner(branches, branches.source_sum)[: code.k].T, error_events


def _trace_back(
    search: Search, by_step: Float[Array, "steps 2 combinations blocks"]
) -> Int[Array, "steps blocks"]:
    """The best path's node after each step. Finding a choice again costs less than storing them all."""

    def retreat(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (node, path), step = carry, len(by_step) - 1 - done
        row = jax.lax.dynamic_index_in_dim(by_step, step, allow_negative_indices=False)
        branches = search.entering(step, jnp.moveaxis(row, 0, 2), node)
        path = jax.lax.dynamic_update_index_in_dim(path, node, step, 0, allow_negative_indices=False)
        return _winner(branches, branches.parent), path

    end = search.ends.argmax(0).astype(jnp.int32)[None]
    path = jnp.zeros((len(by_step), end.size), jnp.int32)
    return jax.lax.fori_loop(0, len(by_step), retreat, (end, path))[1]


def _winner(
    branches: Branches, values: Int[Array, "combinations nodes blocks"]
) -> Int[Array, "nodes blocks"]:
    """The value on each node's best branch."""
    best, value = branches.metric[0], values[0]
    for metric, other in zip(branches.metric[1:], values[1:], strict=True):
        best, value = best_of([metric, best]), jnp.where(metric > best, other, value)
    return value
