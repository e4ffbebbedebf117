"""Finds each device in training symbols that all sent at once, by correlating with its own signs."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from aircomp_jax._core.fusion import power
from aircomp_jax.frames._estimation import FREQUENCIES
from aircomp_jax.frames._joint_fit import Fit
from aircomp_jax.frames._training import PREFIX
from aircomp_jax.frames._uplink import OFDM

SEARCH_HZ = 10_000
"""How far a device's carrier may lie from the one that the common preamble shows."""
_DELAYS = np.arange(-2, PREFIX + 2)
_DRIFTS = np.array([0, -35e-6, 35e-6], np.float32)
_MIN_ANTENNAS, _PATHS = 4, 512
"""It reads at least so many antennas, and more while devices times antennas are fewer than that."""
_WEAK = 0.25
"""Of the strongest device's power. A fit at a wrong carrier offset is far weaker than the right one."""


def searched(
    fit: Fit,
    residual: Complex[Array, "antennas training 52"],
    signs: Float[Array, "users training 52"],
    times: Float[np.ndarray, " training"],
) -> Fit:
    """Starts each weak device again at its strongest path in the `residual`, if that outweighs its `fit`."""
    step = 1 / (3 * (np.ptp(times) + OFDM.symbol_samples))
    reach = int(SEARCH_HZ / OFDM.sample_rate_hz / step + 0.5)
    rates = step * np.arange(-reach, reach + 1)
    tones = np.exp(-2j * np.pi * np.outer(times, rates))
    delays = np.exp(2j * np.pi * np.outer(FREQUENCIES, _DELAYS))
    drifts = np.exp(-2j * np.pi * np.einsum("d,s,f->dsf", _DRIFTS, times, FREQUENCIES))
    # Neighbouring antennas may fade together.
    spacing = max(len(residual) // max(_MIN_ANTENNAS, _PATHS // len(signs)), 1)
    undrifted = jax.lax.stop_gradient(residual)[None, ::spacing] * drifts[:, None]

    def best(own: Float[Array, "training 52"]) -> Float[Array, " 3"]:
        paths = jnp.einsum("dasf,fl->dals", undrifted * own[None, None], delays, precision="highest")
        powers = power(jnp.matmul(paths, tones, precision="highest")).mean(1).max(1) / (own**2).sum() ** 2
        drift, rate = jnp.divmod(powers.argmax(), len(rates))
        return jnp.stack([powers.max(), jnp.asarray(rates, float)[rate], jnp.asarray(_DRIFTS, float)[drift]])

    level = jax.lax.stop_gradient(power(fit.gains).mean((1, 2)))
    peak, cfo, drift = jax.lax.map(
        lambda device: jax.lax.cond(device[0], best, lambda own: jnp.zeros_like(own[0, :3]), device[1]),
        (level <= _WEAK * level.max(), signs),
    ).T
    kept = level >= peak
    return fit.only(kept)._replace(cfo=jnp.where(kept, fit.cfo, cfo), drift=jnp.where(kept, fit.drift, drift))
