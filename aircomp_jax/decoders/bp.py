"""Belief propagation on an LDPC graph over any group, one block at a time, in probabilities."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from aircomp_jax._core.batching import chunk_size, rowwise
from aircomp_jax._core.errors import UsageError, require_choice, require_integer
from aircomp_jax._core.fusion import materialise, unrolled_sum, without_fusion
from aircomp_jax.codes.ldpc import LdpcCode
from aircomp_jax.decoders._batching import folding_vmap
from aircomp_jax.decoders._bp_groups import Group, most_likely
from aircomp_jax.decoders._bp_layout import Layout, layout_of, row_of
from aircomp_jax.decoders.decision import Decision

__all__ = ["Schedule"]

SCHEDULES = ("layered", "flooding")
MAX_ITERATIONS = 10_000

# A message has mean 1, and the transform's rounding errors lie just under this floor.
_MESSAGE_FLOOR = 1e-6
# No value is ruled out so firmly that two confident checks cannot bring it back.
_LOG_LIKELIHOOD_FLOOR = -25.0
# Iterations for which the checks on the sum alone must hold before the decoder stops on them.
_PATIENCE = 3
_SUM_CHECK_WEIGHT = 2**15
_KEPT_STATES = 40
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


@dataclasses.dataclass(frozen=True, eq=False)
class SumModel:
    """How the elements of a group stand for sums.

    Attributes:
        level_of: each element's sum.
        sum_checks: the bits of a syndrome that concern the sum alone.
        sum_of: the sum that a hard decision stands for.
    """

    group: Group
    level_of: np.ndarray
    sum_checks: int
    sum_of: Callable[[Array], Array]


class _State(NamedTuple):
    beliefs: Array
    messages: Array


class _Verdict(NamedTuple):
    decisions: Int[Array, "slabs batch"]
    solved: Bool[Array, ""]
    failed_sum_checks: Int[Array, ""]


def decode_sums(
    code: LdpcCode, model: SumModel, log_likelihoods: Float[Array, "blocks size n"], schedule: Schedule
) -> Decision:
    """The sums at the source positions. A block's result does not depend on the other blocks."""
    size = math.prod(model.group.shape)
    if np.ndim(log_likelihoods) != 3 or log_likelihoods.shape[1:] != (size, code.n):
        raise UsageError(f"Log-likelihoods must have shape (blocks, {size}, {code.n}).")
    engine = _Engine(code, layout_of(code), model, schedule)

    blocks, chunk = jnp.asarray(log_likelihoods), chunk_size(1, 1024)
    if schedule.stop_early:
        return folding_vmap(rowwise(engine.decode, chunk))(_without_gradient(blocks))
    # A gradient then holds the iterations of one chunk at a time.
    return rowwise(jax.checkpoint(engine.decode) if len(blocks) > chunk else engine.decode, chunk)(blocks)


@jax.custom_jvp
def _without_gradient(log_likelihoods: Array) -> Array:
    return log_likelihoods


@_without_gradient.defjvp
def _refuse_gradient(*_: object) -> NoReturn:
    raise UsageError("A decoder that stops early has no gradient; give the scheme stop_early=False.")


def _repeated(iterate: Callable[[_State], _State], state: _State, count: int) -> _State:
    """`iterate`, `count` times. A gradient keeps one state an iteration, or 2 √count of a long run's."""
    if count <= _KEPT_STATES:
        return jax.lax.scan(jax.checkpoint(lambda state, _: (iterate(state), None)), state, length=count)[0]

    @jax.checkpoint
    def step(state: _State, needed: Array) -> tuple[_State, None]:
        return jax.lax.cond(needed, iterate, lambda state: state, state), None

    side = math.isqrt(count - 1) + 1
    stretch = jax.checkpoint(lambda state, needed: jax.lax.scan(step, state, needed))
    return jax.lax.scan(stretch, state, np.arange(side * side).reshape(side, side) < count)[0]


@dataclasses.dataclass(frozen=True)
class _Engine:
    code: LdpcCode
    layout: Layout
    model: SumModel
    schedule: Schedule

    def decode(self, log_likelihoods: Float[Array, "size n"]) -> Decision:
        layout, shape = self.layout, (*self.model.group.shape, self.layout.batch)
        columns = layout.to_columns(without_fusion(_likelihoods, log_likelihoods)).reshape(-1, *shape)
        messages = jnp.ones((*layout.by_edge.shape[:2], *shape), columns.dtype)
        state = _State(layout.fetch(columns, layout.all_edges), messages)

        def iterate(state: _State) -> _State:
            return self._pass(state) if self.schedule.order == "layered" else self._flood(columns, state)

        if self.schedule.stop_early:
            return self._conclude(*self._until_settled(iterate, state))
        state = _repeated(iterate, state, self.schedule.iterations)
        return self._conclude(state, self._judge(state), jnp.asarray(self.schedule.iterations))

    def _update_checks(self, beliefs: Array, messages: Array, coefficients: Array) -> tuple[Array, Array]:
        """A layer's new messages, and its variables' normalised beliefs without the old ones."""
        incoming = beliefs / messages
        outgoing, scale = self.model.group.check(incoming, coefficients)
        return jnp.abs(outgoing) + _MESSAGE_FLOOR, incoming * scale

    def _pass(self, state: _State, frozen: Array | None = None) -> _State:
        """Updates the layers in turn. Checks read the newest beliefs, or else those `frozen` at each edge."""
        layers, degree, _ = self.layout.previous.shape
        coefficients = jnp.asarray(self.code.coefficients, jnp.int32)

        def update(layer: Array, state: _State) -> _State:
            beliefs = self.layout.fetch(state.beliefs, self.layout.previous, layer)
            read = beliefs if frozen is None else row_of(frozen, layer)
            outgoing, kept = self._update_checks(
                read, row_of(state.messages, layer), row_of(coefficients, layer)
            )
            if frozen is not None:
                beliefs = materialise(beliefs)
                kept = beliefs / beliefs.sum(tuple(range(1, beliefs.ndim - 1)), keepdims=True)
            messages = _overwrite(state.messages, outgoing[None], layer)
            # Reading the messages back keeps XLA from computing them a second time.
            updated = kept * row_of(messages, layer)
            return _State(_overwrite(state.beliefs, updated, 1 + layer * degree), messages)

        return jax.lax.fori_loop(0, layers, update, state)

    def _flood(self, columns: Array, state: _State) -> _State:
        """All checks read the old beliefs, while new ones are built up from the likelihoods."""
        layout, frozen = self.layout, state.beliefs[1:-1].reshape(state.messages.shape)
        state = self._pass(state._replace(beliefs=layout.fetch(columns, layout.all_edges)), frozen)
        rebuilt = self._by_variable(state).reshape(columns.shape)
        return state._replace(beliefs=layout.fetch(rebuilt, layout.all_edges))

    def _by_variable(self, state: _State) -> Float[Array, "slabs size batch"]:
        beliefs = self.layout.fetch(state.beliefs, self.layout.by_variable)
        return materialise(beliefs).reshape(len(beliefs), -1, self.layout.batch)

    def _judge(self, state: _State) -> _Verdict:
        layout, group = self.layout, self.model.group
        decisions = without_fusion(group.decide, jax.lax.stop_gradient(self._by_variable(state)))
        on_edges = (layout.fetch(decisions, table) for table in layout.by_edge.swapaxes(0, 1))
        syndrome = group.syndrome(list(on_edges), self.code.coefficients.T)
        # One reduction serves both questions: failed checks count 1, those on the sum another 2^15.
        failed = (syndrome != 0) + (syndrome & self.model.sum_checks != 0) * _SUM_CHECK_WEIGHT
        failed = jnp.where(np.arange(layout.batch)[None] < layout.used, failed, 0).sum()
        return _Verdict(decisions, failed == 0, failed // _SUM_CHECK_WEIGHT)

    def _until_settled(
        self, iterate: Callable[[_State], _State], state: _State
    ) -> tuple[_State, _Verdict, Array]:
        """Aligned devices' own words may stay ambiguous, so the checks on the sum can also end the loop."""

        def unsettled(carry: tuple[_State, _Verdict, Array, Array]) -> Array:
            _, verdict, calm, count = carry
            return ~verdict.solved & (calm < _PATIENCE) & (count < self.schedule.iterations)

        def advance(carry: tuple[_State, _Verdict, Array, Array]) -> tuple[_State, _Verdict, Array, Array]:
            state, _, calm, count = carry
            state = iterate(state)
            verdict = self._judge(state)
            return state, verdict, jnp.where(verdict.failed_sum_checks == 0, calm + 1, 0), count + 1

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._judge, state))
        start = (state, nothing, jnp.int32(0), jnp.int32(0))
        state, verdict, _, count = jax.lax.while_loop(unsettled, advance, start)
        return state, verdict, count

    def _conclude(self, state: _State, verdict: _Verdict, iterations: Array) -> Decision:
        layout, positions, level_of = self.layout, self.code.source_positions, self.model.level_of
        beliefs = self._by_variable(state)
        levels = np.arange(level_of.max() + 1)
        posterior = layout.from_columns(
            without_fusion(lambda beliefs: _marginal(beliefs, level_of), beliefs), positions
        )
        doubt = 1 - posterior.max(0).mean()
        checks = (self.code.layers[:, 0] >= 0).sum()
        solved = verdict.solved & (doubt < _DOUBT_IF_SOLVED)
        trusted = solved | (doubt < _DOUBT) & (verdict.failed_sum_checks <= _FAILED_CHECKS * checks)
        sums = most_likely(posterior[None])[0]
        if self.schedule.stop_early:
            # More iterations would only drive the posterior to the codeword that was found.
            found = self.model.sum_of(layout.from_columns(verdict.decisions[:, None], positions))
            sums = jnp.where(solved, found[0], sums)
            posterior = jnp.where(solved, found == levels[:, None], posterior)
        return Decision(sums, posterior, trusted, iterations)


def _likelihoods(logs: Float[Array, "size n"]) -> Float[Array, "size n"]:
    relative = logs - jax.lax.stop_gradient(logs.max(0, keepdims=True))
    # The comparison also turns a position that is not a number into an erasure.
    return jnp.exp(jnp.where(relative > _LOG_LIKELIHOOD_FLOOR, relative, _LOG_LIKELIHOOD_FLOOR))


def _marginal(beliefs: Float[Array, "slabs size batch"], level_of: np.ndarray) -> Array:
    """[slabs, levels, batch], summing to one."""
    if level_of.max() + 1 < len(level_of):
        members = (level_of[:, None] == np.arange(level_of.max() + 1)).astype(np.float32)
        beliefs = unrolled_sum(beliefs[:, c, None] * row[None, :, None] for c, row in enumerate(members))
    return beliefs / beliefs.sum(1, keepdims=True)


def _overwrite(array: Array, rows: Array, first: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(array, rows, first, 0, allow_negative_indices=False)
