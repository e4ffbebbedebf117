"""All devices' channels and phase tracks, fitted at once to symbols that they sent at once.

A step is one of approximate message passing. Each device's parameters are fitted to the common residual as if
the others stood still, and the next residual is corrected for the noise that this fit took with it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from aircomp_jax._core.fusion import power, without_fusion
from aircomp_jax.channel._filters import phasor
from aircomp_jax.frames._estimation import FREQUENCIES, smoothed_step
from aircomp_jax.frames._training import DATA_COLUMNS
from aircomp_jax.frames._uplink import OFDM

_MAX_MODES = 32
_FAINTEST = 1e-15
_DRIFT_SPREAD = 50e-6
_WALKS = np.r_[0, np.geomspace(1e-4, 1, 9)].astype(np.float32)
"""The variances, in square cycles, that a phase's random walk may gain in a frame."""
_MAX_TURN = 0.25
"""In cycles. Newton's step is good only near the peak."""


class Rows(NamedTuple):
    """Some OFDM symbols of a frame.

    Attributes:
        times: in samples from the frame's middle.
        modes: the shapes of phase noise, whose mean square over the frame is 1.
    """

    times: Float[np.ndarray, " rows"]
    modes: Float[np.ndarray, "rows modes"]

    @classmethod
    def of_frame(cls, rows: int, training: int) -> "Rows":
        """A random walk is a sum of cosines. The gain and the carrier offset stand for its first two."""
        along = (np.arange(rows) + 0.5) / rows
        cosines = np.cos(np.pi * np.outer(along, 2 + np.arange(min(training // 2, _MAX_MODES, rows - 2))))
        modes = np.linalg.qr(np.c_[np.ones(rows), along, cosines])[0][:, 2:] * np.sqrt(rows)
        times = (along - 0.5) * rows * OFDM.symbol_samples
        return cls(times.astype(np.float32), modes.astype(np.float32))

    def at(self, rows: np.ndarray) -> "Rows":
        return Rows(self.times[rows], self.modes[rows])


class Fit(NamedTuple):
    """A device's gain at time t and frequency f is `gains` · exp(2πj ((cfo + drift · f) t + phase noise)).

    Attributes:
        cfo, drift: see `Track`.
        wander: each mode's part in the phase noise, in cycles.
        error: the mean squared error of `gains` on each subcarrier.
        delay: of the strongest path, in samples.
    """

    gains: Complex[Array, "users antennas 52"]
    cfo: Float[Array, " users"]
    drift: Float[Array, " users"]
    wander: Float[Array, "users modes"]
    error: Float[Array, "users 52"]
    delay: Float[Array, " users"]

    def turns(self, rows: Rows) -> Complex[Array, "users rows 52"]:
        rates = self.cfo[:, None] + self.drift[:, None] * FREQUENCIES[None]
        wander = jnp.matmul(self.wander, rows.modes.T, precision="highest")
        return without_fusion(phasor, rates[:, None] * rows.times[None, :, None] + wander[..., None])

    def only(self, senders: Bool[Array, " users"]) -> "Fit":
        """With nothing of the other devices."""
        gains, wander = self.gains * senders[:, None, None], self.wander * senders[:, None]
        return self._replace(gains=gains, wander=wander, error=self.error * senders[:, None])

    @property
    def total_error(self) -> Float[Array, ""]:
        """What the errors of all devices add to the noise on a data subcarrier."""
        return self.error[:, DATA_COLUMNS].sum(0).mean()

    def arriving(self, sent: Complex[Array, "users rows 52"]) -> Complex[Array, "antennas rows 52"]:
        """What the server receives of the symbols that are `sent`, which already include their `turns`."""
        return jnp.einsum("uaf,usf->asf", self.gains, sent, precision="highest")


def stepped(
    fit: Fit,
    sent: Complex[Array, "users rows 52"],
    residual: Complex[Array, "antennas rows 52"],
    rows: Rows,
    noise_powers: Float[Array, " rows"],
) -> Fit:
    """One step. The `residual` must be independent of the error in `fit`, and has these `noise_powers`."""
    weights = 1 / noise_powers[None, :, None]
    residual, information = residual * weights, power(sent) * weights
    precision = information.sum(1)
    slope = jnp.einsum("usf,asf->uaf", sent.conj(), residual, precision="highest")
    gains, _, delay, leverage = smoothed_step(fit.gains, slope, precision)

    # The slope and the curvature of the log-likelihood, against the phase of each symbol in cycles.
    matched = jnp.einsum("uaf,asf->usf", fit.gains.conj(), residual, precision="highest")
    pull = 4 * np.pi * (matched * sent.conj()).imag
    strength = power(fit.gains).sum(1)[:, None]
    stiffness = 8 * np.pi**2 * information * strength
    cfo, drift = _tracked(fit, pull, stiffness, rows.times)
    # An interferer adds up over the antennas as a device does, and must not pass for phase noise.
    excess = (power(matched) / weights).mean((1, 2)) / jnp.maximum(strength.mean((1, 2)), _FAINTEST)
    excess = jnp.maximum(excess, 1)[:, None]
    wander = _wandered(fit.wander, pull.sum(2) / excess, stiffness.sum(2) / excess, rows.modes)
    return Fit(
        gains, cfo, drift, wander, leverage / precision.mean(1, keepdims=True), delay.astype(cfo.dtype)
    )


def _tracked(
    fit: Fit, pull: Float[Array, "users rows 52"], stiffness: Float[Array, "users rows 52"], times: np.ndarray
) -> tuple[Float[Array, " users"], Float[Array, " users"]]:
    """Newton's step in the carrier offset and in the drift."""
    lever = (times - times.mean())[None, :, None]
    torque, inertia = (pull * lever).sum(1), (stiffness * lever**2).sum(1)
    reach = _MAX_TURN / max(np.abs(times).max(), 1)
    cfo = torque.sum(1) / (inertia.sum(1) + reach**-2)
    prior = _DRIFT_SPREAD**-2
    tilt = (torque * FREQUENCIES[None]).sum(1) - prior * fit.drift
    drift = tilt / ((inertia * FREQUENCIES[None] ** 2).sum(1) + prior)
    return fit.cfo + cfo.clip(-reach, reach), fit.drift + drift.clip(-reach, reach)


def _wandered(
    wander: Float[Array, "users modes"],
    pull: Float[Array, "users rows"],
    stiffness: Float[Array, "users rows"],
    modes: np.ndarray,
) -> Float[Array, "users modes"]:
    """The posterior mean of the phase noise. All devices share its strength, which may be zero."""
    product = functools.partial(jnp.matmul, precision="highest")
    precision = product(stiffness, modes**2)
    measured = precision * wander + product(pull, modes)
    variances = np.outer(_WALKS, (np.pi * (2 + np.arange(modes.shape[1]))) ** -2).astype(np.float32)[:, None]
    excess = 1 + variances * precision[None]
    means = variances * measured[None] / excess
    evidence = jax.nn.softmax((means * measured[None] - jnp.log(excess)).sum((1, 2)) / 2)
    return (evidence[:, None, None] * means).sum(0)
