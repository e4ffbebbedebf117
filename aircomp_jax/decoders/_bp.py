"""Belief propagation on an LDPC graph over any group, in probabilities (You et al., eqs. 12 to 15).

A variable's belief is its likelihood times all its messages, so what it tells a check is the belief over that
check's own message. Blocks that run side by side lie on the last axis; `_bp_graph.py` has the other axes.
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

from aircomp_jax._core.batching import map_in_chunks
from aircomp_jax._core.fusion import materialise, without_fusion
from aircomp_jax.codes.ldpc import LdpcCode, QuasiCyclicCode
from aircomp_jax.decoders import _native
from aircomp_jax.decoders._bp_graph import Graph, fetch, overwrite, row_of
from aircomp_jax.decoders._bp_groups import Group
from aircomp_jax.decoders._lanes import until_finished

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
    beliefs: Float[Array, "size edge_rows width blocks"]
    messages: Float[Array, "layers size degree width blocks"]


class _Verdict(NamedTuple):
    """The hard decisions, whether all checks hold, and how many fail on the sum."""

    decisions: Int[Array, "variable_rows width blocks"]
    solved: Bool[Array, " blocks"]
    failed_sum_checks: Int[Array, " blocks"]


class _Progress(NamedTuple):
    """How far the blocks have come.

    Attributes:
        likelihoods: on the edges. Only flooding reads them again.
        calm: for how many iterations the checks on the sum have held.
    """

    likelihoods: Float[Array, "size edge_rows width blocks"] | None
    state: _State
    verdict: _Verdict
    calm: Int[Array, " blocks"]
    iterations: Int[Array, " blocks"]


@dataclasses.dataclass(frozen=True)
class Propagation:
    """A decoder for `code` over `group`; see `Schedule` for the rest.

    Attributes:
        lanes: the most blocks that the plain form runs side by side.
    """

    code: LdpcCode
    group: Group
    flooding: bool
    iterations: int
    stop_early: bool
    lanes: int = 1

    def plain(self, log_likelihoods: Float[Array, "blocks size n"]) -> Outcome:
        if self.stop_early:
            steps = self._start, self._advance, self._finished, self._conclude
            return until_finished(*steps, log_likelihoods, self.lanes)
        # A gradient then holds the iterations of one chunk at a time.
        run = jax.checkpoint(self._run_out) if len(log_likelihoods) > self.lanes else self._run_out
        return map_in_chunks(run, log_likelihoods, self.lanes)

    def no_messages(self, like: Float[Array, "size *any blocks"]) -> Array:
        """The messages before the first iteration."""
        layers, degree, _ = self.code.layers.shape
        return jnp.ones_like(like, shape=(layers, len(like), degree, self._graph.width, like.shape[-1]))

    def resume(self, messages: Array, llrs: Float[Array, "blocks n"]) -> tuple[Array, Array, Array, Array]:
        """One layered iteration of one user from the beliefs `llrs`, with the `messages` of the one before.

        It gives the new messages and LLRs, whether all checks hold, and how many fail.
        """
        beliefs = self._on_edges(jnp.stack([0 * llrs, llrs], axis=1), math.log(BELIEF_FLOOR))
        state = self._iterate(None, _State(beliefs, messages))
        zero, one = jnp.log(fetch(state.beliefs, self._graph.last[1:-1]))
        llrs = self._graph.from_rows((one - zero)[None], self.code.n)[:, 0]
        return state.messages, llrs, *self._judge(state.beliefs)[1:]

    def _run_out(self, log_likelihoods: Float[Array, "blocks size n"]) -> Outcome:
        """All iterations, whether or not the checks hold."""
        likelihoods, state, _, calm, count = self._start(log_likelihoods)
        state = repeated(functools.partial(self._iterate, likelihoods), state, self.iterations)
        return self._conclude(
            _Progress(None, state, self._judge(state.beliefs), calm, count + self.iterations)
        )

    def _start(self, log_likelihoods: Float[Array, "blocks size n"]) -> _Progress:
        likelihoods = self._on_edges(log_likelihoods, LOG_LIKELIHOOD_FLOOR)
        zeros = jnp.zeros_like(likelihoods[0, : len(self._graph.last)], jnp.int32)
        none = zeros[0, 0]
        state, verdict = _State(likelihoods, self.no_messages(likelihoods)), _Verdict(zeros, none > 0, none)
        return _Progress(likelihoods if self.flooding else None, state, verdict, none, none)

    def _advance(self, progress: _Progress) -> _Progress:
        state = self._iterate(progress.likelihoods, progress.state)
        verdict = self._judge(state.beliefs)
        calm = jnp.where(verdict.failed_sum_checks == 0, progress.calm + 1, 0)
        return _Progress(progress.likelihoods, state, verdict, calm, progress.iterations + 1)

    def _finished(self, progress: _Progress) -> Bool[Array, " blocks"]:
        return (
            progress.verdict.solved | (progress.calm >= PATIENCE) | (progress.iterations >= self.iterations)
        )

    def _iterate(self, likelihoods: Array | None, state: _State) -> _State:
        """Layered checks read the newest beliefs. Flooding ones read the old, while new ones are built up."""
        graph, coefficients = self._graph, jnp.asarray(self.code.coefficients, jnp.int32)

        def update(layer: Array, now: _State) -> _State:
            beliefs = fetch(now.beliefs, graph.previous, layer)
            earlier = fetch(state.beliefs, graph.last_of(graph.checked), layer) if self.flooding else beliefs
            incoming = _normalised(earlier / row_of(now.messages, layer))
            outgoing = jnp.maximum(self.group.check(incoming, row_of(coefficients, layer)), MESSAGE_FLOOR)
            messages = overwrite(now.messages, outgoing[None], layer, axis=0)
            kept = _normalised(materialise(beliefs)) if self.flooding else incoming
            # Reading the messages back keeps XLA from computing them a second time.
            beliefs = jnp.maximum(kept * row_of(messages, layer), BELIEF_FLOOR)
            return _State(overwrite(now.beliefs, beliefs, 1 + layer * beliefs.shape[1], axis=1), messages)

        start = state if likelihoods is None else state._replace(beliefs=likelihoods)
        return jax.lax.fori_loop(0, len(graph.previous), update, start)

    def _judge(self, on_edges: Float[Array, "size edge_rows width blocks"]) -> _Verdict:
        graph = self._graph
        beliefs = materialise(fetch(jax.lax.stop_gradient(on_edges), graph.last))
        decisions = without_fusion(self.group.decide, beliefs)
        checked = fetch(decisions[None], graph.checked)[0, :, :, : graph.checked.shape[2]]
        coefficients = self.code.coefficients.T[..., None, None]
        failed, on_sum = self.group.failing(list(jnp.unstack(checked, axis=1)), list(coefficients))
        return _Verdict(decisions, ~failed.any((0, 1)), on_sum.sum((0, 1), jnp.int32))

    def _conclude(self, progress: _Progress) -> Outcome:
        graph, level_of, k = self._graph, self.group.level_of, self.code.k
        decisions, solved, failed_sum_checks = progress.verdict
        at_source = functools.partial(fetch, table=graph.last_of(graph.source))
        beliefs = without_fusion(at_source, progress.state.beliefs)
        members = (np.arange(level_of.max() + 1)[:, None] == level_of).astype(beliefs.dtype)
        posterior = _normalised(jnp.tensordot(members, beliefs, 1, precision="highest"))
        found = graph.from_rows(self.group.sum_of(fetch(decisions[None], graph.source)), k)[:, 0]
        return Outcome(graph.from_rows(posterior, k), found, solved, failed_sum_checks, progress.iterations)

    def _on_edges(self, logs: Float[Array, "blocks size n"], floor: float) -> Array:
        """The likelihoods of each edge's variable."""
        likelihoods = without_fusion(functools.partial(_likelihoods, floor=floor), logs)
        return fetch(
            without_fusion(self._graph.to_rows, likelihoods.transpose(1, 2, 0)), self._graph.variable
        )

    @functools.cached_property
    def _graph(self) -> Graph:
        return Graph.of(self.code, one_block=self.lanes == 1)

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


def _likelihoods(logs: Float[Array, "blocks size n"], floor: float) -> Float[Array, "blocks size n"]:
    relative = logs - jax.lax.stop_gradient(logs.max(1, keepdims=True))
    # A position with a NaN is an erasure. `max` cannot tell: on a CPU it skips NaN in large arrays.
    known = ~jnp.isnan(relative.sum(1, keepdims=True))
    return jnp.exp(jnp.where(known & (relative > floor), relative, floor))


def _normalised(probabilities: Array) -> Array:
    return probabilities * (1 / probabilities.sum(0, keepdims=True))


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
