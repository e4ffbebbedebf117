"""All that devices multiply their points by: fixed gains, and the inverse of their channels.

The inversion is truncated, as in Zhu, Wang and Huang's broadband analog aggregation, and has power control.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Num

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import pytree
from aircomp_jax._core.sequences import shared_words

NUMBER_BITS = 32
_WEAKEST_GAIN = 1e-12


@pytree
class Alignment:
    """What the server knows of a precoded frame.

    Attributes:
        amplitude: the gain with which every symbol that is sent should arrive.
        heard: where each device sends.
        senders: the devices that take part, even if all their subcarriers are truncated.

    >>> import numpy as np
    >>> alignment = Alignment(np.ones(()), np.array([[[True, True]], [[True, False]]]), np.ones(2, bool))
    >>> alignment.shares.tolist()  # The first device counts twice where the second is truncated.
    [[[1.0, 2.0]], [[1.0, 0.0]]]
    """

    amplitude: Float[Array, ""]
    heard: Bool[Array, "users #symbols subcarriers"]
    senders: Bool[Array, " users"]

    @property
    def shares(self) -> Float[Array, "users #symbols subcarriers"]:
        """How much each device counts in a sum that is scaled up to make good the truncated devices."""
        return self.heard * (self.senders.sum() / jnp.maximum(self.heard.sum(0, dtype=float), 1))[None]

    @property
    def noise_gain(self) -> Float[Array, "1 #subcarriers"]:
        """The factor on N0 in what `combine` gives."""
        return jnp.ones((1, 1))

    def combine(
        self, grid: Complex[Array, "antennas symbols subcarriers"]
    ) -> Complex[Array, "symbols subcarriers"]:
        """The signal in which the devices are aligned: the first antenna of `grid`, or wᴴy behind a beam."""
        return grid[0]

    def equivalent_gains(
        self,
        gains: Complex[Array, "users antennas symbols subcarriers"],
        knowledge: Complex[Array, "users #symbols subcarriers"] | None = None,
    ) -> Complex[Array, "users symbols subcarriers"]:
        """From each device's unprecoded grid to what `combine` gives.

        The channel has these true `gains`, and the devices precoded with this `knowledge` of it.
        Without that, their inversion is taken to be exact.
        """
        if knowledge is None:
            return jnp.broadcast_to(self.amplitude * self.heard, gains[:, 0].shape)
        return gains[:, 0] * self.amplitude * inverse_gains(knowledge, self.heard)


def power_control_bits(users: int) -> int:
    """A frame's control bits: each device reports the power that it needs, and the server the amplitude."""
    return NUMBER_BITS * (users + 1)


def alignment_bits(users: int, subcarriers: int) -> int:
    """The control bits behind a whole `Alignment`, on a channel that holds still for a frame."""
    return power_control_bits(users) + users * (subcarriers + 1)


def usable(
    knowledge: Complex[Array, "users #symbols subcarriers"] | None,
    active: Bool[Array, " users"],
    truncation: ArrayLike,
) -> Bool[Array, "users #symbols subcarriers"]:
    """Where an active device believes its power gain |h|² to be at least `truncation`."""
    if knowledge is None:
        raise UsageError("Devices cannot invert channels that they do not know; use precoding=none.")
    return (power(knowledge) >= jnp.maximum(truncation, _WEAKEST_GAIN)) & active[:, None, None]


def inverse_gains(
    knowledge: Complex[Array, "users #symbols subcarriers"], heard: Bool[Array, "users #symbols subcarriers"]
) -> Complex[Array, "users #symbols subcarriers"]:
    """1 / `knowledge` where `heard`, and zero elsewhere."""
    return jnp.where(heard, knowledge.conj() / jnp.where(heard, power(knowledge), 1), 0)


def mean_powers(
    grid: Complex[Array, "users symbols subcarriers"], rows: Bool[Array, " symbols"] | None
) -> Float[Array, " users"]:
    """Each device's, over the `rows` that are sent; by default all."""
    return power(grid).mean((1, 2), where=None if rows is None else rows[None, :, None])


def precode(
    grid: Complex[Array, "users symbols subcarriers"],
    active: Bool[Array, " users"],
    knowledge: Complex[Array, "users #symbols subcarriers"],
    heard: Bool[Array, "users #symbols subcarriers"],
    limited: bool = False,
    rows: Bool[Array, " symbols"] | None = None,
) -> tuple[Complex[Array, "users symbols subcarriers"], Alignment]:
    """Divides `grid` by `knowledge` where `heard`, and is silent elsewhere.

    One amplitude for all devices makes their mean transmit power 1 in this frame. On Rayleigh fading with
    unit-power symbols its square tends to 1 / E1(truncation). If each is `limited`, the neediest has power 1.
    """
    precoded = grid * inverse_gains(knowledge, heard)
    needs = mean_powers(precoded, rows)
    needed = needs.max() if limited else needs.sum() / jnp.maximum(active.sum(), 1)
    amplitude = jax.lax.rsqrt(jnp.where(needed > 0, needed, 1))
    return precoded * amplitude, Alignment(amplitude, heard, active)


def invert(
    grid: Complex[Array, "users symbols subcarriers"],
    active: Bool[Array, " users"],
    knowledge: Complex[Array, "users #symbols subcarriers"] | None,
    truncation: ArrayLike,
    limited: bool = False,
    rows: Bool[Array, " symbols"] | None = None,
) -> tuple[Complex[Array, "users symbols subcarriers"], Alignment]:
    """`precode`, with each device silent where it finds its own channel too weak."""
    heard = usable(knowledge, active, truncation)
    return precode(grid, active, jnp.asarray(knowledge), heard, limited, rows)


def amplitudes(powers: Float[Array, " parts"], shares: np.ndarray) -> Float[Array, " parts"]:
    """Amplitudes with these relative powers and unit mean power, if each part takes its share of the uses."""
    powers = jnp.asarray(powers) / jnp.max(powers)
    mean = jnp.sum(powers * shares)
    return jnp.where(powers > 0, jnp.sqrt(jnp.where(powers > 0, powers, 1) / mean), 0)


def with_device_gains(
    points: Num[Array, "users rows columns"],
    phase_deg: Float[Array, " users"] | None,
    powers: Float[Array, " users"] | None,
) -> Num[Array, "users rows columns"]:
    """`points` times each device's fixed gain. The total power stays the same."""
    if phase_deg is not None:
        points = points * jnp.exp(1j * jnp.deg2rad(phase_deg))[:, None, None]
    if powers is not None:
        points = points * amplitudes(powers, np.array(1 / len(points)))[:, None, None]
    return points


def dithered(points: Num[Array, "users blocks n"]) -> Complex[Array, "users blocks n"]:
    """Each device's `points` turned by a phase sequence of its own, which the server knows."""
    cycles = shared_words("dither", len(points) * points.shape[2]).reshape(len(points), 1, -1) / 2**32
    return points * np.exp(2j * np.pi * cycles)
