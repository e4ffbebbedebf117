"""Random sparsification with one pattern for all devices, so that the values which they send still add up."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from aircomp_jax._core.pytree import option
from aircomp_jax.stages._interface import Received, Round, Stage
from aircomp_jax.stages._share import count_kept, require_share
from aircomp_jax.stages._streams import SEED_BITS, Stream


class Mask(Stage):
    """Sends a random `share` of the values, the same on all devices and new in every round, as one tensor.

    The others come out as zero. A mean is scaled up to stay unbiased, unless error feedback sends them later.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> link = air.Link(air.Ideal(), stages=[air.Mask(share=0.5)])
    >>> sorted(link.aggregate(jax.random.key(0), np.ones((4, 4))).mean.tolist())
    [0.0, 0.0, 2.0, 2.0]
    """

    share: float = option("The share of the values that is sent.", default=0.5, high=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_share("share", self.share)

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        """The values of `updates` that this `round` draws. It has no `memory`."""
        rows = self.to_rows(updates)
        values, kept = rows.shape[1], count_kept(self.share, rows.shape[1])
        places = jax.random.permutation(Stream.MASK(round.key), values)[:kept]
        gain = 1 if round.feeds_back or round.majority else values / kept

        def restored(sent: Float[Array, "rows kept"]) -> Float[Array, "rows values"]:
            return jnp.zeros((len(sent), values)).at[:, places].set(gain * sent)

        return rows[:, places], (restored, updates)

    def decode(self, context: Any, received: Received) -> Received:
        """Puts what was `received` back in the places that the `context` knows."""
        restored, updates = context
        return received.replace(mean=self.from_rows(restored(received.mean[None])[0], updates))

    def echo(
        self, context: Any, delivered: Float[Array, "devices kept"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        """Puts what was `delivered` back in the places that the `context` knows. It has no `memory`."""
        return context[0](delivered), memory

    def side_bits(self, devices: int, values: int) -> int:
        """The pattern's seed, for any number of `devices` and `values`."""
        return SEED_BITS
