"""What error feedback needs of a quantiser: an error smaller than the value, or residuals would grow."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from aircomp_jax._core.segments import Segments
from aircomp_jax.sources import Source
from aircomp_jax.stages import Stage
from aircomp_jax.stages._joined import segments_of
from aircomp_jax.transceiver._precoding import NUMBER_BITS

Rows = Float[Array, "devices values"]

_TOLERATED_ERROR = 0.5
"""Of a tensor's energy. A quantiser that errs by no more is left as it is."""


def contracted(
    source: Source,
    sent: PyTree,
    active: Bool[Array, " devices"],
    mean: PyTree,
    delivered: Float[Array, "devices values"],
) -> tuple[PyTree, Float[Array, "devices values"]]:
    """The `mean`, and what each device `delivered` of what it `sent`, scaled where the error needs that."""
    if not (source.majority or _needs_gain(source)):
        return mean, delivered
    tensors, exact, quantised = (
        segments_of(sent),
        Stage.to_rows(sent),
        jnp.where(active[:, None], delivered, 0),
    )
    if source.majority:
        return mean, _scaled_ballots(tensors, exact, quantised)
    gains = tensors.spread(_contracting_gains(tensors, exact, quantised))
    return jax.tree.map(jnp.multiply, Stage.from_rows(gains, sent), mean), gains[None] * quantised


def feedback_bits(source: Source, devices: int, tensors: int, announcements: int) -> int:
    """For a common gain each device reports three inner products of a tensor, and the server announces it."""
    return NUMBER_BITS * tensors * (3 * devices + announcements) if _needs_gain(source) else 0


def _needs_gain(source: Source) -> bool:
    return source.rotated_distortion is None and not (source.is_contractive or source.majority)


def _scaled_ballots(tensors: Segments, values: Rows, ballots: Rows) -> Rows:
    """A sign has no size, so a device counts each as its tensor's mean magnitude. It tells nobody that."""

    def products(parts: tuple[Array, Array], _: Any) -> Array:
        return jnp.stack([(part * parts[1]).sum(1) for part in parts])

    sums = tensors.sums(products, (values, ballots))
    return ballots * tensors.spread(sums[:, 0] / jnp.maximum(sums[:, 1], 1))


def _contracting_gains(tensors: Segments, exact: Rows, rounded: Rows) -> Float[Array, " tensors"]:
    """The least-squares factor on each quantised tensor. It never leaves more error than there was value."""
    exact, rounded = jax.lax.stop_gradient((exact, rounded))
    peaks = tensors.peaks(exact)
    units = jnp.where(peaks > 0, peaks, 1)

    def products(parts: tuple[Array, Array], tensor: Any) -> Array:
        x, q = (part / units[tensor] for part in parts)
        return jnp.stack([each.sum() for each in (x * q, q**2, (x - q) ** 2, x**2)])

    common, rounded_energy, error, energy = tensors.sums(products, (exact, rounded)).T
    best = jnp.clip(common / jnp.maximum(rounded_energy, jnp.finfo(rounded.dtype).tiny), 0, 1)
    return jnp.where(error > _TOLERATED_ERROR * energy, best, 1)
