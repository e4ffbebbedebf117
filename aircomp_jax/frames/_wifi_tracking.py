"""Follows the channel through 802.11a frames, and gives the likelihoods of their bits.

Frames lie end to end along one axis of OFDM symbols, here called rows, and a frame's rate is data.
So one compiled kernel serves every mix of rates and lengths.

Pilots give the clock drift, the carrier offset and a first phase. Expectation maximisation over all
subcarriers then refines the phase, the drift, the DC offset, the channel and the noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from aircomp_jax._core.fusion import power
from aircomp_jax.channel._filters import phasor
from aircomp_jax.frames._detection import TINY
from aircomp_jax.frames._training import DATA_COLUMNS, FFT_SIZE, PILOT_COLUMNS
from aircomp_jax.frames.wifi import LABEL_BITS, OFDM

SLACK = 16
"""Samples on each side of a row's FFT window, into which clock drift may move it."""
_FREQUENCIES = OFDM.frequencies.astype(np.float32)[None]
_DRIFTS = np.linspace(-140e-6, 140e-6, 57, dtype=np.float32)
_DRIFT_SPREAD = 40e-6
"""The standard allows each end 20 ppm."""
_RESIDUAL_CFOS = np.linspace(-8e-4, 8e-4, 33, dtype=np.float32)
_PHASE_WALK = 0.03**2
"""The variance, in rad², that oscillators are taken to add to the phase with each row."""
_PHASE_REACH = 12
_CHANNEL_REACH = 32
"""Rows on each side that a row's phase, and its channel, are estimated from."""
_PREAMBLE_WORTH = 5.0
"""The smoothed estimate of the channel counts as this many rows."""
_NOISE_POOLING = 16.0
"""A subcarrier's noise leans on the frame's mean as if that were this many more rows."""
_BELIEF = 3.0
"""How many nats likelier than the others a guessed level is taken to be."""


class Rows(NamedTuple):
    """OFDM symbols, a frame's in order: its two long training symbols, SIGNAL, and the data.

    Attributes:
        samples: without the preamble's DC offset, in units that give the channel unit power.
        frame: each row's index into `Starts`.
        time: of the FFT window, in samples since the frame's first.
        levels: of its constellation, as `Rate.levels`.
        expected: what was sent where `certain`, and elsewhere a guess or 0.
    """

    samples: Complex[Array, "rows 96"]
    frame: Int[Array, " rows"]
    time: Float[Array, " rows"]
    levels: Float[Array, "rows 2 8"]
    expected: Complex[Array, "rows 52"]
    certain: Bool[Array, "rows 52"]


class Starts(NamedTuple):
    """What the preambles gave: cycles a sample, and the channel and noise power at time 0."""

    cfo: Float[Array, " frames"]
    channel: Complex[Array, "frames 52"]
    noise: Float[Array, " frames"]


class Tracked(NamedTuple):
    """The result.

    Attributes:
        llr: log P(1) / P(0) of each bit of each label.
        points: the equalised data subcarriers.
        cfo, drift: in cycles a sample, and as the share by which the sender's clock is fast.
        noise: the mean power of noise and distortion on a subcarrier.
    """

    llr: Float[Array, "rows 48 2 3"]
    points: Complex[Array, "rows 48"]
    cfo: Float[Array, " frames"]
    drift: Float[Array, " frames"]
    noise: Float[Array, " frames"]


class _Estimate(NamedTuple):
    grid: Complex[Array, "rows 52"]
    dc_shape: Complex[Array, "rows 52"]
    channel: Complex[Array, "rows 52"]
    noise: Float[Array, "rows 52"]
    drift: Float[Array, " frames"]


class _Frames:
    """Sums over the rows of each frame."""

    def __init__(self, rows: Rows, count: int) -> None:
        self.index, self.count = rows.frame, count
        self.first = jnp.searchsorted(rows.frame, rows.frame, "left", method="scan")
        self.stop = jnp.searchsorted(rows.frame, rows.frame, "right", method="scan")

    def total(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.index, self.count, indices_are_sorted=True)

    def ratio(self, above: Array, below: Array, prior: float = TINY) -> Array:
        return self.total(above) / (self.total(below) + prior)

    def neighbours(self, values: Float[Array, "rows columns"], reach: int) -> Float[Array, "rows columns"]:
        """The sum over the frame's other rows within `reach`."""
        row = jnp.arange(len(values))
        running = jnp.pad(jax.lax.associative_scan(jnp.add, values), ((1, 0), (0, 0)))
        last, first = jnp.minimum(row + reach + 1, self.stop), jnp.maximum(row - reach, self.first)
        return running[last] - running[first] - values


def _spectra(rows: Rows, cfo: Array, drift: Array) -> tuple[Array, Array]:
    """The rows' subcarriers without the carrier offset and the drift, and those of a DC offset of 1."""
    early = drift[rows.frame] * rows.time
    shift = jnp.clip(jnp.round(early), -SLACK, SLACK)
    windows = jax.vmap(lambda row, at: jax.lax.dynamic_slice(row, [at], [FFT_SIZE]))(
        rows.samples, SLACK - shift.astype(int)
    )
    ramp = phasor(-cfo[:, None] * jnp.arange(FFT_SIZE)[None])
    rotation = phasor(
        -(cfo[rows.frame] * (rows.time - shift))[:, None] - (early - shift)[:, None] * _FREQUENCIES
    )
    return OFDM.analyse(windows * ramp[rows.frame]) * rotation, OFDM.analyse(ramp)[rows.frame] * rotation


def _pilot_drift(rows: Rows, starts: Starts, frames: _Frames) -> Float[Array, " frames"]:
    """The likeliest clock drift, from how pairs of pilots rotate against each other."""
    grid, _ = _spectra(rows, starts.cfo, jnp.zeros_like(starts.cfo))
    channel = starts.channel[:, PILOT_COLUMNS]
    match = grid[:, PILOT_COLUMNS] * (channel[rows.frame] * rows.expected[:, PILOT_COLUMNS]).conj()
    step = phasor(-14 / FFT_SIZE * rows.time[:, None] * _DRIFTS[None])
    fit = sum(
        jnp.abs(frames.total((match[:, gap:] * match[:, :-gap].conj()).sum(1, keepdims=True) * step**gap))
        for gap in (1, 2, 3)
    )
    scale = 2 / (starts.noise * (power(channel).sum(1) + starts.noise))
    return jnp.asarray(_DRIFTS)[(scale[:, None] * fit - (_DRIFTS[None] / _DRIFT_SPREAD) ** 2 / 2).argmax(1)]


def _residual_cfo(match: Complex[Array, " rows"], rows: Rows, starts: Starts, frames: _Frames) -> Array:
    """The likeliest carrier offset that the preamble missed, from the known cells of the first rows."""
    early = jnp.where(rows.time < 32 * OFDM.symbol_samples, match, 0)
    fit = 2 * jnp.abs(frames.total(early[:, None] * phasor(-rows.time[:, None] * _RESIDUAL_CFOS[None])))
    variance = 2.5e-4**2 * starts.noise + 2e-5**2
    return jnp.asarray(_RESIDUAL_CFOS)[(fit - _RESIDUAL_CFOS[None] ** 2 / (2 * variance[:, None])).argmax(1)]


def _common_phase(match: Complex[Array, " rows"], frames: _Frames) -> Float[Array, " rows"]:
    """Each row's phase in cycles: the Wiener smoother of a random walk, which the weaker rows lean on."""
    ratio = _PHASE_WALK * jnp.abs(match)
    decay = 1 / (1 + ratio + jnp.sqrt(ratio * (ratio + 2)))
    lags = np.arange(-_PHASE_REACH, _PHASE_REACH + 1)[None]
    others = jnp.arange(len(match))[:, None] + lags
    within = (others >= frames.first[:, None]) & (others < frames.stop[:, None])
    weight = jnp.where(within, jnp.exp(jnp.log(decay)[:, None] * np.abs(lags)), 0)
    return jnp.angle((weight * match[others]).sum(1)) / (2 * jnp.pi)


def _level_metrics(estimate: _Estimate, levels: Float[Array, "rows 2 8"]) -> Float[Array, "8 2 rows 52"]:
    """The log-likelihood of each level on each axis."""
    matched = estimate.grid * estimate.channel.conj() / estimate.noise
    gain = (power(estimate.channel) / estimate.noise)[None, None]
    level = levels.T[..., None]
    return level * (2 * jnp.stack([matched.real, matched.imag])[None] - gain * level)


def _soft_points(estimate: _Estimate, rows: Rows) -> tuple[Array, Array]:
    """The posterior mean and mean square of what was sent."""
    level = rows.levels.T[..., None]
    guessed = jnp.abs(jnp.stack([rows.expected.real, rows.expected.imag])[None] - level) < 0.01
    metrics = _level_metrics(estimate, rows.levels) + guessed * _BELIEF
    weights = jnp.exp(metrics - metrics.max(axis=0, keepdims=True))
    mean, square = ((weights * level**order).sum(0) / weights.sum(0) for order in (1, 2))
    return (
        jnp.where(rows.certain, rows.expected, jax.lax.complex(mean[0], mean[1])),
        jnp.where(rows.certain, power(rows.expected), square[0] + square[1]),
    )


def _refine(estimate: _Estimate, rows: Rows, starts: Starts, frames: _Frames) -> _Estimate:
    """One pass of expectation maximisation."""
    grid, dc_shape, channel, noise, drift = estimate
    sent, square = _soft_points(estimate, rows)
    phase = _common_phase((grid * (channel * sent).conj() / noise).sum(1), frames)

    # Drift is judged against the preamble's channel, since the tracked one has absorbed some of it.
    initial = starts.channel[rows.frame]
    match = grid * (initial * sent).conj() / noise * phasor(-phase)[:, None]
    weight = power(initial * sent) / noise
    centre = (weight * _FREQUENCIES).sum(1, keepdims=True) / (weight.sum(1, keepdims=True) + TINY)
    slope = 2 * jnp.pi * (_FREQUENCIES - centre)
    time = rows.time - frames.ratio(rows.time, jnp.ones_like(rows.time))[rows.frame]
    pull = frames.total(2 * time * (slope * match.imag).sum(1)) - drift / _DRIFT_SPREAD**2
    change = pull / (frames.total(2 * time**2 * (slope**2 * weight).sum(1)) + 1 / _DRIFT_SPREAD**2)
    rotation = phasor(-phase[:, None] - (change[rows.frame] * rows.time)[:, None] * slope / (2 * jnp.pi))
    grid, dc_shape = grid * rotation, dc_shape * rotation

    error = grid - channel * sent
    dc = frames.ratio((error * dc_shape.conj() / noise).sum(1), (power(dc_shape) / noise).sum(1), 1.0)
    grid -= dc[rows.frame][:, None] * dc_shape

    # The long training symbols are in the preamble's estimate already.
    counted = (rows.time > FFT_SIZE)[:, None]
    worth = _PREAMBLE_WORTH / (1 + (rows.time[:, None] / (_CHANNEL_REACH * OFDM.symbol_samples)) ** 2)
    channel = (worth * initial + frames.neighbours(counted * grid * sent.conj(), _CHANNEL_REACH)) / (
        worth + frames.neighbours(counted * square, _CHANNEL_REACH)
    )
    error = power(grid - channel * sent) + power(channel) * jnp.maximum(square - power(sent), 0)
    return _Estimate(grid, dc_shape, channel, _noise(error, frames), drift + change)


def _noise(error: Float[Array, "rows 52"], frames: _Frames) -> Float[Array, "rows 52"]:
    """Noise as a level for each subcarrier, raised in rows that something else has hit."""
    count = (frames.stop - frames.first)[:, None]
    mean = frames.total(error)[frames.index] / count
    level = (count * mean + _NOISE_POOLING * mean.mean(1, keepdims=True)) / (count + _NOISE_POOLING) + 1e-5
    return level * jnp.maximum((error / level).mean(1, keepdims=True) - 0.2, 1)


def track(rows: Rows, starts: Starts, passes: int) -> Tracked:
    """Demodulates frames whose preambles and SIGNAL fields are known, in `passes` of refinement."""
    frames = _Frames(rows, len(starts.cfo))
    drift = _pilot_drift(rows, starts, frames)
    grid, dc_shape = _spectra(rows, starts.cfo, drift)
    channel, noise = starts.channel[rows.frame], starts.noise[rows.frame][:, None] * jnp.ones(grid.shape)
    match = (grid * (channel * rows.expected * rows.certain).conj() / noise).sum(1)
    residual = _residual_cfo(match, rows, starts, frames)
    # The preamble's channel is that of the moment between its two symbols.
    ramp = residual[rows.frame] * (rows.time - FFT_SIZE / 2)
    rotation = phasor(-ramp - _common_phase(match * phasor(-ramp), frames))[:, None]
    estimate = _Estimate(grid * rotation, dc_shape * rotation, channel, noise, drift)
    estimate = jax.lax.fori_loop(0, passes, lambda _, last: _refine(last, rows, starts, frames), estimate)

    metrics = _level_metrics(estimate, rows.levels)[..., DATA_COLUMNS]
    labels = metrics.reshape((2,) * LABEL_BITS + metrics.shape[1:])
    halves = [jnp.moveaxis(labels, bit, 0).max(axis=(1, 2)) for bit in range(LABEL_BITS)]
    llr = jnp.stack([half[1] - half[0] for half in halves]).transpose(2, 3, 1, 0)
    points = estimate.grid * estimate.channel.conj() / (power(estimate.channel) + TINY)
    level = frames.ratio(estimate.noise.mean(1), jnp.ones_like(rows.time))
    return Tracked(llr, points[:, DATA_COLUMNS], starts.cfo + residual, estimate.drift, level)
