"""The one gain of devices that have aligned their channels, from a training symbol that all of them send."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from aircomp_jax._core.fusion import power
from aircomp_jax.channel._filters import phasor
from aircomp_jax.frames._detection import TINY
from aircomp_jax.frames._training import PREFIX
from aircomp_jax.frames._uplink import DATA_OFDM
from aircomp_jax.frames._uplink_receiver import Observation

_DELAYS = np.arange(-PREFIX, 2 * PREFIX, 1 / 8, dtype=np.float32)


def common_gain(seen: Observation, training: Float[Array, " 48"]) -> Complex[Array, "symbols 48"]:
    """One device's gain: a flat gain and a delay fitted to the first symbol, and the senders' mean rotation.

    Args:
        training: what each sender put on that symbol: ±1, or 0 on a subcarrier that was not served.
    """
    frequencies = DATA_OFDM.frequencies.astype(np.float32)
    measured, used = seen.data[0] * training, training**2
    steering = np.exp(2j * np.pi * np.outer(frequencies, _DELAYS))
    delay = jnp.asarray(_DELAYS)[power(jnp.matmul(measured, steering, precision="highest")).argmax()]
    # The peak is on a grid of delays; a line through the phases that are left makes it exact.
    level = measured * phasor(delay * frequencies)
    lever = 2 * np.pi * used * (frequencies - (used * frequencies).sum() / (used.sum() + TINY))
    slope = ((level * lever).sum() * level.sum().conj()).imag * used.sum()
    delay -= slope / (power(level.sum()) * (lever**2).sum() + TINY**0.5)
    gain = (measured * phasor(delay * frequencies)).sum() / jnp.maximum(used.sum() * seen.senders.sum(), 1)
    rotation = jnp.where(seen.senders[:, None, None], seen.turns * seen.turns[:, :1].conj(), 0).sum(0)
    return (gain * phasor(-delay * frequencies))[None] * rotation * jax.lax.rsqrt(power(rotation) + TINY**0.5)
