"""The levels of imported channels, as the link's cell."""

import dataclasses
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PRNGKeyArray

from aircomp_jax._core.defaults import Defaults, is_default
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import is_traced
from aircomp_jax._core.pytree import pytree
from aircomp_jax.channel._cell import Cell
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._channel_file import about
from aircomp_jax.channel._imported import Imported
from aircomp_jax.channel._names import is_file

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link

_SAME_LEVEL_DB = 1e-3


@pytree
class FileCell(Cell):
    """Its devices are rows of a file. Whoever needs fewer gets the first."""

    def redrawn(self, key: PRNGKeyArray, devices: int) -> Cell:
        if devices >= self.devices:
            return self
        max_power = self.max_power[:devices] if np.ndim(self.max_power) else self.max_power
        return FileCell(self.gain_db[:devices], max_power)


def imported_of(channel: Any) -> Imported | None:
    """The fading of a `Channel`, if it has rows and levels of its own."""
    fading = channel.custom_fading if isinstance(channel, Channel) else None
    return fading if isinstance(fading, Imported) else None


def refuse_imported(channel: Any, who: str) -> None:
    """For what knows neither rows nor levels."""
    if fading := imported_of(channel):
        raise UsageError(
            f"{who} cannot use the channel {fading.name}, which is a cell with a fixed channel and path loss "
            "for each device. Use another channel, such as a pool of responses that belong to no particular "
            "device."
        )


def settle_cell(link: "Link", defaults: Defaults) -> None:
    """A cell that was given may only set power limits, and leave out the last devices."""
    channel = link.scheme.default_channel if link.channel is None else link.channel
    if isinstance(channel, Imported | os.PathLike) or is_file(channel):
        channel = Channel(channel)
    if not (fading := imported_of(channel)) or link.scheme.default_channel is None:
        return
    if link.scheme.broadcasts_majority:
        raise UsageError(f"{fading.name} holds only the uplink; leave downlink out.")
    fading._require_sizes(link.scheme.users)
    cell, gain_db = link.cell, fading._gain_db
    if cell is None:
        with about(f"The levels of {fading.name}"):
            defaults.fill(cell=FileCell(gain_db))
    elif isinstance(cell, Cell):
        fits = cell.annulus is None and cell.devices <= len(gain_db)
        if fits and not is_traced(cell.gain_db):
            fits = np.allclose(cell.gain_db, gain_db[: cell.devices], rtol=0, atol=_SAME_LEVEL_DB)
        if not fits:
            raise UsageError(
                f"{fading.name} has its own path losses, which the setting levels scales; leave out "
                f"{'gain_db' if cell.annulus is None else 'cell_radius_m'}, or the link's cell."
            )
        if type(cell) is Cell:
            vars(link).update(cell=FileCell(cell.gain_db, cell.max_power, places_m=cell.places_m))


def require_file_antennas(channel: Channel, given: int | None) -> None:
    """A `Channel` cannot tell one antenna that was asked for from its default, but settings can."""
    if fading := imported_of(channel):
        fading._require_sizes(antennas=given)


def with_file_gains(channel: Channel, given: dict[str, Any]) -> dict[str, Any]:
    """The settings of a cell, where they are only power limits. A list of those is for the first devices."""
    if not (fading := imported_of(channel)) or given.keys() != {"max_power"}:
        return given
    fading._require_sizes(count := np.size(given["max_power"]))
    return given | {"gain_db": fading._gain_db[: count if count > 1 else None]}


def takes_first(link: "Link", devices: int) -> bool:
    """Whether a population of so many `devices` is the first of a file. More than it has are refused."""
    if fading := imported_of(link.channel):
        fading._require_sizes(devices)
    return (
        isinstance(link.cell, FileCell) and not np.ndim(link.cell.max_power) and devices <= link.cell.devices
    )


def with_implied_levels(link: "Link", budget: Mapping[str, Any]) -> "Link":
    """A transmit power means something only with the true path gains, or with a stated loss."""
    if not (fading := imported_of(link.channel)) or budget.get("power_dbm") is None:
        return link
    if fading.levels is not None:
        if fading.levels != "absolute" and budget.get("reference_loss_db") is None:
            raise UsageError(
                f"--power_dbm implies --levels=absolute. With --levels={fading.levels}, give the path loss "
                "of a device at 0 dB as --reference_loss_db."
            )
        return link
    fading, cell = dataclasses.replace(fading, levels="absolute"), None
    if link.cell is not None and not is_default(link, "cell"):
        cell = dataclasses.replace(link.cell, gain_db=fading._gain_db[: link.cell.devices])
    return dataclasses.replace(link, channel=dataclasses.replace(link.channel, name=fading), cell=cell)
