"""Error feedback (Karimireddy et al., 2019): a device adds to its update what it has not yet sent."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from aircomp_jax.stages._interface import Round, Stage


class ErrorFeedback(Stage):
    """Each device keeps what the later stages and its quantiser left out, and adds it to its next update.

    `Link(error_feedback=True)` puts one after your stages. To feed back what a stage of yours drops, put one
    before that stage instead.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> link = air.Link(air.Ideal(users=1), stages=[air.ErrorFeedback(), air.Mask(share=0.5)])
    >>> key, updates = jax.random.key(0), np.ones((1, 4))
    >>> result, state = link.step(key, link.init(key, updates), updates)
    >>> (result.mean + state.memories[0][0]).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    feeds_back: ClassVar[bool] = True

    def init(self, values: int) -> Float[Array, " values"]:
        """No residual, for each of the `values`."""
        return jnp.zeros(values)

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        """The `updates` of this `round`, plus the residuals in `memory`."""
        active, weights = round.active, round.weights
        # A residual is what the mean lacks. It takes more to make that good in a round with more senders, or
        # for a device whose share of the weight has fallen.
        turnout = jnp.where(active.all(), 1, jnp.maximum(active.sum(), 1) / len(active))
        factors = weights * active.sum() / jnp.where(weights.sum() > 0, weights.sum(), 1)
        counts = (factors > 0)[:, None]
        scales = turnout / jnp.where(counts, factors[:, None], 1)
        corrected = jnp.where(active[:, None], self.to_rows(updates), 0)
        corrected += jnp.where(counts, memory * scales, 0)
        return self.from_rows(corrected, updates), (corrected, scales, counts)

    def echo(
        self, context: Any, delivered: Float[Array, "devices values"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        """The new `memory` is what was to be sent, which the `context` has, less what was `delivered`."""
        corrected, scales, counts = context
        return delivered, jnp.where(counts, (corrected - delivered) / scales, memory)
