"""Belief propagation on an LDPC graph over any group, in probabilities (You et al., eqs. 12 to 15).

All blocks run side by side on the last axis. A variable's belief is its likelihood times all its messages,
so what it tells a check is the belief over that check's own message.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from aircomp_jax.codes.ldpc import LdpcCode, QuasiCyclicCode
from aircomp_jax.decoders import _native
from aircomp_jax.decoders._bp_groups import Group

# No value is ruled out so firmly that two confident checks cannot bring it back.
LOG_LIKELIHOOD_FLOOR = -25.0
# A message has mean 1, and the transform's rounding errors lie just under this floor.
MESSAGE_FLOOR = 1e-6
# A belief that underflowed would stay zero for good.
BELIEF_FLOOR = 1e-30
# Aligned devices' own words may stay ambiguous, so the decoder also stops once the checks on the sum alone
# have held for so many iterations.
PATIENCE = 3
_KEPT_STATES = 40

T = TypeVar("T")


class Outcome(NamedTuple):
    """Where propagation ended, at the source positions.

    Attributes:
        found: the sums of the hard decisions, which are a codeword's if the block is `solved`.
    """

    posterior: Float[Array, "blocks levels k"]
    found: Int[Array, "blocks k"]
    solved: Bool[Array, " blocks"]
    failed_sum_checks: Int[Array, " blocks"]
    iterations: Int[Array, " blocks"]


class _State(NamedTuple):
    """A belief is kept at the edge that updated it last, so that a layer overwrites one slice."""

    beliefs: Float[Array, "size edges blocks"]
    messages: Float[Array, "layers size degree checks blocks"]


class _Graph(NamedTuple):
    """Edges are numbered layer by layer, and one more holds variable n.

    That is a certain zero, which the edges that only pad a layer read.

    Attributes:
        variable: each edge's.
        previous: the edge that updates an edge's variable before it does.
        last: each variable's last edge.
    """

    variable: Int[np.ndarray, " edges"]
    previous: Int[np.ndarray, "layers degree checks"]
    last: Int[np.ndarray, " n+1"]

    @classmethod
    def of(cls, code: LdpcCode) -> "_Graph":
        variables = np.where(code.layers < 0, code.n, code.layers)
        edges = np.arange(variables.size).reshape(variables.shape)
        previous, last = np.zeros_like(variables), np.full(code.n + 1, variables.size)
        for layer in [*range(len(variables))] * 2:  # The first layers follow the iteration before.
            previous[layer] = last[variables[layer]]
            last[variables[layer]], last[code.n] = edges[layer], variables.size
        # A variable that is in no check keeps its likelihood on an edge of its own.
        alone = np.flatnonzero(last[:-1] == variables.size)
        last[alone] = variables.size + 1 + np.arange(len(alone))
        return cls(
            *(each.astype(np.int32) for each in (np.r_[variables.ravel(), code.n, alone], previous, last))
        )


@dataclasses.dataclass(frozen=True)
class Propagation:
    """A decoder for `code` over `group`; see `Schedule` for the rest."""

    code: LdpcCode
    group: Group
    flooding: bool
    iterations: int
    stop_early: bool

    def plain(self, log_likelihoods: Float[Array, "blocks size n"]) -> Outcome:
        likelihoods = _likelihoods(log_likelihoods)[:, self._graph.variable]
        state = _State(likelihoods, self.no_messages(likelihoods))
        iterate = functools.partial(self._iterate, likelihoods)
        if self.stop_early:
            return self._conclude(*self._until_settled(iterate, state))
        beliefs = repeated(iterate, state, self.iterations).beliefs[:, self._graph.last]
        return self._conclude(beliefs, jnp.full_like(beliefs[0, 0], self.iterations, jnp.int32))

    def no_messages(self, like: Float[Array, "size any blocks"]) -> Array:
        """The messages before the first iteration."""
        (size, _, blocks), (layers, *edges) = like.shape, self.code.layers.shape
        return jnp.ones_like(like, shape=(layers, size, *edges, blocks))

    def resume(self, messages: Array, llrs: Float[Array, "blocks n"]) -> tuple[Array, Array, Array, Array]:
        """One layered iteration of one user from the beliefs `llrs`, with the `messages` of the one before.

        It gives the new messages and LLRs, whether all checks hold, and how many fail.
        """
        beliefs = _likelihoods(jnp.stack([0 * llrs, llrs], axis=1), math.log(BELIEF_FLOOR))
        beliefs = beliefs[:, self._graph.variable]
        state = self._iterate(beliefs, _State(beliefs, messages))
        beliefs = state.beliefs[:, self._graph.last]
        zero, one = jnp.log(beliefs[:, :-1])
        return state.messages, (one - zero).T, *self._judge(beliefs)[1:]

    def _iterate(self, likelihoods: Array, state: _State) -> _State:
        """Layered checks read the newest beliefs. Flooding ones read the old, while new ones are built up."""
        graph = self._graph
        previous, final = jnp.asarray(graph.previous), jnp.asarray(graph.last[self._variables])
        coefficients = jnp.asarray(self.code.coefficients, jnp.int32)

        def update(layer: Array, now: _State) -> _State:
            beliefs = now.beliefs[:, previous[layer]]
            earlier = state.beliefs[:, final[layer]] if self.flooding else beliefs
            incoming = _normalised(earlier / now.messages[layer])
            outgoing = jnp.maximum(self.group.check(incoming, coefficients[layer]), MESSAGE_FLOOR)
            beliefs = (_normalised(beliefs) if self.flooding else incoming) * outgoing
            beliefs = jnp.maximum(beliefs, BELIEF_FLOOR).reshape(len(beliefs), -1, beliefs.shape[-1])
            return _State(
                jax.lax.dynamic_update_slice_in_dim(now.beliefs, beliefs, layer * beliefs.shape[1], 1),
                jax.lax.dynamic_update_index_in_dim(now.messages, outgoing, layer, 0),
            )

        start = state._replace(beliefs=likelihoods) if self.flooding else state
        return jax.lax.fori_loop(0, len(previous), update, start)

    def _until_settled(self, iterate: Callable[[_State], _State], state: _State) -> tuple[Array, Array]:
        """Each block's beliefs as they were when it stopped, and its iterations."""

        def advance(
            carry: tuple[_State, Array, Array, Array, Array],
        ) -> tuple[_State, Array, Array, Array, Array]:
            state, final, running, calm, count = carry
            state = iterate(state)
            beliefs = state.beliefs[:, self._graph.last]
            _, solved, failed_sum_checks = self._judge(beliefs)
            final, count = jnp.where(running[None, None], beliefs, final), count + running
            calm = jnp.where(failed_sum_checks == 0, calm + 1, 0)
            return (
                state,
                final,
                running & ~solved & (calm < PATIENCE) & (count < self.iterations),
                calm,
                count,
            )

        zeros = jnp.zeros_like(state.beliefs[0, 0], jnp.int32)
        start = state, state.beliefs[:, self._graph.last], zeros == 0, zeros, zeros
        _, final, _, _, count = jax.lax.while_loop(lambda carry: carry[2].any(), advance, start)
        return final, count

    def _judge(self, beliefs: Array) -> tuple[Int[Array, "n+1 blocks"], Array, Array]:
        """The hard decisions; and per block whether all checks hold, and how many fail on the sum."""
        decisions = self.group.decide(jax.lax.stop_gradient(beliefs))
        on_edges = [decisions[variables] for variables in self._variables.swapaxes(0, 1)]
        failed, on_sum = self.group.failing(on_edges, list(self.code.coefficients.T[..., None, None]))
        return decisions, ~failed.any((0, 1)), on_sum.sum((0, 1), jnp.int32)

    def _conclude(self, beliefs: Array, iterations: Array) -> Outcome:
        decisions, solved, failed_sum_checks = self._judge(beliefs)
        positions, level_of = self.code.source_positions, self.group.level_of
        members = (np.arange(level_of.max() + 1)[:, None] == level_of).astype(beliefs.dtype)
        posterior = _normalised(jnp.tensordot(members, beliefs[:, positions], 1, precision="highest"))
        found = self.group.sum_of(decisions[positions])
        return Outcome(posterior.transpose(2, 0, 1), found.T, solved, failed_sum_checks, iterations)

    @functools.cached_property
    def _graph(self) -> _Graph:
        return _Graph.of(self.code)

    @property
    def _variables(self) -> Int[np.ndarray, "layers degree checks"]:
        return self._graph.variable[: self.code.layers.size].reshape(self.code.layers.shape)

    def native(self, log_likelihoods: Float[Array, "blocks size n"]) -> Outcome:
        """`plain`, by `_native/propagation.h`."""
        code, blocks, levels = self.code, len(log_likelihoods), self.group.level_of.max() + 1
        results: list[Any] = [((blocks, levels, code.k), np.float32), ((blocks, code.k), np.int32)]
        results += [((blocks,), kind) for kind in (bool, np.int32, np.int32)]
        tables, settings = self.for_kernel()
        return Outcome(*_native.call("propagate", results, log_likelihoods, *tables, **settings))

    def for_kernel(self) -> tuple[list[Any], dict[str, Any]]:
        """The tables and the settings that a kernel reads."""
        code = self.code
        return [np.int32(table) for table in (code.layers, code.coefficients, code.source_positions)], {
            "users": getattr(self.group, "users", 0),
            "quadrature": self.group.quadrature,
            "lifting": code.lifting if type(code) is QuasiCyclicCode else 0,
            "iterations": self.iterations,
            "patience": PATIENCE,
            "flooding": self.flooding,
            "stop_early": bool(self.stop_early),
            "log_likelihood_floor": LOG_LIKELIHOOD_FLOOR,
            "message_floor": MESSAGE_FLOOR,
            "belief_floor": BELIEF_FLOOR,
        }


def _likelihoods(
    logs: Float[Array, "blocks size n"], floor: float = LOG_LIKELIHOOD_FLOOR
) -> Float[Array, "size n+1 blocks"]:
    relative = logs - jax.lax.stop_gradient(logs.max(1, keepdims=True))
    # A position with a NaN is an erasure. `max` cannot tell: on a CPU it skips NaN in large arrays.
    known = ~jnp.isnan(relative).any(1, keepdims=True)
    values = jnp.exp(jnp.where(known & (relative > floor), relative, floor))
    return jnp.pad(values.transpose(1, 2, 0), [(0, 0), (0, 1), (0, 0)]).at[0, -1].set(1)


def _normalised(probabilities: Array) -> Array:
    return probabilities / probabilities.sum(0, keepdims=True)


def repeated(iterate: Callable[[T], T], state: T, count: int) -> T:
    """`iterate`, `count` times. A gradient keeps one state an iteration, or 2 √count of a long run's."""
    if count <= _KEPT_STATES:
        return jax.lax.scan(jax.checkpoint(lambda state, _: (iterate(state), None)), state, length=count)[0]

    @jax.checkpoint
    def step(state: T, needed: Array) -> tuple[T, None]:
        return jax.lax.cond(needed, iterate, lambda state: state, state), None

    side = math.isqrt(count - 1) + 1
    stretch = jax.checkpoint(lambda state, needed: jax.lax.scan(step, state, needed))
    return jax.lax.scan(stretch, state, np.arange(side * side).reshape(side, side) < count)[0]
