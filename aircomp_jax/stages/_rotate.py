"""A random rotation that all devices share, which makes any update Gaussian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax._compat import former_keyword, rename_keywords
from aircomp_jax._core.batching import chunk_size
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import option, pytree, static
from aircomp_jax.stages._amp import recovered
from aircomp_jax.stages._interface import Received, Round, Stage
from aircomp_jax.stages._share import added_choice, count_kept, require_share
from aircomp_jax.stages._streams import SEED_BITS, Stream
from aircomp_jax.stages._updates import active_rows

RECOVERIES = ("linear", "amp")
RECOVERIES_HELP = (
    "How the server recovers the mean from the rotated values. linear: it applies the inverse rotation. amp: "
    "it estimates a sparse mean by approximate message passing."
)
_SHORT_FFT = 1024
_LONGEST_FFT_ON_CPU = 2**22


def takes_one_fft(values: int) -> bool:
    """A long FFT with a large prime factor needs much memory, and an accelerator may not have it at all."""
    return values <= chunk_size(_LONGEST_FFT_ON_CPU, _SHORT_FFT)


@pytree
class Rotation:
    """Random signs and a Hartley transform, twice: once would turn a lone value into a sinusoid.

    A row that is too long for one FFT is transformed as a rectangle, which leaves out up to 0.2% of it.
    There are then three passes, which leave out its start, its end, and its start.
    A random cyclic shift follows, so that every value is as likely as any other to be among the first.
    """

    signs: Float[Array, "passes values"]
    shift: Int[Array, ""]

    @classmethod
    def draw(cls, key: PRNGKeyArray, values: int) -> "Rotation":
        sign_key, shift_key = jax.random.split(Stream.ROTATION(key))
        signs = jax.random.rademacher(sign_key, (2 if takes_one_fft(values) else 3, values), float)
        return cls(signs, jax.random.randint(shift_key, (), 0, values))

    def apply(self, rows: Float[Array, "rows values"], kept: int) -> Float[Array, "rows kept"]:
        for at in range(len(self.signs)):
            rows = _transformed(rows * self.signs[at][None], at)
        return jnp.roll(rows, self.shift, axis=1)[:, :kept]

    def undo(self, rows: Float[Array, "rows kept"]) -> Float[Array, "rows values"]:
        """Values that were not kept count as zero."""
        rows = jnp.roll(
            jnp.pad(rows, [(0, 0), (0, self.signs.shape[1] - rows.shape[1])]), -self.shift, axis=1
        )
        for at in reversed(range(len(self.signs))):
            rows = _transformed(rows, at) * self.signs[at][None]
        return rows

    def sparse_source(self, sent: Float[Array, " kept"]) -> Float[Array, " values"]:
        """The sparse row of which `apply` has left about what was `sent`."""
        values, kept = self.signs.shape[1], len(sent)
        scale = (values / kept) ** 0.5
        return recovered(
            lambda row: scale * self.apply(row[None], kept)[0],
            lambda row: scale * self.undo(row[None])[0],
            scale * sent,
            values,
        )


def _transformed(rows: Float[Array, "rows values"], number: int) -> Float[Array, "rows values"]:
    """The transform of the pass of this `number`. It is orthonormal, and its own inverse."""
    values = rows.shape[1]
    if takes_one_fft(values):
        return _hartley(jnp.fft.fft(rows, norm="ortho"))
    # One side of the rectangle is a power of two, and the other is short.
    width = 2 ** ((values - 1) // _SHORT_FFT).bit_length()
    start = 0 if number % 2 else values % width
    before, inside, after = jnp.split(rows, [start, start + values // width * width], axis=1)
    inside = _hartley(jnp.fft.fft2(inside.reshape(len(rows), -1, width), norm="ortho"))
    return jnp.concatenate([before, inside.reshape(len(rows), -1), after], axis=1)


def _hartley(spectrum: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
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

    Attributes:
        share: how many of the rotated values are sent. `keep` is another name for it.
        recovery: "linear" rotates back what was received. "amp" looks for a sparse mean, by 25 steps of
            approximate message passing, and so belongs after a `TopK`.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> link = air.Link(air.Ideal(users=1), stages=[air.Rotate()])
    >>> [round(each) for each in link.aggregate(jax.random.key(0), np.array([[3.0, 1.0, 2.0]])).mean.tolist()]
    [3, 1, 2]
    """

    share: float = option("The fraction of the rotated values that is sent.", default=1.0, high=1)
    recovery: str = added_choice(RECOVERIES_HELP, "linear", RECOVERIES, flag="recovery")
    keep: float | None = former_keyword()

    def __post_init__(self) -> None:
        rename_keywords(self, keep="share")
        super().__post_init__()
        require_share("share", self.share)
        if self.recovery == "amp" and self.share == 1:
            raise UsageError("recovery=amp has no use while all values are sent; give a share below 1.")

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        """The first values of `updates` under the rotation that this `round` draws. It has no `memory`."""
        if self.recovery == "amp" and round.feeds_back:
            raise UsageError(
                "With recovery=amp, error feedback can feed back only what a TopK removes; put a TopK before "
                "Rotate."
            )
        rows = active_rows(updates, round.active)
        values, kept = rows.shape[1], count_kept(self.share, rows.shape[1])
        rotation, unit = Rotation.draw(round.key, values), self._unit(rows)
        gain = self._gain_with_feedback if round.feeds_back else values / kept
        return rotation.apply(rows / unit, kept), _Context(rotation, gain, unit, updates)

    def decode(self, context: Any, received: Received) -> Received:
        """Turns back what was `received`, by the rotation in the `context`."""
        rotation, gain, unit, updates = context
        if self.recovery == "amp" and gain > 1:
            mean = rotation.sparse_source(received.mean) * unit
        else:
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
