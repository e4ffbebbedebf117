"""A rule over the groups' means, such as a median. The air hides the single devices in a sum."""

import functools
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._carry import Carried, Senders, Uplink
from aircomp_jax.link._flag_stages import count_attackers
from aircomp_jax.link._frame_loops import in_turn
from aircomp_jax.stages import Stage
from aircomp_jax.stages._centred_clipping import centred_clipping
from aircomp_jax.stages._geometric_median import geometric_median
from aircomp_jax.stages._median import median
from aircomp_jax.stages._order_statistics import middle_mean
from aircomp_jax.stages._streams import Stream
from aircomp_jax.stages._trimmed_mean import trimmed_mean

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link

Combine = Callable[[Float[Array, "groups values"], Float[Array, " groups"]], Float[Array, " values"]]
ROBUST_RULES: dict[str, Any] = {
    rule.__name__: rule for rule in (median, trimmed_mean, geometric_median, centred_clipping)
}


def check_combine(combine: Any, trim: int | None) -> None:
    is_function = callable(combine) and isinstance(combine, Hashable) and not isinstance(combine, type)
    if not (combine is None or is_function or (isinstance(combine, str) and combine in ROBUST_RULES)):
        raise UsageError(
            f"combine must be a function of (means, counts), not {combine!r:.60}. Built in are "
            f"{', '.join(ROBUST_RULES)}."
        )
    if trim is not None and combine != "trimmed_mean":
        raise UsageError("trim applies only to combine=trimmed_mean; give that, or leave trim out.")


def trim_for(link: "Link", combine: Any, settings: Mapping[str, Any]) -> int | None:
    """In a combination of a grid, which has these `settings` and gives the `link` this `combine`."""
    return settings.get("trim", link.trim if combine == "trimmed_mean" else None)


def rule_of(link: "Link") -> Combine:
    """The link's `combine` as a function."""
    if link.combine == "trimmed_mean":
        return functools.partial(trimmed_mean, trim=count_attackers(link) if link.trim is None else link.trim)
    return ROBUST_RULES.get(link.combine, link.combine)  # type: ignore[arg-type,return-value]


def check_groups(link: "Link", devices: int) -> None:
    """Whether a round of so many `devices` has enough groups for the link's `combine`."""
    groups, attackers = -(-devices // link.scheme.users), count_attackers(link)
    if link.trim and 2 * link.trim >= groups:
        raise UsageError(
            f"trim={link.trim} at each end leaves nothing of {groups} groups. Lower trim or users, or select "
            "more devices."
        )
    if link.combine == "trimmed_mean" and link.trim is None and link.attackers is None and not attackers:
        warnings.warn("Without attackers, trimmed_mean drops no group. Give trim.", stacklevel=2)
    if groups > 1 and link.combine in ROBUST_RULES and link.scheme.right_on_average:
        warnings.warn(
            f"The errors of {link.scheme.name} have a skewed distribution, and cancel only in a plain mean. "
            f"So combine={link.combine} shrinks the update. Raise repeats or antennas to reduce this bias.",
            stacklevel=2,
        )
    if groups > 1 and 2 * attackers >= groups:
        warnings.warn(
            f"{attackers} attackers can spoil half of the {groups} groups or more, and then no combine is "
            "guaranteed to be robust. Lower users, or select more devices.",
            stacklevel=2,
        )
    if groups == 1:
        warnings.warn(
            f"combine gets only one mean, since the round's {devices} devices all send at once. Lower users, "
            "or select more devices.",
            stacklevel=2,
        )


def order_of(key: PRNGKeyArray, devices: int) -> Int[Array, " devices"]:
    """The rows in the order in which they fill the groups, in the round of `key`."""
    return jax.random.permutation(jax.random.split(Stream.GROUPS(key))[0], devices)


def carry_in_groups(uplink: Uplink, combine: Combine, key: PRNGKeyArray, senders: Senders) -> Carried:
    """Like `uplink.carry`, with `combine` in place of the groups' weighted mean.

    The groups are drawn anew in every round. Each has ranges of its own: with common ones, a device with huge
    values would drown all other groups in rounding errors or in noise.
    """
    devices, users = len(senders.active), uplink.scheme.users
    order, groups = order_of(key, devices), -(-devices // users)
    air_key = jax.random.split(Stream.GROUPS(key))[1]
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
    if getattr(combine, "func", combine) not in ROBUST_RULES.values():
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
        mu_squared=jax.tree.map(by_device, each.mu_squared),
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
            f"combine gives NaN for {groups} full groups. To have more groups, lower users or select more "
            "devices."
        )


def _combined(
    combine: Combine,
    means: Float[Array, "groups values"],
    counts: Float[Array, " groups"],
    arrived: Bool[Array, "groups values"],
) -> Float[Array, " values"]:
    """A lost value is no zero, which would outvote the others: the median of those that arrived stands in."""
    filled = jax.lax.cond(
        arrived.all(), lambda: means, lambda: jnp.where(arrived, means, middle_mean(means, arrived)[None])
    )
    mean = combine(filled, counts)
    if getattr(mean, "shape", None) != means.shape[1:] or jnp.iscomplexobj(mean):
        found = f"{mean.dtype}{mean.shape}" if hasattr(mean, "shape") else type(mean).__name__
        name = getattr(combine, "__name__", "combine")
        raise UsageError(f"The result of {name} must be a real array [values={means.shape[1]}], not {found}.")
    return jnp.where(arrived.any(0), mean, 0).astype(float)
