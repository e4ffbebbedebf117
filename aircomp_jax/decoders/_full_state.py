"""Passes over every state of the joint trellis (You et al., eqs. 20 and 43 to 46).

A step reads each family's members from contiguous rows and picks their branches' likelihoods by
constant masks, so it compiles to one vectorised kernel with no gather. A node is a state.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aircomp_jax._core.fusion import unrolled_sum, without_fusion
from aircomp_jax.decoders._kernels import choose, look_up, record_steps, scan_steps
from aircomp_jax.decoders._trellis import UNREACHED, Branches, Combine, Search, Trellis, best_of


def search_all(
    trellis: Trellis, likelihoods: Float[Array, "steps 2 combinations blocks"], combine: Combine
) -> Search:
    """Finds the metric of every state at every step, merging paths by `combine`."""
    blocks = likelihoods.shape[-1]
    at_rest = jnp.full((trellis.states, blocks), UNREACHED, likelihoods.dtype).at[0].set(0)
    start, advance = (
        at_rest.reshape(trellis.families, trellis.combinations, blocks),
        partial(_advance, trellis, combine),
    )
    if combine is best_of:  # Viterbi needs no gradient.
        history = record_steps(advance, start, likelihoods)
        last = history[-1]
    else:
        last, history = scan_steps(advance, start, likelihoods)
    last = last.reshape(trellis.states, blocks)
    return Search(
        last + at_rest if trellis.code.terminated else last,
        partial(_entering, trellis, history.ravel()),
        partial(_smooth, trellis, likelihoods, history, last),
    )


def _gains(
    trellis: Trellis, step: Float[Array, "2 combinations blocks"]
) -> list[Float[Array, "families 1 blocks"]]:
    """Each family's branch log-likelihoods, by the XOR of the combinations that leave and enter.

    Both generators tap both ends of the register, so the outputs depend on those two in no other way.
    """
    outputs = trellis.outputs(np.arange(trellis.families, dtype=np.int32)[:, None, None], 0)

    def gain(stream: int, flip: int) -> Array:
        options = [step[stream, each ^ flip][None, None] for each in range(trellis.combinations)]
        return choose(options, jnp.asarray(outputs[stream]))

    return [gain(0, flip) + gain(1, flip) for flip in range(trellis.combinations)]


def _advance(
    trellis: Trellis,
    combine: Combine,
    metrics: Float[Array, "families combinations blocks"],
    step: Float[Array, "2 combinations blocks"],
) -> Float[Array, "families combinations blocks"]:
    parents, gains = metrics.reshape(trellis.combinations, trellis.families, 1, -1), _gains(trellis, step)
    combinations = range(trellis.combinations)
    children = [
        combine([parents[oldest] + gains[oldest ^ newest] for oldest in combinations])
        for newest in combinations
    ]
    return choose(children, jax.lax.broadcasted_iota(jnp.int32, metrics.shape, 1))


def _entering(
    trellis: Trellis,
    history: Float[Array, " steps*states*blocks"],
    step: Int[Array, "..."],
    likelihoods: Float[Array, "2 combinations #nodes blocks"],
    nodes: Int[Array, "nodes blocks"],
) -> Branches:
    oldest = jnp.arange(trellis.combinations, dtype=jnp.int32)[:, None, None]
    parent = oldest * trellis.families + (nodes[None] >> trellis.users)
    rows = step * trellis.states + parent
    # Kept apart, the gather leaves the rest of a step free to vectorise across blocks.
    metric = look_up(history, rows) if nodes.shape[-1] == 1 else without_fusion(look_up, history, rows)
    return trellis.branches(likelihoods, parent, metric, parent, nodes[None] & trellis.combinations - 1)


def _smooth(
    trellis: Trellis,
    likelihoods: Float[Array, "steps 2 combinations blocks"],
    history: Float[Array, "steps states*blocks"],
    last: Float[Array, "states blocks"],
    ends: Float[Array, "states blocks"],
) -> Float[Array, "steps levels blocks"]:
    """Hands each state's probability back to its parents, in the shares that they gave it."""
    combinations, families, blocks = trellis.combinations, trellis.families, ends.shape[-1]
    states = np.arange(trellis.states).reshape(combinations, families)
    sums = np.bitwise_count(trellis.source(states[None], np.arange(combinations)[:, None, None]))
    has_level = jax.nn.one_hot(sums.ravel(), trellis.users + 1, dtype=ends.dtype, axis=0)

    newest, oldest = np.indices((combinations, combinations), np.int32)[..., None, None]

    def share(probability: Array, after: Array, before: Array, step: Array) -> Array:
        """The probability of each branch: [newest, oldest, families, blocks]."""
        probability, after = (
            values.reshape(families, 1, combinations, blocks).swapaxes(0, 2)
            for values in (probability, after)
        )
        gains = [gain.reshape(1, 1, families, blocks) for gain in _gains(trellis, step)]
        before = before.reshape(1, combinations, families, blocks)
        paths = before + choose(gains, jnp.asarray(newest ^ oldest))
        return probability * jnp.exp(paths - after)

    def retreat(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        shares = without_fusion(share, *carry, *row)
        posterior = jnp.matmul(has_level, shares.reshape(-1, blocks), precision="highest")
        return (unrolled_sum(jnp.unstack(shares.reshape(combinations, -1))), row[0]), posterior.ravel()

    step_back = jax.checkpoint(retreat, prevent_cse=False)
    posterior = jax.lax.scan(step_back, (ends.ravel(), last.ravel()), (history, likelihoods), reverse=True)[1]
    return posterior.reshape(len(history), -1, blocks)
