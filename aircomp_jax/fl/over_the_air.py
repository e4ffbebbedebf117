"""A link as an Optax gradient transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._aggregation import count_values
from aircomp_jax.link._link import Link


class AirState(NamedTuple):
    """The state of `over_the_air`: plain arrays, which any checkpointer can store.

    Attributes:
        step: the aggregations so far.
        key_data: the key that `step` is folded into.
        error_rate, nmse, trusted: of the last aggregation; see `Aggregate`.
    """

    step: Int[Array, ""]
    key_data: UInt32[Array, " words"]
    error_rate: Float[Array, ""]
    nmse: Float[Array, ""]
    trusted: Float[Array, ""]


def over_the_air(link: Link, key: PRNGKeyArray) -> optax.GradientTransformationExtraArgs:
    """Turns per-device gradients into the server's estimate of their mean, or of their majority sign.

    Put it first in a chain. `update` takes gradients with a leading axis of devices, any number of them,
    and optionally `active=`, a mask of those that take part. Every step has a channel of its own.

    >>> optimizer = optax.chain(over_the_air(link, key), optax.adam(1e-3))  # doctest: +SKIP
    >>> gradients = jax.vmap(jax.grad(loss), (None, 0))(params, batches)  # doctest: +SKIP
    >>> change, state = optimizer.update(gradients, state, params)  # doctest: +SKIP
    """
    if not isinstance(link, Link):
        raise UsageError(
            f"over_the_air needs a link, such as Link(Ldpc(users=4)), not {type(link).__name__}."
        )
    kind = jax.random.key_impl(key)

    def init(params: PyTree) -> AirState:
        # Separate buffers, so that the state can be donated.
        measures = [jnp.zeros((), float) for _ in range(3)]
        return AirState(jnp.zeros((), jnp.int32), jnp.array(jax.random.key_data(key)), *measures)

    def update(
        updates: PyTree,
        state: AirState,
        params: PyTree = None,
        *,
        active: Bool[Array, " devices"] | None = None,
        **others: Any,
    ) -> tuple[PyTree, AirState]:
        if params is not None:
            _require_device_axis(updates, params)
            # The axis of devices is now certain, so a list of equal layers needs no warning.
            active = jnp.ones(count_values(updates)[0], bool) if active is None else active
        step_key = jax.random.fold_in(jax.random.wrap_key_data(state.key_data, impl=kind), state.step)
        result = link.aggregate(step_key, updates, active)
        step = optax.safe_increment(state.step)
        return result.mean, AirState(step, state.key_data, result.error_rate, result.nmse, result.trusted)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _require_device_axis(updates: PyTree, params: PyTree) -> None:
    for update, param in zip(jax.tree.leaves(updates), jax.tree.leaves(params), strict=False):
        if jnp.ndim(update) == 0 or jnp.shape(update)[1:] != jnp.shape(param):
            raise UsageError(
                f"A parameter of shape {jnp.shape(param)} has gradients of shape {jnp.shape(update)}, with "
                "no leading axis of devices; compute them with jax.vmap over the devices' batches."
            )
