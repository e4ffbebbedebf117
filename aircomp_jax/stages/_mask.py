"""Sparsification with one pattern for all devices, so that the values which they send still add up."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from aircomp_jax._compat import former_keyword, rename_keywords
from aircomp_jax._core.extensible import overrides
from aircomp_jax._core.pytree import option
from aircomp_jax.stages._interface import Received, Round, Stage
from aircomp_jax.stages._largest import largest
from aircomp_jax.stages._share import added_choice, count_kept, require_share
from aircomp_jax.stages._shuffle import shuffled
from aircomp_jax.stages._streams import SEED_BITS, Stream
from aircomp_jax.stages._updates import count_values

RULES = ("random", "round_robin", "age_top")
RULES_HELP = (
    "random: a new random subset in every round. round_robin: the values that have waited longest. age_top: "
    "of the 3k values that were largest when last received, the k that have waited longest."
)
_CANDIDATES = 3
_UNDRAWN = _UNSEEN = -1


class _Context(NamedTuple):
    """`picked` are the `places` before the shuffle, in whose order the `server` remembers them."""

    places: Int[Array, " kept"]
    picked: Int[Array, " kept"] | None
    gain: float
    server: PyTree
    updates: PyTree


class Mask(Stage):
    """Sends a `share` of the values, the same on all devices, as one tensor. The others come out as zero.

    A mean is scaled up by 1 / share, unless error feedback sends the others later.

    Attributes:
        share: how many of the values are sent. `keep` is another name for it.
        rule: which are sent. "random" draws them anew in every round. "round_robin" takes those that have
            waited longest. "age_top" does so among three times as many that were largest when they were last
            received. Both break ties in an order that is drawn once. None is like "random", by a slower draw.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> link = air.Link(air.Ideal(), stages=[air.Mask(share=0.5, rule="random")])
    >>> sorted(link.aggregate(jax.random.key(0), np.ones((4, 4))).mean.tolist())
    [0.0, 0.0, 2.0, 2.0]
    """

    share: float = option("The fraction of the values that is sent.", default=0.5, high=1)
    rule: str | None = added_choice(f"Which values are sent. {RULES_HELP}", None, RULES, flag="mask")
    keep: float | None = former_keyword()

    def __post_init__(self) -> None:
        rename_keywords(self, keep="share")
        super().__post_init__()
        require_share("share", self.share)

    @property
    def has_memory(self) -> bool:
        """A random mask has none."""
        of_subclass = overrides(self, Mask, "init") or overrides(self, Mask, "init_server")
        return self.rule in ("round_robin", "age_top") or of_subclass

    def init_server(self, values: int) -> PyTree:
        """The seed of the order of ties, and what the rule must know of the `values`."""
        seed = jnp.int32(_UNDRAWN)
        if self.rule == "round_robin":
            return {"seed": seed, "next": jnp.int32(0)}
        if self.rule == "age_top":
            return {
                "seed": seed,
                "ages": jnp.zeros(values, jnp.int32),
                "sizes": jnp.full(values, _UNSEEN, float),
            }
        return None

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        """The values of `updates` that this `round` sends. Devices have no `memory`."""
        rows, key, server, picked = self.to_rows(updates), Stream.MASK(round.key), round.server_memory, None
        values, kept = rows.shape[1], count_kept(self.share, rows.shape[1])
        if self.rule is None:
            places = jax.random.permutation(key, values)[:kept]
        elif self.rule == "random":
            places = shuffled(key, jnp.arange(kept), values)
        else:
            fresh = jax.random.randint(key, (), 0, jnp.iinfo(jnp.int32).max, jnp.int32)
            server = server | {"seed": jnp.where(server["seed"] == _UNDRAWN, fresh, server["seed"])}
            picked = self._oldest(server, values, kept)
            places = shuffled(jax.random.key(server["seed"]), picked, values)
        gain = 1 if round.feeds_back or round.majority else values / kept
        return rows[:, places], _Context(places, picked, gain, server, updates)

    def decode(self, context: Any, received: Received) -> Received:
        """Puts what was `received` back in the places that the `context` knows."""
        mean = self._restored(context, received.mean[None])[0]
        if context.picked is not None:
            received = received.replace(server_memory=self._aged(context, received, len(mean)))
        return received.replace(mean=self.from_rows(mean, context.updates))

    def echo(
        self, context: Any, delivered: Float[Array, "devices kept"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        """Puts what was `delivered` back in the places that the `context` knows. Devices have no `memory`."""
        return self._restored(context, delivered), memory

    def side_bits(self, devices: int, values: int) -> int:
        """A seed, or for "age_top" log₂ of the ways to pick from the `values`, for any `devices`."""
        if self.rule != "age_top":
            return SEED_BITS
        kept = count_kept(self.share, values)
        ways = math.lgamma(values + 1) - math.lgamma(kept + 1) - math.lgamma(values - kept + 1)
        return math.ceil(round(ways / math.log(2), 6))

    def _oldest(self, server: PyTree, values: int, kept: int) -> Int[Array, " kept"]:
        if self.rule == "round_robin":
            return (server["next"] + jnp.arange(kept)) % values
        sizes = jnp.where(server["sizes"] == _UNSEEN, jnp.inf, server["sizes"])
        candidates = largest(sizes, min(_CANDIDATES * kept, values))
        return jnp.flatnonzero(largest(jnp.where(candidates, server["ages"] + 1, 0), kept), size=kept)

    def _aged(self, context: _Context, received: Received, values: int) -> PyTree:
        server, picked = context.server, context.picked
        assert picked is not None
        if self.rule == "round_robin":
            return server | {"next": (server["next"] + len(context.places)) % values}
        # A value that the air has lost is no small one, which would never be asked for again.
        seen = picked if received.arrived is None else jnp.where(received.arrived, picked, values)
        return server | {
            "ages": (server["ages"] + 1).at[seen].set(0, mode="drop"),
            "sizes": server["sizes"].at[seen].set(jnp.abs(received.mean), mode="drop"),
        }

    @staticmethod
    def _restored(context: _Context, sent: Float[Array, "rows kept"]) -> Float[Array, "rows values"]:
        values = count_values(context.updates)[1]
        return jnp.zeros((len(sent), values)).at[:, context.places].set(context.gain * sent)
