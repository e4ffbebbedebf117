"""Top-k sparsification: each device keeps its own largest values."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from aircomp_jax._core.pytree import option
from aircomp_jax.stages._interface import Round, Stage
from aircomp_jax.stages._largest import largest
from aircomp_jax.stages._share import count_kept, require_share


class TopK(Stage):
    """Keeps the `share` of each device's values that is largest in magnitude, and sets the others to zero.

    The zeros are sent too, so it saves airtime only with a `Rotate` or a `Mask` after it. Error feedback
    before it sends later what it drops, and nothing that is lost after it.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> link = air.Link(air.Ideal(users=1), stages=[air.TopK(share=0.5)])
    >>> link.aggregate(jax.random.key(0), np.array([[1.0, -4.0, 3.0, 2.0]])).mean.tolist()
    [0.0, -4.0, 3.0, 0.0]
    """

    ends_feedback: ClassVar[bool] = True

    share: float = option("The fraction of its values that each device keeps.", default=0.05, high=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_share("share", self.share)

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        """The largest values of `updates`, alike in every `round`. It has no `memory`."""
        rows = self.to_rows(updates)
        count = count_kept(self.share, rows.shape[1])
        sparse = jax.lax.map(lambda row: jnp.where(largest(jnp.abs(row), count), row, 0), rows)
        return self.from_rows(sparse, updates), None
