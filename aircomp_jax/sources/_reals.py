"""Values that go on the air as they are."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from aircomp_jax._core.pytree import pytree
from aircomp_jax.sources._interface import Source


@pytree
class Reals(Source):
    """Each value is its own symbol.

    >>> import aircomp_jax as air, numpy as np
    >>> air.Reals().encode(None, np.array([0.5, -1.0])).tolist()
    [[0.5], [-1.0]]
    """

    discrete: ClassVar[bool] = False

    def encode(self, key: PRNGKeyArray, values: Float[Array, "*shape"]) -> Float[Array, "*shape 1"]:
        return values[..., None]

    def decode(self, sums: Float[Array, "*shape 1"], senders: Int[Array, ""]) -> Float[Array, "*shape"]:
        return sums[..., 0]

    @property
    def is_contractive(self) -> bool:
        return type(self).encode is Reals.encode


@pytree
class NormScaled(Reals):
    """Values in units of the largest RMS among the devices, so that every tensor gets the same power.

    >>> import numpy as np
    >>> NormScaled().agree_range(np.array([[2.0, -2.0], [1.0, 0.0]])).item()
    2.0
    """

    def agree_range(self, tensors: Float[Array, "devices values"]) -> Float[Array, ""]:
        # Dividing by the peak first keeps the squares inside single precision.
        peak = super().agree_range(tensors)
        squares = (tensors / jnp.where(peak > 0, peak, 1)) ** 2
        return peak * jnp.sqrt(jnp.max(squares.sum(1)) / max(tensors.shape[1], 1))
