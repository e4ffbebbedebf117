"""A fast form of the sum over moving rays, for frames in which the channel changes little.

Without each device's mean frequency shift, such a channel is a low-order polynomial in time. So the frame is
filtered with the channel at a few instants, and the outputs are interpolated. All devices then share each
inverse FFT, where the plain form needs one for every ray, device and antenna.
A long frame is cut into pieces.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from aircomp_jax.channel._filters import PRECURSOR, carrier, overlapping_windows, phasor

_INSTANTS = 6
_MAX_TURNS = 1 / 6
"""By which a ray may rotate in a piece. Chebyshev's bound on the error is 2 (π turns / 2)⁶ / 6! < 1e-6."""
_PIECE_SAMPLES = 2**16
_NODES = np.cos(np.pi * (np.arange(_INSTANTS) + 0.5) / _INSTANTS)


def is_slow(shifts: Float[Array, "rays users"], length: int) -> Bool[Array, ""]:
    """Whether `superpose_slow_rays` is exact up to rounding, for `shifts` in cycles a sample."""
    return jnp.ptp(shifts, axis=0).max() / 2 * min(length, _PIECE_SAMPLES) <= _MAX_TURNS


def superpose_slow_rays(
    samples: Complex[Array, "users time"],
    taps: Complex[Array, "rays users antennas taps"],
    shifts: Float[Array, "rays users"],
) -> Complex[Array, "antennas time"]:
    """The sum over all rays and devices of the filtered `samples`, each ray with its frequency shift."""
    length, count = samples.shape[1], taps.shape[3]
    centres = (shifts.max(0) + shifts.min(0)) / 2
    # The common shift moves before the filter, and so rotates each tap by its delay.
    windows = overlapping_windows(samples * carrier(centres, length), count)
    taps = taps * phasor(centres[:, None] * (np.arange(count) - PRECURSOR)[None])[None, :, None]
    (users, segments, size), antennas = windows.shape, taps.shape[2]
    pieces = -(-segments // max(_PIECE_SAMPLES // (size - count + 1), 1))
    windows = jnp.pad(windows, [(0, 0), (0, -segments % pieces), (0, 0)]).reshape(users, pieces, -1, size)
    span = windows.shape[2] * (size - count + 1)
    used = min(span, length)
    spectra, places = jnp.fft.fft(windows), 2 * jnp.arange(span) / max(used - 1, 1) - 1

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        here, others = node
        instants = span * jnp.arange(pieces) + (here + 1) * (used - 1) / 2
        rotations = phasor((shifts - centres[None])[..., None] * instants[None, None])
        responses = jnp.fft.fft((taps[:, :, None] * rotations[..., None, None]).sum(0), size)
        filtered = jnp.fft.ifft(jnp.einsum("upaf,upsf->apsf", responses, spectra, precision="highest"))
        weights = ((places[None] - others[:, None]) / (here - others[:, None])).prod(0)  # Lagrange's.
        outputs = weights[None, None] * filtered[..., count - 1 :].reshape(antennas, pieces, span)
        return total + outputs.reshape(antennas, -1)[:, :length], None

    others = np.stack([np.delete(_NODES, at) for at in range(_INSTANTS)])
    nodes = jnp.asarray(_NODES, float), jnp.asarray(others, float)
    return jax.lax.scan(add, jnp.zeros((antennas, length), complex), nodes)[0]
