"""How belief propagation runs, and how far to trust what it finds. `_bp.py` has the algorithm."""

import dataclasses
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aircomp_jax._core.batching import chunk_size
from aircomp_jax._core.errors import UsageError, require_choice, require_integer
from aircomp_jax.codes.ldpc import LdpcCode
from aircomp_jax.decoders._bp import Outcome, Propagation
from aircomp_jax.decoders._bp_groups import Group
from aircomp_jax.decoders._cuda import gpu_forms
from aircomp_jax.decoders._native import fastest
from aircomp_jax.decoders._rails import Rails
from aircomp_jax.decoders.decision import Decision, most_likely

__all__ = ["Schedule"]

SCHEDULES = ("layered", "flooding")
MAX_ITERATIONS = 10_000

# A CPU runs one block at a time, which its cache holds. An accelerator runs up to a GiB of messages side by
# side, in enough lanes to outweigh the launches of kernels. More lanes would only wait for the slowest block.
_ACCELERATOR_MESSAGES, _ACCELERATOR_LANES = 2**28, 2048
# Limits for trusting a block: the share of its sums that the posterior expects to be wrong, with and
# without a zero syndrome, and the share of the checks on the sum that may fail.
_DOUBT_IF_SOLVED, _DOUBT, _FAILED_CHECKS = 0.1, 0.005, 0.01


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How belief propagation runs.

    Attributes:
        order: `layered` updates beliefs after each layer of checks. `flooding`, as in the papers, does so
            after all of them, and needs twice the iterations.
        iterations: the most passes over all checks, from 1 to 10,000.
        stop_early: stop once the checks hold. Otherwise every block runs all iterations under `lax.scan`,
            and the posterior has a gradient.

    >>> Schedule("flooding", iterations=40)
    Schedule(order='flooding', iterations=40, stop_early=True)
    """

    order: str = "layered"
    iterations: int = 20
    stop_early: bool = True

    def __post_init__(self) -> None:
        require_choice("schedule", self.order, SCHEDULES)
        require_integer("iterations", self.iterations, 1, MAX_ITERATIONS)


def decode_sums(
    code: LdpcCode, group: Group, log_likelihoods: Float[Array, "blocks size n"], schedule: Schedule
) -> Decision:
    """The sums at the source positions. A block's result does not depend on the other blocks."""
    size = len(group.level_of)
    if np.ndim(log_likelihoods) != 3 or log_likelihoods.shape[1:] != (size, code.n):
        raise UsageError(f"Log-likelihoods must have shape (blocks, {size}, {code.n}).")
    blocks = jnp.asarray(log_likelihoods)
    blocks = blocks.astype(jnp.promote_types(blocks.dtype, jnp.float32))
    decoder = Propagation(code, group, schedule.order == "flooding", schedule.iterations, schedule.stop_early)
    fitting = min(max(_ACCELERATOR_MESSAGES // (size * code.layers.size), 1), _ACCELERATOR_LANES)
    decoder = dataclasses.replace(decoder, lanes=chunk_size(1, 2 ** (fitting.bit_length() - 1)))
    decode = fastest(decoder.native, decoder.plain, **gpu_forms(decoder))
    outcome = decode(without_gradient(blocks) if schedule.stop_early else blocks)
    rails = Rails(group.quadrature)
    outcome = outcome._replace(posterior=rails.posterior(outcome.posterior), found=rails.sums(outcome.found))
    return judged(outcome, code, schedule.stop_early)


def judged(outcome: Outcome, code: LdpcCode, stopped_early: bool) -> Decision:
    checks = (code.layers[:, 0] >= 0).sum()
    sums, chances = most_likely(posterior := outcome.posterior)
    doubt = 1 - chances.mean(1)
    solved = outcome.solved & (doubt < _DOUBT_IF_SOLVED)
    trusted = solved | (doubt < _DOUBT) & (outcome.failed_sum_checks <= _FAILED_CHECKS * checks)
    if stopped_early:
        # More iterations would only drive the posterior to the codeword that was found.
        levels = np.arange(posterior.shape[1])[None, :, None]
        sums = jnp.where(solved[:, None], outcome.found, sums)
        posterior = jnp.where(solved[:, None, None], outcome.found[:, None] == levels, posterior)
    return Decision(sums, posterior, trusted, outcome.iterations)


@jax.custom_jvp
def without_gradient(log_likelihoods: Array) -> Array:
    return log_likelihoods


@without_gradient.defjvp
def _refuse_gradient(*_: object) -> NoReturn:
    raise UsageError("A decoder that stops early has no gradient; give the scheme stop_early=False.")
