"""A random rotation that all devices share, which makes any update Gaussian before it is quantised."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax.link._aggregation import Aggregate, Payload, _Heard, nmse
from aircomp_jax.link._streams import Stream
from aircomp_jax.link._updates import active_rows, like_one_update
from aircomp_jax.schemes.interface import Scheme

SEED_BITS = 32
"""What the server's announcement of a round's rotation costs on the control link."""
_COARSE_BITS = 2
_EQUAL_WEIGHTS = 0.98
"""The least weight over the largest that still counts as equal, as shards do that differ by an example."""


@dataclasses.dataclass(frozen=True)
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


def carry_rotated(
    carry: Callable[[Array], tuple[Aggregate, Payload]],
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
    result, payload = carry(rotation.apply(owed / unit, kept))

    source: Any = payload.source
    gain = rows.shape[1] / kept if residuals is None else 1 - source.distortion
    mean = gain * rotation.undo(result.mean[None])[0]
    if residuals is not None:
        missing = owed - gain * unit * rotation.undo(payload.quantised(key))
        residuals = jnp.where(active[:, None], missing, residuals)

    # Every block holds a little of every value, so a device counts by its share of blocks heard.
    heard: Any = result._heard
    shares = _Heard(heard.slots.mean(1, keepdims=True, dtype=float), rows.shape[1])
    error = nmse(mean, (rows / unit).sum(0) / jnp.maximum(active.sum(), 1), jnp.ones(()))
    return dataclasses.replace(
        result, mean=like_one_update(mean * unit, updates), nmse=error, _heard=shares
    ), residuals


def warn_of_erased_weights(scheme: Scheme, weights: Any) -> None:
    """A sign does not change with scale, so devices that must share one σ lose their weights."""
    source: Any = scheme.source
    if not source._rotates or scheme._separates or source.bits > _COARSE_BITS:
        return
    if isinstance(weights, jax.core.Tracer) or not np.size(weights):
        return
    if np.min(np.asarray(weights)) < _EQUAL_WEIGHTS * np.max(np.asarray(weights)):
        warnings.warn(
            f"The devices' weights differ, and quantiser=rotated with bits={source.bits} erases much of "
            f"that, since this {scheme.name} receiver has only sums. Give more bits, or use ldpc with "
            "decoder=iterative.",
            stacklevel=2,
        )
