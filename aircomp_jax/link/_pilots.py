"""The pilots that a fading asks for beside the frames, as a reflecting surface does to set its phases."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax.channel._fading import with_devices
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._devices import silent_devices
from aircomp_jax.link._round import Channels, holds_fading
from aircomp_jax.schemes.interface import as_radio_scheme

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link


def pilot_seconds(link: "Link", frames: int) -> float:
    """Of one group that sends so many `frames`. It sends the pilots once for each draw of its fading."""
    if link.channel is None:
        return 0.0
    scheme = as_radio_scheme(link.scheme)
    group = scheme.users if link.cell is None else min(scheme.users, link.cell.devices)
    fading = with_devices(link.channel.fading, silent_devices(link, group, link.cell))
    require_integer(f"{type(fading).__name__}.pilot_symbols", fading.pilot_symbols, 0, 2**31)
    symbols = fading.pilot_symbols * (1 if holds_fading(link) else frames)
    return symbols * scheme.ofdm.symbol_samples / scheme.ofdm.sample_rate_hz


def with_pilot_energy(
    energy: Float[Array, " rows"],
    link: "Link",
    frames: int,
    channels: Channels,
    sending: Bool[Array, " rows"],
) -> Float[Array, " rows"]:
    """Each device that is `sending` spends its full power on its group's pilots."""
    if not (seconds := pilot_seconds(link, frames)):
        return energy
    powers: Any = 1.0 if channels.levels is None else channels.levels.drive**2
    return energy + jnp.where(sending, seconds * powers, 0)


def charge_pilots(
    result: Aggregate, link: "Link", frames: int, channels: Channels, sending: Bool[Array, " rows"]
) -> Aggregate:
    """A round's `result` with that energy."""
    if result.energy is None:
        return result
    return dataclasses.replace(
        result, energy=with_pilot_energy(result.energy, link, frames, channels, sending)
    )


def refuse_pilots(link: "Link", what: str) -> None:
    """For `what` simulates something other than the uplink that the pilots set the channel up for."""
    if pilot_seconds(link, 1):
        raise UsageError(
            f"The {link.channel.name} channel adapts to the devices that send, which {what} cannot simulate; "
            "choose another channel, or on the ris channel phases=random."
        )
