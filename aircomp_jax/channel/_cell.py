"""The devices of a cell: how strongly each reaches the server, and how much power it has."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from aircomp_jax._compat import former_keyword, rename_keywords
from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.pytree import Scalar, check_options, option, pytree
from aircomp_jax._core.weights import load_numbers

MAX_DEVICES = 100_000
_MAX_GAIN_DB, _MAX_POWER = 120, 1e6


@pytree
class Ring:
    """Devices that are uniform over a ring, with g = (d / radius)^-α times log-normal shadowing."""

    cell_radius_m: Scalar = option(
        "Simulate a cell of this radius, in metres. The devices get random positions in an annulus around "
        "the server. The SNR is then that of a device at the cell edge.",
        default=None,
        leaf=True,
        low=1e-3,
        high=1e8,
    )
    inner_radius_m: Scalar = option(
        "The minimum distance between a device and the server, in metres.", default=10.0, leaf=True, low=1e-3
    )
    path_loss_exponent: Scalar = option(
        "The path loss exponent: the mean power gain is proportional to distance^(-exponent).",
        default=3.0,
        leaf=True,
        low=0,
        high=10,
    )
    shadowing_db: Scalar = option(
        "The standard deviation of log-normal shadowing, in dB.", default=0.0, leaf=True, low=0, high=20
    )

    def __post_init__(self) -> None:
        check_options(self)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            return
        vars(self).update({name: float(value) for name, value in vars(self).items()})
        if self.inner_radius_m > self.cell_radius_m:
            raise UsageError(
                f"inner_radius_m={self.inner_radius_m:g} must be at most the cell's radius, "
                f"{self.cell_radius_m:g} m."
            )
        nearest_db = 10 * self.path_loss_exponent * np.log10(self.cell_radius_m / self.inner_radius_m)
        if nearest_db > _MAX_GAIN_DB:
            raise UsageError(
                f"The nearest device could be {nearest_db:.0f} dB stronger than a device at the cell edge, "
                f"and the limit is {_MAX_GAIN_DB} dB; raise inner_radius_m."
            )

    def place(
        self, key: PRNGKeyArray, devices: int, max_power: Any, kind: "type[Cell] | None" = None
    ) -> "Cell":
        """A cell of so many devices, at positions that `key` draws. `kind` is a subclass of `Cell`."""
        require_integer("devices", devices, 1, MAX_DEVICES)
        gain_db, places_m = self.draw(key, devices)
        return (kind or Cell)(gain_db, max_power, places_m=places_m, annulus=self)

    @compiled_once
    def draw(self, key: PRNGKeyArray, devices: int) -> tuple[Float[Array, " devices"], Array]:
        """Gains in dB, and places in metres."""
        place_key, shadow_key = jax.random.split(key)
        area, turn = jax.random.uniform(place_key, (2, devices))
        hole = (self.inner_radius_m / self.cell_radius_m) ** 2
        reach, angle = jnp.sqrt(hole + (1 - hole) * area), 2 * jnp.pi * turn
        shadow_db = self.shadowing_db * jax.random.normal(shadow_key, (devices,))
        places = (self.cell_radius_m * reach)[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], 1)
        return shadow_db - 10 * self.path_loss_exponent * jnp.log10(reach), places


@pytree
class Cell:
    """Each device's mean channel gain and power limit. Give it as `Link(..., cell=...)`.

    A link's SNR is then that of devices with 0 dB and a power of 1, and its fading lasts for a round.

    Attributes:
        gain_db: [devices]: path gain and shadowing, which multiply the channel's fading. -inf is no path.
        max_power: [devices] or one number: the limit on a device's mean power over a frame.
        places_m: [devices, 2], with the server at the origin, if the cell is from `ring`.
        annulus: for such a cell, its `cell_radius_m`, `inner_radius_m`, `path_loss_exponent` and
            `shadowing_db`.

    >>> import aircomp_jax as air
    >>> cell = air.Cell([0.0, 20.0], max_power=2)
    >>> air.Link(air.Analog(users=2), "flat", cell=cell).cell.devices
    2
    """

    gain_db: Any = option(
        "The mean power gain of each device, in dB, such as 0,-3,12. The SNR is then that of a device with a "
        "gain of 0 dB.",
        default=dataclasses.MISSING,
        leaf=True,
        load=load_numbers("gain_db"),
    )
    max_power: Any = option(
        "In a cell, the transmit power limit as a linear factor (not in dB). Give one number for all "
        "devices, or one for each. The SNR is that of a device with a limit of 1.",
        default=1.0,
        leaf=True,
        load=load_numbers("max_power"),
    )
    places_m: Float[Array, "devices 2"] | None = dataclasses.field(default=None, kw_only=True, repr=False)
    annulus: Ring | None = dataclasses.field(default=None, kw_only=True, repr=False)
    _ring: Any = former_keyword()

    def __post_init__(self) -> None:
        rename_keywords(self, _ring="annulus")
        gain_db, max_power = (_as_array(name, getattr(self, name)) for name in ("gain_db", "max_power"))
        if gain_db.ndim != 1 or not 1 <= len(gain_db) <= MAX_DEVICES:
            raise UsageError(f"gain_db must list 1 to {MAX_DEVICES:,} devices, not shape {gain_db.shape}.")
        if max_power.shape not in ((), (1,), gain_db.shape):
            raise UsageError(
                f"max_power needs one number, or one for each of {len(gain_db)} devices; it has "
                f"{max_power.size}."
            )
        if (
            isinstance(gain_db, np.ndarray)
            and not (gain_db <= (np.inf if self.annulus else _MAX_GAIN_DB)).all()
        ):
            raise UsageError(f"gain_db must be numbers of at most {_MAX_GAIN_DB} dB.")
        if isinstance(max_power, np.ndarray) and not ((max_power >= 0) & (max_power <= _MAX_POWER)).all():
            raise UsageError(f"max_power must be from 0 to {_MAX_POWER:,.0f}.")
        vars(self).update(
            gain_db=gain_db, max_power=max_power.reshape(()) if max_power.size == 1 else max_power
        )

    @classmethod
    def ring(
        cls,
        key: PRNGKeyArray,
        devices: int,
        radius_m: Scalar = 100.0,
        *,
        inner_radius_m: Scalar = Ring.inner_radius_m,
        path_loss_exponent: Scalar = Ring.path_loss_exponent,
        shadowing_db: Scalar = Ring.shadowing_db,
        max_power: Any = 1.0,
    ) -> "Cell":
        """Devices at uniform places on a ring, with g = (d / radius)^-α, so 0 dB at its edge.

        A sweep draws the places anew for each realisation.

        Args:
            key: draws the places and the shadowing.
            devices: how many there are.
            radius_m, inner_radius_m: the ring's.
            path_loss_exponent: α.
            shadowing_db: the standard deviation of log-normal shadowing.
            max_power: see `Cell`.
        """
        ring = Ring(radius_m, inner_radius_m, path_loss_exponent, shadowing_db)
        return ring.place(key, devices, max_power, cls)

    @property
    def devices(self) -> int:
        """How many it has."""
        return self.gain_db.shape[-1]

    def redrawn(self, key: PRNGKeyArray, devices: int) -> "Cell":
        """With positions that `key` draws for so many `devices`, if it is from `ring`; otherwise as it is."""
        return self if self.annulus is None else self.annulus.place(key, devices, self.max_power, type(self))


def _as_array(name: str, values: Any) -> Any:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return jnp.asarray(values, float)
    return load_numbers(name)(values).astype(np.float32)
