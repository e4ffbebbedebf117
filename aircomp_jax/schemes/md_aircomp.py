"""MD-AirComp, after Qiao, Gao, Mashhadi and Gündüz: vector quantisation, and counts from shared sequences."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Num, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import Scalar, marked, option, pytree
from aircomp_jax._core.sequences import shared_words
from aircomp_jax.channel._channel import Channel
from aircomp_jax.schemes._precoded import Precoded, precoding_option, truncation_option
from aircomp_jax.schemes._uncoded import TriggeredScheme
from aircomp_jax.schemes.interface import Reception, Transmission
from aircomp_jax.sources import Source
from aircomp_jax.sources._codebook import Codebook, GaussianCodebook
from aircomp_jax.transceiver import Csit

__all__ = ["MdAirComp"]

_AUTHORS_TRUNCATION = 0.14**2
_DAMPING = 0.3
_NOISE_FLOOR = 1e-4
"""Of a device's power. With less, single precision would pass for evidence."""
_MAX_COUNTS = 2**17
"""Centroids times the counts that each can have."""


@pytree
class MdAirComp(Precoded, TriggeredScheme):
    """A device sends the sequence of its vector's nearest centroid, and the server counts each sequence.

    A sequence runs along time on one subcarrier, so a block is 48 vectors. Devices invert their channel to
    the first antenna; the others help to find which sequences were sent. The link has error feedback.

    Attributes:
        users: devices that transmit at once.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        vector_size, centroids: the values that are quantised together, and the size of the codebook.
        kmeans_steps: Lloyd's iterations on the centroids that k-means++ draws from one device's vectors.
        sequence_length: channel uses per vector.
        iterations: of the message passing that recovers the counts.
        precoding: "inversion" of the channel, "uniform_forcing", or an unbiased function like that.
        truncation: with inversion, a device is silent where its power gain |h|² is below this, and the
            sum of the others is scaled up. The default is the authors' 0.14², or N0 if that is less.
        quantiser: "learned" is the authors' codebook, which one device fits and uploads in each round.
            "rotated" makes the values Gaussian, so that a fixed codebook serves. "uniform", the other
            schemes' name for no rotation, stands for "learned".

    >>> import aircomp_jax as air
    >>> link = air.Link(air.MdAirComp())
    >>> link.scheme.users, link.channel.antennas, link.packing(1).block_values
    (12, 2, 960)
    """

    name: ClassVar[str] = "md_aircomp"
    default_channel: ClassVar[Any] = Channel("flat", antennas=2)
    uses_error_feedback: ClassVar[bool] = True
    _whole_sums: ClassVar[bool] = True
    _inverts_to_first_antenna: ClassVar[bool] = True
    _reads_noise: ClassVar[bool] = True

    users: int = option("The number of devices that transmit at the same time.", default=12, low=1, high=256)
    vector_size: int = option(
        "The number of values that are quantised together as one vector.", default=20, low=1, high=1024
    )
    centroids: int = option(
        "The number of vectors (centroids) in the codebook.", default=64, low=2, high=4096
    )
    kmeans_steps: int = marked(
        option(
            "The number of iterations of Lloyd's algorithm that refine the codebook after its k-means++ "
            "initialisation.",
            default=0,
            low=0,
            high=1000,
        ),
        needs=("quantiser", ("learned", "uniform")),
    )
    sequence_length: int = option(
        "The number of channel uses for each quantised vector.", default=20, low=1, high=500
    )
    iterations: int = option(
        "The number of iterations of the decoder, which estimates how many devices sent each codeword.",
        default=50,
        low=1,
        high=1000,
    )
    precoding: Any = precoding_option("inversion", "uniform_forcing")
    truncation: Scalar | None = truncation_option("The default is 0.14², or N0 if that is smaller.")
    quantiser: str = marked(
        option(
            "The codebook. learned (also called uniform): in each round, one device fits the codebook and "
            "uploads it. rotated: the values are randomly rotated first, and the codebook is fixed.",
            default="learned",
        ),
        choices=("learned", "rotated", "uniform"),
        added=True,
    )

    def __post_init__(self) -> None:
        self._check_precoding()
        super().__post_init__()
        if self.quantiser == "uniform":  # So that one list of quantisers serves all schemes of a grid.
            object.__setattr__(self, "quantiser", "learned")
        if self.kmeans_steps and self.quantiser == "rotated":
            raise UsageError("kmeans_steps has no use with quantiser=rotated, whose codebook is fixed.")
        if self.centroids * (self.users + 1) > _MAX_COUNTS:
            raise UsageError(f"centroids × (users + 1) must be at most {_MAX_COUNTS:,}; lower one of them.")

    @property
    def source(self) -> Source:
        if self.quantiser == "rotated":
            return GaussianCodebook.of(self.centroids, self.vector_size)
        return Codebook.fixed(self.centroids, self.vector_size, self.kmeans_steps)

    @property
    def block_size(self) -> int:
        return len(self.ofdm.subcarriers) * self.centroids

    def data_symbols(self, blocks: int) -> int:
        return blocks * self.sequence_length

    def side_bits(self, blocks: int) -> int:
        return self._alignment_bits

    def check_channel(self, channel: Channel) -> None:
        """Refuses a `channel` that changes within a sequence."""
        if channel.changes_every_symbol(self.users, self.ofdm):
            raise UsageError(
                f"The {channel.name} channel changes within a sequence of md_aircomp; choose flat."
            )

    def _modulate(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        csit: Csit,
    ) -> Transmission:
        indices = symbols.reshape(*symbols.shape[:2], -1, self.centroids).argmax(3)
        grid = jnp.asarray(self._sequences.T)[indices].swapaxes(2, 3)
        return Transmission(*self._precode(grid.reshape(self.users, -1, grid.shape[3]), active, csit))

    def _detect_array(
        self, grid: Complex[Array, "antennas symbols subcarriers"], noise_power: Any, announced: Any
    ) -> Reception:
        heard, shares = self._alignment(announced).heard.sum(0, dtype=float)[0], announced.shares[:, 0]
        grid = (announced.combine(grid)[None] if self.needs_gain_reports else grid) / announced.amplitude
        noise_power = jnp.broadcast_to(noise_power * self._noise_gain(announced)[0], heard.shape)
        received = jnp.moveaxis(grid.reshape(len(grid), -1, self.sequence_length, len(heard)), 3, 0)

        def on_subcarrier(own: tuple[Array, Array, Array]) -> Array:
            return _recover_counts(*own, self._sequences, self.users, self.iterations)

        # Counts have no slope, and a link passes gradients straight through them.
        known = jax.lax.stop_gradient((received, heard, noise_power / announced.amplitude**2))
        counts = jax.lax.map(on_subcarrier, known) * shares.max(0)[:, None, None]
        sums = counts.swapaxes(0, 1).reshape(-1, self.block_size)
        shares = jnp.broadcast_to(shares.repeat(self.centroids, 1)[:, None], (self.users, *sums.shape))
        return Reception(sums, announced.senders, jnp.broadcast_to(heard.any(), len(sums)), shares=shares)

    def _default_truncation(self, noise_power: Float[Array, ""] | None) -> ArrayLike:
        return 0.0 if noise_power is None else jnp.minimum(noise_power, _AUTHORS_TRUNCATION)

    @property
    def _sequences(self) -> Complex[np.ndarray, "length centroids"]:
        """Pseudo-random QPSK of unit power."""
        quarters = shared_words("md_aircomp", self.sequence_length * self.centroids) & 3
        return np.exp(0.5j * np.pi * (quarters + 0.5)).astype(np.complex64).reshape(self.sequence_length, -1)


def _recover_counts(
    received: Complex[Array, "antennas vectors length"],
    senders: Float[Array, ""],
    noise_power: Float[Array, ""],
    sequences: Complex[np.ndarray, "length centroids"],
    most: int,
    iterations: int,
) -> Float[Array, "vectors centroids"]:
    """The posterior mean of each index's count, by approximate message passing.

    Antenna m has y_m = C x_m + n. x_0 holds the counts, with a Poisson prior; given a count n, the entries of
    the other x_m are CN(0, n p_m). Unlike the authors' decoder, it takes K and N0 as known.
    """
    (antennas, vectors, length), centroids = received.shape, sequences.shape[1]
    counts, rate = np.arange(most + 1.0), jnp.maximum(senders, 1) / centroids
    log_prior = jnp.where(
        counts <= senders, counts * jnp.log(rate) - scipy.special.gammaln(counts + 1), -jnp.inf
    )
    counts = counts[:, None, None]
    powers = jnp.maximum(power(received[1:]).mean((1, 2)) - noise_power, 0) / jnp.maximum(senders, 1)
    powers = jnp.concatenate([jnp.ones(1), powers])[:, None, None]
    noise_power = noise_power + _NOISE_FLOOR * powers + _NOISE_FLOOR**2
    spreads = counts[None] * powers[1:, None]  # [other antennas, counts, 1, 1]

    def denoise(seen: Array, error: Array) -> tuple[Array, Array]:
        """The means and variances of x, from r = x + CN(0, s)."""
        energies, variances = power(seen[1:]), spreads + error[1:, None]
        logs = log_prior[:, None, None] - (seen[:1].real - counts) ** 2 / error[:1]
        chances = jax.nn.softmax(logs - (energies[:, None] / variances + jnp.log(variances)).sum(0), axis=0)
        count, shrinks = (chances * counts).sum(0, keepdims=True), spreads / variances
        shrink = (chances[None] * shrinks).sum(1)
        doubt = (chances[None] * (shrinks - shrink[:, None]) ** 2).sum(1)
        count_variance = (chances * (counts - count) ** 2).sum(0, keepdims=True)
        means = jnp.concatenate([count, shrink * seen[1:]])
        return means, jnp.concatenate([count_variance, shrink * error[1:] + doubt * energies])

    def iterate(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        means, variances, expected, spread = state
        new_spread = variances.sum(2, keepdims=True)
        onsager = new_spread * (received - expected) / (noise_power + spread)
        new_expected = jnp.tensordot(means, sequences.T, 1, precision="highest") - onsager
        kept = jnp.where(number == 0, 0, _DAMPING)
        expected = kept * expected + (1 - kept) * new_expected
        spread = kept * spread + (1 - kept) * new_spread
        matched = jnp.tensordot(received - expected, sequences.conj(), 1, precision="highest")
        return *denoise(means + matched / length, (noise_power + spread) / length), expected, spread

    variances = jnp.broadcast_to(rate * powers, (antennas, vectors, centroids))
    means = jnp.zeros(variances.shape, received.dtype).at[0].set(rate)
    first = means, variances, received, variances.sum(2, keepdims=True)
    return jax.lax.fori_loop(0, iterations, iterate, first)[0][0].real
