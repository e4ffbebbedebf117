"""The Gaussian mechanism on each device's whole update."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from aircomp_jax._core.pytree import option
from aircomp_jax.stages._interface import Round, Stage

NOISE_STREAM = 2**31 + 150
MIN_CLIP, MAX_CLIP, MAX_NOISE = 1e-9, 1e9, 1e6


class Private(Stage):
    """Shortens each update to a norm of at most `clip`, and adds N(0, (`noise` × `clip`)²) to each value.

    An update that is not finite becomes zero, since a device that sat out would reveal that.
    A link with this stage accounts for privacy, as `Link(clip=...)` does; see docs/privacy.md.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> link = air.Link(air.Ideal(users=1), stages=[air.Private(clip=10.0)])
    >>> [round(each) for each in link.aggregate(jax.random.key(0), np.array([[30.0, 40.0]])).mean.tolist()]
    [6, 8]
    """

    clip: float = option(
        "The Euclidean norm to which each update is clipped.",
        default=1.0,
        leaf=True,
        low=MIN_CLIP,
        high=MAX_CLIP,
    )
    noise: float = option(
        "The standard deviation of the noise on each value, as a multiple of clip.",
        default=0.0,
        leaf=True,
        low=0,
        high=MAX_NOISE,
    )

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        """The clipped `updates` with the noise that this `round` draws. It has no `memory`."""
        rows = finite_or_zero(self.to_rows(updates))
        factors = shortening(rows, self.clip)
        noise = jax.random.normal(jax.random.fold_in(round.key, NOISE_STREAM), rows.shape)
        return self.from_rows(rows * factors + self.noise * self.clip * noise, updates), (factors, rows)

    def echo(
        self, context: Any, delivered: Float[Array, "devices values"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        """What was `delivered`, before the clipping in the `context`. It has no `memory`.

        If error feedback kept what is clipped off, the residual of long updates would grow for ever.
        So would an error that is longer than the clipped update, if it were scaled up with that update.
        A quantiser whose range other devices set can make such an error, so it is kept at its own size.
        """
        factors, rows = context
        errors = rows * factors - delivered
        stays = (factors < 1) & (shortening(errors, self.clip) < 1)
        return jnp.where(stays, rows - errors, delivered / jnp.where(factors > 0, factors, 1)), memory


def finite_or_zero(rows: Float[Array, "devices values"]) -> Float[Array, "devices values"]:
    return jnp.where(jnp.isfinite(rows).all(1, keepdims=True), rows, 0)


def shortening(rows: Float[Array, "devices values"], norm: Any) -> Float[Array, "devices 1"]:
    """The factor of at most 1 that brings each row within this `norm`."""
    # Dividing by the peak first keeps the squares inside single precision.
    peaks = jax.lax.stop_gradient(jnp.abs(rows).max(1, keepdims=True))
    units = jnp.maximum(peaks, jax.lax.stop_gradient(norm))
    squares, limits = ((rows / units) ** 2).sum(1, keepdims=True), norm / units
    too_long = squares > limits**2
    return jnp.where(too_long, limits * jax.lax.rsqrt(jnp.where(too_long, squares, 1)), 1)
