"""Devices' updates as the user gives them: any pytree with a leading axis of devices."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Num, PyTree

from aircomp_jax._core.errors import UsageError

_STACK = (
    "If the list has an update for each device, stack them: jax.tree.map(lambda *u: jnp.stack(u), *updates)."
)


def device_rows(updates: PyTree, kind: Any = float) -> list[Num[Array, "devices values"]]:
    """Each tensor of `updates` with one flat row per device."""
    tensors = [jnp.asarray(leaf) for leaf in jax.tree.leaves(updates)]
    devices = count_values(updates)[0]
    if any(jnp.iscomplexobj(tensor) for tensor in tensors):
        raise UsageError("Updates must be real; send the real and imaginary parts as two arrays.")
    return [tensor.reshape(devices, tensor.size // devices).astype(kind) for tensor in tensors]


def active_rows(updates: PyTree, active: Bool[Array, " devices"]) -> Float[Array, "devices values"]:
    """Each device's whole update as one row, which is zero if it sits out."""
    return jnp.where(active[:, None], jnp.concatenate(device_rows(updates), axis=1), 0)


def without_absent(updates: PyTree, active: Bool[Array, " devices"]) -> PyTree:
    """As floats, which are zero for a device that sits out."""
    return jax.tree.map(
        lambda tensor: jax.vmap(jnp.where, (0, 0, None))(active, tensor, 0).astype(float), updates
    )


def count_values(updates: PyTree) -> tuple[int, int]:
    """The devices in `updates`, and the values that each has. Shapes are enough."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(updates)]
    if not shapes or not all(shapes) or len({shape[0] for shape in shapes}) != 1:
        hint = f" {_STACK}" if _lists_clients(updates) else ""
        raise UsageError(
            f"Updates must be arrays with one leading axis of devices, not shapes {shapes[:8]}.{hint}"
        )
    values = sum(int(np.prod(shape[1:])) for shape in shapes)
    if not shapes[0][0] or not values:
        raise UsageError("The updates are empty: there must be at least one device and one value.")
    return shapes[0][0], values


def _lists_clients(updates: PyTree) -> bool:
    """Whether `updates` is a list of trees that are all shaped alike, as several clients' are."""
    if type(updates) not in (list, tuple) or len(updates) < 2:
        return False
    first, *others = (
        (jax.tree.structure(each), [np.shape(leaf) for leaf in jax.tree.leaves(each)]) for each in updates
    )
    return all(other == first for other in others)


def warn_of_clients(updates: PyTree, users: int, stacklevel: int = 3) -> None:
    """A list is a list of layers. Equal layers are believable if their leading axis alone fits `users`."""
    devices = count_values(updates)[0]
    if _lists_clients(updates) and (devices != users or len(updates) == users):
        warnings.warn(
            f"These updates are read as {len(updates)} layers from {devices} devices. {_STACK} If the list "
            "holds layers, pass them in a dict.",
            stacklevel=stacklevel,
        )


def taking_part(updates: PyTree, active: Bool[Array, " devices"] | None) -> Bool[Array, " devices"]:
    """The active devices whose updates are finite."""
    finite = jnp.isfinite(jnp.concatenate(device_rows(updates), axis=1)).all(1)
    if active is None:
        return finite
    active = jnp.asarray(active, bool)
    if active.shape != finite.shape:
        raise UsageError(f"active must have one entry for each of {len(finite)} devices, not {active.shape}.")
    return finite & active


def live_weights(weights: Any, active: Bool[Array, " devices"]) -> Float[Array, " devices"]:
    """0 for a device that sits out. Without `weights`, 1 for the others."""
    if weights is not None and np.shape(weights) != active.shape:
        raise UsageError(f"{len(active)} devices need one weight each, not {np.shape(weights)}.")
    return jnp.where(active, 1.0 if weights is None else weights, 0.0)


def weight_factors(weights: Any, active: Bool[Array, " devices"]) -> Float[Array, " devices"]:
    """The weights, scaled to a mean of 1 over the `active` devices."""
    weights = live_weights(weights, active)
    return weights * active.sum() / jnp.where(weights.sum() > 0, weights.sum(), 1)


def like_one_update(flat: Float[Array, " values"], updates: PyTree) -> PyTree:
    tensors, structure = jax.tree.flatten(updates)
    return jax.tree.unflatten(structure, cut(flat, [np.shape(tensor)[1:] for tensor in tensors]))


def typed_like(mean: PyTree, updates: PyTree) -> PyTree:
    """In the updates' own kinds of float."""
    return jax.tree.map(lambda part, like: part.astype(jnp.result_type(like, 0.0)), mean, updates)


def cut(flat: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    """Tensors of these shapes, one after another from the start of `flat`."""
    parts = jnp.split(flat, np.cumsum([np.prod(shape, dtype=int) for shape in shapes]))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
