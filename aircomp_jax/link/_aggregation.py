"""From the devices' updates to the server's mean, over any way of sending a frame."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Shaped

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import check_shape, latest_of
from aircomp_jax._core.fusion import unrolled_sum
from aircomp_jax._core.pytree import pytree
from aircomp_jax._core.rows import largest_magnitude, sum_of_rows
from aircomp_jax._core.segments import Segments
from aircomp_jax._io.notebook import html_table
from aircomp_jax.link._heard import _Heard
from aircomp_jax.schemes.interface import Reception, Scheme
from aircomp_jax.sources import Quantiser, Source
from aircomp_jax.sources._packing import Packing
from aircomp_jax.sources._posterior_mean import expected_sums
from aircomp_jax.sources._reals import FixedScale
from aircomp_jax.stages._joined import segments_of
from aircomp_jax.stages._streams import Stream
from aircomp_jax.stages._updates import active_rows, like_one_update

AGGREGATIONS = ("soft", "trusted", "hard")

Send = Callable[..., Reception]
"""Carries one frame: (key, symbols [users, blocks, symbols], active [users]) to what the server gets.

In a round it is also given the frame's channels and its place; see `Air.send`.
"""


@pytree
class Aggregate:
    """The server's estimate, and how good it is.

    Attributes:
        mean: shaped like one device's update; for votes, the majority. Zero where nothing was believed.
        error_rate: the share of summed symbols decided wrongly, whether trusted or not.
        nmse: the squared error of `mean` over the energy of the exact aggregate, quantisation included.
            NaN if no device took part.
        trusted: the share of blocks that the receiver trusted. It trusts none that lacks a sender.
        senders: how many devices took part. One whose update is not finite sits out.
        energy: [devices]: what each radiated, preambles and pilots included, in seconds at a power of 1.
            None if something else has taken the simulated air's place.
        gains, noise_variance: [devices] and one number, such that `mean` ≈ Σ gain × update, plus noise of
            that variance on each value. Both are means over the values, so this is exact on a flat channel.
            An update is here what the last stage sends. They are None unless values go on the air
            unquantised, the scheme can report them, and no stage has a `decode`.
        mu_squared: [devices, 3]: on a private link, what the round has revealed of each device to the server,
            to who sees only the sums, and to anyone. `Link.epsilons` turns it into ε.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> result = air.Link(air.Ideal()).aggregate(jax.random.key(0), np.array([1.0, 3.0, np.nan]))
    >>> result.mean.item(), result.senders.item()
    (2.0, 2)
    """

    mean: PyTree
    error_rate: Float[Array, ""]
    nmse: Float[Array, ""]
    trusted: Float[Array, ""]
    senders: Int[Array, ""]
    energy: Float[Array, " devices"] | None = dataclasses.field(default=None, kw_only=True, repr=False)
    gains: Float[Array, " devices"] | None = dataclasses.field(default=None, kw_only=True, repr=False)
    noise_variance: Float[Array, ""] | None = dataclasses.field(default=None, kw_only=True, repr=False)
    mu_squared: Float[Array, "devices observers"] | None = dataclasses.field(
        default=None, kw_only=True, repr=False
    )
    _heard: _Heard | None = dataclasses.field(default=None, kw_only=True, repr=False)
    # The link's next state, on its way back through a subclass's `aggregate`.
    _state: Any = dataclasses.field(default=None, kw_only=True, repr=False)

    def _repr_html_(self) -> str:
        return html_table(
            [{name: getattr(self, name) for name in ("error_rate", "nmse", "trusted", "senders")}]
        )


def against_schedule(reception: Reception, scheduled: Bool[Array, " users"]) -> Reception:
    """No block is trusted while a device that the server `scheduled` is missing from it.

    Such a block may still be the right sum of the others, and then goes into the mean as theirs.
    """
    missing = (scheduled & ~jnp.asarray(reception.senders, bool)).any()
    trusted = jnp.asarray(reception.trusted, bool)
    return dataclasses.replace(reception, trusted=trusted & ~missing, _partial=_sound(reception) & missing)


def _sound(reception: Reception) -> Bool[Array, " blocks"]:
    """The blocks that pass the receiver's checks as sums of its `senders`."""
    trusted, partial = jnp.asarray(reception.trusted, bool), reception._partial
    return trusted if partial is None else trusted | partial


def believed_sums(
    source: Source,
    packing: Packing,
    reception: Reception,
    aggregation: str,
    scheduled: Bool[Array, " users"],
    *,
    uniform: bool = False,
    scales: Float[Array, " users"] | None = None,
) -> tuple[Float[Array, "blocks per_block"], Bool[Array, "users blocks"]]:
    """A frame's sums of values, zero if dropped, and which devices each block's sums stand for.

    Where the receiver has each device's word, one that failed does not spoil the others'.

    Args:
        scheduled: the devices that reported a range, and that the server therefore expects.
        uniform: whether the digits are known to be uniform, as in a sweep. The decoder's posterior is then
            all that there is to know; otherwise `soft` adds a prior on updates.
        scales: each device's own range, over the common one.
    """
    # A device that the receiver missed may be interference which its posterior knows nothing of.
    complete = (reception.senders == scheduled).all()

    def believe(reception: Reception) -> tuple[Array, Array]:
        senders, posterior = reception.senders.sum(), reception.posterior
        sums, believed = packing.split(reception.sums), _sound(reception) | (aggregation == "hard")
        if aggregation == "soft" and posterior is not None and isinstance(source, Quantiser):
            believed |= complete
            if uniform:
                sums = packing.split(
                    unrolled_sum(level * posterior[:, level] for level in range(posterior.shape[1]))
                )
            else:
                sums = expected_sums(source, packing.split(posterior), senders, _sound(reception))
        values = source.decode(sums, senders)
        check_shape(source, "decode's result", values, blocks=len(sums), values=packing.block_values)
        return values, jnp.asarray(reception.senders, bool)[:, None] & believed[None]

    if reception.per_device is None:
        if scales is not None:
            raise UsageError(
                "With quantiser=rotated, each device of this scheme uses its own quantiser range, so the "
                "server needs each device's decoded words. The Reception lacks them. Pass on the Reception "
                "that the scheme's receiver returns."
            )
        values, counted = believe(reception)
        return jnp.where(counted.any(0)[:, None], values, 0), counted
    values, counted = jax.lax.map(believe, reception.per_device)
    counted = counted[:, 0] & scheduled[:, None]
    values = values if scales is None else values * scales[:, None, None]
    return jnp.where(counted[..., None], values, 0).sum(0), counted


@dataclasses.dataclass(frozen=True)
class ScaledUpdates:
    """A round's updates, ready for the air.

    Attributes:
        values: in units of `ranges`, and zero for a device that is not `active`.
        slots: who fills each slot of each group that sends at once.
        scales: each device's own range in those units, if the receiver can weigh them one by one.
    """

    source: Source
    packing: Packing
    values: Float[Array, "devices values"]
    ranges: Float[Array, " values"]
    active: Bool[Array, " devices"]
    slots: Bool[Array, "groups users"]
    scales: Float[Array, " devices"] | None

    @classmethod
    def of(
        cls,
        scheme: Scheme,
        packing: Packing,
        key: PRNGKeyArray,
        updates: PyTree,
        active: Bool[Array, " devices"],
        feeds_back: bool = False,
    ) -> "ScaledUpdates":
        """Agrees on a range for each tensor, and forms the groups."""
        source, rows = scheme.source, active_rows(updates, active)
        if all(jnp.issubdtype(jnp.result_type(leaf), jnp.signedinteger) for leaf in jax.tree.leaves(updates)):
            source = source.for_integer_updates()
        if feeds_back:
            source = source.for_error_feedback()
        ranges = _ranges(source, jax.lax.stop_gradient(rows), segments_of(updates))
        ranges = ranges if isinstance(source, FixedScale) else jax.lax.stop_gradient(ranges)
        values = rows / jnp.where(ranges > 0, ranges, 1)[None]
        source, scales = source.for_round(Stream.SOURCE(key), values, active), None
        if source.rotated_distortion is not None and scheme.decodes_each_device:
            scales = jax.vmap(source.agree_range)(jax.lax.stop_gradient(values)[:, None])
        return cls(source, packing, values, ranges, active, _in_groups(active, scheme.users), scales)

    def quantised(self, key: PRNGKeyArray) -> Float[Array, "devices values"]:
        """What a flawless link would make of each device's values in the round of `key`, if it alone sent."""

        def alone(frame: tuple[Array, Array]) -> Array:
            symbols = self.source.encode(_frame_keys(key, frame[0])[0], frame[1])
            return self.source.decode(symbols, jnp.ones((), int))

        values = _by_slot(jax.lax.map(alone, self.frames()), len(self.slots))
        values = values[: len(self.values), : self.packing.values]
        return values * self.ranges[None] * (1 if self.scales is None else self.scales[:, None])

    @property
    def _in_own_units(self) -> Float[Array, "devices values"]:
        if self.scales is None:
            return self.values
        return self.values / jnp.where(self.scales > 0, self.scales, 1)[:, None]

    def frames(self) -> tuple[Int[Array, " frames"], Float[Array, "frames users blocks per_block"]]:
        """Each frame's number and values, group after group."""
        users = self.slots.shape[1]
        framed = self.packing.pack(_in_groups(self._in_own_units, users)).swapaxes(1, 2)
        framed = framed.reshape(-1, *framed.shape[2:])
        return jnp.arange(len(framed)), framed


def _ranges(
    source: Source, rows: Float[Array, "devices values"], tensors: Segments
) -> Float[Array, " values"]:
    """Each value's: that of its tensor."""
    if "agree_ranges" not in latest_of(source, "agree_range", "agree_ranges"):
        return jnp.concatenate(
            [jnp.full(own.shape[1], source.agree_range(own)) for own in tensors.split(rows)]
        )
    ranges = source.agree_ranges(rows, tensors.sizes)
    check_shape(source, "agree_ranges' result", ranges, tensors=len(tensors.sizes))
    return tensors.spread(ranges)


class FrameSums(NamedTuple):
    """What the server keeps of a frame; see `believed_sums` and `_shares`.

    Attributes:
        tallies: symbols that are wrong, symbols that count, trusted blocks, and blocks.
        gains, noise_variance: see `Reception`.
        mu_squared: what the frame reveals of each device to the server, and to who sees only its sums.
    """

    sums: Float[Array, "blocks per_block"]
    weights: Float[Array, "blocks 1"]
    heard: tuple[Shaped[Array, "users #blocks #parts"], ...]
    tallies: Float[Array, "4"]
    energy: Float[Array, " users"] | None
    gains: Float[Array, "users #blocks #per_block"] | None
    noise_variance: Float[Array, "#blocks #per_block"] | None
    mu_squared: Float[Array, "users 2"] | None = None


class Watch(NamedTuple):
    """On a private link, `send(factors, honest, *frame)` carries a frame and also gives its `mu_squared`."""

    send: Callable[..., tuple[Reception, Array]]
    factors: Float[Array, " devices"]
    honest: Bool[Array, " devices"]


def carry_frame(
    scaled: ScaledUpdates,
    send: Send,
    aggregation: str,
    key: PRNGKeyArray,
    channels: Any,
    frame: tuple[Array, Array],
    watch: Watch | None = None,
) -> FrameSums:
    """Values to symbols, over the air, and summed symbols back to values. `channels` are all devices'."""
    source, packing, (index, values) = scaled.source, scaled.packing, frame
    source_key, air_key = _frame_keys(key, index)
    group, users = index // packing.frames, len(values)
    # An empty slot repeats the last device's channel, since a model may not survive gains of zero.
    present = scaled.slots[group]
    rows = jnp.minimum(group * users + jnp.arange(users), len(scaled.active) - 1)
    held = jax.tree.map(lambda part: part[rows], channels) if jax.tree.leaves(channels) else None

    symbols = packing.encode(source, source_key, values)
    on_air = air_key, symbols, present, held, (packing, index % packing.frames)
    if watch is None:
        reception, mu_squared = send(*on_air), None
    else:
        reception, mu_squared = watch.send(
            watch.factors[rows] * present, watch.honest[rows] & present, *on_air
        )
    reception = against_schedule(reception, present)
    scales = None if scaled.scales is None else _in_groups(scaled.scales, users)[group]
    sums, believed = believed_sums(source, packing, reception, aggregation, present, scales=scales)

    # The simulator's own bookkeeping: no receiver knows the truth.
    wrong, counted = source.errors(reception.sums, source.truth(symbols, present))
    real = packing.is_real(index % packing.frames) & present.any()
    counted = packing.split(counted) & real[:, :: packing.vector_size, None]
    tallies = [packing.split(wrong) & counted, counted, reception.trusted & real[:, 0], real[:, 0]]
    heard = _shares(reception, packing, believed)
    weights = believed.sum(0, dtype=float)[:, None] * math.prod(factor.any(0) for factor in heard)
    totals = jnp.stack([_count(each) for each in tallies])
    return FrameSums(
        sums, weights, heard, totals, reception.energy, reception.gains, reception.noise_variance, mu_squared
    )


def mean_of(scaled: ScaledUpdates, frames: FrameSums, updates: PyTree) -> Aggregate:
    """Adds the groups' sums, and divides by the devices behind them. The mean is shaped like one update."""
    packing, values, count, groups = scaled.packing, scaled.values, scaled.active.sum(), len(scaled.slots)
    grain = packing.block_values // frames.heard[-1].shape[-1]
    heard = tuple(
        _by_slot(part, groups).reshape(-1, packing.frames, *part.shape[2:]) for part in frames.heard
    )
    sums, weights = (
        part.reshape(groups, -1, part.shape[-1]).sum(0) for part in (frames.sums, frames.weights)
    )
    mean = (sums / jnp.where(weights > 0, weights, 1)).reshape(-1)[: packing.values]
    if scaled.source.discrete:
        arrived = jnp.broadcast_to(weights > 0, sums.shape).reshape(-1)[: packing.values]
        mean = _straight_through(mean, arrived * values.sum(0) / jnp.maximum(count, 1))
    wrong, counted, trusted, blocks = frames.tallies.sum(0)
    return Aggregate(
        mean=like_one_update(mean * scaled.ranges, updates),
        error_rate=wrong / jnp.maximum(counted, 1),
        nmse=nmse(mean, scaled.source.target(values, count), scaled.ranges),
        trusted=trusted / jnp.maximum(blocks, 1),
        senders=count,
        energy=None if frames.energy is None else _by_slot(frames.energy, groups).sum(1)[: len(values)],
        mu_squared=None
        if frames.mu_squared is None
        else _worst_frame(frames.mu_squared, groups)[: len(values)],
        _heard=_Heard(heard, -(-packing.values // grain), grain),
    )


def _worst_frame(mu_squared: Float[Array, "frames users 2"], groups: int) -> Float[Array, "slots 2"]:
    """Two updates may have all of their difference in one frame. A NaN counts as infinite."""
    known = jnp.where(mu_squared >= 0, mu_squared, jnp.inf)
    return _by_slot(known, groups).reshape(groups * mu_squared.shape[1], -1, 2).max(1)


def _count(marks: Bool[Array, "*shape"]) -> Float[Array, ""]:
    """A last axis of length 1 would make this scalar code on a CPU."""
    return jnp.where(marks.squeeze(), 1.0, 0.0).sum()


def _frame_keys(key: PRNGKeyArray, index: Int[Array, ""]) -> Array:
    """For the source, and for the air."""
    return jax.random.split(jax.random.fold_in(key, index))


def _by_slot(frames: Shaped[Array, "frames users *shape"], groups: int) -> Shaped[Array, "slots entries"]:
    """Each slot's entries in all of its group's frames, one after another."""
    users = frames.shape[1]
    return frames.reshape(groups, len(frames) // groups, users, -1).swapaxes(1, 2).reshape(groups * users, -1)


def _in_groups(rows: Shaped[Array, "devices *shape"], users: int) -> Shaped[Array, "groups users *shape"]:
    """Empty slots of the last group hold zeros."""
    return jnp.pad(rows, [(0, -len(rows) % users)] + [(0, 0)] * (rows.ndim - 1)).reshape(
        -1, users, *rows.shape[1:]
    )


def _shares(
    reception: Reception, packing: Packing, believed: Bool[Array, "users blocks"]
) -> tuple[Array, ...]:
    """How much each device counts in a frame's sums, as factors [users, #blocks, 1 or values in a block]."""
    shares, (blocks, symbols) = reception.shares, reception.sums.shape
    if shares is None or shares.shape[1:] not in ((blocks, symbols), (1, symbols)):
        return (believed[..., None],)
    anybody = jnp.broadcast_to(believed.any(0)[None, :, None], (*believed.shape, 1))
    return anybody, packing.split(shares)[..., 0].repeat(packing.vector_size, 2)


@jax.custom_jvp
def _straight_through(estimate: Array, exact: Array) -> Array:
    """`estimate`, which also moves as `exact` does. Rounding, signs and codes have no slope of their own."""
    return estimate


_straight_through.defjvps(lambda tangent, *_: tangent, lambda tangent, *_: tangent)


def nmse_of(
    mean: PyTree, rows: Float[Array, "devices values"], active: Bool[Array, " devices"]
) -> Float[Array, ""]:
    """Against the mean of the `active` devices' `rows`. The others' are zero."""
    exact = sum_of_rows(rows) / jnp.maximum(active.sum(), 1)
    flat = jnp.concatenate([jnp.ravel(tensor) for tensor in jax.tree.leaves(mean)])
    peak = largest_magnitude(jax.lax.stop_gradient(rows))
    unit = jnp.where(peak > 0, peak, 1)
    return nmse(flat / unit, exact / unit, jnp.ones(()))


def nmse(mean: Array, target: Array, ranges: Array) -> Float[Array, ""]:
    # Relative ranges keep the squares of huge or tiny updates inside single precision.
    weights = ranges / jnp.where(ranges.max() > 0, ranges.max(), 1)
    error, energy = (jnp.sum((part * weights) ** 2) for part in (mean - target, target))
    return error / jnp.where(energy > 0, energy, 1)
