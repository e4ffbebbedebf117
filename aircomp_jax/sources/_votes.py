"""Signs as votes."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.pytree import Scalar, pytree, static
from aircomp_jax.sources._interface import Source


@pytree
class Votes(Source):
    """A value's sign: +1, -1, or 0 for an absentee. A value of exactly zero votes at random.

    Attributes:
        absentee_threshold: a value of smaller magnitude abstains (Şahin, eqs. 4 and 5).
        votes_for: how many devices vote +1 in a sweep. With None, each tosses a coin.
    """

    range_bits: ClassVar[int] = 0
    majority: ClassVar[bool] = True

    absentee_threshold: Scalar = 0.0
    votes_for: int | None = static(default=None)

    def agree_range(self, tensors: Float[Array, "devices values"]) -> Float[Array, ""]:
        return jnp.ones(())

    def agree_ranges(
        self, rows: Float[Array, "devices values"], sizes: tuple[int, ...]
    ) -> Float[Array, " tensors"]:
        return jnp.ones(len(sizes))

    def encode(self, key: PRNGKeyArray, values: Float[Array, "*shape"]) -> Int[Array, "*shape 1"]:
        coins = jax.random.rademacher(key, values.shape, int)
        signs = jnp.where(values == 0, coins, jnp.sign(values).astype(int))
        return jnp.where(jnp.abs(values) >= self.absentee_threshold, signs, 0)[..., None]

    def decode(self, sums: Num[Array, "*shape 1"], senders: Int[Array, ""]) -> Float[Array, "*shape"]:
        """The majority, as if every sender had voted for it. Groups thus count by their size."""
        return sums[..., 0].astype(float) * senders
