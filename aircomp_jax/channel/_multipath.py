"""Tapped delay lines: Rayleigh paths with the delays and mean powers of a profile."""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from aircomp_jax._core.pytree import Scalar, pytree, static
from aircomp_jax.channel._fading import Fading, PathGains, Paths, gauss_markov
from aircomp_jax.channel.noise import complex_normal
from aircomp_jax.modem.ofdm import Ofdm

# fmt: off
# Delays in ns and powers in dB, from 3GPP TS 36.104 annex B.2.
LTE_PROFILES = {
    "epa": (
        (0, 30, 70, 90, 110, 190, 410),
        (0, -1, -2, -3, -8, -17.2, -20.8),
    ),
    "eva": (
        (0, 30, 150, 310, 370, 710, 1090, 1730, 2510),
        (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9),
    ),
    "etu": (
        (0, 50, 120, 200, 230, 500, 1600, 2300, 5000),
        (-1, -1, -1, 0, 0, 0, -3, -5, -7),
    ),
}
# Delays in units of the RMS delay spread and powers in dB, from 3GPP TR 38.901 section 7.7.2.
TDL_PROFILES = {
    "tdl_a": (
        (0, 0.3819, 0.4025, 0.5868, 0.461, 0.5375, 0.6708, 0.575, 0.7618, 1.5375, 1.8978, 2.2242,
         2.1718, 2.4942, 2.5119, 3.0582, 4.081, 4.4579, 4.5695, 4.7966, 5.0066, 5.3043, 9.6586),
        (-13.4, 0, -2.2, -4, -6, -8.2, -9.9, -10.5, -7.5, -15.9, -6.6, -16.7, -12.4, -15.2, -10.8,
         -11.3, -12.7, -16.2, -18.3, -18.9, -16.6, -19.9, -29.7),
    ),
    "tdl_b": (
        (0, 0.1072, 0.2155, 0.2095, 0.287, 0.2986, 0.3752, 0.5055, 0.3681, 0.3697, 0.57, 0.5283,
         1.1021, 1.2756, 1.5474, 1.7842, 2.0169, 2.8294, 3.0219, 3.6187, 4.1067, 4.279, 4.7834),
        (0, -2.2, -4, -3.2, -9.8, -1.2, -3.4, -5.2, -7.6, -3, -8.9, -9, -4.8, -5.7, -7.5, -1.9,
         -7.6, -12.2, -9.8, -11.4, -14.9, -9.2, -11.3),
    ),
    "tdl_c": (
        (0, 0.2099, 0.2219, 0.2329, 0.2176, 0.6366, 0.6448, 0.656, 0.6584, 0.7935, 0.8213, 0.9336,
         1.2285, 1.3083, 2.1704, 2.7105, 4.2589, 4.6003, 5.4902, 5.6077, 6.3065, 6.6374, 7.0427,
         8.6523),
        (-4.4, -1.2, -3.5, -5.2, -2.5, 0, -2.2, -3.9, -7.4, -7.1, -10.7, -11.1, -5.1, -6.8, -8.7,
         -13.2, -13.9, -13.9, -15.8, -17.1, -16, -15.7, -21.6, -22.8),
    ),
}
# fmt: on


@pytree
class Multipath(Fading):
    """Independent Rayleigh paths, with unit power on average."""

    iid_across_devices: ClassVar[bool] = True
    independent_antennas: ClassVar[bool] = True

    name: str = static()  # type: ignore[misc]
    delays_ns: tuple[float, ...] = static()
    powers_db: tuple[float, ...] = static()

    @property
    def profile(self) -> tuple[np.ndarray, np.ndarray]:
        """Delays in ns, and powers that sum to one."""
        powers = 10 ** (np.array(self.powers_db, float) / 10)
        return np.array(self.delays_ns, float), powers / powers.sum()

    def paths(self, key: PRNGKeyArray, devices: int, antennas: int) -> Paths:
        delays_ns, powers = self.profile
        gains = complex_normal(key, (devices, antennas, len(powers))) * np.sqrt(powers)[None, None]
        return gains, delays_ns * 1e-9

    def evolve(self, key: PRNGKeyArray, gains: PathGains, correlation: Scalar) -> PathGains:
        return gauss_markov(gains, self.paths(key, *gains.shape[:2])[0], correlation)

    @property
    def rms_delay_s(self) -> float:
        delays_ns, powers = self.profile
        return 1e-9 * float(np.sqrt(powers @ (delays_ns - powers @ delays_ns) ** 2))


@pytree
class ScaledMultipath(Multipath):
    """Its `delays_ns` are those of a delay spread of 1 ns."""

    delay_spread_ns: float = static(default=100.0)

    @property
    def profile(self) -> tuple[np.ndarray, np.ndarray]:
        delays_ns, powers = super().profile
        return delays_ns * self.delay_spread_ns, powers


@pytree
class Testbed(Multipath):
    """The USRPs of You et al.: power that decays as exp(-delay / 50 ns), and unit power at each antenna."""

    _impairments: ClassVar[Mapping[str, float]] = {
        "cfo_hz": 2000.0,
        "delay_ns": 200.0,
        "power_spread_db": 1.0,
    }

    name: str = static(default="testbed")  # type: ignore[misc]
    delays_ns: tuple[float, ...] = static(default=tuple(range(0, 500, 10)))
    powers_db: tuple[float, ...] = static(default=tuple(np.arange(50) * -2 / np.log(10)))

    def _on_band(self, gains: PathGains, delays: np.ndarray, ofdm: Ofdm) -> PathGains:
        return with_unit_power(gains, delays, ofdm)


def with_unit_power(gains: PathGains, delays: np.ndarray, ofdm: Ofdm) -> PathGains:
    """Scales each response to unit mean power over the subcarriers. `delays` are in samples."""
    waves = np.exp(-2j * np.pi * np.outer(delays, ofdm.frequencies))
    power = jnp.mean(jnp.abs(jnp.matmul(gains, waves, precision="highest")) ** 2, -1, keepdims=True)
    return gains * jax.lax.rsqrt(power)
