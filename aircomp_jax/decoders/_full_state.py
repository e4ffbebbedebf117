"""Viterbi and BCJR on every state of the joint trellis (You et al., eqs. 20 and 43 to 46).

All blocks run side by side on the last axis. The state `oldest * families + family` has, for each input
combination, a branch to the state `family * combinations + input`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aircomp_jax._core.batching import chunk_size
from aircomp_jax.decoders._trellis import (
    UNREACHED,
    AllPaths,
    BestPath,
    Likelihoods,
    Trellis,
    best_end,
    select,
)

_FAR = 6e4
"""A margin that decides beyond doubt, and fits half precision."""


def best_path(trellis: Trellis, likelihoods: Likelihoods) -> BestPath:
    code, (states, inputs) = trellis.code, _branches(trellis)
    differences = trellis.rails.level(trellis.last_difference(states, inputs))[..., None]

    def advance(metrics: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
        metrics, choices, margins = select(list(_extended(trellis, metrics, step)), list(differences))
        kept = choices, jnp.minimum(margins, _FAR).astype(jnp.float16)
        return jax.tree.map(lambda each: each.reshape(trellis.states, -1), (metrics, kept))

    def retreat(state: Array, kept: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        oldest, margin = (jnp.take_along_axis(each, state[None], 0)[0] for each in kept)
        parent = oldest.astype(jnp.int32) * trellis.families + state // trellis.combinations
        return parent, (trellis.source(parent, state % trellis.combinations), margin)

    scan = functools.partial(jax.lax.scan, unroll=chunk_size(1, 4))  # A loop's own count costs launches too.
    last, history = scan(advance, _at_rest(trellis, likelihoods), trellis.by_step(likelihoods))
    score, end, end_margin = best_end(last[:1] if code.terminated else last)
    _, (sources, margins) = scan(retreat, end, history, reverse=True)
    sums = trellis.rails.level(sources[: code.k])
    return BestPath(sums.T, jnp.concatenate([margins, end_margin[None]]).T, score)


def all_paths(trellis: Trellis, likelihoods: Likelihoods) -> AllPaths:
    """A gradient keeps each step's metrics, and computes its branches again."""
    code, steps, start = trellis.code, trellis.by_step(likelihoods), _at_rest(trellis, likelihoods)
    sums = trellis.rails.level(trellis.source(*_branches(trellis))).ravel()
    has_level = (np.arange(trellis.levels)[:, None] == sums).astype(start.dtype)

    @jax.checkpoint
    def advance(before: Array, step: Array) -> tuple[Array, Array]:
        return jax.nn.logsumexp(_extended(trellis, before, step), axis=0).reshape(before.shape), before

    @jax.checkpoint
    def retreat(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        """Hands each state's probability back to its parents, in the shares that they gave it."""
        paths = _extended(trellis, *row)
        probability, after = (each.reshape(1, *paths.shape[1:]) for each in carry)
        shares = probability * jnp.exp(paths - after)
        posterior = jnp.matmul(has_level, shares.reshape(len(sums), -1), precision="highest")
        return (shares.sum(2).reshape(start.shape), row[0]), posterior

    last, history = jax.lax.scan(advance, start, steps)
    ends = last + start if code.terminated else last
    _, posterior = jax.lax.scan(retreat, (jax.nn.softmax(ends, axis=0), last), (history, steps), reverse=True)
    return AllPaths(posterior[: code.k].T, jax.nn.logsumexp(ends, axis=0))


def _branches(trellis: Trellis) -> tuple[np.ndarray, np.ndarray]:
    """Each branch's state and input, on the axes [oldest, family, input]."""
    states = np.arange(trellis.states, dtype=np.int32).reshape(trellis.combinations, -1, 1)
    return states, np.arange(trellis.combinations, dtype=np.int32)[None, None]


def _extended(
    trellis: Trellis, metrics: Float[Array, "states blocks"], step: Float[Array, "2 combinations blocks"]
) -> Float[Array, "combinations families combinations blocks"]:
    """The metric at the end of each branch."""
    return metrics.reshape(trellis.combinations, trellis.families, 1, -1) + trellis.gain(
        step, *_branches(trellis)
    )


def _at_rest(trellis: Trellis, likelihoods: Array) -> Float[Array, "states blocks"]:
    return jnp.full_like(likelihoods, UNREACHED, shape=(trellis.states, len(likelihoods))).at[0].set(0)
