"""The suite that every built-in stage passes, for a stage of your own."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from aircomp_jax._core.fusion import quickly
from aircomp_jax.link._chain import Chain, Memory
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.ideal import Ideal
from aircomp_jax.stages import Received, Stage
from aircomp_jax.stages._checked import checked_decode, checked_side_bits, first_memories
from aircomp_jax.stages._joined import as_tree
from aircomp_jax.stages._updates import count_values

_CASES = ("everybody", "first absent", "nobody", "zero updates")
_SHAPES = {"matrix": (3, 5), "scalar": (), "vector": (31,)}
_DEVICES, _ROUNDS = 5, 200
_MOST_GROWTH = 100
"""Of a memory, over the second half of the rounds. One that counts them, or sums the updates, doubles."""


def check_stage(stage: Stage, updates: PyTree = None, *, sees_others: bool = False) -> None:
    """Raises an `AssertionError` that names the first thing that a stage gets wrong.

    On an exact link, under `jit` and `vmap`, its results must stay finite for 200 rounds: with all devices,
    with one or all absent, and with updates of zero. So must its gradient, and its memory must not explode.
    Its randomness must come from the round's key. What a device sends must not depend on the others' updates,
    nor the server's `decode` on any, unless the stage counts `side_bits` for that. A result of the wrong
    shape raises a `UsageError`, as it does on any link.

    Args:
        stage: an instance.
        updates: examples, with a leading axis of at least two devices. The default has three small tensors.
        sees_others: whether it may read the others' updates for free, as the model of an attacker may.

    >>> import aircomp_jax as air
    >>> check_stage(air.Mask(share=0.25))
    """
    with warnings.catch_warnings(action="ignore"):  # Error feedback has no effect here.
        link, random = Link(Ideal(users=2), stages=[stage]), np.random.default_rng(0)
    if updates is None:
        updates = {name: random.normal(size=(_DEVICES, *shape)) for name, shape in _SHAPES.items()}
    updates = jax.tree.map(lambda tensor: jnp.asarray(tensor, float), updates)
    side_bits = checked_side_bits(stage, *count_values(updates))
    _check_rounds(link, updates)
    (sent, decoded), (again, _) = (_both_halves(link, updates) for _ in range(2))
    same = np.array_equal(sent, again, equal_nan=True)
    _require(same, stage, "one key gives two results; draw random numbers with jax.random and round.key")
    if side_bits:
        return
    other_sent, other_decoded = _both_halves(
        link, jax.tree.map(lambda each: each.at[0].multiply(-30), updates)
    )
    uncounted = "update, and side_bits counts nothing for that"
    alone = sees_others or _close(sent[1:], other_sent[1:])
    _require(alone, stage, f"what a device sends depends on another's {uncounted}")
    _require(
        _close(decoded, other_decoded), stage, f"through the context, decode reads a device's {uncounted}"
    )


def _close(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(first, second, 1e-4, 1e-5 * np.abs(first).max(), equal_nan=True)


def _require(condition: Any, stage: Stage, fault: str) -> None:
    if not condition:
        raise AssertionError(f"{stage.name}: {fault}.")


def _both_halves(link: Link, updates: PyTree) -> tuple[np.ndarray, np.ndarray]:
    """What the devices send in a first round, and what the server makes of a mean of ones. It traces anew."""
    stage, (devices, values) = link.stages[0], count_values(updates)

    def halves(key: Any, updates: PyTree) -> Any:
        memory = Memory(*first_memories(stage, values, devices))
        sent, _, (encoded,) = Chain.of(link).encode(
            key, updates, jnp.ones(devices, bool), None, None, [memory]
        )
        ones = jax.tree.map(lambda each: jnp.ones(each.shape[1:]), as_tree(sent))
        received = Received(ones, jnp.ones(devices), memory.server)
        return Stage.to_rows(sent), ravel_pytree(
            checked_decode(stage, encoded.context, received, updates).mean
        )[0]

    return jax.device_get(jax.jit(halves, compiler_options=quickly(0))(jax.random.key(0), updates))


def _check_rounds(link: Link, updates: PyTree) -> None:
    stage, devices = link.stages[0], count_values(updates)[0]
    active = np.ones((len(_CASES), devices), bool)
    active[_CASES.index("first absent"), 0] = active[_CASES.index("nobody")] = False
    scales = np.float32(np.array(_CASES) != "zero updates")
    run = jax.jit(jax.vmap(functools.partial(_rounds, link, updates)), compiler_options=quickly(0))
    for case, present, senders, sizes, slope in zip(_CASES, active, *run(scales, active), strict=True):
        where = f'in the case "{case}"'
        _require(senders[0] == present.sum(), stage, f"what it sends is not finite {where}")
        bounded = np.isfinite(sizes).all() and sizes[-1] <= _MOST_GROWTH * sizes[: _ROUNDS // 2].max()
        _require(
            bounded and senders.min() == present.sum(), stage, f"its mean or its memory explodes {where}"
        )
        # A norm has no slope at zero.
        _require(np.isfinite(slope) or case == "zero updates", stage, f"its gradient is not finite {where}")


def _rounds(link: Link, updates: PyTree, scale: Any, active: Any) -> tuple[Any, Any, Any]:
    """Each round's senders and largest number, and the first one's slope."""

    def step(state: Any, key: Any, scale: Any = scale) -> tuple[Any, Any]:
        result, state = link.step(key, state, jax.tree.map(lambda tensor: scale * tensor, updates), active)
        sizes = [
            jnp.abs(leaf.astype(complex)).max(initial=0) for leaf in jax.tree.leaves((result.mean, state))
        ]
        total = sum(leaf.sum() for leaf in jax.tree.leaves(result.mean))
        return state, (result.senders, jnp.stack(sizes).max(), total)

    keys = jax.random.split(jax.random.key(0), _ROUNDS)
    first = link.init(keys[0], updates)
    senders, sizes, _ = jax.lax.scan(step, first, keys)[1]
    return senders, sizes, jax.grad(lambda scale: step(first, keys[0], scale)[1][2])(scale)
