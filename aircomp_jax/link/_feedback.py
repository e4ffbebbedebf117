"""What error feedback needs of a quantiser: an error smaller than the value, or residuals would grow."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from aircomp_jax.sources import Source
from aircomp_jax.stages import Stage
from aircomp_jax.transceiver._precoding import NUMBER_BITS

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
    quantised = Stage.from_rows(jnp.where(active[:, None], delivered, 0), sent)
    if source.majority:
        return mean, Stage.to_rows(jax.tree.map(jax.vmap(_scaled_ballots), sent, quantised))
    gains = jax.tree.map(_contracting_gain, sent, quantised)
    return jax.tree.map(jnp.multiply, gains, mean), Stage.to_rows(
        jax.tree.map(jnp.multiply, gains, quantised)
    )


def feedback_bits(source: Source, devices: int, tensors: int, announcements: int) -> int:
    """For a common gain each device reports three inner products of a tensor, and the server announces it."""
    return NUMBER_BITS * tensors * (3 * devices + announcements) if _needs_gain(source) else 0


def _needs_gain(source: Source) -> bool:
    return source.rotated_distortion is None and not (source.is_contractive or source.majority)


def _scaled_ballots(
    values: Float[Array, "*shape"], ballots: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """A sign has no size, so a device counts each as its values' mean magnitude. It tells nobody that."""
    return ballots * (values * ballots).sum() / jnp.maximum((ballots**2).sum(), 1)


def _contracting_gain(
    exact: Float[Array, "devices *shape"], rounded: Float[Array, "devices *shape"]
) -> Array:
    """The least-squares factor on a quantised tensor, which never leaves more error than there was value."""
    exact, rounded = jax.lax.stop_gradient((exact, rounded))
    peak = jnp.abs(exact).max(initial=0)
    exact, rounded = (part / jnp.where(peak > 0, peak, 1) for part in (exact, rounded))
    energy = jnp.maximum((rounded**2).sum(), jnp.finfo(rounded.dtype).tiny)
    best = jnp.clip((exact * rounded).sum() / energy, 0, 1)
    return jnp.where(((exact - rounded) ** 2).sum() > _TOLERATED_ERROR * (exact**2).sum(), best, 1)
