"""Byzantine devices, which send what harms the mean in place of their updates."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from aircomp_jax._core.fusion import root
from aircomp_jax._core.pytree import Scalar, marked, option
from aircomp_jax.stages._interface import Round, Stage

STRENGTHS = {"sign_flip": 1.0, "gaussian": 30.0, "ipm": 2.0, "alie": 1.5}
"""Each kind's default."""


class Attack(Stage):
    """The first `count` devices attack, with a `strength` s. They know the honest updates of their round.

    With m and σ the honest updates' mean and sample deviation, value by value, each `kind` sends:

    - "sign_flip": -s times the attacker's own update. By default s is 1.
    - "gaussian": noise with s times the honest updates' RMS. By default s is 30.
    - "ipm": -s m, the inner product manipulation of Xie et al. (2020). By default s is 2.
    - "alie": m + s σ, "a little is enough" of Baruch et al. (2019). By default s is 1.5.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> link = air.Link(air.Ideal(users=2), stages=[air.Attack("sign_flip", count=1, strength=10.0)])
    >>> link.aggregate(jax.random.key(0), np.array([1.0, 2.0])).mean.item()
    -4.0
    """

    kind: str = marked(option("What the attackers send.", default="sign_flip"), choices=tuple(STRENGTHS))
    count: int = option("The number of attackers.", default=1, low=0)
    strength: Scalar | None = option(
        "The factor that scales the attack. The default depends on the kind of attack.",
        default=None,
        leaf=True,
        low=0,
    )

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        """The `updates`, with those of this `round`'s attackers replaced. It has no `memory`."""
        rows, attacks = self.to_rows(updates), (round.devices < self.count)[:, None]
        sent = jnp.where(attacks, self._forged(round, rows, round.active[:, None] & ~attacks), rows)
        return self.from_rows(sent, updates), (attacks, rows)

    def echo(
        self, context: Any, delivered: Float[Array, "devices values"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        """The `context`'s attackers call all `delivered`, or feedback would explode. It has no `memory`."""
        attacks, rows = context
        return jnp.where(attacks, rows, delivered), memory

    def _forged(
        self, round: Round, rows: Float[Array, "devices values"], honest: Bool[Array, "devices 1"]
    ) -> Float[Array, "#devices values"]:
        strength = STRENGTHS[self.kind] if self.strength is None else self.strength
        if self.kind == "sign_flip":
            return -strength * rows
        # In units of the largest value, squares neither overflow nor vanish.
        seen, count = jnp.where(honest, rows, 0), jnp.maximum(honest.sum(), 1)
        peak = jax.lax.stop_gradient(jnp.abs(seen).max())
        seen = seen / jnp.where(peak > 0, peak, 1)
        if self.kind == "gaussian":
            rms = root((seen**2).sum() / count / rows.shape[1])
            return strength * rms * peak * jax.random.normal(round.key, rows.shape)
        mean = seen.sum(0, keepdims=True) / count
        if self.kind == "ipm":
            return -strength * mean * peak
        variance = jnp.where(honest, (seen - mean) ** 2, 0).sum(0, keepdims=True) / jnp.maximum(count - 1, 1)
        return (mean + strength * root(variance)) * peak
