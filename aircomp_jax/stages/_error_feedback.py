"""Error feedback (Karimireddy et al., 2019): a device adds to its update what it has not yet sent."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from aircomp_jax.stages._interface import Round, Stage
from aircomp_jax.stages._updates import active_rows, weight_factors


class FeedbackAfterWeights(Stage):
    """For updates that are already weighted. Divided by a round's rows, a residual is what the mean lacks."""

    feeds_back: ClassVar[bool] = True

    def init(self, values: int) -> Float[Array, " values"]:
        """No residual, for each of the `values`."""
        return jnp.zeros(values)

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        active = round.active
        # The server divides by the senders, so a residual is worth less in a round that has more of them.
        turnout = jnp.where(active.all(), 1, jnp.maximum(active.sum(), 1) / len(active))
        corrected = active_rows(updates, active) + jnp.where(active[:, None], memory * turnout, 0)
        return self.from_rows(corrected, updates), (corrected, turnout)

    def echo(
        self, context: Any, delivered: Float[Array, "devices values"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        corrected, turnout = context
        return delivered, (corrected - delivered) / turnout


class ErrorFeedback(FeedbackAfterWeights):
    """Each device keeps what the later stages and its quantiser left out, and adds it to its next update.

    `Link(error_feedback=True)` does that after your stages. To feed back what a stage of yours drops, put
    this before that stage instead. A residual keeps the weight that it had in the round that left it.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> link = air.Link(air.Ideal(users=1), stages=[air.ErrorFeedback(), air.Mask(share=0.5)])
    >>> key, updates = jax.random.key(0), np.ones((1, 4))
    >>> result, state = link.step(key, link.init(key, updates), updates)
    >>> (result.mean + state.memories[0][0]).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        """The `updates` of this `round`, plus the residuals in `memory`."""
        factors = weight_factors(round.weights, round.active)[:, None]
        sent, context = super().encode(round, updates, memory / jnp.where(factors > 0, factors, jnp.inf))
        return sent, (context, factors)

    def echo(
        self, context: Any, delivered: Float[Array, "devices values"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        """The new `memory` is what was to be sent, which the `context` has, less what was `delivered`."""
        context, factors = context
        residuals = super().echo(context, delivered, memory)[1]
        return delivered, jnp.where(factors > 0, residuals * factors, memory)
