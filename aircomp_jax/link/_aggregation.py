"""From the devices' updates to the server's mean, over any way of sending a frame."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Shaped

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import unrolled_sum
from aircomp_jax._core.pytree import pytree, static
from aircomp_jax.schemes.interface import Reception, Scheme
from aircomp_jax.sources import Quantiser, Source
from aircomp_jax.sources._packing import Packing
from aircomp_jax.sources._posterior_mean import expected_sums

AGGREGATIONS = ("soft", "trusted", "hard")
_STACK = (
    "If the list has an update for each device, stack them: jax.tree.map(lambda *u: jnp.stack(u), *updates)."
)

Send = Callable[[PRNGKeyArray, Array, Array], Reception]
"""Carries one frame: (key, symbols [users, blocks, symbols], active [users]) to what the server gets."""


@pytree
class _Heard:
    """How much each slot counted in each block of a mean: 1 or 0, unless some stood in for others.

    Devices fill the first slots, in their order.
    """

    slots: Shaped[Array, "slots blocks"]
    block_values: int = static()

    def weight(self, weights: Float[Array, " devices"]) -> Float[Array, " blocks"]:
        """The total weight of those who were heard."""
        return (self.slots[: len(weights)] * weights[:, None]).sum(0)

    def spread(self, blocks: Shaped[Array, " blocks"], like: PyTree) -> PyTree:
        """Each block's entry at each of its values, in a tree shaped `like` the mean."""
        tensors, structure = jax.tree.flatten(like)
        parts = _cut(blocks.repeat(self.block_values), [np.shape(tensor) for tensor in tensors])
        return jax.tree.unflatten(structure, parts)


@pytree
class Aggregate:
    """The server's estimate, and how good it is.

    Attributes:
        mean: shaped like one device's update; for votes, the majority. Zero where nothing was believed.
        error_rate: the share of summed symbols decided wrongly, whether trusted or not.
        nmse: the squared error of `mean` over the energy of the exact aggregate, quantisation included.
        trusted: the share of blocks that the receiver trusted.
        senders: how many devices took part. One whose update is not finite sits out.
    """

    mean: PyTree
    error_rate: Float[Array, ""]
    nmse: Float[Array, ""]
    trusted: Float[Array, ""]
    senders: Int[Array, ""]
    _heard: _Heard | None = dataclasses.field(default=None, kw_only=True, repr=False)


def device_rows(updates: PyTree) -> list[Float[Array, "devices values"]]:
    """Each tensor of `updates` with one flat row a device."""
    tensors = [jnp.asarray(leaf) for leaf in jax.tree.leaves(updates)]
    devices = count_values(updates)[0]
    if any(jnp.iscomplexobj(tensor) for tensor in tensors):
        raise UsageError("Updates must be real; send the real and imaginary parts as two arrays.")
    return [tensor.reshape(devices, tensor.size // devices).astype(float) for tensor in tensors]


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


def _warn_of_clients(updates: PyTree, users: int) -> None:
    """A list is a list of layers. Equal layers are believable if their leading axis alone fits `users`."""
    devices = count_values(updates)[0]
    if _lists_clients(updates) and (devices != users or len(updates) == users):
        warnings.warn(
            f"These updates are read as {len(updates)} layers from {devices} devices. {_STACK} "
            "If it has layers, pass them in a dict.",
            stacklevel=3,
        )


def believed_sums(
    source: Source,
    packing: Packing,
    reception: Reception,
    aggregation: str,
    scheduled: Bool[Array, " users"],
    *,
    uniform: bool = False,
) -> tuple[Float[Array, "blocks per_block"], Float[Array, "blocks 1"]]:
    """A frame's sums of values, and how many devices each block's sums stand for; both zero if dropped.

    Args:
        scheduled: the devices that reported a range, and that the server therefore expects.
        uniform: whether the digits are known to be uniform, as in a sweep. The decoder's posterior is then
            all that there is to know; otherwise `soft` adds a prior on updates.
    """
    senders, posterior = reception.senders.sum(), reception.posterior
    sums, believed = packing.split(reception.sums), reception.trusted | (aggregation == "hard")
    if aggregation == "soft" and posterior is not None and isinstance(source, Quantiser):
        # A device that the receiver missed may be interference which its posterior knows nothing of.
        believed |= (reception.senders == scheduled).all()
        if uniform:
            sums = packing.split(
                unrolled_sum(level * posterior[:, level] for level in range(posterior.shape[1]))
            )
        else:
            sums = expected_sums(source, packing.split(posterior), senders, reception.trusted)
    believed = believed[:, None] & (senders > 0)
    return jnp.where(believed, source.decode(sums, senders), 0), believed * senders.astype(float)


def aggregate(
    scheme: Scheme,
    packing: Packing,
    aggregation: str,
    send: Send,
    each_frame: Callable[[Callable[[Any], Any], Any], Any],
    key: PRNGKeyArray,
    updates: PyTree,
    active: Bool[Array, " devices"] | None,
) -> Aggregate:
    """See `Link.aggregate`. `each_frame` maps a function over a leading axis."""
    source, rows = scheme.source, device_rows(updates)
    if all(jnp.issubdtype(jnp.result_type(leaf), jnp.signedinteger) for leaf in jax.tree.leaves(updates)):
        source = source._for_whole_numbers()
    active = taking_part(rows, active)
    rows = [jnp.where(active[:, None], row, 0) for row in rows]
    ranges = jnp.concatenate([jnp.full(row.shape[1], source.agree_range(row)) for row in rows])
    ranges = jax.lax.stop_gradient(ranges)
    values = jnp.concatenate(rows, axis=1) / jnp.where(ranges > 0, ranges, 1)[None]

    groups = -(-len(active) // scheme.users)
    empty_slots = groups * scheme.users - len(active)
    slots = jnp.pad(active, (0, empty_slots)).reshape(groups, scheme.users)
    framed = packing.pack(jnp.pad(values, [(0, empty_slots), (0, 0)]).reshape(groups, scheme.users, -1))
    framed = framed.swapaxes(1, 2).reshape(groups * packing.frames, scheme.users, packing.blocks, -1)
    occupied = packing.pack(jnp.ones(packing.values, bool))

    def one_frame(inputs: tuple[Array, Array]) -> tuple[Array, ...]:
        index, frame_values = inputs
        source_key, air_key = jax.random.split(jax.random.fold_in(key, index))
        present, real = slots[index // packing.frames], occupied[index % packing.frames]
        symbols = packing.fill(source.encode(source_key, frame_values))
        reception = send(air_key, symbols, present)
        wrong, counted = source.errors(reception.sums, source.truth(symbols, present))
        counted = packing.split(counted) & real[..., None] & present.any()
        used = real[:, 0] & present.any()
        tallies = [packing.split(wrong) & counted, counted, reception.trusted & used, used]
        sums, weights = believed_sums(source, packing, reception, aggregation, present)
        heard = _shares(reception, packing, weights[:, 0] > 0)
        weights = weights * heard.any(0)
        return sums, weights, heard, jnp.stack([tally.sum(dtype=float) for tally in tallies])

    sums, weights, heard, tallies = each_frame(one_frame, (jnp.arange(len(framed)), framed))
    grain = packing.block_values // heard.shape[-1]
    heard = heard.reshape(groups, packing.frames, scheme.users, -1).swapaxes(1, 2).reshape(slots.size, -1)
    sums, weights = (part.reshape(groups, -1, part.shape[-1]).sum(0) for part in (sums, weights))
    mean = (sums / jnp.where(weights > 0, weights, 1)).reshape(-1)[: packing.values]
    if source.discrete:
        arrived = jnp.broadcast_to(weights > 0, sums.shape).reshape(-1)[: packing.values]
        mean = _straight_through(mean, arrived * values.sum(0) / jnp.maximum(active.sum(), 1))
    wrong, counted, trusted, blocks = tallies.sum(0)
    return Aggregate(
        mean=_like_one_update(mean * ranges, updates),
        error_rate=wrong / jnp.maximum(counted, 1),
        nmse=_nmse(mean, source.target(values, active.sum()), ranges),
        trusted=trusted / jnp.maximum(blocks, 1),
        senders=active.sum(),
        _heard=_Heard(heard[:, : -(-packing.values // grain)], grain),
    )


def _shares(reception: Reception, packing: Packing, believed: Bool[Array, " blocks"]) -> Array:
    """[users, blocks, 1 or values in a block]: how much each device counts in a frame's sums."""
    shares = reception._shares
    if shares is None or shares.shape[1:] != reception.sums.shape:
        return (jnp.asarray(reception.senders, bool)[:, None] & believed[None])[..., None]
    return packing.split(shares)[..., 0] * believed[None, :, None]


def _over_heard_weight(
    result: Aggregate, updates: PyTree, active: Bool[Array, " devices"], factors: Float[Array, " devices"]
) -> Aggregate:
    """`result` for `updates` that the devices had multiplied by `factors` of mean 1.

    The link divides by the number of devices that it heard. Where some were lost, that is not their weight.
    """
    if (heard := result._heard) is None:
        return result
    weight = heard.weight(factors)
    scales = jnp.where(weight > 0, heard.slots.sum(0) / jnp.where(weight > 0, weight, 1), 0)
    mean = jax.tree.map(
        lambda each, scale: (each * scale).astype(each.dtype), result.mean, heard.spread(scales, result.mean)
    )
    rows = jnp.where(active[:, None], jnp.concatenate(device_rows(updates), axis=1), 0)
    exact = rows.sum(0) / jnp.maximum(active.sum(), 1)
    flat = jnp.concatenate([jnp.ravel(tensor) for tensor in jax.tree.leaves(mean)])
    peak = jax.lax.stop_gradient(jnp.abs(rows).max())
    unit = jnp.where(peak > 0, peak, 1)
    return dataclasses.replace(result, mean=mean, nmse=_nmse(flat / unit, exact / unit, jnp.ones(())))


def taking_part(updates: PyTree, active: Bool[Array, " devices"] | None) -> Bool[Array, " devices"]:
    """The active devices whose updates are finite."""
    finite = jnp.isfinite(jnp.concatenate(device_rows(updates), axis=1)).all(1)
    if active is None:
        return finite
    active = jnp.asarray(active, bool)
    if active.shape != finite.shape:
        raise UsageError(f"active must have one entry for each of {len(finite)} devices, not {active.shape}.")
    return finite & active


@jax.custom_jvp
def _straight_through(estimate: Array, exact: Array) -> Array:
    """`estimate`, which also moves as `exact` does. Rounding, signs and codes have no slope of their own."""
    return estimate


_straight_through.defjvps(lambda tangent, *_: tangent, lambda tangent, *_: tangent)


def _nmse(mean: Array, target: Array, ranges: Array) -> Float[Array, ""]:
    # Relative ranges keep the squares of huge or tiny updates inside single precision.
    weights = ranges / jnp.where(ranges.max() > 0, ranges.max(), 1)
    error, energy = (jnp.sum((part * weights) ** 2) for part in (mean - target, target))
    return error / jnp.where(energy > 0, energy, 1)


def _like_one_update(flat: Float[Array, " values"], updates: PyTree) -> PyTree:
    tensors, structure = jax.tree.flatten(updates)
    parts = zip(_cut(flat, [np.shape(tensor)[1:] for tensor in tensors]), tensors, strict=True)
    return jax.tree.unflatten(structure, [part.astype(jnp.result_type(like, 0.0)) for part, like in parts])


def _cut(flat: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    """Tensors of these shapes, one after another from the start of `flat`."""
    parts = jnp.split(flat, np.cumsum([np.prod(shape, dtype=int) for shape in shapes]))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
