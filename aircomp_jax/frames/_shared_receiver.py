"""The receiver's front half for the frame in which all devices train at once.

It knows only the numbers of devices, of data symbols and of training symbols. The preamble gives the common
carrier offset and the timing. The training gives who sent, the channels, the phase tracks and the noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.fusion import power
from aircomp_jax.channel._filters import phasor
from aircomp_jax.frames._detection import TINY
from aircomp_jax.frames._device_search import searched
from aircomp_jax.frames._estimation import FREQUENCIES
from aircomp_jax.frames._joint_fit import Fit, Rows, stepped
from aircomp_jax.frames._shared_training import AMPLITUDE, rows_of, sequences, with_training
from aircomp_jax.frames._training import DATA_COLUMNS, PREFIX
from aircomp_jax.frames._uplink import OFDM, SLOT_SAMPLES
from aircomp_jax.frames._uplink_receiver import NOISE_FLOOR, Estimates, require_frame, synchronised

_ROUNDS, _STEPS = 3, 4
_DAMPING = 0.7
_MAX_SHARE = 0.8
_SURPRISE = 20.0
"""Noise passes for a sender's strongest path with a chance of at most exp(-this), at any one guess."""


class SharedObservation(NamedTuple):
    """As an `ArrayObservation`, with the `grid` that follows the preamble and the `fit` to it."""

    data: Complex[Array, "antennas symbols 48"]
    turns: Complex[Array, "users symbols 48"]
    senders: Bool[Array, " users"]
    noise_power: Float[Array, ""]
    channel_error: Float[Array, ""]
    estimates: Estimates
    grid: Complex[Array, "antennas rows 52"]
    fit: Fit

    @property
    def channels(self) -> Complex[Array, "users antennas 48"]:
        return self.fit.gains[..., DATA_COLUMNS]


class _Progress(NamedTuple):
    """Of the fit to the training.

    Attributes:
        echo: what the fit has taken of the last residual. The next one gets it back (Onsager's correction).
        scales: of each antenna, such that all have the same noise.
    """

    fit: Fit
    echo: Complex[Array, "antennas training 52"]
    residual: Complex[Array, "antennas training 52"]
    scales: Float[Array, " antennas"]
    senders: Bool[Array, " users"]


@compiled_once
def observe_shared(
    samples: Complex[Array, "*antennas samples"], users: int, symbols: int, training: int
) -> SharedObservation:
    """Takes a frame that begins in the first `SEARCH_SAMPLES` samples. The antennas share a clock."""
    length = require_frame(samples, 1, symbols + training, axes=(1, 2))
    frame, common_cfo, start = synchronised(samples, 1, length)
    grid = OFDM.demodulate(frame[:, SLOT_SAMPLES:])
    rows, (training_rows, data_rows) = Rows.of_frame(symbols + training, training), rows_of(symbols, training)
    fit, _, residual, scales, senders = _trained(grid[:, training_rows], users, rows, training_rows)
    grid, channel_error = grid * scales[:, None, None], fit.total_error
    disturbance = _noise_power(residual)
    noise_power = jnp.maximum(disturbance - AMPLITUDE**2 * channel_error, (1 - _MAX_SHARE) * disturbance)
    level = power(fit.gains[..., DATA_COLUMNS]).mean((1, 2)) / _live_share(residual)
    estimates = Estimates(
        snr_db=10 * jnp.log10(level / noise_power + TINY),
        cfo_hz=(fit.cfo + common_cfo) * OFDM.sample_rate_hz,
        delay=fit.delay + start - PREFIX,
        drift_ppm=fit.drift * 1e6,
        channel=fit.gains[:, 0] / scales[0],
    )
    data, turns = grid[:, data_rows][..., DATA_COLUMNS], fit.turns(rows.at(data_rows))[..., DATA_COLUMNS]
    return SharedObservation(data, turns, senders, noise_power, channel_error, estimates, grid, fit)


def reestimated_shared(
    seen: SharedObservation, points: Complex[Array, "users symbols 48"]
) -> SharedObservation:
    """One more step, on the training and on the expected `points` that each device sent.

    These must not depend on their own observations, or the fit would only confirm the estimates.
    """
    symbols, training = points.shape[1], seen.grid.shape[1] - points.shape[1]
    rows = Rows.of_frame(symbols + training, training)
    sent = with_training(points, training) * seen.fit.turns(rows)
    residual = seen.grid - seen.fit.arriving(sent)
    # The fit has taken a share of the training's noise with it.
    taken = AMPLITUDE**2 * seen.fit.error.sum(0) / seen.noise_power
    residual = residual.at[:, rows_of(symbols, training)[0]].multiply(
        1 + taken[None, None], unique_indices=True
    )
    # A symbol of a block that is still in doubt has much interference left, and counts for little.
    left = power(residual[..., DATA_COLUMNS]).mean((0, 2)) / _live_share(residual)
    fit = stepped(seen.fit, sent, residual, rows, jnp.maximum(left, seen.noise_power)).only(seen.senders)
    turns = fit.turns(rows.at(rows_of(symbols, training)[1]))[..., DATA_COLUMNS]
    return seen._replace(fit=fit, turns=turns, channel_error=fit.total_error)


def _trained(
    received: Complex[Array, "antennas training 52"], users: int, frame: Rows, training_rows: np.ndarray
) -> _Progress:
    (antennas, training, columns), rows = received.shape, frame.at(training_rows)
    signs = sequences(users, training)

    def with_residual(now: _Progress) -> _Progress:
        left = received * now.scales[:, None, None] - now.fit.arriving(signs * now.fit.turns(rows))
        return now._replace(residual=left + now.echo)

    def step(now: _Progress, _: None) -> tuple[_Progress, None]:
        noise_power, sent = _noise_power(now.residual), signs * now.fit.turns(rows)
        fit = stepped(now.fit, sent, now.residual, rows, jnp.full(training, noise_power)).only(now.senders)
        share = AMPLITUDE**2 * fit.error.sum(0)[None, None] / noise_power
        damped = jax.tree.map(_damped, now.fit, fit)._replace(error=fit.error, delay=fit.delay)
        return with_residual(now._replace(fit=damped, echo=_damped(now.echo, share * now.residual))), None

    def one_round(now: _Progress, last: Array) -> tuple[_Progress, None]:
        """Weak devices show only once the strong ones are cancelled, so it searches again."""
        now = _whitened(now)
        senders = ~last | _senders(now, signs * now.fit.turns(rows))
        fit = jax.lax.cond(last, lambda: now.fit, lambda: searched(now.fit, now.residual, signs, rows.times))
        now = with_residual(now._replace(fit=fit.only(senders), senders=senders))
        return jax.lax.scan(step, now, length=_STEPS)

    def zeros(*shape: int) -> Array:
        return jnp.zeros_like(received.real, shape=shape)

    gains, wander = zeros(users, antennas, columns) + 0j, zeros(users, rows.modes.shape[1])
    nothing = Fit(gains, zeros(users), zeros(users), wander, zeros(users, columns), zeros(users))
    start = _Progress(nothing, 0 * received, received, zeros(antennas) + 1, zeros(users) == 0)
    return jax.lax.scan(one_round, start, np.arange(_ROUNDS + 1) == _ROUNDS)[0]


def _damped(old: Array, new: Array) -> Array:
    return old + _DAMPING * (new - old)


def _live_share(residual: Complex[Array, "antennas rows 52"]) -> Float[Array, ""]:
    """An antenna that recorded only zeros must not pass for one without noise."""
    return jnp.maximum((residual != 0).any((1, 2)).sum(), 1) / len(residual)


def _noise_power(residual: Complex[Array, "antennas rows 52"]) -> Float[Array, ""]:
    return power(residual).mean() / _live_share(residual) + NOISE_FLOOR


def _whitened(now: _Progress) -> _Progress:
    """With the same noise at all antennas. Real receivers differ in gain and noise."""
    own = power(now.residual).mean((1, 2))
    factors = jnp.sqrt(_noise_power(now.residual) / (own + NOISE_FLOOR))
    factors = jnp.where(own > 0, factors, 1)
    echo, residual = (part * factors[:, None, None] for part in (now.echo, now.residual))
    fit = now.fit._replace(gains=now.fit.gains * factors[None, :, None])
    return _Progress(fit, echo, residual, now.scales * factors, now.senders)


def _senders(now: _Progress, sent: Complex[Array, "users training 52"]) -> Bool[Array, " users"]:
    """The devices whose strongest path has more energy than the residual could have given it.

    Over the antennas, that energy is a sum of exponential variables, weighted by the eigenvalues of the
    residual's covariance. An interferer makes these unequal. Laurent and Massart (2000) bound the sum's tail.
    """
    antennas, training, columns = now.residual.shape
    energy, noise_power = AMPLITUDE**2 * training, _noise_power(now.residual)
    measured = (
        now.fit.gains + jnp.einsum("usf,asf->uaf", sent.conj(), now.residual, precision="highest") / energy
    )
    path = (measured * phasor(now.fit.delay[:, None] * FREQUENCIES[None])[:, None]).mean(2)
    flat = now.residual.reshape(antennas, -1)
    covariance = jnp.matmul(flat, flat.conj().T, precision="highest") / (flat.size * noise_power)
    squared = jnp.matmul(covariance, covariance, precision="highest")
    largest = power(jnp.matmul(squared, squared, precision="highest")).sum() ** (1 / 8)  # Or a little more.
    bound = 1 + jnp.sqrt(2 * _SURPRISE * power(covariance).sum()) + _SURPRISE * largest
    return power(path).mean(1) * energy * columns > bound * noise_power
