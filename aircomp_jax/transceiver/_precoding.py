"""Truncated channel inversion (Zhu, Wang and Huang's broadband analog aggregation), with power control."""

import copy
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import pytree

T = TypeVar("T")

_NUMBER_BITS = 32
_WEAKEST_GAIN = 1e-12


@pytree
class Alignment:
    """What the server knows of a precoded frame.

    Attributes:
        amplitude: the gain with which every symbol that is sent should arrive.
        heard: where each device sends.
        senders: the devices that take part, even if all their subcarriers are truncated.
    """

    amplitude: Float[Array, ""]
    heard: Bool[Array, "users #symbols subcarriers"]
    senders: Bool[Array, " users"]


def power_control_bits(users: int) -> int:
    """A frame's control bits: each device reports the power that it needs, and the server the amplitude."""
    return _NUMBER_BITS * (users + 1)


def alignment_bits(users: int, subcarriers: int) -> int:
    """The control bits behind a whole `Alignment`, on a channel that holds still for a frame."""
    return power_control_bits(users) + users * (subcarriers + 1)


def require_knowledge(knowledge: Array | None) -> Array:
    """Refuses to go on without the devices' knowledge of their channels."""
    if knowledge is None:
        raise UsageError("Devices cannot invert channels that they do not know; use precoding=none.")
    return knowledge


def with_default_truncation(scheme: T, truncation: ArrayLike) -> T:
    """`scheme`, with this `truncation` unless the user gave one."""
    if vars(scheme)["truncation"] is not None:
        return scheme
    tuned = copy.copy(scheme)
    vars(tuned).update(truncation=truncation)
    return tuned


def usable(
    knowledge: Complex[Array, "users #symbols subcarriers"],
    active: Bool[Array, " users"],
    truncation: ArrayLike,
) -> Bool[Array, "users #symbols subcarriers"]:
    """Where an active device believes its power gain |h|² to be at least `truncation`."""
    return (power(knowledge) >= jnp.maximum(truncation, _WEAKEST_GAIN)) & active[:, None, None]


def inverse_gains(
    knowledge: Complex[Array, "users #symbols subcarriers"], heard: Bool[Array, "users #symbols subcarriers"]
) -> Complex[Array, "users #symbols subcarriers"]:
    """1 / `knowledge` where `heard`, and zero elsewhere."""
    return jnp.where(heard, knowledge.conj() / jnp.where(heard, power(knowledge), 1), 0)


def precode(
    grid: Complex[Array, "users symbols subcarriers"],
    active: Bool[Array, " users"],
    knowledge: Complex[Array, "users #symbols subcarriers"],
    heard: Bool[Array, "users #symbols subcarriers"],
) -> tuple[Complex[Array, "users symbols subcarriers"], Alignment]:
    """Divides `grid` by `knowledge` where `heard`, and is silent elsewhere.

    One amplitude for all devices makes their mean transmit power 1 in this frame. On Rayleigh fading with
    unit-power symbols its square tends to 1 / E1(truncation).
    """
    precoded = grid * inverse_gains(knowledge, heard)
    needed = power(precoded).mean((1, 2)).sum() / jnp.maximum(active.sum(), 1)
    amplitude = jax.lax.rsqrt(jnp.where(needed > 0, needed, 1))
    return precoded * amplitude, Alignment(amplitude, heard, active)


def invert(
    grid: Complex[Array, "users symbols subcarriers"],
    active: Bool[Array, " users"],
    knowledge: Complex[Array, "users #symbols subcarriers"],
    truncation: ArrayLike,
) -> tuple[Complex[Array, "users symbols subcarriers"], Alignment]:
    """`precode`, with each device silent where it finds its own channel too weak."""
    return precode(grid, active, knowledge, usable(knowledge, active, truncation))
