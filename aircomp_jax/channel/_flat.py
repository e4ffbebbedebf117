"""Channels without delay spread: fixed gains, block fading, and gains that are new on every channel use."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from aircomp_jax._core.pytree import Scalar, pytree
from aircomp_jax.channel._fading import Fading, PathGains, Paths, gauss_markov
from aircomp_jax.channel.noise import complex_normal, random_phasors


@pytree
class Unfaded(Fading):
    """A gain of 1."""

    def paths(self, key: PRNGKeyArray, devices: int, antennas: int) -> Paths:
        return jnp.ones((devices, antennas, 1), complex), np.zeros(1)


@pytree
class Aligned(Fading):
    """Unit gain, with device k turned by k times `phase_deg`. Devices do not correct that."""

    name: ClassVar[str] = "aligned"
    memoryless: ClassVar[bool] = True
    arrives_aligned: ClassVar[bool] = True

    phase_deg: Scalar = 0.0

    def paths(self, key: PRNGKeyArray, devices: int, antennas: int) -> Paths:
        gains = jnp.exp(1j * jnp.deg2rad(self.phase_deg) * jnp.arange(devices))
        return jnp.broadcast_to(gains[:, None, None], (devices, antennas, 1)), np.zeros(1)

    def _specular(self, paths: int) -> np.ndarray:
        return np.ones(paths, bool)


@pytree
class BlockFading(Fading):
    """One gain per device, antenna and frame: h = √(κ / (1 + κ)) a + √(1 / (1 + κ)) e, with e ~ CN(0, I).

    The line of sight a reaches antennas half a wavelength apart, at a uniform angle and phase per device.

    Attributes:
        rician_k_db: κ. None is Rayleigh fading.
    """

    name: ClassVar[str] = "flat"
    iid_across_devices: ClassVar[bool] = True

    rician_k_db: Scalar | None = None

    @property
    def independent_antennas(self) -> bool:
        return self.rician_k_db is None

    def paths(self, key: PRNGKeyArray, devices: int, antennas: int) -> Paths:
        scattered = complex_normal(key, (devices, antennas, 1))
        if self.rician_k_db is None:
            return scattered, np.zeros(1)
        phase, angle = jnp.pi * jax.random.uniform(jax.random.fold_in(key, 1), (2, devices, 1, 1), minval=-1)
        sight = jnp.exp(1j * (phase + jnp.pi * jnp.sin(angle) * np.arange(antennas)[None, :, None]))
        kappa = 10 ** (jnp.asarray(self.rician_k_db) / 10)
        return jnp.concatenate([scattered, jnp.sqrt(kappa) * sight], 2) * jax.lax.rsqrt(1 + kappa), np.zeros(
            2
        )

    def evolve(self, key: PRNGKeyArray, gains: PathGains, correlation: Scalar) -> PathGains:
        """The line of sight stays."""
        fresh, _ = self.paths(key, *gains.shape[:2])
        return jnp.concatenate([gauss_markov(gains, fresh, correlation)[..., :1], gains[..., 1:]], 2)

    def _specular(self, paths: int) -> np.ndarray:
        return np.arange(paths) > 0


@pytree
class RandomPhase(Fading):
    """Unit gain, with a new uniform phase on every channel use."""

    name: ClassVar[str] = "random_phase"
    memoryless: ClassVar[bool] = True
    independent_antennas: ClassVar[bool] = True

    def grid_gains(
        self, key: PRNGKeyArray, devices: int, antennas: int, symbols: int, subcarriers: int
    ) -> Array:
        return random_phasors(key, (devices, antennas, symbols, subcarriers))


@pytree
class FastRayleigh(Fading):
    """A new CN(0, 1) gain on every channel use."""

    name: ClassVar[str] = "rayleigh"
    memoryless: ClassVar[bool] = True
    independent_antennas: ClassVar[bool] = True

    def grid_gains(
        self, key: PRNGKeyArray, devices: int, antennas: int, symbols: int, subcarriers: int
    ) -> Array:
        return complex_normal(key, (devices, antennas, symbols, subcarriers))
