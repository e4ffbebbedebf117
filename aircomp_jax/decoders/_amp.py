"""The iterative decoder with approximate message passing (AMP) in place of its LMMSE filter.

A pass costs two products with the channel matrix, and inverts nothing. It takes the interference that is left
to be white across the antennas, which holds if there are many and they fade independently.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from aircomp_jax._core.batching import chunk_size, map_in_chunks
from aircomp_jax._core.fusion import power
from aircomp_jax.decoders import _native
from aircomp_jax.decoders._iterative import MAX_LLR, Cancellation, Mixture, Streams, without_impostors
from aircomp_jax.decoders.bp import without_gradient

DAMPING = 0.7
"""The share of their change that the soft symbols follow. At 1, small or correlated arrays diverge."""
CAUTION = 0.5
"""The disturbance is taken to be at least this share of the residual's measured power."""


class Superposition(NamedTuple):
    """y = Σ h t x + n on the rows and columns that each block fills, where n has unit variance.

    A device's channel h is the same in all rows. The factor t holds its carrier's rotation and its precoder.
    It sends a stream x of ±1 on each rail: one with BPSK, and two with QPSK.
    """

    received: Complex[Array, "blocks antennas rows columns"]
    channels: Complex[Array, "blocks users antennas columns"]
    turns: Complex[Array, "blocks rails users rows columns"]
    wanted: Bool[Array, " blocks"]

    def mixture(self, places: np.ndarray) -> Mixture:
        """The same in real numbers, with all of H spelled out at these `places`."""

        def in_parts(values: Complex[Array, "*batch antennas rows columns"]) -> Array:
            values = 2**0.5 * values.reshape(*values.shape[:-2], -1)[..., places]
            return jnp.concatenate([values.real, values.imag], axis=-2)

        gains = in_parts(self.channels[:, None, :, :, None] * self.turns[:, :, :, None])
        return Mixture(in_parts(self.received), gains.reshape(len(gains), -1, *gains.shape[3:]), self.wanted)


class Estimate(NamedTuple):
    """What lasts from pass to pass: the damped symbols μ, the residual z, and the power τ that z holds."""

    soft: Float[Array, "blocks rails users rows columns"]
    residual: Complex[Array, "blocks antennas rows columns"]
    disturbance: Float[Array, "blocks rows columns"]


def detect(
    signal: Superposition, known: Float[Array, "blocks rails users rows columns"], last: Estimate
) -> tuple[Float[Array, "blocks rails users rows columns"], Estimate]:
    """Each stream's LLR, from the posterior means of all symbols as they are now `known`.

    With M antennas, a stream's gains h and its energy e = |h|², the interference that is left is
    V = Σ e (1 - μ²) / M. The residual z = y - Hμ + V z' / τ' gets back what μ took of the last one, z'. It
    holds a power of τ = 1 + V, and the LLR is 4 (Re hᴴz + eμ) / τ.
    """
    received, channels, turns, _ = signal
    soft = last.soft + DAMPING * (known - last.soft)
    energies = power(turns) * power(channels).sum(2)[:, None, :, None]
    interference = (energies * (1 - soft**2)).sum((1, 2)) / received.shape[1]
    arriving = jnp.einsum("buac,burc->barc", channels, (turns * soft).sum(1), precision="highest")
    residual = received - arriving + last.residual * (interference / last.disturbance)[:, None]
    disturbance = jnp.maximum(1 + interference, CAUTION * power(residual).mean(1))
    matched = jnp.einsum("buac,barc->burc", channels.conj(), residual, precision="highest")
    llrs = 4 * ((turns.conj() * matched[:, None]).real + energies * soft) / disturbance[:, None, None]
    return jnp.where(jnp.isnan(llrs), 0, llrs.clip(-MAX_LLR, MAX_LLR)), Estimate(soft, residual, disturbance)


@dataclasses.dataclass(frozen=True, eq=False)
class AmpCancellation:
    """The passes of `turbo`, around AMP.

    Attributes:
        places: where each coded bit lies, counted along the columns of row after row. The turns must be zero
            at all other places.
    """

    turbo: Cancellation
    places: np.ndarray

    def decode(self, signal: Superposition) -> Streams:
        """A block's result does not depend on the other blocks."""
        if self.turbo.schedule.stop_early:
            signal = Superposition._make((*map(without_gradient, signal[:3]), signal.wanted))
        known = _native.fastest(self.native, self.plain)(signal)
        return known if self.turbo.own_signs else without_impostors(signal.mixture(self.places), known)

    def plain(self, signal: Superposition) -> Streams:
        return map_in_chunks(self._side_by_side, signal, chunk_size(1, len(signal.wanted)))

    def _side_by_side(self, signal: Superposition) -> Streams:
        blocks, rails, users, rows, columns = signal.turns.shape
        bit_at = np.zeros(rows * columns, int)
        bit_at[self.places] = np.arange(len(self.places))

        def detector(known: Streams, detected: Array, last: Estimate) -> tuple[Array, Estimate]:
            soft = known.symbols(known.extrinsic + detected)[..., bit_at].reshape(signal.turns.shape)
            llrs, last = detect(signal, soft, last)
            return llrs.reshape(blocks, rails * users, -1)[..., self.places], last

        nothing = jnp.zeros_like(signal.turns.real)
        start = Estimate(nothing, jnp.zeros_like(signal.received), nothing[:, 0, 0] + 1)
        unknown = jnp.zeros_like(nothing, shape=(blocks, rails * users, len(self.places)))
        return self.turbo.passes(detector, start, unknown, signal.wanted)

    def native(self, signal: Superposition) -> Streams:
        """`plain`, by `_native/amp.h`."""
        turns = jax.lax.collapse(signal.turns, 1, 3)
        arrays = *signal._replace(turns=turns), np.int32(self.places)
        return self.turbo.call_kernel("amp", turns.shape[1], *arrays, damping=DAMPING, caution=CAUTION)
