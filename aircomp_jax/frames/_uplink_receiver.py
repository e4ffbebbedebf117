"""The front half of the uplink receiver: from samples to the data grid and every device's gains on it.

It knows only the number of slots and of symbols. Level, timing, who sent, channels, carrier offsets,
clock drift and the noise level are all estimated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Complex, Float, Int

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import power
from aircomp_jax.channel._filters import carrier, phasor
from aircomp_jax.frames import _training as training
from aircomp_jax.frames import _uplink as uplink
from aircomp_jax.frames._detection import TINY
from aircomp_jax.frames._estimation import FREQUENCIES, Smoothed, smooth_channel
from aircomp_jax.frames._tracking import Track, fit_track, track_phase_noise
from aircomp_jax.frames._training import DATA_COLUMNS, FFT_SIZE, PILOT_COLUMNS, PREFIX, SHORT_PERIOD
from aircomp_jax.frames._uplink import OFDM, SLOT_SAMPLES
from aircomp_jax.transceiver._precoding import Alignment

SEARCH_SAMPLES = 64

# Four FFT windows fit in a slot: two on each training field.
_WINDOW_STARTS = np.array([32, 96, 192, 256])
_TRAINING = np.stack([training.SHORT_TRAINING] * 2 + [training.LONG_TRAINING] * 2).astype(np.complex64)
_TRAINING_ENERGY = (np.abs(_TRAINING) ** 2).sum(0)
_TIME_ZERO = 144
"""A device's gains refer to the window that would start here, in the middle of its slot's four."""
NOISE_FLOOR = 1e-5
"""Of the received power: roughly the leakage that the model of the grid leaves out."""
_MIN_EVIDENCE = 25.0
"""Training energy over N0 that shows a sender at one antenna. Noise reaches it in about one slot in 10^4."""
_FALSE_PATHS = 1e-8
"""The chance that noise at several antennas passes for a sender's strongest path, at any one delay."""
_MIN_RELATIVE_POWER = 1e-3


class Estimates(NamedTuple):
    """What the receiver found out about each device.

    Attributes:
        snr_db: its own power on a data subcarrier over N0, at one antenna.
        cfo_hz: its carrier offset, the common one included.
        delay: the sample at which the frame begins on its strongest path.
        drift_ppm: how much faster its sampling clock runs than the receiver's.
        channel: its 52 gains to the first antenna, with the frame's mean power as the unit.
    """

    snr_db: Float[Array, " users"]
    cfo_hz: Float[Array, " users"]
    delay: Float[Array, " users"]
    drift_ppm: Float[Array, " users"]
    channel: Complex[Array, "users 52"]


class Observation(NamedTuple):
    """A frame on the grid: `data` is the sum over devices of channel · rotation · symbol, plus noise.

    Attributes:
        channels: zero for a device that did not send.
        noise_power: N0, with leakage.
        channel_error: the mean squared error of `channels`, summed over the senders.
    """

    data: Complex[Array, "symbols 48"]
    channels: Complex[Array, "users 48"]
    turns: Complex[Array, "users symbols 48"]
    senders: Bool[Array, " users"]
    noise_power: Float[Array, ""]
    channel_error: Float[Array, ""]
    estimates: Estimates


class ArrayObservation(NamedTuple):
    """An `Observation` with an axis of antennas, each scaled to have the same noise.

    Attributes:
        gains: on all 52 subcarriers, and zero for a device that did not send.
        measured, energy: the least-squares gains that `gains` were smoothed from, and the training energy
            behind each.
    """

    data: Complex[Array, "antennas symbols 48"]
    gains: Complex[Array, "users antennas 52"]
    turns: Complex[Array, "users symbols 48"]
    senders: Bool[Array, " users"]
    noise_power: Float[Array, ""]
    channel_error: Float[Array, ""]
    estimates: Estimates
    measured: Complex[Array, "users antennas 52"]
    energy: Float[Array, " 52"]

    @property
    def channels(self) -> Complex[Array, "users antennas 48"]:
        return self.gains[..., DATA_COLUMNS]


@compiled_once
def observe(
    samples: Complex[Array, "*antennas samples"], users: int, symbols: int, beams: Alignment | None = None
) -> Observation:
    """Takes a frame of `symbols` data symbols that begins in the first `SEARCH_SAMPLES` samples.

    Several antennas need `beams`, and the data is then what those give.
    """
    require_frame(samples, users, symbols, axes=(1,) if beams is None else (1, 2))
    seen = observe_array(samples, users, symbols, calibrated=True)
    data = seen.data[0] if beams is None else beams.combine(seen.data)
    return Observation(data, seen.channels[:, 0], *seen[2:7])


@compiled_once
def observe_array(
    samples: Complex[Array, "*antennas samples"],
    users: int,
    symbols: int,
    scattered: bool = False,
    calibrated: bool = False,
) -> ArrayObservation:
    """`observe` for antennas that share a clock: one timing and one track, and a channel for each.

    `calibrated` antennas keep their relative levels, as a beam that was designed for them needs.
    """
    length = require_frame(samples, users, symbols, axes=(1, 2))
    frame, common_cfo, start = synchronised(samples, users, length, calibrated)
    slots = frame[:, : users * SLOT_SAMPLES].reshape(-1, users, SLOT_SAMPLES).swapaxes(0, 1)
    trained = OFDM.analyse(jnp.stack([slots[..., at : at + FFT_SIZE] for at in _WINDOW_STARTS], axis=2))
    grid, scales = OFDM.demodulate(frame[:, users * SLOT_SAMPLES :]), jnp.ones(1)
    if len(frame) > 1 and not calibrated:
        scales = _whitening(trained)
        trained, grid = trained * scales[None, :, None, None], grid * scales[:, None, None]
    seen = _estimate(trained, grid[..., PILOT_COLUMNS], grid[..., DATA_COLUMNS], scattered)
    estimates = seen.estimates._replace(
        cfo_hz=seen.estimates.cfo_hz + common_cfo * OFDM.sample_rate_hz,
        delay=seen.estimates.delay + start - PREFIX,
        channel=seen.estimates.channel / scales[0],
    )
    return seen._replace(estimates=estimates)


def synchronised(
    samples: Complex[Array, "*antennas samples"], slots: int, length: int, calibrated: bool = False
) -> tuple[Complex[Array, "all_antennas length"], Float[Array, ""], Int[Array, ""]]:
    """The frame without the common carrier offset, that offset, and its first sample plus `PREFIX`."""
    samples = (_levelled if calibrated else jax.vmap(_levelled))(jnp.atleast_2d(samples))
    common_cfo = _common_cfo(samples, slots)
    samples = jnp.pad(samples * carrier(-common_cfo, samples.shape[1])[None], [(0, 0), (PREFIX, 0)])
    start = _best_start(jax.lax.stop_gradient(samples), slots)
    return jax.lax.dynamic_slice_in_dim(samples, start, length, axis=1), common_cfo, start


def require_frame(samples: Array, slots: int, symbols: int, axes: tuple[int, ...]) -> int:
    """The frame's length, if `samples` hold that and the search."""
    length, shape = slots * SLOT_SAMPLES + symbols * OFDM.symbol_samples, np.shape(samples)
    if len(shape) not in axes or shape[-1] != length + SEARCH_SAMPLES or not shape[0]:
        raise UsageError(f"This frame needs {length + SEARCH_SAMPLES} samples, not shape {shape}.")
    return length


def _levelled(samples: Array) -> Array:
    """At unit mean power, with samples that are not finite taken as silence."""
    samples = jnp.where(jnp.isfinite(samples), samples, 0)
    peak = jax.lax.stop_gradient(jnp.maximum(jnp.abs(samples.real), jnp.abs(samples.imag)).max())
    samples = samples * (1 / jnp.maximum(peak, TINY))
    return samples * jax.lax.rsqrt(jax.lax.stop_gradient(power(samples).mean()) + TINY)


def _common_cfo(samples: Array, users: int) -> Float[Array, ""]:
    """In cycles a sample, from the parts of each training field that repeat wherever the frame begins."""
    slots = samples[:, : users * SLOT_SAMPLES].reshape(-1, SLOT_SAMPLES)
    short, long = slots[:, SEARCH_SAMPLES // 2 : 176], slots[:, 160 + SEARCH_SAMPLES // 4 :]

    def repeat(field: Array, lag: int) -> Array:
        return jnp.sum(field[:, lag:] * field[:, :-lag].conj())

    cfo = jnp.angle(repeat(short, SHORT_PERIOD)) / (2 * np.pi * SHORT_PERIOD)
    for lag, fields in ((2 * SHORT_PERIOD, [short]), (FFT_SIZE, [short, long])):
        rotation = sum(repeat(field, lag) for field in fields) * phasor(-cfo * lag)
        cfo += jnp.angle(rotation) / (2 * np.pi * lag)
    return cfo


def _best_start(padded: Array, users: int) -> Int[Array, ""]:
    """The timing that puts the most of all devices' energy inside the prefix, and near its middle."""
    lags = SEARCH_SAMPLES + 2 * PREFIX
    needed = (users + 1) * SLOT_SAMPLES
    rows = jnp.pad(padded[:, :needed], [(0, 0), (0, max(needed - padded.shape[1], 0))])
    rows = rows.reshape(-1, users + 1, SLOT_SAMPLES)
    spans = jnp.concatenate([rows[:, :-1], rows[:, 1:, :lags]], axis=2).reshape(-1, SLOT_SAMPLES + lags)
    matched = np.fft.fft(uplink.PREAMBLE, 512).conj()[None]
    profile = power(jnp.fft.ifft(jnp.fft.fft(spans, 512) * matched)[:, :lags]).sum(0)
    window = 1 - 0.3 * np.linspace(-0.9, 1.1, PREFIX + 1) ** 2
    return jnp.correlate(profile, window.astype(np.float32), precision="highest").argmax()


def _noise_powers(trained: Complex[Array, "users antennas 4 52"]) -> Float[Array, " antennas"]:
    """What does not repeat in the training fields."""
    return power(trained[:, :, ::2] - trained[:, :, 1::2]).mean((0, 2, 3)) / 2


def _whitening(trained: Complex[Array, "users antennas 4 52"]) -> Float[Array, " antennas"]:
    """Factors that give all antennas their mean noise power. Real receivers differ in gain and noise."""
    noise_powers = jax.lax.stop_gradient(_noise_powers(trained)) + NOISE_FLOOR
    return jnp.sqrt(noise_powers.mean() / noise_powers)


def _estimate(
    trained: Complex[Array, "users antennas 4 52"],
    pilots: Complex[Array, "antennas symbols 4"],
    data: Complex[Array, "antennas symbols 48"],
    scattered: bool,
) -> ArrayObservation:
    users, (antennas, ofdm_symbols, _) = len(trained), pilots.shape
    sent = uplink.pilots(users, ofdm_symbols, scattered)
    first = (SLOT_SAMPLES * (users - np.arange(users)) + PREFIX - _TIME_ZERO).astype(np.float32)
    # An antenna that recorded only zeros must not pass for one without noise.
    live = jnp.maximum((trained != 0).any((0, 2, 3)).sum(), 1) / antennas if antennas > 1 else 1
    noise_power = _noise_powers(trained).mean() / live + NOISE_FLOOR
    matched = (trained * _TRAINING.conj()[None, None]).sum(2)
    rough = smooth_channel(matched / _TRAINING_ENERGY[None, None], _TRAINING_ENERGY, noise_power)
    track = fit_track(
        pilots,
        sent,
        rough.gains[..., PILOT_COLUMNS],
        FREQUENCIES[PILOT_COLUMNS],
        first,
        OFDM.symbol_samples,
        noise_power,
    )

    # With the track known, the pilots are training too: far more of it than the preamble has.
    early = phasor(track.cfo[:, None] * (_WINDOW_STARTS - _TIME_ZERO)[None])[..., None] * _TRAINING[None]
    later = sent * track.rotations(FREQUENCIES[PILOT_COLUMNS], first, OFDM.symbol_samples, ofdm_symbols)
    expected = _arriving(later, _pool(trained, early, pilots, later)[..., PILOT_COLUMNS])
    wander = track_phase_noise(
        (pilots[None] * expected.conj()).sum((1, 3)), power(expected).sum((1, 3)), noise_power
    )
    later = later * wander[..., None]
    energy = _TRAINING_ENERGY + np.isin(np.arange(len(FREQUENCIES)), PILOT_COLUMNS) * np.float32(
        ofdm_symbols / users
    )
    measured = _pool(trained, early, pilots, later)
    channel = smooth_channel(measured, energy, noise_power)

    misfit = power(pilots - _arriving(later, channel.gains[..., PILOT_COLUMNS]).sum(0)).mean()
    training_misfit = power(trained - _arriving(early, channel.gains)).mean()
    share = ofdm_symbols / (ofdm_symbols + 4 * users)
    noise_power = (share * misfit + (1 - share) * training_misfit) / live + NOISE_FLOOR
    level = power(channel.gains[..., DATA_COLUMNS]).mean((1, 2)) / live
    senders = (_evidence(matched, rough) > noise_power) & (level > _MIN_RELATIVE_POWER * level.max())
    return ArrayObservation(
        data=data,
        gains=jnp.where(senders[:, None, None], channel.gains, 0),
        turns=track.rotations(FREQUENCIES[DATA_COLUMNS], first, OFDM.symbol_samples, ofdm_symbols)
        * wander[..., None],
        senders=senders,
        noise_power=noise_power,
        channel_error=jnp.where(senders, channel.error, 0).sum(),
        estimates=_describe(track, level / noise_power, channel.delay, channel.gains[:, 0]),
        measured=measured,
        energy=jnp.asarray(energy),
    )


def _evidence(matched: Complex[Array, "users antennas 52"], rough: Smoothed) -> Float[Array, " users"]:
    """The noise power below which a slot's `matched` training shows a sender.

    Antennas pool the energy of the strongest path, which without a sender has a gamma law. Their smoothed
    channels would add up more noise than signal.
    """
    antennas = matched.shape[1]
    if antennas == 1:
        return (matched * rough.gains.conj()).real.sum((1, 2)) / _MIN_EVIDENCE
    strongest = (matched * phasor(rough.delay[:, None] * FREQUENCIES[None])[:, None]).sum(2)
    return power(strongest).sum(1) / float(
        _TRAINING_ENERGY.sum() * scipy.special.gammainccinv(antennas, _FALSE_PATHS)
    )


def _arriving(
    sent: Complex[Array, "users symbols columns"], gains: Complex[Array, "users antennas columns"]
) -> Complex[Array, "users antennas symbols columns"]:
    return sent[:, None] * gains[:, :, None]


def _pool(trained: Array, early: Array, pilots: Array, later: Array) -> Complex[Array, "users antennas 52"]:
    """Least-squares gains from the training and the pilots, given what each device sent there."""
    on_pilots = (pilots[None] * later.conj()[:, None]).sum(2)
    matched = (trained * early.conj()[:, None]).sum(2).at[..., PILOT_COLUMNS].add(on_pilots)
    return matched / power(early).sum(1).at[:, PILOT_COLUMNS].add(power(later).sum(1))[:, None]


def _describe(track: Track, snr: Array, delay: Array, gains: Array) -> Estimates:
    snr_db = 10 * jnp.log10(snr + TINY)
    return Estimates(snr_db, track.cfo * OFDM.sample_rate_hz, delay, track.drift * 1e6, gains)
