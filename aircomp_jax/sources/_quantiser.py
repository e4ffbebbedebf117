"""The uniform quantiser."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.errors import require_integer
from aircomp_jax._core.pytree import pytree, static
from aircomp_jax.sources._digits import digit_count, to_digits
from aircomp_jax.sources._interface import Source

MAX_BITS = 16


@pytree
class Quantiser(Source):
    """Unbiased stochastic rounding to 2^bits even levels on [-1, 1] (You et al., section III).

    Attributes:
        bits: 1 to 16.
        base: a level is sent as its digits in this base, the least significant first.

    >>> import aircomp_jax as air, numpy as np
    >>> air.Quantiser(bits=2).decode(np.array([[0, 0], [2, 2]]), senders=2).tolist()
    [-2.0, 2.0]
    """

    bits: int = static(default=8)
    base: int = static(default=2)

    def __post_init__(self) -> None:
        require_integer("bits", self.bits, 1, MAX_BITS)
        require_integer("base", self.base, 2, 256)

    @property
    def symbols_per_value(self) -> int:
        return digit_count(self.bits, self.base)

    @property
    def step(self) -> float:
        """The distance between levels."""
        return 2 / self._top_level

    @property
    def _top_level(self) -> int:
        return 2**self.bits - 1

    def _magnitudes(self, scales: Float[np.ndarray, " scales"]) -> Float[np.ndarray, "scales half"]:
        """The relative chances of the levels from zero outwards, for Laplace values of these `scales`."""
        return np.exp(-np.arange(2 ** (self.bits - 1))[None] * self.step / scales[:, None])

    def for_integer_updates(self) -> Source:
        return _MidTread(self.bits, self.base) if type(self) is Quantiser and self.bits > 1 else self

    def for_error_feedback(self) -> Source:
        return _HalfSign(1, self.base) if type(self) is Quantiser and self.bits == 1 else self

    @property
    def is_contractive(self) -> bool:
        return type(self) is Quantiser

    def encode(self, key: PRNGKeyArray, values: Float[Array, "*shape"]) -> Int[Array, "*shape symbols"]:
        position = (values + 1) * (1 / self.step)
        below = jnp.floor(position)
        level = below + (jax.random.uniform(key, values.shape) < position - below)
        return to_digits(jnp.clip(level, 0, self._top_level).astype(jnp.uint32), self.bits, self.base)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Num[Array, "users blocks symbols"]:
        """Uniform digits of this `shape`, as in the papers, drawn with `key`."""
        if self.base > 2:
            return jax.random.randint(key, shape, 0, self.base)
        words = jax.random.bits(key, (*shape[:-1], -(-shape[-1] // 32)), jnp.uint32)
        return to_digits(words, 32, 2).reshape(*shape[:-1], -1)[..., : shape[-1]]

    def decode(self, sums: Num[Array, "*shape symbols"], senders: Int[Array, ""]) -> Float[Array, "*shape"]:
        places = jnp.broadcast_to(float(self.base) ** np.arange(self.symbols_per_value), sums.shape)
        return ((sums * places).sum(-1) - senders / self.step) * self.step


@pytree
class _MidTread(Quantiser):
    """Gives up the top level, which puts one at zero."""

    @property
    def _top_level(self) -> int:
        return 2**self.bits - 2


@pytree
class _HalfSign(Quantiser):
    """One bit as ±1/2, whichever is nearer. Its error is at most half the range.

    Stochastic rounding to ±1 errs by up to twice the range, which feedback would double in every round.
    """

    def encode(self, key: PRNGKeyArray, values: Float[Array, "*shape"]) -> Int[Array, "*shape symbols"]:
        coins = jax.random.bernoulli(key, shape=values.shape)
        return jnp.where(values == 0, coins, values > 0).astype(jnp.int32)[..., None]

    def decode(self, sums: Num[Array, "*shape symbols"], senders: Int[Array, ""]) -> Float[Array, "*shape"]:
        return super().decode(sums, senders) / 2
