"""A random rotation that all devices share, which makes any update Gaussian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax._core.pytree import option, pytree, static
from aircomp_jax.stages._interface import Received, Round, Stage
from aircomp_jax.stages._share import count_kept, require_share
from aircomp_jax.stages._streams import SEED_BITS, Stream
from aircomp_jax.stages._updates import active_rows


@pytree
class Rotation:
    """Random signs and a Hartley transform, twice: once would turn a lone value into a sinusoid.

    A random cyclic shift follows, so that every value is as likely as any other to be among the first.
    """

    signs: Float[Array, "2 values"]
    shift: Int[Array, ""]

    @classmethod
    def draw(cls, key: PRNGKeyArray, values: int) -> "Rotation":
        sign_key, shift_key = jax.random.split(Stream.ROTATION(key))
        return cls(
            jax.random.rademacher(sign_key, (2, values), float), jax.random.randint(shift_key, (), 0, values)
        )

    def apply(self, rows: Float[Array, "rows values"], kept: int) -> Float[Array, "rows kept"]:
        rows = _hartley(_hartley(rows * self.signs[:1]) * self.signs[1:])
        return jnp.roll(rows, self.shift, axis=1)[:, :kept]

    def undo(self, rows: Float[Array, "rows kept"]) -> Float[Array, "rows values"]:
        """Values that were not kept count as zero."""
        rows = jnp.roll(
            jnp.pad(rows, [(0, 0), (0, self.signs.shape[1] - rows.shape[1])]), -self.shift, axis=1
        )
        return _hartley(_hartley(rows) * self.signs[1:]) * self.signs[:1]


def _hartley(rows: Float[Array, "rows values"]) -> Float[Array, "rows values"]:
    """Orthonormal, its own inverse, and of any length."""
    spectrum = jnp.fft.fft(rows, norm="ortho")
    return spectrum.real - spectrum.imag


class _Context(NamedTuple):
    rotation: Rotation
    gain: float
    unit: Float[Array, ""] | float
    updates: PyTree


class Rotate(Stage):
    """Sends a `share` of the values after a random rotation, which is new in every round, as one tensor.

    Each of them holds a little of every value of the update. The mean is scaled up to stay unbiased, unless
    error feedback sends the rest later.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> link = air.Link(air.Ideal(users=1), stages=[air.Rotate()])
    >>> [round(each) for each in link.aggregate(jax.random.key(0), np.array([[3.0, 1.0, 2.0]])).mean.tolist()]
    [3, 1, 2]
    """

    share: float = option("The share of the rotated values that is sent.", default=1.0, high=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_share("share", self.share)

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        """The first values of `updates` under the rotation that this `round` draws. It has no `memory`."""
        rows = active_rows(updates, round.active)
        values, kept = rows.shape[1], count_kept(self.share, rows.shape[1])
        rotation, unit = Rotation.draw(round.key, values), self._unit(rows)
        gain = self._gain_with_feedback if round.feeds_back else values / kept
        return rotation.apply(rows / unit, kept), _Context(rotation, gain, unit, updates)

    def decode(self, context: Any, received: Received) -> Received:
        """Turns back what was `received`, by the rotation in the `context`."""
        rotation, gain, unit, updates = context
        mean = gain * rotation.undo(received.mean[None])[0] * unit
        return received.replace(mean=self.from_rows(mean, updates))

    def echo(
        self, context: Any, delivered: Float[Array, "devices kept"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        """Turns back what was `delivered`, by the rotation in the `context`. It has no `memory`."""
        return context.gain * context.unit * context.rotation.undo(delivered), memory

    def side_bits(self, devices: int, values: int) -> int:
        """The rotation's seed, for any number of `devices` and `values`."""
        return SEED_BITS

    def _unit(self, rows: Float[Array, "devices values"]) -> Float[Array, ""] | float:
        return 1.0

    @property
    def _gain_with_feedback(self) -> float:
        return 1.0


class RotateToQuantise(Rotate):
    """The rotation just before a quantiser for Gaussian values, whose mean squared error is `distortion`."""

    distortion: float = static(default=0.0)

    def _unit(self, rows: Float[Array, "devices values"]) -> Float[Array, ""]:
        """The quantiser finds its own range, so any unit will do. This one keeps sums from overflowing."""
        peak = jax.lax.stop_gradient(jnp.abs(rows).max())
        return jnp.where(peak > 0, peak, 1)

    @property
    def _gain_with_feedback(self) -> float:
        """The quantiser scales its result up to be unbiased. Feedback needs it as rounding left it."""
        return 1 - self.distortion
