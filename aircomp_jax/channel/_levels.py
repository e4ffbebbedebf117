"""A cell's gains and powers in the unit that a scheme works in.

A scheme sees a received power near 1, whether gains are given as 0 dB or as -100 dB. Its thresholds then
hold, single precision suffices, and scaling all powers together with the noise changes nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from aircomp_jax.channel._cell import Cell

_HOPELESS_SNR_DB = 3.0
"""If all devices arrived as weakly as one under this total SNR, noise would drown their sum."""
_TIE_DB = 1e-3
"""Round settings put a device exactly on that limit, where rounding must not decide its side."""
_RAMP_DB = 3.0
"""Over so many decibels the edge moves from 0 dB to the weakest device, so that no result jumps."""
_SPAN_DB, _FLOOR_DB = 120.0, -360.0

Decibels = Float[Array, "..."]


class Levels(NamedTuple):
    """A row for each device.

    Attributes:
        path: √g, in the scheme's unit.
        drive: the amplitude at which it sends a grid of unit power.
        at_edge: the power that the scheme would receive from it if it stood at the cell's edge.
    """

    path: Float[Array, " devices"]
    drive: Float[Array, " devices"]
    at_edge: Float[Array, " devices"]


class Scale(NamedTuple):
    """In decibels.

    Attributes:
        edge_db: the gain that slow power control aims at, and that a given truncation is relative to.
        unit_db: the received power g P that the scheme sees as 1.
    """

    edge_db: Float[Array, ""]
    unit_db: Float[Array, ""]

    @classmethod
    def of(cls, cell: Cell, slow_control: bool, device_csi: bool, noise_each: Float[Array, ""]) -> "Scale":
        """`noise_each` is N0 over the number of devices that send at once.

        The edge is at 0 dB, unless no device reaches so far. Devices that invert their channels work in units
        of the weakest one, so that by default only fades truncate them. Others take the edge for their unit.
        """
        powered = cell.max_power > 0
        power_db = jnp.where(powered, 10 * jnp.log10(jnp.where(powered, cell.max_power, 1)), -jnp.inf)
        gain_db = jnp.asarray(cell.gain_db) if cell.annulus is None else jnp.zeros(())
        level_db, hopeless_db = gain_db + power_db, 10 * jnp.log10(noise_each) + _HOPELESS_SNR_DB
        strongest, hopeless_db = level_db.max(), hopeless_db - _TIE_DB
        counts = (level_db >= strongest - _SPAN_DB) & ((level_db >= hopeless_db) | (strongest < hopeless_db))

        def weakest(values: Decibels) -> Decibels:
            return jnp.where(strongest > _FLOOR_DB, jnp.where(counts, values, jnp.inf).min(), 0)

        def edge(reach_db: Decibels, weakest_db: Decibels) -> Decibels:
            reach_db = jnp.maximum(reach_db, _FLOOR_DB)
            return weakest_db * jnp.clip(-reach_db / _RAMP_DB, 0, 1) * (cell.annulus is None)

        if slow_control:
            edge_db = edge(strongest, weakest(gain_db + jnp.minimum(power_db, 0)))
            return cls(edge_db, weakest(jnp.minimum(level_db, edge_db)) if device_csi else edge_db)
        edge_db = edge(gain_db.max(), weakest(gain_db))
        if device_csi:
            return cls(edge_db, weakest(level_db))
        return cls(edge_db, jnp.maximum(edge_db, gain_db.min()) + weakest(power_db.max()))

    def levels(self, cell: Cell, slow_control: bool, peak_power: Any) -> Levels:
        """`peak_power` is the most that a device's frame has, if its grid has unit mean power."""
        gain_db, powered = jnp.asarray(cell.gain_db), cell.max_power > 0
        drive = jnp.broadcast_to(powered * jnp.sqrt(jnp.where(powered, cell.max_power, 1)), gain_db.shape)
        if slow_control:
            over = 10 ** ((gain_db - self.edge_db) / 20)
            drive = jnp.where(drive * over > 1, 1 / jnp.where(drive * over > 1, over, 1), drive)
        drive = drive * peak_power**-0.5
        at_edge = drive**2 * 10 ** ((self.edge_db - self.unit_db) / 10)
        return Levels(10 ** ((gain_db - self.unit_db) / 20), drive, at_edge)
