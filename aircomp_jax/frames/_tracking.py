"""Each device's phase across a frame: carrier offset, sampling-clock drift and slow wander."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from aircomp_jax._core.fusion import Planes, planes, power, product_of_planes, unrolled_sum, without_fusion
from aircomp_jax.channel._filters import carrier, phasor
from aircomp_jax.frames._detection import TINY

_DRIFTS = np.array([0, -25e-6, 25e-6, -50e-6, 50e-6], np.float32)
"""Starting guesses. Half their spacing rotates the outer pilots by half a radian at a long frame's ends."""
_DRIFT_SPREAD = 30e-6
_CFO_SPREAD = 4e-4
"""Of a device about the common offset, in cycles a sample: 4 kHz at 10 Msps."""
_REFINEMENTS = 3
_TRAINING_WEIGHT = 32
"""How many pilots the smoothed training is worth on one subcarrier."""
_WANDER_SYMBOLS = 48


class Track(NamedTuple):
    """A device's gain at time t and frequency f is rotated by exp(2πj (cfo + drift · f) t).

    Attributes:
        cfo: in cycles a sample.
        drift: how much faster its sampling clock runs than the receiver's.
    """

    cfo: Float[Array, " users"]
    drift: Float[Array, " users"]

    def rotations(self, frequencies: np.ndarray, first: np.ndarray, step: int, count: int) -> Array:
        """[users, count, frequencies]: the rotations at times `step` apart, from each device's `first`."""
        rates = self.cfo[:, None] + self.drift[:, None] * frequencies[None]
        starts = without_fusion(phasor, rates * first[:, None])
        return without_fusion(jnp.multiply, starts[:, None], carrier(rates * step, count).swapaxes(1, 2))


def fit_track(
    received: Complex[Array, "*antennas symbols pilots"],
    sent: np.ndarray,
    gains: Complex[Array, "users *antennas pilots"],
    frequencies: np.ndarray,
    first: np.ndarray,
    step: int,
    noise_power: Float[Array, ""],
) -> Track:
    """The most likely track, by a periodogram and Gauss-Newton steps. All antennas share it.

    Args:
        sent: [users, symbols, pilots]: ±1 where a pilot is the device's, else 0.
        gains: at time 0, from the training.
        first, step: in samples, the time of each device's first symbol, and from one symbol to the next.
    """
    users, ofdm_symbols, pilots = sent.shape
    received, gains = received.reshape(-1, ofdm_symbols, pilots), gains.reshape(users, -1, pilots)
    products = (received[None] * gains.conj()[:, :, None]).sum(1) * sent
    anchors = _TRAINING_WEIGHT * power(gains).sum(1)
    times = first[:, None] + step * np.arange(ofdm_symbols, dtype=np.float32)
    weight = (sent**2).sum(1) + _TRAINING_WEIGHT
    centre = np.einsum("ksp,ks->kp", sent**2, times) / weight
    lever, anchor_lever = 2 * np.pi * (times[..., None] - centre[:, None]), -2 * np.pi * centre
    inertia = (((sent * lever) ** 2).sum(1) + _TRAINING_WEIGHT * anchor_lever**2) / weight
    drift_prior = noise_power / (2 * _DRIFT_SPREAD**2)

    def refine(track: Track, _: None) -> tuple[Track, None]:
        """Each pilot is a tone whose frequency is measured alone; a line through them gives the track."""
        residual = products * track.rotations(frequencies, first, step, ofdm_symbols).conj()
        total = residual.sum(1) + anchors
        strength = jnp.sqrt(power(total) + TINY)
        slope = (((residual * lever).sum(1) + anchors * anchor_lever) * total.conj()).imag / strength
        curvature = strength * inertia + noise_power
        middle = (curvature * frequencies[None]).sum(1) / curvature.sum(1)
        offsets = frequencies[None] - middle[:, None]
        pull = (slope * offsets).sum(1) - drift_prior * track.drift
        drift = pull / ((curvature * offsets**2).sum(1) + drift_prior)
        return Track(track.cfo + slope.sum(1) / curvature.sum(1) - drift * middle, track.drift + drift), None

    guess = jax.lax.stop_gradient(_search(products, anchors.sum(1), frequencies, times, step, noise_power))
    return jax.lax.scan(refine, guess, length=_REFINEMENTS)[0]


def _search(
    products: Array, anchor: Array, frequencies: np.ndarray, times: np.ndarray, step: int, noise_power: Array
) -> Track:
    """The peak of each device's periodogram, over a grid of carrier offsets and the guesses of the drift."""
    size = 2 ** int(np.ceil(np.log2(3 * (times.max() / step + 1))))
    rates = np.fft.fftfreq(size, step).astype(np.float32)
    drifted = _unit_planes(-np.einsum("d,ks,p->kpds", _DRIFTS, times, frequencies))
    by_pilot = product_of_planes(planes(products.swapaxes(1, 2)[:, :, None]), drifted)
    tones = [unrolled_sum(jnp.unstack(part, axis=1)) for part in by_pilot]
    spectra = planes(jnp.fft.fft(without_fusion(jax.lax.complex, *tones), size))
    late = _unit_planes(np.outer(times[:, 0], rates)[:, None])
    anchored = product_of_planes(planes(anchor[:, None, None]), late)
    # The prior on the offset settles the aliases that hopping leaves when one pilot dominates.
    prior = (_DRIFTS[:, None] / _DRIFT_SPREAD) ** 2 + (rates[None] / _CFO_SPREAD) ** 2

    def likelihood(spectra: Planes, anchored: Planes) -> Float[Array, "users guesses"]:
        strength = jnp.sqrt((spectra[0] + anchored[0]) ** 2 + (spectra[1] + anchored[1]) ** 2)
        return (2 * strength / noise_power - prior[None] / 2).reshape(len(times), -1)

    drift, rate = jnp.divmod(_first_peak(without_fusion(likelihood, spectra, anchored)), size)
    return Track(jnp.asarray(rates, float)[rate], jnp.asarray(_DRIFTS, float)[drift])


def _unit_planes(cycles: np.ndarray) -> Planes:
    """Those of exp(2πj cycles)."""
    return np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)


def _first_peak(scores: Float[Array, "users guesses"]) -> Int[Array, " users"]:
    """`argmax` of each row, as a maximum and a minimum. On a CPU those are vector code, and it is not."""
    places = np.arange(scores.shape[1], dtype=np.float32)[None]
    return jnp.where(scores == scores.max(1, keepdims=True), places, places.max()).min(1).astype(int)


def track_phase_noise(
    pilots: Complex[Array, "users symbols"],
    energy: Float[Array, "users symbols"],
    noise_power: Float[Array, ""],
) -> Complex[Array, "users symbols"]:
    """Unit phasors that follow phase noise, or ones as far as noise alone explains what the pilots show.

    Args:
        pilots: each symbol's received pilots times the conjugates of what the fitted track predicts.
        energy: what that product would be without noise or wander.
    """
    ofdm_symbols = pilots.shape[1]
    distance = np.abs(np.arange(ofdm_symbols)[:, None] - np.arange(0, ofdm_symbols + 7, 8))
    window = np.maximum(1 - distance / _WANDER_SYMBOLS, 0).astype(np.float32)
    between = np.maximum(1 - distance / 8, 0).astype(np.float32)
    local = jnp.matmul(pilots, window, precision="highest")
    angles = jnp.arctan2(local.imag, jnp.where(power(local) > TINY, local.real, 1))
    expected = jnp.matmul(energy, window, precision="highest") + TINY**0.5
    chance = (
        noise_power / 2 * (jnp.matmul(energy, window**2, precision="highest") / expected / expected).mean(1)
    )
    # James-Stein shrinkage, doubled so that a steady oscillator is nearly always left alone.
    share = jnp.maximum(1 - 2 * chance / ((angles**2).mean(1) + TINY**0.5), 0)
    return without_fusion(
        phasor, jnp.matmul(angles * share[:, None], between.T, precision="highest") / (2 * np.pi)
    )
