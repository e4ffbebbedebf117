"""What the schemes that find a majority share."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import Scalar, marked, option, pytree
from aircomp_jax.schemes._uncoded import UncodedScheme
from aircomp_jax.schemes.interface import Reception
from aircomp_jax.sources._votes import Votes


@pytree
class VoteScheme(UncodedScheme):
    """A scheme that finds the majority of the devices' signs. It announces only who takes part."""

    absentee_threshold: Scalar = marked(
        option(
            "A device abstains from a vote if the magnitude of that gradient entry is below this threshold.",
            default=0.0,
            leaf=True,
            low=0,
        ),
        only="train",
    )
    votes_for: int | None = marked(
        option(
            "In a sweep, the number of devices that vote +1. The others vote -1. By default each device "
            "votes at random.",
            default=None,
            low=0,
        ),
        only="sweep",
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
        """+1 where `margins` are positive, else -1. `Reception.estimates` keeps them.

        Unless the voters are `announced`, everybody is taken to have voted.
        """
        senders = jnp.ones(self.users, bool) if announced is None else jnp.asarray(announced, bool)
        return Reception(
            jnp.where(margins > 0, 1, -1), senders, jnp.ones(len(margins), bool), estimates=margins
        )
