"""What the 3GPP models with angles share: a delay spread, the server's array and each device's bearing."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import is_traced
from aircomp_jax._core.pytree import Scalar, option, pytree, static
from aircomp_jax.channel._fading import Devices, Fading
from aircomp_jax.channel._filters import phasor

if TYPE_CHECKING:
    from aircomp_jax.channel._channel import Channel

_HALF_WAVELENGTH = 0.5


@pytree
class Directional(Fading):
    """A table of TR 38.901 in front of a planar array of isotropic elements. A subclass gives `_table`."""

    iid_across_devices: ClassVar[bool] = True

    model: str = static()
    delay_spread_ns: float = option("The RMS delay spread, in ns.", default=100.0, low=0, high=10_000)
    array_rows: int = option(
        "The number of rows in the server's planar antenna array.", default=1, low=1, high=256
    )
    array_spacing: Scalar = option(
        "The distance between neighbouring antennas, in wavelengths.",
        default=_HALF_WAVELENGTH,
        leaf=True,
        low=0,
        high=100,
    )
    bearing_deg: Scalar | None = option(
        "Place all devices at this azimuth, in degrees from the array's broadside. A common direction "
        "favours a receive beamformer. By default the azimuth follows from the device's position in the "
        "cell, and is random without a cell.",
        default=None,
        leaf=True,
        low=-360,
        high=360,
    )
    _devices: Devices | None = dataclasses.field(default=None, kw_only=True, repr=False)

    @property
    def _table(self) -> Float[np.ndarray, "rows columns"]:
        """Each row begins with a delay in RMS delay spreads and a power in dB."""
        raise NotImplementedError

    @property
    def profile(self) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        """Each row's delay in ns, and its power. The powers sum to one."""
        powers = 10 ** (self._table[:, 1] / 10)
        return self._table[:, 0] * self.delay_spread_ns, powers / powers.sum()

    @property
    def rms_delay_s(self) -> float:
        delays_ns, powers = self.profile
        return 1e-9 * float(np.sqrt(powers @ (delays_ns - powers @ delays_ns) ** 2))

    def for_devices(self, devices: Devices) -> Self:
        return dataclasses.replace(self, _devices=devices)

    def check_channel(self, channel: "Channel") -> None:
        if channel.antennas > 1 and channel.antennas % self.array_rows:
            raise UsageError(f"array_rows={self.array_rows} must divide antennas={channel.antennas}.")
        if 0 < self.delay_spread_ns < 1e-3:
            raise UsageError(f"delay_spread_ns={self.delay_spread_ns:g} must be in nanoseconds, such as 100.")
        if self._devices is not None:
            self._warn_of_late_echoes(self._devices)
            self._warn_of_idle_array(channel)

    def _warn_of_late_echoes(self, devices: Devices) -> None:
        (delays_ns, powers), prefix_ns = self.profile, 1e9 * devices.ofdm.prefix / devices.ofdm.sample_rate_hz
        if delays_ns.max() > prefix_ns:
            warnings.warn(
                f"The echoes of {self.name} last {delays_ns.max() / 1000.0:.3g} µs, and the cyclic prefix "
                f"{prefix_ns / 1000.0:.3g} µs. The {powers[delays_ns > prefix_ns].sum():.2%} of the power "
                "that arrives after the prefix causes inter-symbol interference in the time domain. A "
                "simulation on the subcarrier grid (csi=perfect) leaves that interference out. The echoes "
                "fit in the prefix up to "
                f"delay_spread_ns={int(self.delay_spread_ns * prefix_ns / delays_ns.max())}.",
                stacklevel=2,
            )

    def _warn_of_idle_array(self, channel: "Channel") -> None:
        spaced = not is_traced(self.array_spacing) and np.any(self.array_spacing != _HALF_WAVELENGTH)
        idle = {
            "array_rows": channel.antennas == 1 and self.array_rows > 1,
            "array_spacing": channel.antennas == 1 and spaced,
            "bearing_deg": channel.antennas <= self.array_rows
            and self.bearing_deg is not None
            and channel.correlation is None,
        }
        for name in filter(idle.get, idle):
            warnings.warn(f"{name} has no effect with so few antennas; raise antennas.", stacklevel=2)

    def _bearings(self, key: PRNGKeyArray, devices: int) -> Float[Array, " devices"]:
        """In radians."""
        if self.bearing_deg is not None:
            return jnp.full(devices, jnp.deg2rad(self.bearing_deg))
        if self._devices is not None and (places_m := self._devices.places_m) is not None:
            x, y = jnp.asarray(places_m).T
            return jnp.arctan2(y, x)
        return jax.random.uniform(key, (devices,), maxval=2 * np.pi)

    def _steering(
        self, azimuth: Float[Array, "devices rays"], zenith: Float[Array, "devices rays"], antennas: int
    ) -> Complex[Array, "devices antennas rays"]:
        """The array's response. Antennas are numbered down each column in turn, as in Sionna."""
        column, row = np.divmod(np.arange(antennas)[None, :, None], self.array_rows)
        across, down = jnp.sin(zenith) * jnp.sin(azimuth), -jnp.cos(zenith)
        return phasor(self.array_spacing * (column * across[:, None] + row * down[:, None]))
