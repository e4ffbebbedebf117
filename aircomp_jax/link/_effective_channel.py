"""A round as one linear channel: each device's gain in the mean, and the variance of the mean's noise."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from aircomp_jax._core.extensible import overrides
from aircomp_jax.link._aggregation import Aggregate, FrameSums, ScaledUpdates
from aircomp_jax.sources import Reals


def with_effective_channel(
    result: Aggregate,
    scaled: ScaledUpdates,
    frames: FrameSums,
    factors: Float[Array, " devices"] | None,
    rescaling: Float[Array, " values"],
) -> Aggregate:
    """`result` with the means over its values of what the `frames` report, if they do.

    Args:
        factors: by which the devices weighted their updates, if they did.
        rescaling: by which the server multiplied each value of the mean, to make good lost weight.
    """
    packing, groups = scaled.packing, len(scaled.slots)
    is_linear = not any(overrides(scaled.source, Reals, method) for method in ("encode", "decode"))
    if frames.gains is None or frames.noise_variance is None or not is_linear:
        return result
    if frames.gains.shape[2] not in (1, packing.blocks):  # A link's own `send` has rearranged the frame.
        return result
    # The factor on each group's sums in the mean: [groups, frames, blocks, values]. It is zero on padding.
    counts = frames.weights.reshape(groups, packing.frames, *frames.weights.shape[1:])
    in_mean = (counts > 0) * (packing.pack(rescaling) / jnp.maximum(counts.sum(0), 1))[None]
    ranges = packing.pack(scaled.ranges)[None]

    variance = frames.noise_variance.reshape(groups, packing.frames, *frames.noise_variance.shape[1:])
    # In this order a huge range does not overflow beside a variance of zero.
    variance = (variance * in_mean**2 * ranges * ranges).sum() / packing.values

    # Adding up first what has one gain spares an array of devices × values.
    constant = tuple(axis for axis in (2, 3) if frames.gains.shape[axis] == 1)
    in_mean = in_mean.sum(constant, keepdims=True)
    gains = frames.gains.reshape(groups, packing.frames, *frames.gains.shape[1:]) * in_mean[:, :, None]
    gains = gains.sum((1, 3, 4)).reshape(-1)[: len(scaled.active)] / packing.values
    gains = jnp.where(scaled.active, gains if factors is None else gains * factors, 0)
    return dataclasses.replace(result, gains=gains, noise_variance=variance)
