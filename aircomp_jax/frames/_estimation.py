"""Channel estimation from noisy gains on the 52 subcarriers of 802.11a, by smoothing over delay."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from aircomp_jax._core.fusion import power
from aircomp_jax.channel._filters import phasor
from aircomp_jax.frames._training import FFT_SIZE, USED_SUBCARRIERS

FREQUENCIES = np.array(USED_SUBCARRIERS, np.float32) / FFT_SIZE

_DELAYS = np.arange(-8, 24, 1 / 8, dtype=np.float32)
_SPREADS = (0.04, 0.2, 0.5, 1.0, 2.0, 4.0)
"""Decay constants, in samples, of the delay profiles that a channel may have after its strongest path."""


class Smoothed(NamedTuple):
    """Estimated channels.

    Attributes:
        gains: the posterior mean.
        error: its mean squared error, averaged over subcarriers and antennas.
        delay: of the strongest path, in samples.
        leverage: how much of a subcarrier's own measurement is in its estimate. It is largest at the edges.
    """

    gains: Complex[Array, "channels *antennas 52"]
    error: Float[Array, " channels"]
    delay: Float[Array, " channels"]
    leverage: Float[Array, "channels 52"]


def smooth_channel(
    gains: Complex[Array, "channels *antennas 52"], energy: np.ndarray, noise_power: Float[Array, ""]
) -> Smoothed:
    """LMMSE estimates from least-squares `gains`, each measured with its column's training `energy` [52].

    The delay spread is unknown, so several are tried and averaged by their evidence. The last of them
    smooths nothing, for channels longer than the prefix. A channel's antennas share delay and spread.
    """
    shape, gains = gains.shape, gains.reshape(len(gains), -1, len(energy))
    steering = np.exp(2j * np.pi * np.outer(FREQUENCIES, _DELAYS)) * energy[:, None]
    delay = jnp.asarray(_DELAYS)[power(jnp.matmul(gains, steering, precision="highest")).sum(1).argmax(1)]
    centring = phasor(delay[:, None] * FREQUENCIES[None])[:, None]
    whitened = gains * centring * np.sqrt(energy)[None, None]
    level = power(whitened).sum(2) - len(energy) * noise_power
    level = jnp.maximum(level, 0.1 * noise_power) / energy.sum()

    variances, modes = _priors(tuple(energy))
    parts = jnp.einsum("pfm,caf->capm", modes.conj(), whitened, precision="highest")
    signal = level[..., None, None] * variances[None, None]
    total = signal + noise_power
    evidence = jax.nn.softmax(-(power(parts) / total + jnp.log(total)).sum((1, 3)), axis=1)
    kept = evidence[:, None, :, None] * signal / total
    smoothed = jnp.einsum("pfm,capm->caf", modes, kept * parts, precision="highest")
    mode_error = (np.abs(modes) ** 2 / energy[None, :, None]).mean(1)
    error = noise_power * (kept * mode_error[None, None]).sum((2, 3)).mean(1)
    leverage = jnp.einsum("cpm,pfm->cf", kept.mean(1), np.abs(modes) ** 2, precision="highest")
    smoothed = (smoothed * centring.conj() / np.sqrt(energy)[None, None]).reshape(shape)
    return Smoothed(smoothed, error, delay, leverage)


def smoothed_step(
    gains: Complex[Array, "users antennas 52"],
    slope: Complex[Array, "users antennas 52"],
    precision: Float[Array, "users 52"],
) -> Smoothed:
    """Newton's step from `gains` along a log-likelihood's `slope`, smoothed at each user's `precision`."""
    # The smoother takes all subcarriers to be equally precise. None may overshoot for that.
    usual = precision.mean(1, keepdims=True)
    smooth = jax.vmap(lambda own, noise: smooth_channel(own[None], np.ones_like(FREQUENCIES), noise))
    smoothed = smooth(gains + slope / jnp.maximum(precision, usual)[:, None], 1 / usual[:, 0])
    return Smoothed(*(part[:, 0] for part in smoothed))


@functools.lru_cache(maxsize=64)
def _priors(energy: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues [priors, 52] and eigenvectors [priors, 52, 52] of each whitened covariance."""
    lags = 2j * np.pi * (FREQUENCIES[:, None] - FREQUENCIES.astype(float))
    # Each profile rises to the strongest path twice as fast as it decays after it.
    covariances = [1 / ((1 + lags * spread) * (1 - lags * spread / 2)) for spread in _SPREADS]
    whitening = np.sqrt(np.outer(energy, energy))
    variances, modes = np.linalg.eigh(np.array([*covariances, np.eye(len(lags))]) * whitening)
    return np.maximum(variances, 0), modes
