"""What lasts for a round, or for a sweep's realisation: each device's fading, path loss and power."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int, PRNGKeyArray

from aircomp_jax._compat import replaces
from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._cell import Cell
from aircomp_jax.channel._fading import (
    Devices,
    HeldFading,
    PathGains,
    draw_paths,
    knows_devices,
    with_devices,
)
from aircomp_jax.channel._levels import Levels, Scale
from aircomp_jax.channel.realisation import Realisation
from aircomp_jax.link._devices import silent_devices
from aircomp_jax.link._interference import interferer_seeds, over_noise
from aircomp_jax.link._state import count_gains, keeps_fading, next_state, own_rows, require_gains_fit
from aircomp_jax.modem.ofdm import Ofdm
from aircomp_jax.schemes.interface import as_radio_scheme
from aircomp_jax.stages._streams import Stream

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link

_DRAWN_AT_ONCE = 2**25
"""Path gains of a whole population, of which a round uses its own rows."""


class Channels(NamedTuple):
    """A row for each device. `fading` is None if each frame draws its own, and `levels` outside a cell.

    `devices` is None unless the fading asks who they are. Its amplitudes assume that all of them send.
    """

    fading: HeldFading | None = None
    levels: Levels | None = None
    devices: Devices | None = None

    def of(self, devices: Int[Array, " rows"] | None, rows: int) -> "Channels":
        """Those of a round's `rows`, which are the first unless `devices` says who they are."""
        return _rows_of(self, devices, rows)

    def draw(
        self,
        channel: Any,
        key: PRNGKeyArray,
        users: int,
        ofdm: Ofdm,
        symbols: int,
        active: Bool[Array, " users"],
    ) -> Realisation:
        """The channels of a frame in which the `active` rows send, before their path loss."""
        devices = None
        if knows_devices(channel.fading) and not replaces(channel, "draw"):
            devices = (self.devices or Devices.first(users, ofdm))._sending(active)
        if self.fading is None and devices is None:
            return channel.draw(key, users, ofdm, symbols)
        return channel._draw(key, users, ofdm, symbols, self.fading, devices)


def check_cell(link: "Link") -> None:
    if link.cell is None:
        if link.power_control != "none":
            raise UsageError("power_control needs a cell: give cell_radius_m or gain_db.")
    elif not isinstance(link.cell, Cell):
        raise UsageError(f"cell must be a Cell, such as Cell([0, -3, 10]), not {link.cell!s:.40}.")
    elif link.scheme.default_channel is None:
        raise UsageError(
            f"The {link.scheme.name} scheme has no channel, so it takes no cell. Leave the cell out."
        )
    else:
        _require_own_air(link, "A cell")


def require_full_cell(link: "Link") -> None:
    """A frame that is no part of a round has a device in every slot."""
    if link.cell is not None and link.cell.devices < link.scheme.users:
        raise UsageError(
            f"The cell has {link.cell.devices} devices, but {link.scheme.users} users send at once. Lower "
            "users, or give the cell more devices."
        )


def _require_own_air(link: "Link", what: str) -> None:
    if link._replaces_air:
        raise UsageError(
            f"{what} acts in Link.send and Channel.draw, and a subclass has replaced one of them."
        )


def holds_fading(link: "Link") -> bool:
    """Whether all frames of a round meet the same fading."""
    lasting = keeps_fading(link.channel) or link.cell is not None or link._population is not None
    return lasting and not link.channel.grid_only


def levels_of(link: "Link", cell: Any) -> Levels | None:
    return cell and scale_of(link).levels(
        cell, link.power_control == "slow", as_radio_scheme(link.scheme).max_frame_power
    )


def cell_channels(link: "Link", cell: Cell | None) -> Channels:
    """What `cell` fixes for each of its devices."""
    if cell is None:
        return Channels()
    levels, devices = cast(Levels, levels_of(link, cell)), silent_devices(link, cell.devices, cell)
    if devices is not None:
        at_full_power = levels.drive * as_radio_scheme(link.scheme).max_frame_power ** 0.5
        devices = dataclasses.replace(devices, amplitudes=10 ** (cell.gain_db / 20) * at_full_power)
        devices = jax.tree.map(jnp.asarray, devices)  # A frame picks its rows by traced indices.
    return Channels(None, levels, devices)


def scale_of(link: "Link") -> Scale:
    assert link.cell is not None
    scheme = as_radio_scheme(link.scheme)
    return Scale.of(
        link.cell, link.power_control == "slow", scheme.device_csi, link.noise_power / scheme.users
    )


def round_channels(
    link: "Link",
    key: PRNGKeyArray,
    state: Any,
    devices: Int[Array, " rows"] | None,
    rows: int,
    sending: Bool[Array, " rows"] | None = None,
) -> tuple[Channels, Any]:
    """Those of the `rows` of the round that `key` draws, and the state once it has moved on to that.

    Without `sending`, nobody has been chosen to send yet.
    """
    channel, channels = link.channel, cell_channels(link, link.cell).of(devices, rows)
    if link.cell is None and (own := silent_devices(link, rows, None)):
        numbers = own.numbers if devices is None else devices
        channels = Channels(devices=Devices(jnp.asarray(numbers), None, own.ofdm, jnp.ones(rows)))
    if not holds_fading(link):
        return channels, state
    _require_own_air(link, "Fading that lasts for a round")
    population, measured = _population(link, state), None
    told = silent_devices(link, population, link.cell)
    if told and channels.devices and sending is not None:
        numbers, amplitudes = jnp.asarray(channels.devices.numbers), channels.devices.amplitudes
        # A scheduler may fill an idle row with a device that also has an active one.
        senders = jnp.where(sending & (numbers >= 0), numbers, population)
        told = dataclasses.replace(
            told, amplitudes=jnp.zeros(population).at[senders].set(amplitudes, mode="drop")
        )
    if keeps_fading(channel):
        state = next_state(channel, key, state, told)
        measured = None if state.earlier is None else state.earlier[:, 0]
        gains, measured = _rows_of((state.fading, measured), devices, rows)
    else:
        gains = _fresh_gains(link, Stream.FADING(key), population, told, devices, rows)
    seeds = jax.random.bits(Stream.CSI_ERROR(key), (population, 2), jnp.uint32)
    held = HeldFading(gains, measured, _rows_of(seeds, devices, rows), interferer_seeds(link, key, rows))
    return channels._replace(fading=held), state


def _population(link: "Link", state: Any) -> int:
    if keeps_fading(link.channel):
        return len(state.fading)
    return cast(int, link._population) if link.cell is None else link.cell.devices


def _fresh_gains(
    link: "Link",
    key: PRNGKeyArray,
    population: int,
    told: Devices | None,
    devices: Int[Array, " rows"] | None,
    rows: int,
) -> PathGains:
    """A large population's fading would not fit in memory, so there each row draws its own."""
    fading, antennas = (
        link.channel.fading.for_numerology(as_radio_scheme(link.scheme).ofdm),
        link.channel.antennas,
    )
    for_all = with_devices(fading, told)
    gains = count_gains(for_all, population, antennas)
    if gains <= _DRAWN_AT_ONCE or not fading.iid_across_devices:
        require_gains_fit(gains, "A round's fading")
        return _rows_of(draw_paths(for_all, key, population, antennas)[0], devices, rows)
    require_gains_fit(gains // population * rows, "A round's fading")

    def own(device: Int[Array, ""]) -> Array:
        for_one = with_devices(fading, told and _rows_of(told, device[None], 1))
        return draw_paths(for_one, jax.random.fold_in(key, device), 1, antennas)[0][0]

    return jax.vmap(own)(jnp.arange(rows) if devices is None else jnp.asarray(devices))


def _rows_of(parts: Any, devices: Int[Array, " rows"] | None, rows: int) -> Any:
    return jax.tree.map(lambda part: own_rows(part, devices)[:rows], parts)


def trial_channels(link: "Link", cell: Cell, key: PRNGKeyArray) -> Channels:
    """New places on a ring. A cell that has more devices than send at once gives a random few."""
    users, key = link.scheme.users, Stream.PLACES(key)
    cell = cell.redrawn(key, cell.devices if jnp.ndim(cell.max_power) else users)
    devices = None if cell.devices == users else jax.random.permutation(Stream.PLACES(key), cell.devices)
    return cell_channels(link, cell).of(devices, users)


def known_gains(link: "Link", key: PRNGKeyArray, state: Any) -> Complex[Array, "population antennas bands"]:
    """What the devices know in the round of `key`, times √(P / N0). One band stands for a flat channel."""
    scheme, population = as_radio_scheme(link.scheme), _population(link, state)
    channels, _ = round_channels(link, key, state, None, population)
    nobody = silent_devices(link, population, link.cell)
    known = link.channel._draw(key, population, scheme.ofdm, 1, channels.fading, nobody).known_gains[:, :, 0]
    require_gains_fit(known.size, "What the scheduler reads")
    known = over_noise(dataclasses.replace(link._air, held=channels), key, known)
    if channels.levels is None:
        return known
    return known * (channels.levels.path * channels.levels.drive * scheme.max_frame_power**0.5)[:, None, None]
