"""Sources: how real values become the symbols that devices send, and summed symbols a sum of values."""

import abc
import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.errors import require_integer
from aircomp_jax.sources._digits import digit_count, to_digits

MAX_BITS = 16


@dataclasses.dataclass(frozen=True)
class Source(abc.ABC):
    """The contract of a source. Values reach `encode`, and leave `decode`, in units of the agreed range.

    Attributes:
        range_bits: what one report, or one announcement, of a tensor's range costs on the control link.
        majority: whether the aggregate is a majority vote and not a mean.
        discrete: whether symbols are whole numbers, so that gradients must pass straight through them.
    """

    range_bits: ClassVar[int] = 32
    majority: ClassVar[bool] = False
    discrete: ClassVar[bool] = True

    @property
    def symbols_per_value(self) -> int:
        return 1

    def agree_range(self, tensors: Float[Array, "devices values"]) -> Float[Array, ""]:
        """The largest of the magnitudes that the devices report. Absent devices' rows are zero."""
        return jnp.max(jnp.abs(tensors), initial=0)

    @abc.abstractmethod
    def encode(self, key: PRNGKeyArray, values: Float[Array, "*shape"]) -> Num[Array, "*shape symbols"]:
        """Each value's `symbols_per_value` symbols."""

    @abc.abstractmethod
    def decode(self, sums: Num[Array, "*shape symbols"], senders: Int[Array, ""]) -> Float[Array, "*shape"]:
        """The sum of the values of `senders` devices."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Num[Array, "users blocks symbols"]:
        """The random symbols of a sweep."""

    def truth(
        self, symbols: Num[Array, "users blocks symbols"], active: Bool[Array, " users"]
    ) -> Num[Array, "blocks symbols"]:
        """What a flawless receiver would give."""
        return jnp.where(active[:, None, None], symbols, 0).sum(0)

    def errors(self, sums: Num[Array, "*shape"], truth: Num[Array, "*shape"]) -> tuple[Array, Array]:
        """Which decisions are wrong, and which count at all."""
        return sums != truth, jnp.ones(sums.shape, bool)

    def target(self, values: Float[Array, "devices values"], count: Int[Array, ""]) -> Array:
        """[values]: the aggregate that NMSE is measured against. `count` rows are live, the rest zero."""
        return values.sum(0) / jnp.maximum(count, 1)

    def _for_whole_numbers(self) -> "Source":
        """The source for updates of an integer type, such as ballots, whose zeros must stay zeros."""
        return self


@dataclasses.dataclass(frozen=True)
class Reals(Source):
    """Values as they are. A sum that has a sign counts as an error unless it arrives with that sign."""

    discrete: ClassVar[bool] = False

    def encode(self, key: PRNGKeyArray, values: Float[Array, "*shape"]) -> Float[Array, "*shape 1"]:
        return values[..., None]

    def decode(self, sums: Float[Array, "*shape 1"], senders: Int[Array, ""]) -> Float[Array, "*shape"]:
        return sums[..., 0]

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "users blocks symbols"]:
        return jax.random.uniform(key, shape, minval=-1)

    def errors(self, sums: Float[Array, "*shape"], truth: Float[Array, "*shape"]) -> tuple[Array, Array]:
        return jnp.sign(sums) != jnp.sign(truth), truth != 0


@dataclasses.dataclass(frozen=True)
class Quantiser(Source):
    """Unbiased stochastic rounding to 2^bits even levels on [-1, 1] (You et al., section III).

    A level is sent as its digits in `base`, the least significant first.
    """

    bits: int = 8
    base: int = 2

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

    def _for_whole_numbers(self) -> Source:
        return _MidTread(self.bits, self.base) if type(self) is Quantiser and self.bits > 1 else self

    def encode(self, key: PRNGKeyArray, values: Float[Array, "*shape"]) -> Int[Array, "*shape symbols"]:
        position = (values + 1) * (1 / self.step)
        below = jnp.floor(position)
        level = below + (jax.random.uniform(key, values.shape) < position - below)
        return to_digits(jnp.clip(level, 0, self._top_level).astype(jnp.uint32), self.bits, self.base)

    def decode(self, sums: Num[Array, "*shape symbols"], senders: Int[Array, ""]) -> Float[Array, "*shape"]:
        places = jnp.broadcast_to(float(self.base) ** np.arange(self.symbols_per_value), sums.shape)
        return ((sums * places).sum(-1) - senders / self.step) * self.step

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Int[Array, "users blocks symbols"]:
        if self.base > 2:
            return jax.random.randint(key, shape, 0, self.base)
        words = jax.random.bits(key, (*shape[:-1], -(-shape[-1] // 32)), jnp.uint32)
        return to_digits(words, 32, 2).reshape(*shape[:-1], -1)[..., : shape[-1]]


@dataclasses.dataclass(frozen=True)
class _MidTread(Quantiser):
    """Gives up the top level, which puts one at zero."""

    @property
    def _top_level(self) -> int:
        return 2**self.bits - 2
