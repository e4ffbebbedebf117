"""Stragglers: devices whose updates reach the server some turns late."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from aircomp_jax._core.pytree import option
from aircomp_jax.stages._interface import Round, Stage

MAX_TURNS = 1024


class Stale(Stage):
    """The first `count` devices send the update that they had `turns` turns ago, and zeros until then.

    A turn is a round in which the device takes part.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> link = air.Link(air.Ideal(users=1), stages=[air.Stale(count=1, turns=1)])
    >>> key, first, second = jax.random.key(0), np.array([5.0]), np.array([7.0])
    >>> result, state = link.step(key, link.init(key, first), first)
    >>> result.mean.item(), link.step(key, state, second)[0].mean.item()
    (0.0, 5.0)
    """

    count: int = option("The number of devices that send outdated updates.", default=1, low=0)
    turns: int = option(
        "The age of a late device's update, counted in rounds in which that device takes part.",
        default=1,
        low=1,
        high=MAX_TURNS,
    )

    def init(self, values: int) -> Float[Array, "turns values"]:
        """A queue of updates with so many `values`, the oldest first."""
        return jnp.zeros((self.turns, values))

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        """The `updates`, or for the stragglers of this `round` the oldest in their `memory`."""
        fresh = self.to_rows(updates)
        sent = jnp.where((round.devices < self.count)[:, None], memory[:, 0], fresh)
        return self.from_rows(sent, updates), (fresh, sent)

    def echo(
        self, context: Any, delivered: Float[Array, "devices values"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        """Queues the `context`'s updates in the `memory`. They count as `delivered`, since they will be."""
        fresh, sent = context
        return delivered + (fresh - sent), jnp.concatenate([memory[:, 1:], fresh[:, None]], axis=1)
