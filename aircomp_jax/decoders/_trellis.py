"""The joint trellis of devices that share a convolutional code (You et al., fig. 6).

A *combination* holds one bit of every device, device k in bit k. A joint state is the last `memory` input
combinations, the newest lowest. States that differ only in their oldest combination are a *family*: they
have the same children.

Inside the decoders the block axis is last, where it vectorises.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import reduce
from operator import xor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from aircomp_jax._core.errors import UsageError
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.decoders._kernels import choose

# The metric of a state that no path reaches. It is finite, so that differences and gradients are too.
UNREACHED = -1e30
# Nats below a position's best at which a likelihood stops falling.
LIKELIHOOD_RANGE = 1e4
# A joint state must fit an int32.
MAX_STATE_BITS = 30

Combine = Callable[[Sequence[Array]], Array]


class Branches(NamedTuple):
    """The 2^users branches that enter a node. Those that do not exist have the metric `UNREACHED`.

    Attributes:
        parent: the node that each leaves, a step earlier.
        metric: the parent's metric plus the branch's log-likelihood.
        source_sum: how many devices have a source bit of 1 on it.
        last_difference: a sum of source bits, at the last step where these paths' source bits differ.
    """

    parent: Int[Array, "combinations nodes blocks"]
    metric: Float[Array, "combinations nodes blocks"]
    source_sum: Int[Array, "combinations nodes blocks"]
    last_difference: Int[Array, "combinations nodes blocks"]


class Search(NamedTuple):
    """What a forward pass leaves. Its nodes are all the states, or the places in a list of survivors.

    Attributes:
        ends: each node's metric after the last step; `UNREACHED` where no codeword ends.
        entering: given a step, its likelihoods and nodes `[nodes, blocks]` after it, the branches into them.
        smooth: given each end's probability, P(source sum = level) at each step. Only after `total_of`.
        cut: about the metric of the best path that each step dropped, or None if it drops none.
    """

    ends: Float[Array, "nodes blocks"]
    entering: Callable[[Array, Array, Array], Branches]
    smooth: Callable[[Array], Float[Array, "steps levels blocks"]]
    cut: Float[Array, "steps blocks"] | None = None


@dataclasses.dataclass(frozen=True)
class Trellis:
    """The trellis of `users` encoders of `code`, stepping together."""

    code: ConvolutionalCode
    users: int

    def __post_init__(self) -> None:
        if self.users * self.code.memory > MAX_STATE_BITS:
            raise UsageError(
                f"A joint trellis of this code holds at most {MAX_STATE_BITS // self.code.memory} users, "
                f"not {self.users}; use decoder=separate."
            )

    @property
    def combinations(self) -> int:
        """How many combinations there are, and so the branches into and out of each state."""
        return 2**self.users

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

    def source(self, state: Any, combination: Any) -> Any:
        """The source combination on that branch."""
        return self.outputs(state, combination)[0] if self.code.systematic else combination + 0 * state

    def branches(
        self,
        likelihoods: Float[Array, "2 combinations #nodes blocks"],
        parent: Int[Array, "combinations nodes blocks"],
        parent_metric: Float[Array, "combinations nodes blocks"],
        parent_state: Int[Array, "combinations nodes blocks"],
        combination: Int[Array, "1 nodes blocks"],
    ) -> Branches:
        """The branches that leave the given parents with input `combination`."""
        first, second = self.outputs(parent_state, combination)
        gained = choose(list(likelihoods[0, :, None]), first) + choose(list(likelihoods[1, :, None]), second)
        differing = first if self.code.systematic else parent_state >> self.users * (self.code.memory - 1)
        sums = map(jax.lax.population_count, (self.source(parent_state, combination), differing))
        return Branches(parent, parent_metric + gained, *sums)

    def by_step(
        self, log_likelihoods: Float[Array, "blocks combinations n"]
    ) -> Float[Array, "steps 2 combinations blocks"]:
        """Likelihoods of stream A's and B's combinations at each step, level where they were punctured."""
        streams = self.code.depuncture(log_likelihoods)
        return streams.reshape(-1, self.combinations, self.code.steps, 2).transpose(2, 3, 1, 0)


def count_users(code: ConvolutionalCode, log_likelihoods: Array) -> int:
    """The number of devices that likelihoods of this shape describe."""
    shape = jnp.shape(log_likelihoods)
    if len(shape) != 3 or shape[0] < 1 or shape[1] < 2 or shape[1].bit_count() != 1 or shape[2] != code.n:
        raise UsageError(f"Log-likelihoods must have shape [blocks, 2^users, {code.n}], not {list(shape)}.")
    return shape[1].bit_length() - 1


def relative(log_likelihoods: Float[Array, "blocks combinations n"]) -> Float[Array, "blocks combinations n"]:
    """Log-likelihoods less each position's best, and finite. A position with a NaN says nothing."""
    values = log_likelihoods.astype(jnp.promote_types(log_likelihoods.dtype, jnp.float32))
    best = reduce(jnp.maximum, jnp.split(jax.lax.stop_gradient(values), values.shape[1], axis=1))
    return jnp.where(jnp.isnan(values - best), 0, jnp.maximum(values - best, -LIKELIHOOD_RANGE))


def best_of(metrics: Sequence[Array]) -> Array:
    """Merges paths as Viterbi does. This form is one instruction; `maximum` also checks for NaN."""
    return reduce(lambda one, other: jnp.where(one > other, one, other), metrics)


def total_of(metrics: Sequence[Array]) -> Array:
    """Merges paths as BCJR does, adding their probabilities."""
    if len(metrics) == 2:  # One exponential fewer.
        best, worst = best_of(metrics), jnp.where(metrics[0] > metrics[1], metrics[1], metrics[0])
        return best + jnp.log(1 + jnp.exp(worst - best))
    best = jax.lax.stop_gradient(best_of(metrics))
    return best + jnp.log(sum(jnp.exp(metric - best) for metric in metrics))
