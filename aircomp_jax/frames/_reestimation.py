"""The channels and tracks of an uplink frame once more, with a decoder's soft symbols as training.

Among many devices each one's preamble lies far under the total, and the errors of all their estimates add to
the noise. The data are hundreds of times as long. A step here is one of Jacobi's: each device's parameters
are fitted to the common residual as if the others stood still, since their symbols are nearly orthogonal.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from aircomp_jax._core.fusion import power
from aircomp_jax.channel._filters import phasor
from aircomp_jax.frames._detection import TINY
from aircomp_jax.frames._estimation import FREQUENCIES, smoothed_step
from aircomp_jax.frames._training import DATA_COLUMNS, PILOT_COLUMNS
from aircomp_jax.frames._uplink_receiver import ArrayObservation


def reestimated(seen: ArrayObservation, points: Complex[Array, "users symbols 48"]) -> ArrayObservation:
    """`seen`, improved by the expected `points` that each device sent.

    These must not depend on their own observations, or the fit would only confirm the estimates.
    """
    sent = jnp.where(seen.senders[:, None, None], points * seen.turns, 0)
    residual = seen.data - jnp.einsum("uaf,usf->asf", seen.channels, sent, precision="highest")
    # A symbol of a block that is still in doubt has much interference left, and counts for little.
    weights = 1 / jnp.maximum(power(residual).mean((0, 2), keepdims=True), seen.noise_power)
    residual, information = residual * weights, power(sent) * weights
    gains, errors = _channels(seen, sent, residual, information)
    return seen._replace(
        gains=jnp.where(seen.senders[:, None, None], gains, 0),
        turns=seen.turns * phasor(_track_error(seen, sent, residual, information) / (2 * np.pi)),
        channel_error=jnp.where(seen.senders, errors, 0).sum(),
    )


def _channels(
    seen: ArrayObservation, sent: Array, residual: Array, information: Float[Array, "users symbols 48"]
) -> tuple[Complex[Array, "users antennas 52"], Float[Array, " users"]]:
    """A Newton step on the likelihood of training and data together, smoothed; and its squared error."""
    trained = seen.energy[None] / seen.noise_power
    precision = jnp.repeat(trained, len(sent), 0).at[:, DATA_COLUMNS].add(information.sum(1))
    from_data = jnp.einsum("usf,asf->uaf", sent.conj(), residual, precision="highest")
    slope = (trained[None] * (seen.measured - seen.gains)).at[..., DATA_COLUMNS].add(from_data)
    smoothed = smoothed_step(seen.gains, slope, precision)
    return smoothed.gains, smoothed.error


def _track_error(
    seen: ArrayObservation, sent: Array, residual: Array, information: Float[Array, "users symbols 48"]
) -> Float[Array, "users symbols 48"]:
    """In radians: (a + b f) t, by least squares. Time t counts from where `_channels` sets the phase."""
    users, ofdm_symbols, _ = sent.shape
    strength = power(seen.gains).sum(1)
    information = information * strength[:, None, DATA_COLUMNS]
    pull = (
        jnp.einsum("uaf,asf->usf", seen.channels.conj(), residual, precision="highest") * sent.conj()
    ).imag
    time = np.linspace(-1, 1, ofdm_symbols, dtype=np.float32)[None, :, None]
    time = time - (information * time).sum((1, 2), keepdims=True) / (
        information.sum((1, 2), keepdims=True) + TINY
    )
    # The pilots have set the track so far, and hold it back by what they know of it.
    held = strength[:, PILOT_COLUMNS] * ofdm_symbols / (3 * users * seen.noise_power)
    inertia = jnp.concatenate([(information * time**2).sum(1), held], axis=1) + 1
    frequencies = FREQUENCIES[None, np.r_[DATA_COLUMNS, PILOT_COLUMNS]]
    offsets = frequencies - (inertia * frequencies).sum(1, keepdims=True) / inertia.sum(1, keepdims=True)
    torque, on_data = (pull * time).sum(1), offsets[:, : len(DATA_COLUMNS)]
    common = torque.sum(1, keepdims=True) / inertia.sum(1, keepdims=True)
    tilt = (torque * on_data).sum(1, keepdims=True) / (inertia * offsets**2).sum(1, keepdims=True)
    return (common + tilt * on_data)[:, None] * time
