"""Passes over the best few states of the joint trellis (You et al., section IV-C and appendix C).

The survivors stay sorted by their newest combination, then by the next, and so on. The members of a family
are then neighbours, and their children merge before any is dropped. Children listed by input combination and
then by parent are sorted in the same way, with no sort. A node is a place in the list of survivors.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aircomp_jax._core.fusion import without_fusion
from aircomp_jax.decoders._kernels import choose, look_up
from aircomp_jax.decoders._selection import WORD, select_best
from aircomp_jax.decoders._trellis import UNREACHED, Branches, Combine, Search, Trellis


class Survivors(NamedTuple):
    """A list of paths. The first place and the last few stay empty, so that every path has neighbours.

    Attributes:
        state: -1 at an empty place.
        metric: `UNREACHED` at an empty place.
        origin: the place of the first of its parents, a step earlier.
    """

    state: Int[Array, "*steps places*blocks"]
    metric: Float[Array, "*steps places*blocks"]
    origin: Int[Array, "*steps places*blocks"]


def count_places(trellis: Trellis, keep: int) -> int:
    """The length of the list that holds `keep` survivors."""
    return -(-keep // WORD) * WORD + trellis.combinations


def search_best(
    keep: int, trellis: Trellis, likelihoods: Float[Array, "steps 2 combinations blocks"], combine: Combine
) -> Search:
    """Follows the `keep` best states at each step, merging paths by `combine`."""
    code, blocks = trellis.code, likelihoods.shape[-1]
    places = count_places(trellis, keep)
    empty = jnp.full(places * blocks, -1, jnp.int32)
    start = empty.at[blocks : 2 * blocks].set(0)
    metric = jnp.where(start < 0, UNREACHED, 0).astype(likelihoods.dtype)

    def advance(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple]:
        state, metric = (values.reshape(places, blocks) for values in carry)
        children = without_fusion(partial(_extend, trellis), state, metric, _gains(trellis, *row))
        merged = without_fusion(partial(_merge, trellis, combine), state, children)
        survivors, cut = _prune(trellis, keep, state, merged)
        return (survivors.state, survivors.metric), (survivors, cut)

    rows = likelihoods, np.arange(code.steps) >= code.k
    history, cut = jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), (start, metric), rows)[1]
    entering = partial(_entering, trellis, places, jax.tree.map(jnp.ravel, history))
    smooth = partial(_smooth, trellis, entering, likelihoods, history.metric)
    return Search(history.metric[-1].reshape(places, blocks), entering, smooth, cut)


def _gains(
    trellis: Trellis, step: Float[Array, "2 combinations blocks"], in_tail: Array
) -> Float[Array, "2 combinations combinations blocks"]:
    """[stream, a, u]: the log-likelihood of input u to a state whose output would be a with input 0."""
    combinations = jnp.arange(trellis.combinations, dtype=jnp.int32)
    gains = choose(
        list(step.swapaxes(0, 1)[:, :, None, None]),
        (combinations[:, None] ^ combinations[None])[None, :, :, None],
    )
    return jnp.where(in_tail & (combinations > 0)[None, None, :, None], UNREACHED, gains)


def _extend(
    trellis: Trellis,
    state: Int[Array, "places blocks"],
    metric: Float[Array, "places blocks"],
    gain: Float[Array, "2 combinations combinations blocks"],
) -> Float[Array, "combinations places blocks"]:
    """The metric of each survivor's child for each input."""
    first, second = (
        choose(list(options[:, :, None]), output[None])
        for options, output in zip(gain, trellis.outputs(state, 0), strict=True)
    )
    return metric[None] + (first + second)


def _merge(
    trellis: Trellis,
    combine: Combine,
    state: Int[Array, "places blocks"],
    children: Float[Array, "combinations places blocks"],
) -> Float[Array, "combinations width blocks"]:
    """Merges each family's children under its first member. The list's empty ends are left out."""
    width = len(state) - trellis.combinations
    family = state & ~(trellis.states - trellis.families)

    def is_kin(shift: int) -> Array:
        return (family[shift : shift + width] == family[1 : 1 + width])[None]

    kin = [
        jnp.where(is_kin(shift), children[:, shift : shift + width], UNREACHED)
        for shift in range(1, trellis.combinations + 1)
    ]
    return jnp.where(is_kin(0), UNREACHED, combine(kin))


def _prune(
    trellis: Trellis,
    keep: int,
    state: Int[Array, "places blocks"],
    merged: Float[Array, "combinations width blocks"],
) -> tuple[Survivors, Float[Array, " blocks"]]:
    """The best of the merged children, and the metric at which the rest were cut off."""
    width, merged = jnp.int32(merged.shape[1]), merged.reshape(-1, state.shape[-1])
    chosen, cut = select_best(merged, keep, np.arange(len(state)) - 1)

    def fetch(chosen: Array) -> Survivors:
        child, blocks = jnp.maximum(chosen, 0), state.shape[-1]
        origin = jax.lax.rem(child, width) + 1
        parent, metric = without_fusion(
            lambda: (look_up(state, origin, blocks), look_up(merged, child, blocks))
        )
        entered = (parent & trellis.families - 1) << trellis.users | jax.lax.div(child, width)
        return Survivors(jnp.where(chosen < 0, -1, entered), jnp.where(chosen < 0, UNREACHED, metric), origin)

    return without_fusion(fetch, chosen), cut


def _entering(
    trellis: Trellis,
    places: int,
    history: Survivors,
    step: Int[Array, "..."],
    likelihoods: Float[Array, "2 combinations #nodes blocks"],
    nodes: Int[Array, "nodes blocks"],
) -> Branches:
    now, earlier = step * places + nodes[None], jnp.maximum(step - 1, 0) * places
    child = look_up(history.state, now)
    parent = look_up(history.origin, now) + np.arange(trellis.combinations, dtype=np.int32)[:, None, None]
    # Before the first step the list holds state 0, at place 1.
    state = jnp.where(step > 0, look_up(history.state, earlier + parent), 1 - parent)
    metric = jnp.where(step > 0, look_up(history.metric, earlier + parent), 0)
    is_parent = (state >= 0) & (state & trellis.families - 1 == child >> trellis.users)
    metric = jnp.where(is_parent, metric, UNREACHED)
    return trellis.branches(likelihoods, parent, metric, state, child & trellis.combinations - 1)


def _smooth(
    trellis: Trellis,
    entering: partial[Branches],
    likelihoods: Float[Array, "steps 2 combinations blocks"],
    metrics: Float[Array, "steps places*blocks"],
    ends: Float[Array, "places blocks"],
) -> Float[Array, "steps levels blocks"]:
    """Hands each survivor's probability back to its parents, in the shares that they gave it."""
    nodes, block = jnp.indices(ends.shape, jnp.int32)

    def retreat(probability: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        step, step_likelihoods, after = row
        branches = entering(step, step_likelihoods[:, :, None], nodes)
        shares = probability[None] * jnp.exp(jnp.minimum(branches.metric - after.reshape(1, *ends.shape), 1))
        levels = [jnp.where(branches.source_sum == level, shares, 0) for level in range(trellis.users + 1)]
        earlier = jnp.zeros_like(probability).at[branches.parent, block[None]].add(shares)
        return earlier, jnp.stack([level.sum((0, 1)) for level in levels])

    rows = jnp.arange(len(metrics), dtype=jnp.int32), likelihoods, metrics
    return jax.lax.scan(jax.checkpoint(retreat, prevent_cse=False), ends, rows, reverse=True)[1]
