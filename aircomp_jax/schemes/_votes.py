"""Signs as votes, and what the schemes that find their majority share."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import option, pytree
from aircomp_jax.channel._channel import Scalar
from aircomp_jax.schemes._uncoded import UncodedScheme
from aircomp_jax.schemes.interface import Reception
from aircomp_jax.sources import Source


@dataclasses.dataclass(frozen=True)
class Votes(Source):
    """A value's sign: +1, -1, or 0 for an absentee. A value of exactly zero votes at random.

    Attributes:
        absentee_threshold: a value of smaller magnitude abstains (Şahin, eqs. 4 and 5).
        votes_for: how many devices vote +1 in a sweep. With None, each tosses a coin.
    """

    range_bits: ClassVar[int] = 0
    majority: ClassVar[bool] = True

    absentee_threshold: Scalar = 0.0
    votes_for: int | None = None

    def agree_range(self, tensors: Float[Array, "devices values"]) -> Float[Array, ""]:
        return jnp.ones(())

    def encode(self, key: PRNGKeyArray, values: Float[Array, "*shape"]) -> Int[Array, "*shape 1"]:
        signs = jnp.where(values == 0, _coins(key, values.shape), jnp.sign(values).astype(int))
        return self._unless_absent(signs, values)[..., None]

    def decode(self, sums: Num[Array, "*shape 1"], senders: Int[Array, ""]) -> Float[Array, "*shape"]:
        """The majority, as if every sender had voted for it. Groups thus count by their size."""
        return sums[..., 0].astype(float) * senders

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Int[Array, "users blocks symbols"]:
        if self.votes_for is None:
            return _coins(key, shape)
        users = shape[0]
        seats = jnp.arange(users)[:, None, None] + jax.random.randint(key, (1, *shape[1:]), 0, users)
        return jnp.where(seats % users < self.votes_for, 1, -1)

    def truth(
        self, symbols: Num[Array, "users blocks symbols"], active: Bool[Array, " users"]
    ) -> Num[Array, "blocks symbols"]:
        """The majority, or 0 for a tie."""
        return jnp.sign(super().truth(symbols, active))

    def errors(self, sums: Num[Array, "*shape"], truth: Num[Array, "*shape"]) -> tuple[Array, Array]:
        return sums != truth, truth != 0

    def target(self, values: Float[Array, "devices values"], count: Int[Array, ""]) -> Array:
        return jnp.sign(self._unless_absent(jnp.sign(values), values).sum(0))

    def _unless_absent(self, signs: Array, values: Array) -> Array:
        return jnp.where(jnp.abs(values) >= self.absentee_threshold, signs, 0)


@pytree
class VoteScheme(UncodedScheme):
    """A scheme that finds the majority of the devices' signs. It announces only who takes part."""

    absentee_threshold: Scalar = option(
        "A device abstains where its gradient's magnitude is below this.", default=0.0, leaf=True, low=0
    )
    votes_for: int | None = option(
        "In a sweep, so many devices vote +1 and the others -1. By default each tosses a coin.",
        default=None,
        low=0,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.votes_for is not None and self.votes_for > self.users:
            raise UsageError(f"votes_for={self.votes_for} must be at most users={self.users}.")
        if self.votes_for is not None and 2 * self.votes_for == self.users:
            raise UsageError(
                f"votes_for={self.votes_for} of {self.users} ties every vote, and ties are not counted; "
                "choose another number."
            )

    @property
    def source(self) -> Votes:
        return Votes(self.absentee_threshold, self.votes_for)

    @property
    def sweep_blocks(self) -> int:
        # The errors of a frame share its channel, so a sweep learns most from many short frames.
        return 1

    def side_bits(self, blocks: int) -> int:
        return self.users

    def decide(self, margins: Float[Array, "blocks votes"], announced: Any) -> Reception:
        """+1 where the margin is positive, else -1. `Reception.estimates` keeps the margins.

        Without a roll call, everybody is taken to have voted.
        """
        senders = jnp.ones(self.users, bool) if announced is None else jnp.asarray(announced, bool)
        return Reception(
            jnp.where(margins > 0, 1, -1), senders, jnp.ones(len(margins), bool), estimates=margins
        )


def _coins(key: PRNGKeyArray, shape: tuple[int, ...]) -> Int[Array, "..."]:
    return jax.random.rademacher(key, shape, int)
