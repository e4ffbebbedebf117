"""Clustered delay lines: 3GPP's models with angles, on which a server's antennas are correlated."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax._core.pytree import Scalar, pytree
from aircomp_jax.channel._cdl_tables import CDL_PROFILES, RAY_OFFSETS
from aircomp_jax.channel._directional import Directional
from aircomp_jax.channel._fading import PathGains, Paths, gauss_markov
from aircomp_jax.channel.noise import random_phasors

if TYPE_CHECKING:
    from aircomp_jax.channel._channel import Channel

_OFFSETS = np.concatenate([RAY_OFFSETS, np.negative(RAY_OFFSETS)])
_AOD, _AOA, _ZOD, _ZOA = range(4)


@pytree
class Cdl(Directional):
    """CDL-A to CDL-E of 3GPP TR 38.901, with isotropic antennas. Each of a cluster's 20 rays is a path.

    The server is the standard's base station, so it sees the angles of departure even in the uplink. A ray
    from azimuth φ and zenith θ reaches the antenna in column u and row v as exp(j2πd(u sinθ sinφ - v cosθ)).

    Attributes:
        model: "a" to "e". D and E have a line of sight.
        delay_spread_ns: the RMS delay spread.
        array_rows: antenna m has the column and the row `divmod(m, array_rows)`.
        array_spacing: d, in wavelengths.
        bearing_deg: is added to all devices' azimuths. By default a device has the bearing of its position
            in the cell, or else a uniform one in each draw.

    >>> import aircomp_jax as air
    >>> air.Channel(air.Cdl("c", array_rows=2), antennas=8).name
    'cdl_c'
    """

    def __post_init__(self) -> None:
        vars(self).update(model=self.model.lower() if isinstance(self.model, str) else self.model)
        require_choice("model", self.model, tuple(CDL_PROFILES))
        super().__post_init__()

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"cdl_{self.model}"

    @property
    def _table(self) -> Float[np.ndarray, "rows columns"]:
        """Each cluster's delay in RMS delay spreads, its power in dB, and its four angles in degrees."""
        return np.array(CDL_PROFILES[self.model].rows, float)

    def paths(self, key: PRNGKeyArray, devices: int, antennas: int) -> Paths:
        phase_key, bearing_key, zenith_key = jax.random.split(key, 3)
        # Only the pairing of a ray's angles is random, so one of the four may stay in order.
        azimuth = self._angles(_AOD, None, devices) + self._bearings(bearing_key, devices)[:, None]
        steering = self._steering(azimuth, self._angles(_ZOD, zenith_key, devices), antennas)
        return self._amplitudes(phase_key, devices) * steering, 1e-9 * self.profile[0][self._clusters]

    def evolve(self, key: PRNGKeyArray, gains: PathGains, correlation: Scalar) -> PathGains:
        """The next round's `gains`, drawn with `key`. The rays' amplitudes fade with this `correlation`.

        The rays keep their directions, and the line of sight stays as it is.
        """
        # The first antenna has the amplitude itself.
        amplitudes, fresh = gains[:, :1], self._amplitudes(key, len(gains))
        steering = jnp.exp(1j * (jnp.angle(gains) - jnp.angle(amplitudes)))
        moved = gauss_markov(amplitudes, fresh, correlation) * steering
        return moved.at[..., 0].set(gains[..., 0]) if CDL_PROFILES[self.model].specular else moved

    def doppler_shifts(self, key: PRNGKeyArray, devices: int) -> Float[Array, "devices rays"]:
        """sin(ZoA) cos(AoA - heading) for so many `devices`, each on a uniform heading that `key` draws."""
        heading_key, angle_key = jax.random.split(key)
        return self._shifts(angle_key, jax.random.uniform(heading_key, (devices,), maxval=2 * np.pi))

    def check_channel(self, channel: "Channel") -> None:
        super().check_channel(channel)
        unplaced = self._devices is not None and self._devices.places_m is None and self.bearing_deg is None
        if channel.correlation is not None and unplaced:
            raise UsageError(
                "correlation needs devices that keep their bearings (directions) from round to round, but on "
                f"{self.name} the bearings are drawn anew each time. To fix them, give cell_radius_m or "
                "bearing_deg."
            )

    @property
    def _clusters(self) -> Int[np.ndarray, " rays"]:
        """Each ray's row of the table."""
        rays = np.full(len(self._table), len(_OFFSETS))
        rays[0] = 1 if CDL_PROFILES[self.model].specular else rays[0]
        return np.arange(len(rays)).repeat(rays)

    def _amplitudes(self, key: PRNGKeyArray, devices: int) -> PathGains:
        clusters = self._clusters
        powers = (self.profile[1] / np.bincount(clusters))[clusters]
        return random_phasors(key, (devices, 1, len(clusters))) * np.sqrt(powers)[None, None]

    def _angles(self, which: int, key: PRNGKeyArray | None, devices: int) -> Float[Array, "devices rays"]:
        """One of the four, in radians. With a `key`, the offsets of each cluster's rays are shuffled."""
        spreads_deg, rows, specular = CDL_PROFILES[self.model]
        shape = (devices, len(rows) - specular, len(_OFFSETS))
        order = np.arange(len(_OFFSETS))[None, None] if key is None else _permutations(key, shape)
        offsets = jnp.broadcast_to(jnp.asarray(_OFFSETS)[order], shape).reshape(devices, -1)
        offsets = jnp.pad(offsets, [(0, 0), (int(specular), 0)])
        return jnp.deg2rad(self._table[None, self._clusters, 2 + which] + spreads_deg[which] * offsets)

    def _shifts(self, key: PRNGKeyArray, headings: Float[Array, " devices"]) -> Float[Array, "devices rays"]:
        azimuth_key, zenith_key = jax.random.split(key)
        azimuth = self._angles(_AOA, azimuth_key, len(headings)) - headings[:, None]
        return jnp.sin(self._angles(_ZOA, zenith_key, len(headings))) * jnp.cos(azimuth)


def _permutations(key: PRNGKeyArray, shape: tuple[int, int, int]) -> Int[Array, "devices clusters rays"]:
    """The ranks of random numbers. Comparing all pairs of so few is faster than sorting them."""
    draws = jax.random.bits(key, shape)
    return (draws[..., None, :] < draws[..., None]).sum(-1)
