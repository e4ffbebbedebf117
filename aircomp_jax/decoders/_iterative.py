"""Many streams on several antennas: soft cancellation and LMMSE around each stream's own BP.

At each position R real observations of S streams of ±1 are y = Hx + n, where n has unit variance. A pass
detects every stream, and then runs one layered iteration of each decoder, whose messages last from pass to
pass. This is the turbo receiver of Wang and Poor (1999). Its cost grows with R² S, and not with 2^S.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from aircomp_jax._core.batching import chunk_size, map_in_chunks
from aircomp_jax.codes.ldpc import LdpcCode
from aircomp_jax.decoders import _native
from aircomp_jax.decoders._bp import BELIEF_FLOOR, LOG_LIKELIHOOD_FLOOR, Outcome, Propagation, repeated
from aircomp_jax.decoders._bp_groups import BitVectors
from aircomp_jax.decoders.bp import Schedule, judged, without_gradient
from aircomp_jax.decoders.decision import Decision

# The share of the detector's last output in its next soft symbols. It was tuned at 16 devices on 4 antennas.
FEEDBACK = 0.4
MAX_LLR = -LOG_LIKELIHOOD_FLOOR
# 1 - av is 1 / (1 + SINR), and mostly rounding below this.
MIN_GAP = 1e-5
_RIDGE = 1e-5
# The share of a stream's amplitude that may be missing. Noise accounts for 0.03 at the waterfall.
_MAX_MISSING = 0.2
# Of one position, over the noise's. Beyond it single precision may overflow.
_MAX_ENERGY = 1e30


class Mixture(NamedTuple):
    """y and H of each block, and which blocks are `wanted`. The others take no pass."""

    received: Float[Array, "blocks observations n"]
    gains: Float[Array, "blocks streams observations n"]
    wanted: Bool[Array, " blocks"]


class Streams(NamedTuple):
    """What is known of each stream's coded bits, as ln P(1) / P(0).

    Attributes:
        extrinsic: what the checks alone say, without the bit's own observations.
        solved: all its checks hold. From then on it is cancelled whole, and left as it is.
    """

    llrs: Float[Array, "blocks streams n"]
    extrinsic: Float[Array, "blocks streams n"]
    solved: Bool[Array, "blocks streams"]
    failed_checks: Int[Array, "blocks streams"]
    passes: Int[Array, " blocks"]

    def symbols(self, llrs: Float[Array, "blocks streams n"]) -> Float[Array, "blocks streams n"]:
        """The mean of each ±1: by `llrs`, or the codeword's of a solved stream."""
        return jnp.where(self.solved[..., None], jnp.where(self.llrs > 0, 1, -1), jnp.tanh(llrs / 2))


def detect(
    received: Float[Array, "observations *batch"],
    gains: Float[Array, "observations streams *batch"],
    soft: Float[Array, "streams *batch"],
) -> Float[Array, "streams *batch"]:
    """Each stream's LLR, once the `soft` symbols μ of the others are cancelled and their rest is filtered.

    With variances v = 1 - μ², C = I + H diag(v) Hᵀ and r = y - Hμ. For a stream's column h, a = hᵀC⁻¹h and
    b = hᵀC⁻¹r, and its LLR is 2 (b + aμ) / (1 - av).
    """
    variance = 1 - soft**2
    covariance = jnp.einsum("is...,js...->ij...", gains * variance[None], gains, precision="highest")
    residual = received - (gains * soft[None]).sum(1)
    columns = jnp.concatenate([gains, residual[:, None]], axis=1)
    _, white = _whitened(covariance + _identity(covariance), columns, least_pivot=1)
    a, b = (white[:, :-1] ** 2).sum(0), (white[:, :-1] * white[:, -1:]).sum(0)
    llrs = 2 * (b + a * soft) / jnp.maximum(1 - a * variance, MIN_GAP)
    return jnp.where(jnp.isnan(llrs), 0, llrs.clip(-MAX_LLR, MAX_LLR))


def _whitened(
    matrix: Float[Array, "size size *batch"], columns: Float[Array, "size count *batch"], least_pivot: float
) -> tuple[Float[Array, "size size *batch"], Float[Array, "size count *batch"]]:
    """Lᵀ and L⁻¹ `columns`, where L Lᵀ is the `matrix`, by Gaussian elimination.

    `jnp.linalg` would do, but its batched CPU routines wait on XLA's threads, and can hang a sweep.
    """
    size = len(matrix)

    def eliminate(table: Array, pivot: Array) -> tuple[Array, Array]:
        row = table[pivot] * jax.lax.rsqrt(jnp.maximum(table[pivot, pivot], least_pivot))[None]
        return table - row[:size, None] * row[None], row

    rows = jax.lax.scan(eliminate, jnp.concatenate([matrix, columns], axis=1), jnp.arange(size))[1]
    return rows[:, :size], rows[:, size:]


def _identity(like: Float[Array, "size size *batch"]) -> np.ndarray:
    return np.eye(len(like), dtype=np.float32).reshape(*like.shape[:2], *[1] * (like.ndim - 2))


def _with_erasures(mixture: Mixture) -> Mixture:
    """Makes y NaN, which both detectors take for an erasure, at each position that could overflow.

    The result there would hang on the order of sums. Zeroing the gains instead would cost a copy of them.
    """
    received, gains, wanted = mixture
    known = (received**2).sum(1) + (gains**2).sum((1, 2)) < _MAX_ENERGY
    return Mixture(jnp.where(known[:, None], received, jnp.nan), gains, wanted)


def _compressed(mixture: Mixture) -> Mixture:
    """As many observations as streams, with the same HᵀH and Hᵀy, which are all that a likelihood reads.

    The ridge keeps an absent stream from making HᵀH singular. It adds a multiple of xᵀx, which is constant.
    """
    received, gains, wanted = mixture
    gram = jnp.einsum("bsin,btin->stbn", gains, gains, precision="highest")
    matched = jnp.einsum("bsin,bin->sbn", gains, received, precision="highest")
    gains, received = _whitened(gram + _RIDGE * (gram + 1) * _identity(gram), matched[:, None], _RIDGE)
    return Mixture(received[:, 0].swapaxes(0, 1), gains.swapaxes(0, 2), wanted)


def without_impostors(mixture: Mixture, streams: Streams) -> Streams:
    """Forgets solved streams whose words are not in the signal.

    Two streams whose gains are nearly parallel can both settle on the word of one. All checks then hold,
    but that word has been cancelled twice, and the residual holds its negative.
    """
    signals = mixture.gains * jax.lax.stop_gradient(streams.symbols(streams.llrs))[:, :, None]
    residual = mixture.received - signals.sum(1)
    terms = signals * (residual[:, None] + _MAX_MISSING * signals)
    misfit = jnp.nansum(terms.reshape(*streams.solved.shape, -1), axis=2)
    false = streams.solved & (misfit < 0)
    llrs, extrinsic = (jnp.where(false[..., None], 0, part) for part in streams[:2])
    return streams._replace(llrs=llrs, extrinsic=extrinsic, solved=streams.solved & ~false)


@dataclasses.dataclass(frozen=True)
class Cancellation:
    """The iterative decoder of `code`. A pass is one of the `schedule`'s iterations, which are layered.

    Attributes:
        own_signs: each stream's gains hold random signs of its own, so none can settle on another's word.
    """

    code: LdpcCode
    schedule: Schedule
    own_signs: bool = False

    def decode(self, mixture: Mixture) -> Streams:
        """A block's result does not depend on the other blocks."""
        if self.schedule.stop_early:
            mixture = Mixture(
                without_gradient(mixture.received), without_gradient(mixture.gains), mixture.wanted
            )
        _, streams, observations, _ = mixture.gains.shape
        mixture = _with_erasures(_compressed(mixture) if observations > 2 * streams else mixture)
        known = _native.fastest(self.native, self.plain)(mixture)
        return known if self.own_signs else without_impostors(mixture, known)

    def decide(self, streams: Streams) -> Decision:
        """Each stream's source bits, with the axes of blocks and streams as one."""
        llrs = streams.llrs[..., self.code.source_positions].reshape(-1, self.code.k)
        posterior = jax.nn.sigmoid(jnp.stack([-llrs, llrs], axis=1))
        counts = streams.solved.ravel(), streams.failed_checks.ravel()
        passes = streams.passes.repeat(streams.solved.shape[1])
        outcome = Outcome(posterior, (llrs > 0).astype(jnp.int32), *counts, passes)
        decision = judged(outcome, self.code, self.schedule.stop_early)
        # Streams can make one another sure of a wrong bit, so among several only a codeword will do.
        return decision._replace(trusted=decision.trusted & (outcome.solved | (streams.solved.shape[1] == 1)))

    def plain(self, mixture: Mixture) -> Streams:
        # On a CPU the streams of one block run side by side. Other widths would round differently.
        return map_in_chunks(self._side_by_side, mixture, chunk_size(1, len(mixture.wanted)))

    def _side_by_side(self, mixture: Mixture) -> Streams:
        received, gains = mixture.received.swapaxes(0, 1), mixture.gains.swapaxes(0, 2)

        def detector(known: Streams, detected: Array, _: None) -> tuple[Array, None]:
            soft = known.symbols(known.extrinsic + FEEDBACK * detected)
            return detect(received, gains, soft.swapaxes(0, 1)).swapaxes(0, 1), None

        return self.passes(detector, None, jnp.zeros_like(mixture.gains[:, :, 0]), mixture.wanted)

    def passes(
        self,
        detector: Callable[[Streams, Array, Any], tuple[Array, Any]],
        memory: Any,
        unknown: Float[Array, "blocks streams n"],
        wanted: Bool[Array, " blocks"],
    ) -> Streams:
        """The `detector` takes what is known, its last LLRs and its `memory`, and renews the last two."""
        passes, stops = self.schedule.iterations, self.schedule.stop_early
        none = jnp.zeros_like(unknown[..., 0], jnp.int32)
        decoders = dataclasses.replace(self._decoders, lanes=none.size)

        def unfinished(known: Streams) -> Bool[Array, "blocks streams"]:
            return ~(known.solved & stops) & (wanted & (known.passes < passes))[:, None]

        def one_pass(carry: tuple[Streams, Array, Any, Any]) -> tuple[Streams, Array, Any, Any]:
            known, detected, memory, messages = carry
            detected, memory = detector(known._replace(solved=known.solved & stops), detected, memory)
            messages, *outcome = decoders.resume(
                messages, (known.extrinsic + detected).reshape(none.size, -1)
            )
            llrs, solved, failed = (each.reshape(*none.shape, *each.shape[1:]) for each in outcome)
            going = unfinished(known)
            known = Streams(
                jnp.where(going[..., None], llrs, known.llrs),
                jnp.where(going[..., None], llrs - detected, known.extrinsic),
                jnp.where(going, solved, known.solved),
                jnp.where(going, failed, known.failed_checks),
                known.passes + going.any(1),
            )
            return known, detected, memory, messages

        silence = decoders.no_messages(unknown.reshape(none.size, -1).T[None].repeat(2, 0))
        start = Streams(unknown, unknown, none > 0, none, none[:, 0]), unknown, memory, silence
        if stops:
            return jax.lax.while_loop(lambda carry: unfinished(carry[0]).any(), one_pass, start)[0]
        return repeated(one_pass, start, passes)[0]

    def native(self, mixture: Mixture) -> Streams:
        """`plain`, by `_native/cancellation.h`."""
        streams = mixture.gains.shape[1]
        return self.call_kernel("cancel", streams, *mixture, feedback=FEEDBACK, min_gap=MIN_GAP)

    def call_kernel(self, kernel: str, streams: int, *arrays: Any, **attributes: float) -> Streams:
        """`passes` around a native detector, whose first array has an axis of blocks."""
        blocks = len(arrays[0])
        results: list[Any] = [((blocks, streams, self.code.n), np.float32)] * 2
        results += [((blocks, streams), bool), ((blocks, streams), np.int32), ((blocks,), np.int32)]
        tables, settings = self._decoders.for_kernel()
        settings |= {"max_llr": MAX_LLR, **attributes}
        settings["log_likelihood_floor"] = math.log(BELIEF_FLOOR)  # What a decoder is given are its beliefs.
        return Streams(*_native.call(kernel, results, *arrays, *tables, **settings))

    @functools.cached_property
    def _decoders(self) -> Propagation:
        schedule = self.schedule
        return Propagation(self.code, BitVectors(1), False, schedule.iterations, schedule.stop_early)
