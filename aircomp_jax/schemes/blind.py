"""Blind aggregation, after Amiri et al.: many antennas take the place of CSIT."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import pytree
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel.noise import random_phasors
from aircomp_jax.modem._constellations import from_iq, to_iq
from aircomp_jax.schemes._no_csit import NoCsitScheme
from aircomp_jax.schemes.interface import Transmission
from aircomp_jax.sources import Source
from aircomp_jax.sources._reals import NormScaled

__all__ = ["Blind"]


@pytree
class _UnitPower(NormScaled):
    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "users blocks symbols"]:
        """Uniform values with an RMS of 1, so that a sweep has its stated SNR."""
        return 3**0.5 * jax.random.uniform(key, shape, minval=-1)


@pytree
class Blind(NoCsitScheme):
    """All devices send one common pilot symbol, and then two values as x = (v₁ + j v₂) / √2 on a subcarrier.

    The pilot gives the server ĥ = Σ h_k + noise at its M antennas, and ĥᴴy / M is the sum of the x, without
    bias if all devices arrive at unit mean power. For K devices on independent Rayleigh fading, its variance
    is (K + N0) (Σ |x_k|² + N0) / M. The default channel is `flat` with 16 antennas.

    Attributes:
        users: devices that transmit at once.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        repeats: how often each value is sent, each time on another subcarrier.

    >>> import aircomp_jax as air, numpy as np
    >>> link = air.Link(air.Blind(users=20))
    >>> link.channel.antennas, link.cost(np.zeros((20, 960))).channel_uses  # With the pilot's 48.
    (16, 528)
    """

    name: ClassVar[str] = "blind"
    default_channel: ClassVar[Any] = Channel("flat", antennas=16)
    _pilot_symbols: ClassVar[int] = 1

    @property
    def source(self) -> Source:
        return _UnitPower()

    @property
    def block_size(self) -> int:
        return 2 * len(self.ofdm.subcarriers)

    def check_channel(self, channel: Channel) -> None:
        """Refuses a `channel` that changes with every symbol."""
        if channel.changes_every_symbol(self.users, self.ofdm):
            raise UsageError(
                f"The {channel.name} channel changes with every symbol, but {self.name} uses one pilot for a "
                "whole frame; choose channel=flat, or scheme=reed."
            )

    def modulate(
        self,
        key: PRNGKeyArray,
        symbols: Float[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        knowledge: Array | None,
    ) -> Transmission:
        data = self._repeated(to_iq(symbols) / 2**0.5)
        grid = jnp.concatenate([jnp.broadcast_to(self._pilot(), (len(data), 1, data.shape[2])), data], axis=1)
        # Without a phase of its own for each device, K equal channels would give K times the sum.
        return Transmission(grid * random_phasors(key, (len(data), 1, 1)), announced=active)

    def _estimated_sums(
        self, grid: Complex[Array, "antennas symbols subcarriers"], noise_power: Float[Array, ""]
    ) -> Float[Array, "blocks block_size"]:
        summed_gains = grid[:, :1] * self._pilot().conj()
        return 2**0.5 * from_iq(self._mean_of_repeats((summed_gains.conj() * grid[:, 1:]).mean(0)))

    def _pilot(self) -> Complex[np.ndarray, "1 1 subcarriers"]:
        """A chirp. Equal phases on all subcarriers would be one tall pulse, which an amplifier clips."""
        indices = np.array(self.ofdm.subcarriers)
        return np.exp(1j * np.pi * indices**2 / (np.ptp(indices) + 1))[None, None]
