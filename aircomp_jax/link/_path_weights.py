"""A warning for schemes that cannot undo path loss, in whose mean a strong device counts for more."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from aircomp_jax._core.extensible import is_traced
from aircomp_jax.schemes.interface import as_radio_scheme

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link

_HARMLESS_SPREAD_DB = 0.1


def warn_of_path_weights(link: "Link") -> None:
    """For a `link` on the air. A sum that is right only on average needs equal mean powers, or CSIT."""
    scheme, cell = as_radio_scheme(link.scheme), link.cell
    if scheme.device_csi or not scheme.right_on_average:
        return
    if not link.channel.fading.has_unit_power:
        warnings.warn(
            f"The mean power gain of {link.channel.name} need not be 1, and {scheme.name} does not know it, "
            "so the estimated mean is multiplied by that gain. Choose another channel, or a scheme with "
            "CSIT.",
            stacklevel=2,
        )
    if cell is None or link.power_control == "slow":
        return
    if cell.annulus is None:
        if is_traced(cell):
            return
        with np.errstate(divide="ignore"):
            levels_db = np.asarray(cell.gain_db) + 10 * np.log10(np.asarray(cell.max_power))
        levels_db = levels_db[np.isfinite(levels_db)]
        if not levels_db.size or np.ptp(levels_db) <= _HARMLESS_SPREAD_DB:
            return
    warnings.warn(
        f"In this cell {scheme.name} weights each device by its received power. The strongest devices "
        "therefore dominate the mean, and its scale is wrong. Give power_control=slow.",
        stacklevel=2,
    )
