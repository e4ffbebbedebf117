"""The joint trellis of devices that share a convolutional code (You et al., fig. 6).

A *combination* holds one bit of every device, device k in bit k. A joint state is the last `memory` input
combinations, the newest lowest. States that differ only in their oldest combination are a *family*: they
have the same children.
"""

import dataclasses
from collections.abc import Sequence
from functools import reduce
from operator import xor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from aircomp_jax._core.errors import UsageError
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.decoders._rails import Rails

# The metric of a state that no path reaches. It is finite, so that differences and gradients are too.
UNREACHED = -1e30
# Nats below a position's best at which a likelihood stops falling.
LIKELIHOOD_RANGE = 1e4
# A joint state must fit an int32.
MAX_STATE_BITS = 30

Likelihoods = Float[Array, "blocks combinations 2*steps"]
"""Of streams A and B in turn, in nats below each position's best; level where punctured."""


class BestPath(NamedTuple):
    """What Viterbi's algorithm finds.

    Attributes:
        margins: the log-odds of its close calls. One for each step's choice and one for that of the end;
            then, in a reduced search, one for each step's distance from being dropped.
        score: the path's log-likelihood.
    """

    sums: Int[Array, "blocks k"]
    margins: Float[Array, "blocks calls"]
    score: Float[Array, " blocks"]


class AllPaths(NamedTuple):
    """What BCJR finds: P(sum = level) up to a factor, and the logarithm of all paths' total likelihood."""

    posterior: Float[Array, "blocks levels k"]
    score: Float[Array, " blocks"]


@dataclasses.dataclass(frozen=True)
class Trellis:
    """The trellis of `users` encoders of `code`, stepping together."""

    code: ConvolutionalCode
    users: int
    rails: Rails = Rails()

    def __post_init__(self) -> None:
        if self.users * self.code.memory > MAX_STATE_BITS:
            raise UsageError(
                f"A joint trellis of this code holds at most {MAX_STATE_BITS // self.code.memory} users, "
                f"not {self.users}; use decoder=separate."
            )

    @property
    def combinations(self) -> int:
        """How many there are, and so the branches into and out of each state."""
        return 2**self.users

    @property
    def levels(self) -> int:
        return self.rails.levels(self.users)

    @property
    def states(self) -> int:
        return self.combinations**self.code.memory

    @property
    def families(self) -> int:
        return self.states // self.combinations

    def outputs(self, state: Any, combination: Any) -> tuple[Any, Any]:
        """The combinations of streams A and B on the branch that leaves `state` with input `combination`."""
        memory = self.code.memory
        first, second = (
            reduce(
                xor, (state >> self.users * (memory - 1 - tap) for tap in range(memory) if taps >> tap & 1)
            )
            for taps in self.code.generators
        )
        return (first & self.combinations - 1) ^ combination, (second & self.combinations - 1) ^ combination

    def gain(self, step: Float[Array, "2 combinations *blocks"], state: Any, combination: Any) -> Array:
        """That branch's log-likelihood, from those of the `step`."""
        first, second = self.outputs(state, combination)
        return step[0][first] + step[1][second]

    def source(self, state: Any, combination: Any) -> Any:
        """That branch's source combination."""
        return self.outputs(state, combination)[0] if self.code.systematic else combination + 0 * state

    def last_difference(self, state: Any, combination: Any) -> Any:
        """The source combination of a path along it, at the last step where paths that merge here differ."""
        return (
            self.source(state, combination)
            if self.code.systematic
            else state // self.families + 0 * combination
        )

    def by_step(self, likelihoods: Likelihoods) -> Float[Array, "steps 2 combinations blocks"]:
        return likelihoods.reshape(-1, self.combinations, self.code.steps, 2).transpose(2, 3, 1, 0)


def select(metrics: Sequence[Array], differences: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Of paths that merge: the best metric, which path has it, and its margin over the best rival.

    A path that only swaps bits between devices, as aligned phases allow, has the same sums and is no rival.

    Args:
        differences: the level of each path's `last_difference`.
    """
    best, choice, own = metrics[0], jnp.zeros_like(metrics[0], jnp.uint8), differences[0]
    for index in range(1, len(metrics)):
        better = metrics[index] > best
        best, choice = jnp.where(better, metrics[index], best), jnp.where(better, index, choice)
        own = jnp.where(better, differences[index], own)
    rivals = [
        jnp.where(other != own, metric, UNREACHED) for metric, other in zip(metrics, differences, strict=True)
    ]
    return best, choice, best - reduce(jnp.maximum, rivals)


def best_end(metrics: Float[Array, "nodes *blocks"]) -> tuple[Array, Array, Array]:
    """The best of the last step's `metrics`, its node, and its margin over the next best."""
    node, best = metrics.argmax(0).astype(jnp.int32), metrics.max(0)
    is_best = jax.nn.one_hot(node, len(metrics), dtype=bool, axis=0)
    return best, node, best - jnp.where(is_best, UNREACHED, metrics).max(0)


def count_users(code: ConvolutionalCode, log_likelihoods: Array) -> int:
    """The number of devices that likelihoods of this shape describe."""
    shape = jnp.shape(log_likelihoods)
    if len(shape) != 3 or shape[0] < 1 or shape[1] < 2 or shape[1].bit_count() != 1 or shape[2] != code.n:
        raise UsageError(f"Log-likelihoods must have shape [blocks, 2^users, {code.n}], not {list(shape)}.")
    return shape[1].bit_length() - 1


def relative(log_likelihoods: Float[Array, "blocks combinations n"]) -> Float[Array, "blocks combinations n"]:
    """Log-likelihoods less each position's best, and finite. A position with a NaN says nothing."""
    values = jnp.asarray(log_likelihoods)
    values = values.astype(jnp.promote_types(values.dtype, jnp.float32))
    best = reduce(jnp.maximum, jnp.split(jax.lax.stop_gradient(values), values.shape[1], axis=1))
    return jnp.where(jnp.isnan(values - best), 0, jnp.maximum(values - best, -LIKELIHOOD_RANGE))
