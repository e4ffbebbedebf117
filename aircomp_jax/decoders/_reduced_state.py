"""Viterbi and BCJR on the best few states of the joint trellis (You et al., section IV-C and appendix C).

The survivors stay sorted by their newest combination, then by the next, and so on. The members of a family
are then neighbours, and their children merge before any is dropped. Children listed by input and then by
family are sorted in the same way. The functions follow one block, and `vmap` lays the blocks side by side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aircomp_jax.decoders._trellis import (
    UNREACHED,
    AllPaths,
    BestPath,
    Likelihoods,
    Trellis,
    best_end,
    select,
)

Steps = Float[Array, "steps 2 combinations"]


class _Survivors(NamedTuple):
    """A list of paths. Its empty places come last, with the state -1 and the metric `UNREACHED`.

    Attributes:
        origin: the place of the first of a path's parents, a step earlier.
    """

    state: Int[Array, " places"]
    metric: Float[Array, " places"]
    origin: Int[Array, " places"]


def best_path(trellis: Trellis, keep: int, likelihoods: Likelihoods) -> BestPath:
    def retreat(place: Array, row: tuple[Array, _Survivors, _Survivors, Array]) -> tuple[Array, tuple]:
        step, before, after, cut = row
        child = _Survivors(*(each[place][None] for each in after))
        parents, states, inputs, metrics = (each[:, 0] for each in _entering(trellis, step, before, child))
        differences = trellis.rails.level(trellis.last_difference(states, inputs))
        metric, choice, margin = select(list(metrics), list(differences))
        return parents[choice], (trellis.source(states, inputs)[choice], margin, metric - cut)

    def decode(steps: Steps) -> BestPath:
        before, after, cuts = _search(trellis, keep, steps, soft=False)
        score, end, end_margin = best_end(after.metric[-1])
        _, (sources, margins, leads) = jax.lax.scan(retreat, end, (steps, before, after, cuts), reverse=True)
        sums = trellis.rails.level(sources[: trellis.code.k])
        return BestPath(sums, jnp.concatenate([margins, end_margin[None], leads]), score)

    return jax.vmap(decode, -1)(trellis.by_step(likelihoods))


def all_paths(trellis: Trellis, keep: int, likelihoods: Likelihoods) -> AllPaths:
    @jax.checkpoint
    def retreat(probability: Array, row: tuple[Array, _Survivors, _Survivors]) -> tuple[Array, Array]:
        """Hands each survivor's probability back to its parents, in the shares that they gave it."""
        parents, states, inputs, metrics = _entering(trellis, *row)
        shares = probability[None] * jax.nn.softmax(metrics, axis=0)
        sums = trellis.rails.level(trellis.source(states, inputs))
        levels = [jnp.where(sums == level, shares, 0).sum() for level in range(trellis.levels)]
        return jnp.zeros_like(probability).at[parents].add(shares), jnp.stack(levels)

    def decode(steps: Steps) -> AllPaths:
        before, after, _ = _search(trellis, keep, steps, soft=True)
        ends = after.metric[-1]
        _, posterior = jax.lax.scan(retreat, jax.nn.softmax(ends), (steps, before, after), reverse=True)
        return AllPaths(posterior[: trellis.code.k].T, jax.nn.logsumexp(ends))

    return jax.vmap(decode, -1)(trellis.by_step(likelihoods))


def _search(trellis: Trellis, keep: int, steps: Steps, soft: bool) -> tuple[_Survivors, _Survivors, Array]:
    """The survivors before and after each step, and the metric of the best path that it dropped."""
    combinations, places = np.arange(trellis.combinations, dtype=np.int32), np.arange(keep, dtype=np.int32)

    @jax.checkpoint
    def advance(parents: _Survivors, row: tuple[Array, Array]) -> tuple[_Survivors, tuple]:
        step, in_tail = row
        children = parents.metric[:, None] + trellis.gain(step, parents.state[:, None], combinations[None])
        children = jnp.where(in_tail & (combinations[None] > 0), UNREACHED, children)

        family = parents.state % trellis.families
        group = jnp.cumsum(jnp.diff(family, prepend=family[:1]) != 0, dtype=jnp.int32)
        merged = jnp.maximum(jax.ops.segment_max(jax.lax.stop_gradient(children), group, keep), UNREACHED)
        if soft:
            total = jax.ops.segment_sum(jnp.exp(children - merged[group]), group, keep)
            merged += jnp.log(jnp.where(total > 0, total, 1))
        first_member = jnp.minimum(jax.ops.segment_min(places, group, keep), keep - 1)

        listed = merged.T.ravel()
        best, chosen = jax.lax.top_k(jax.lax.stop_gradient(listed), keep + 1)
        chosen = jnp.sort(jnp.where(best > UNREACHED / 2, chosen, len(listed))[:keep])
        origin, alive = first_member[chosen % keep], chosen < len(listed)
        state = jnp.where(alive, family[origin] * trellis.combinations + chosen // keep, -1)
        survivors = _Survivors(state, jnp.where(alive, listed[chosen], UNREACHED), origin)
        return survivors, (survivors, best[keep])

    zeros = jnp.zeros_like(steps, jnp.int32, keep)
    start = _Survivors(zeros - (places > 0), jnp.full_like(steps, UNREACHED, shape=keep).at[0].set(0), zeros)
    _, (after, cuts) = jax.lax.scan(advance, start, (steps, np.arange(len(steps)) >= trellis.code.k))
    before = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), start, after)
    return before, after, cuts


def _entering(
    trellis: Trellis, step: Float[Array, "2 combinations"], before: _Survivors, children: _Survivors
) -> tuple[Array, Array, Array, Array]:
    """[combinations, children]: the place, state, input and metric of each branch that may enter a child."""
    parents = children.origin[None] + np.arange(trellis.combinations, dtype=np.int32)[:, None]
    states = before.state.at[parents].get(mode="fill", fill_value=-1)
    inputs = children.state[None] % trellis.combinations
    exists = (states >= 0) & (states % trellis.families == children.state[None] // trellis.combinations)
    metrics = before.metric[parents] + trellis.gain(step, states, inputs)
    return parents, states, inputs, jnp.where(exists, metrics, UNREACHED)
