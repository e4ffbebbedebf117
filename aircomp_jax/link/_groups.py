"""A rule over the groups' means, such as a median. The air hides the single devices in a sum."""

import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._carry import Carried, Senders, Uplink
from aircomp_jax.link._frame_loops import in_turn
from aircomp_jax.stages import Stage
from aircomp_jax.stages._streams import Stream

Combine = Callable[[Float[Array, "groups values"], Float[Array, " groups"]], Float[Array, " values"]]


def check_combine(combine: Any) -> None:
    if combine is not None and (
        isinstance(combine, type) or not (callable(combine) and isinstance(combine, Hashable))
    ):
        raise UsageError(f"combine must be a function of (means, counts), not {combine!r:.60}.")


def warn_of_lone_group(devices: int, users: int) -> None:
    if devices <= users:
        warnings.warn(
            f"combine gets only one mean, since the round's {devices} devices all send at once. Lower users, "
            "or select more devices.",
            stacklevel=2,
        )


def carry_in_groups(uplink: Uplink, combine: Combine, key: PRNGKeyArray, senders: Senders) -> Carried:
    """Like `uplink.carry`, with `combine` in place of the groups' weighted mean.

    The groups are drawn anew in every round. Each has ranges of its own: with common ones, a device with huge
    values would drown all other groups in rounding errors or in noise.
    """
    devices, users = len(senders.active), uplink.scheme.users
    order_key, air_key = jax.random.split(Stream.GROUPS(key))
    order, groups = jax.random.permutation(order_key, devices), -(-devices // users)
    slots = np.arange(groups * users).reshape(groups, users)
    # An empty slot repeats a device, and stays silent.
    grouped = jax.tree.map(lambda rows: rows[order[np.minimum(slots, devices - 1)]], senders)
    grouped = grouped._replace(active=grouped.active & (slots < devices))

    def carry(numbered: tuple[Array, ...]) -> tuple[Carried, Array, Array]:
        own = jax.tree.map(lambda rows: rows[numbered[0]], grouped)
        carried = uplink.carry(jax.random.fold_in(air_key, numbered[0]), own)
        heard: Any = carried.result._heard
        weights = own.active * (1.0 if own.factors is None else own.factors)
        arrived = heard.spread(heard.weight(weights) > 0, carried.result.mean)
        return carried, (heard.shares * weights).sum(), arrived

    numbers = (jnp.arange(groups),)
    (each, delivered), counts, arrived = (
        in_turn(carry)(numbers) if uplink.on_host else jax.lax.map(carry, numbers)
    )
    _try_out(combine, groups, users)
    mean = _combined(combine, Stage.to_rows(each.mean), counts, Stage.to_rows(arrived) > 0)
    finite = jnp.isfinite(mean)

    def by_device(rows: Array) -> Array:
        return rows.reshape(groups * users, *rows.shape[2:])[jnp.argsort(order)]

    def over_groups(measure: Array) -> Array:
        return measure.sum() / jnp.maximum(grouped.active.any(1).sum(), 1)

    result = Aggregate(
        Stage.from_rows(jnp.where(finite, mean, 0), senders.tensors),
        error_rate=over_groups(each.error_rate),
        nmse=over_groups(each.nmse),
        trusted=over_groups(each.trusted) * finite.mean(),
        senders=each.senders.sum(),
        energy=jax.tree.map(by_device, each.energy),
        _heard=jax.tree.map(by_device, each._heard),
    )
    return Carried(result, jax.tree.map(by_device, delivered))


def _try_out(combine: Combine, groups: int, users: int) -> None:
    """A trimmed mean of too few groups is NaN in every round, which nothing can report from inside `jit`."""
    means = np.random.default_rng(0).normal(size=(groups, 4))
    try:
        with jax.ensure_compile_time_eval():
            fails = np.isnan(combine(jnp.asarray(means), jnp.full(groups, float(users)))).all()
    except Exception:  # It may need the true number of values. What else is wrong shows when it gets them.
        return
    if fails:
        raise UsageError(
            f"combine gives NaN for {groups} full groups. For more, lower users or select more devices."
        )


def _combined(
    combine: Combine,
    means: Float[Array, "groups values"],
    counts: Float[Array, " groups"],
    arrived: Bool[Array, "groups values"],
) -> Float[Array, " values"]:
    """A lost value is no zero, which would outvote the others: the median of those that arrived stands in."""
    heard, ordered = arrived.sum(0, keepdims=True), jnp.sort(jnp.where(arrived, means, jnp.inf), 0)
    low, high = (jnp.take_along_axis(ordered, at, 0) for at in (jnp.maximum(heard - 1, 0) // 2, heard // 2))
    mean = combine(jnp.where(arrived, means, jnp.where(heard > 0, low / 2 + high / 2, 0)), counts)
    if getattr(mean, "shape", None) != means.shape[1:] or jnp.iscomplexobj(mean):
        found = f"{mean.dtype}{mean.shape}" if hasattr(mean, "shape") else type(mean).__name__
        name = getattr(combine, "__name__", "combine")
        raise UsageError(f"The result of {name} must be a real array [values={means.shape[1]}], not {found}.")
    return jnp.where(heard[0] > 0, mean, 0).astype(float)
