"""What lasts for a round, or for a sweep's realisation: each device's fading, path loss and power."""

from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Int, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._cell import Cell
from aircomp_jax.channel._fading import HeldFading, PathGains, draw_paths
from aircomp_jax.channel._levels import Levels, Scale
from aircomp_jax.link._state import count_gains, keeps_fading, next_state, own_rows, require_gains_fit
from aircomp_jax.schemes.interface import as_radio_scheme
from aircomp_jax.stages._streams import Stream

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link

_DRAWN_AT_ONCE = 2**25
"""Path gains of a whole population, of which a round uses its own rows."""


class Channels(NamedTuple):
    """A row for each device. `fading` is None if each frame draws its own, and `levels` outside a cell."""

    fading: HeldFading | None = None
    levels: Levels | None = None

    def of(self, devices: Int[Array, " rows"] | None, rows: int) -> "Channels":
        """Those of a round's `rows`, which are the first unless `devices` says who they are."""
        return _rows_of(self, devices, rows)


def check_cell(link: "Link") -> None:
    if link.cell is None:
        if link.power_control != "none":
            raise UsageError("power_control needs a cell: give cell_radius_m or gain_db.")
    elif not isinstance(link.cell, Cell):
        raise UsageError(f"cell must be a Cell, such as Cell([0, -3, 10]), not {link.cell!s:.40}.")
    elif link.scheme.default_channel is None:
        raise UsageError(f"The {link.scheme.name} scheme has no channel, so it takes no cell.")
    else:
        _require_own_air(link, "A cell")


def require_full_cell(link: "Link") -> None:
    """A frame that is no part of a round has a device in every slot."""
    if link.cell is not None and link.cell.devices < link.scheme.users:
        raise UsageError(
            f"The cell has {link.cell.devices} devices, and {link.scheme.users} users send at once."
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


def scale_of(link: "Link") -> Scale:
    assert link.cell is not None
    scheme = as_radio_scheme(link.scheme)
    return Scale.of(
        link.cell, link.power_control == "slow", scheme.device_csi, link.noise_power / scheme.users
    )


def round_channels(
    link: "Link", key: PRNGKeyArray, state: Any, devices: Int[Array, " rows"] | None, rows: int
) -> tuple[Channels, Any]:
    """Those of the `rows` of the round that `key` draws, and the state once it has moved on to that."""
    channel, channels = link.channel, Channels(None, levels_of(link, link.cell)).of(devices, rows)
    if not holds_fading(link):
        return channels, state
    _require_own_air(link, "Fading that lasts for a round")
    population, measured = _population(link, state), None
    if keeps_fading(channel):
        state = next_state(channel, key, state)
        measured = None if state.earlier is None else state.earlier[:, 0]
        gains, measured = _rows_of((state.fading, measured), devices, rows)
    else:
        gains = _fresh_gains(link, Stream.FADING(key), population, devices, rows)
    seeds = jax.random.bits(Stream.CSI_ERROR(key), (population, 2), jnp.uint32)
    return channels._replace(fading=HeldFading(gains, measured, _rows_of(seeds, devices, rows))), state


def _population(link: "Link", state: Any) -> int:
    if keeps_fading(link.channel):
        return len(state.fading)
    return cast(int, link._population) if link.cell is None else link.cell.devices


def _fresh_gains(
    link: "Link", key: PRNGKeyArray, population: int, devices: Int[Array, " rows"] | None, rows: int
) -> PathGains:
    """A large population's fading would not fit in memory, so there each row draws its own."""
    fading, antennas = (
        link.channel.fading.for_numerology(as_radio_scheme(link.scheme).ofdm),
        link.channel.antennas,
    )
    gains = count_gains(fading, population, antennas)
    if gains <= _DRAWN_AT_ONCE or not fading.iid_across_devices:
        require_gains_fit(gains, "A round's fading")
        return _rows_of(draw_paths(fading, key, population, antennas)[0], devices, rows)
    require_gains_fit(gains // population * rows, "A round's fading")

    def own(device: Int[Array, ""]) -> Array:
        return draw_paths(fading, jax.random.fold_in(key, device), 1, antennas)[0][0]

    return jax.vmap(own)(jnp.arange(rows) if devices is None else jnp.asarray(devices))


def _rows_of(parts: Any, devices: Int[Array, " rows"] | None, rows: int) -> Any:
    return jax.tree.map(lambda part: own_rows(part, devices)[:rows], parts)


def trial_channels(link: "Link", cell: Cell, key: PRNGKeyArray) -> Channels:
    """New places on a ring. A cell that has more devices than send at once gives a random few."""
    users, key = link.scheme.users, Stream.PLACES(key)
    cell = cell.redrawn(key, cell.devices if jnp.ndim(cell.max_power) else users)
    devices = None if cell.devices == users else jax.random.permutation(Stream.PLACES(key), cell.devices)
    return Channels(None, levels_of(link, cell)).of(devices, users)


def known_gains(link: "Link", key: PRNGKeyArray, state: Any) -> Complex[Array, "population antennas bands"]:
    """What the devices know in the round of `key`, times √(P / N0). One band stands for a flat channel."""
    scheme, population = as_radio_scheme(link.scheme), _population(link, state)
    channels, _ = round_channels(link, key, state, None, population)
    known = link.channel._draw(key, population, scheme.ofdm, 1, channels.fading).known_gains[:, :, 0]
    require_gains_fit(known.size, "What the scheduler reads")
    known = known * jax.lax.rsqrt(link._air.noise_power)
    if channels.levels is None:
        return known
    return known * (channels.levels.path * channels.levels.drive * scheme.max_frame_power**0.5)[:, None, None]
