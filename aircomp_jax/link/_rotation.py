"""A random rotation that all devices share, which makes any update Gaussian before it is quantised."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax._core.pytree import pytree, static
from aircomp_jax.link._aggregation import Aggregate, Payload, _Heard, nmse
from aircomp_jax.link._streams import Stream
from aircomp_jax.link._updates import active_rows, cut, like_one_update
from aircomp_jax.schemes.interface import Scheme
from aircomp_jax.sources._rotated import COARSE_BITS

SEED_BITS = 32
"""What the server's announcement of a round's rotation costs on the control link."""
_EQUAL_WEIGHTS = 0.98
"""The least weight over the largest that still counts as equal, as shards do that differ by an example."""
_NOTABLE_NMSE = 0.03


@pytree
class Rotation:
    """Random signs and a Hartley transform, twice: once would turn a lone value into a sinusoid.

    A random cyclic shift follows, so that every value is as likely as any other to be among the first.
    """

    signs: Float[Array, "2 values"]
    shift: Int[Array, ""]

    @classmethod
    def draw(cls, key: PRNGKeyArray, values: int) -> "Rotation":
        sign_key, shift_key = jax.random.split(Stream.ROTATION(key))
        return cls(
            jax.random.rademacher(sign_key, (2, values), float), jax.random.randint(shift_key, (), 0, values)
        )

    def apply(self, rows: Float[Array, "rows values"], kept: int) -> Float[Array, "rows kept"]:
        rows = _hartley(_hartley(rows * self.signs[:1]) * self.signs[1:])
        return jnp.roll(rows, self.shift, axis=1)[:, :kept]

    def undo(self, rows: Float[Array, "rows kept"]) -> Float[Array, "rows values"]:
        """Values that were not kept count as zero."""
        rows = jnp.roll(
            jnp.pad(rows, [(0, 0), (0, self.signs.shape[1] - rows.shape[1])]), -self.shift, axis=1
        )
        return _hartley(_hartley(rows) * self.signs[1:]) * self.signs[:1]


def _hartley(rows: Float[Array, "rows values"]) -> Float[Array, "rows values"]:
    """Orthonormal, its own inverse, and of any length."""
    spectrum = jnp.fft.fft(rows, norm="ortho")
    return spectrum.real - spectrum.imag


@pytree
class _HeardRotated:
    """Who was heard on each of the `kept` rotated values, which is where lost weight must be made good."""

    rotation: Rotation
    heard: _Heard
    kept: int = static()

    def reweighted(self, mean: PyTree, weights: Float[Array, " devices"]) -> PyTree:
        tensors, structure = jax.tree.flatten(mean)
        flat = jnp.concatenate([jnp.ravel(tensor).astype(float) for tensor in tensors])
        rotated = self.rotation.apply(flat[None], self.kept)[0]
        flat += self.rotation.undo((self.heard.reweighted(rotated, weights) - rotated)[None])[0]
        parts = cut(flat, [tensor.shape for tensor in tensors])
        return jax.tree.map(
            lambda part, like: part.astype(like.dtype), jax.tree.unflatten(structure, parts), mean
        )


def carry_rotated(
    carry: Callable[[Array], tuple[Aggregate, Payload]],
    scheme: Scheme,
    key: PRNGKeyArray,
    updates: PyTree,
    active: Bool[Array, " devices"],
    kept: int,
    residuals: Float[Array, "devices values"] | None,
) -> tuple[Aggregate, Float[Array, "devices values"] | None]:
    """What `carry` makes of the first `kept` rotated values, turned back; and the new residuals.

    Without `residuals` the mean is scaled up to be unbiased. With them (error feedback, Karimireddy et al.,
    2019) it stays as short as rounding and dropping left it, and each device adds what is missing next time.
    """
    rows = active_rows(updates, active)
    owed = rows if residuals is None else rows + jnp.where(active[:, None], residuals, 0)
    peak = jax.lax.stop_gradient(jnp.abs(owed).max())
    unit, rotation = jnp.where(peak > 0, peak, 1), Rotation.draw(key, rows.shape[1])
    source: Any = scheme.source
    rotated = rotation.apply(owed / unit, kept)
    if residuals is None and not scheme._separates:
        rotated = source._dithered(Stream.DITHER(key), rotated)
    result, payload = carry(rotated)

    gain = rows.shape[1] / kept if residuals is None else 1 - source.distortion
    mean = gain * rotation.undo(result.mean[None])[0]
    if residuals is not None:
        missing = owed - gain * unit * rotation.undo(payload.quantised(key))
        residuals = jnp.where(active[:, None], missing, residuals)

    # Every block holds a little of every value, so a device counts by its share of blocks heard.
    heard: Any = result._heard
    shares = _Heard(
        heard.slots.mean(1, keepdims=True, dtype=float), rows.shape[1], _HeardRotated(rotation, heard, kept)
    )
    error = nmse(mean, (rows / unit).sum(0) / jnp.maximum(active.sum(), 1), jnp.ones(()))
    return dataclasses.replace(
        result, mean=like_one_update(mean * unit, updates), nmse=error, _heard=shares
    ), residuals


def warn_of_erased_weights(scheme: Scheme, weights: Any) -> None:
    """Devices that must share one σ lose their weights to few levels, or else pay for them in noise."""
    source: Any = scheme.source
    if not source._rotates or scheme._separates or isinstance(weights, jax.core.Tracer):
        return
    weights = np.asarray(weights, float).ravel()
    if not weights.any() or weights.min() >= _EQUAL_WEIGHTS * weights.max():
        return
    # All devices round as coarsely as suits the heaviest.
    variances = (weights / weights.max()) ** 2
    excess = source._common_variance(variances, len(weights)) / variances.mean()
    nmse = excess * source.distortion / (1 - source.distortion)
    if source.bits <= COARSE_BITS:
        harm = "erases much of that"
    elif excess > 2 and nmse > _NOTABLE_NMSE:
        harm = f"then has an NMSE of {nmse:.2g} or more"
    else:
        return
    warnings.warn(
        f"The devices' weights differ, and quantiser=rotated with bits={source.bits} {harm}, since this "
        f"{scheme.name} receiver has only sums. Give more bits, or use ldpc with decoder=iterative.",
        stacklevel=2,
    )
