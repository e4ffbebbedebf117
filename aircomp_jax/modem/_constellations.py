"""The one place where bits and values become points, and received points become likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from aircomp_jax._core.fusion import unrolled_sum, without_fusion

# Beyond 60 dB, rounding would pass for evidence and path metrics would outgrow single precision.
_MIN_NOISE_POWER = 1e-6
_RULED_OUT = 1e3


def bpsk(bits: Int[Array | np.ndarray, "*shape"]) -> Float[Array, "*shape"]:
    """+1 for a one, and -1 for a zero."""
    return 2.0 * bits - 1  # type: ignore[return-value]


def qpsk(signs: Int[Array, "*batch signs"]) -> Complex[Array, "*batch points"]:
    """Points of unit power from neighbouring pairs of signs."""
    return to_iq(signs) * 0.5**0.5


def random_qpsk(key: PRNGKeyArray, shape: tuple[int, ...]) -> Complex[Array, "..."]:
    """Independent points among 1, j, -1 and -j."""
    return jnp.asarray(np.array([1, 1j, -1, -1j]))[jax.random.bits(key, shape, jnp.uint8) & 3]


def qam_levels(point_bits: int, label_bits: int) -> Float[np.ndarray, "2 labels"]:
    """The Gray-coded level of each label on I and on Q, for BPSK or square QAM of unit mean power.

    A label's first bit is its highest. A constellation with fewer bits on an axis ignores the last ones.
    """
    bits = max(point_bits // 2, 1)
    gray = np.arange(2**label_bits) >> label_bits - bits
    axis = 2.0 * np.bitwise_xor.reduce([gray >> shift for shift in range(bits)]) - (2**bits - 1)
    levels = np.stack([axis, axis * (point_bits > 1)])
    return (levels / np.sqrt(2 * np.mean(levels**2))).astype(np.float32)


def to_iq(values: Float[Array, "*batch values"]) -> Complex[Array, "*batch subcarriers"]:
    """Two neighbouring values on each subcarrier: the first on I, the second on Q."""
    values = jnp.asarray(values, float)
    return jax.lax.complex(values[..., 0::2], values[..., 1::2])


def from_iq(grid: Complex[Array, "*batch subcarriers"]) -> Float[Array, "*batch values"]:
    """Inverts `to_iq`."""
    return jnp.stack([grid.real, grid.imag], axis=-1).reshape(*grid.shape[:-1], -1)


def combination_bits(users: int) -> Int[np.ndarray, "combinations users"]:
    """Each device's bit in each of the 2^`users` combinations.

    >>> combination_bits(2).tolist()
    [[0, 0], [1, 0], [0, 1], [1, 1]]
    """
    return np.arange(2**users)[:, None] >> np.arange(users) & 1


def joint_log_likelihoods(
    received: Complex[Array, "blocks n"],
    gains: Complex[Array, "users blocks n"],
    noise_power: Float[Array, ""],
    senders: Bool[Array, " users"],
) -> Float[Array, "blocks combinations n"]:
    """-|y - Σ h_k x_k|² / N0 for every combination of BPSK bits (You et al., eq. 12, with N0 for its α).

    Args:
        received, gains, noise_power: y, h and N0 at one antenna. Several antennas' results add.
        senders: a device that did not send is held to the all-zero word, which adds nothing to the sums.

    >>> import jax, numpy as np
    >>> one = np.ones((1, 1, 1), complex)
    >>> jax.jit(joint_log_likelihoods)(-one[0], one, 0.5, np.array([True])).ravel().tolist()
    [-0.0, -8.0]
    """
    bits = combination_bits(len(gains))
    signs = bpsk(bits).T[:, None, :, None]

    def miss(received: Array, gains: Array) -> Array:
        arriving = unrolled_sum(gain[:, None] * sign for gain, sign in zip(gains, signs, strict=True))
        return received[:, None] - arriving

    real, imaginary = without_fusion(lambda y, h: ((y.real, h.real), (y.imag, h.imag)), received, gains)
    ruled_out = _RULED_OUT * (bits * ~senders[None]).sum(1)
    scale = -1 / jnp.maximum(noise_power, _MIN_NOISE_POWER)
    return (miss(*real) ** 2 + miss(*imaginary) ** 2) * scale - ruled_out[None, :, None]
