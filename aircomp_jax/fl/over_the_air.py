"""A link as an Optax gradient transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from aircomp_jax._compat import take_step
from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._link import Link
from aircomp_jax.link._state import needs_state
from aircomp_jax.stages._updates import count_values

__all__ = ["AirState", "over_the_air"]

_FIRST = 2**31
"""Draws a link's first state. No step has this number."""


class AirState(NamedTuple):
    """The state of `over_the_air`: plain arrays, which any checkpointer can store.

    Attributes:
        step: the aggregations so far.
        key_data: the key that `step` is folded into.
        error_rate, nmse, trusted: of the last aggregation; see `Aggregate`.

    >>> import aircomp_jax as air, jax
    >>> air.over_the_air(air.Link(air.Ideal()), jax.random.key(0)).init(0.0).step.item()
    0
    """

    step: Int[Array, ""]
    key_data: UInt32[Array, " words"]
    error_rate: Float[Array, ""]
    nmse: Float[Array, ""]
    trusted: Float[Array, ""]


class _LinkedAirState(NamedTuple):
    """An `AirState` beside the state of a link that has one."""

    step: Int[Array, ""]
    key_data: UInt32[Array, " words"]
    error_rate: Float[Array, ""]
    nmse: Float[Array, ""]
    trusted: Float[Array, ""]
    link: Link


def over_the_air(
    link: Link, key: PRNGKeyArray, *, population: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """Turns per-device gradients into the server's estimate of their mean, or of their majority sign.

    Put it first in a chain. `update` takes gradients with a leading axis of devices, any number of them,
    and optionally `active=`, `weights=` and `devices=`, as `Link.step` does.

    Args:
        link: what carries them. If it has a state, the optimiser's holds that as `link`.
        key: draws every step's channels and noise.
        population: the number of all devices, which a link with a state needs.

    >>> import aircomp_jax as air, jax, numpy as np, optax
    >>> optimizer = optax.chain(air.over_the_air(air.Link(air.Ideal()), jax.random.key(0)), optax.sgd(0.5))
    >>> change, state = jax.jit(optimizer.update)(np.array([1.0, 3.0]), optimizer.init(0.0))
    >>> change.item()
    -1.0
    """
    if not isinstance(link, Link):
        raise UsageError(
            f"over_the_air needs a link, such as Link(Ldpc(users=4)), not {type(link).__name__}."
        )
    if needs_state(link) and population is None:
        raise UsageError(
            "This link has a state for each device; give over_the_air their number as population."
        )
    kind = jax.random.key_impl(key)

    def init(params: PyTree) -> Any:
        # Separate buffers, so that the state can be donated.
        measures = [jnp.zeros((), float) for _ in range(3)]
        state = AirState(jnp.zeros((), jnp.int32), jnp.array(jax.random.key_data(key)), *measures)
        if not needs_state(link):
            return state
        updates = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1, *jnp.shape(leaf)), float), params)
        return _LinkedAirState(
            *state, link.init(jax.random.fold_in(key, _FIRST), updates, population=population)
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        active: Bool[Array, " devices"] | None = None,
        weights: Float[Array, " devices"] | None = None,
        devices: Int[Array, " devices"] | None = None,
        **others: Any,
    ) -> tuple[PyTree, Any]:
        if params is not None:
            _require_device_axis(updates, params)
            # The axis of devices is now certain, so a list of equal layers needs no warning.
            active = jnp.ones(count_values(updates)[0], bool) if active is None else active
        step_key = jax.random.fold_in(jax.random.wrap_key_data(state.key_data, impl=kind), state.step)
        memory = getattr(state, "link", None)
        result, memory = take_step(link, step_key, memory, updates, active, weights=weights, devices=devices)
        state = AirState(
            optax.safe_increment(state.step), state.key_data, result.error_rate, result.nmse, result.trusted
        )
        return result.mean, state if memory is None else _LinkedAirState._make((*state, memory))

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _require_device_axis(updates: PyTree, params: PyTree) -> None:
    for update, param in zip(jax.tree.leaves(updates), jax.tree.leaves(params), strict=False):
        if jnp.ndim(update) == 0 or jnp.shape(update)[1:] != jnp.shape(param):
            raise UsageError(
                f"A parameter of shape {jnp.shape(param)} has gradients of shape {jnp.shape(update)}, with "
                "no leading axis of devices; compute them with jax.vmap over the devices' batches."
            )
