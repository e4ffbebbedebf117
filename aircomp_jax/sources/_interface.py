"""What every source offers."""

import abc
import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.extensible import Extensible
from aircomp_jax._core.segments import Segments
from aircomp_jax.sources import _scoring


class Source(Extensible, abc.ABC):
    """Turns values into symbols that can be added, and a sum of symbols into the sum of the values.

    A subclass gives `encode` and `decode`. Both see values in units of the agreed range, so within ±1.

    Attributes:
        range_bits: what one report, or one announcement, of a tensor's range costs on the control link.
        majority: whether the aggregate is a majority vote and not a mean.
        discrete: whether symbols are whole numbers, so that gradients must pass straight through them.
        vectors_along_inputs: whether the link reverses the axes of each tensor first. A vector then holds
            one unit's incoming weights, if kernels have their outputs last, as those of Flax do.

    >>> import aircomp_jax as air, numpy as np
    >>> class Sign(air.Source):
    ...     def encode(self, key, values):
    ...         return (values > 0).astype(int)[..., None]
    ...     def decode(self, sums, senders):
    ...         return 2.0 * sums[..., 0] - senders
    >>> air.Ldpc(quantiser=Sign()).source.decode(np.array([[0], [3]]), senders=3)
    array([-3.,  3.])
    """

    range_bits: ClassVar[int] = 32
    majority: ClassVar[bool] = False
    discrete: ClassVar[bool] = True
    vectors_along_inputs: ClassVar[bool] = False

    @property
    def vector_size(self) -> int:
        """Values that are encoded together: 1, except in a vector quantiser."""
        return 1

    @property
    def symbols_per_value(self) -> int:
        """Symbols that stand for one value, or for one vector of them."""
        return 1

    @property
    def side_bits(self) -> int:
        """What `for_round` costs on the control link. What can travel with the model's broadcast is free."""
        return 0

    @property
    def rotated_distortion(self) -> float | None:
        """None, unless the source is made for Gaussian values. The link then rotates every update first.

        It is D, the mean squared error on unit Gaussians if `decode`'s result is scaled by 1 - D. `decode`
        itself must be unbiased on them, and so has an NMSE of D / (1 - D).
        """
        return None

    def dithered(
        self, key: PRNGKeyArray, rows: Float[Array, "devices values"]
    ) -> Float[Array, "devices values"]:
        """Rotated `rows` that will share one range, with any dither that the devices add, drawn with `key`.

        The link asks only a source that has a `rotated_distortion`, and only without error feedback.
        """
        return rows

    def for_round(
        self, key: PRNGKeyArray, values: Float[Array, "devices values"], active: Bool[Array, " devices"]
    ) -> "Source":
        """The source that all devices use in a round, such as one with a codebook that is fitted to it.

        It may look at the `values` of the `active` devices, and draw with `key`.
        """
        return self

    def agree_range(self, tensors: Float[Array, "devices values"]) -> Float[Array, ""]:
        """The unit of one tensor: the largest magnitude in `tensors`, whose rows are zero if absent."""
        return jnp.max(jnp.abs(tensors), initial=0)

    def agree_ranges(
        self, rows: Float[Array, "devices values"], sizes: tuple[int, ...]
    ) -> Float[Array, " tensors"]:
        """`agree_range` for all tensors at once, which lie side by side in `rows` and have these `sizes`.

        It only saves compiling. If a subclass replaces only `agree_range`, the link calls that instead.
        """
        return Segments(sizes).peaks(rows)

    @abc.abstractmethod
    def encode(
        self, key: PRNGKeyArray, values: Float[Array, "*batch values"]
    ) -> Num[Array, "*batch vectors symbols"]:
        """The `symbols_per_value` symbols of every `vector_size` of `values`; `key` is for rounding."""

    @abc.abstractmethod
    def decode(
        self, sums: Num[Array, "*batch vectors symbols"], senders: Int[Array, ""]
    ) -> Float[Array, "*batch values"]:
        """The sum of the values of `senders` devices, from the `sums` of their symbols."""

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Num[Array, "users blocks symbols"]:
        """A sweep's symbols of this `shape`, drawn with `key`: by default those of uniform values."""
        return _scoring.random_symbols(self, key, shape)

    def truth(
        self, symbols: Num[Array, "users blocks symbols"], active: Bool[Array, " users"]
    ) -> Num[Array, "blocks symbols"]:
        """What a flawless receiver would give for the `symbols` of the `active` devices."""
        return _scoring.flawless_sums(self, symbols, active)

    def errors(self, sums: Num[Array, "*shape"], truth: Num[Array, "*shape"]) -> tuple[Array, Array]:
        """Which of the decided `sums` differ from the `truth`, and which count at all."""
        return _scoring.errors(self, sums, truth)

    def target(self, values: Float[Array, "devices values"], count: Int[Array, ""]) -> Array:
        """[values]: what NMSE is measured against. `count` rows of `values` are live, the rest zero."""
        return _scoring.exact_aggregate(self, values, count)

    @property
    def information_bits_per_symbol(self) -> float | None:
        """The information in one symbol, for Eb/N0; None for a real number."""
        return math.log2(getattr(self, "base", 2)) if self.discrete else None

    def for_integer_updates(self) -> "Source":
        """The source for updates of an integer type, such as ballots, whose zeros must stay zeros."""
        return self

    def for_error_feedback(self) -> "Source":
        """The source for values that hold a residual, and whose rounding errors will be sent later."""
        return self

    @property
    def is_contractive(self) -> bool:
        """Whether `for_error_feedback` errs by less than its input. Otherwise the link scales its output."""
        return False
