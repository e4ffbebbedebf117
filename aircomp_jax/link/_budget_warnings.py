"""Link budgets that no radio can have, which are mostly a wrong sign or a wrong unit."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from aircomp_jax.schemes.interface import as_radio_scheme

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link

_THERMAL_DBM_PER_HZ = -174.0
"""kT at 290 K."""
_FLOOR_SLACK_DB = 3.0
_MAX_POWER_DBM = 60.0
_MAX_RELATIVE_GAIN_DB = 30.0
"""If even the weakest device is stronger than this, the gains are not relative to a cell's edge."""
_MAX_SNR_DB = 60.0
_MIN_SNR_DB = -30.0


def warn_of_budget(link: "Link", settings: Mapping[str, Any]) -> None:
    """The `power_dbm` or `snr_db` among the `settings` may list all the levels at which the link is run."""
    if link.channel is None:
        return
    if settings.get("power_dbm") is None:
        snrs_db = [each for each in np.ravel(settings.get("snr_db", [])) if each is not None]
        doubts = [*_of_relative_gains(link, snrs_db or link.snr_db)]
    else:
        powers_dbm, noise_dbm = np.ravel(settings["power_dbm"]), settings["noise_dbm"]
        doubts = [
            *_of_path(link, settings.get("reference_loss_db"), powers_dbm - noise_dbm),
            *_of_noise(link, noise_dbm),
            *_of_power(link, powers_dbm),
        ]
    if link.cell is not None and not np.any(link.cell.max_power):
        doubts.append("max_power is 0 for every device, so none can send. It is a factor, not dB: 0 dB is 1.")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)


def _listed_gains_db(link: "Link") -> np.ndarray | None:
    """Of the devices that have a path, if the user gave them."""
    if link.cell is None or link.cell.annulus is not None:
        return None
    gain_db = np.asarray(link.cell.gain_db)
    return gain_db[np.isfinite(gain_db)] if np.isfinite(gain_db).any() else None


def _of_relative_gains(link: "Link", snr_db: Any) -> Iterator[str]:
    if (gain_db := _listed_gains_db(link)) is None:
        return
    weakest_db = gain_db.min()
    if weakest_db > _MAX_RELATIVE_GAIN_DB and weakest_db + np.min(snr_db) > _MAX_SNR_DB:
        yield (
            f"gain_db puts every device at least {weakest_db:g} dB above the stated SNR. If these are path "
            f"losses, give them with a minus sign, as in {-weakest_db:g}."
        )
    elif _is_unheard(gain_db, top_db := np.max(snr_db)):
        yield (
            f"snr_db={top_db:g} is the SNR of a device with a gain of 0 dB. With these gain_db, even the "
            f"strongest device has an SNR of {top_db + gain_db.max():g} dB. For the weakest to have "
            f"{top_db:g} dB, give snr_db={top_db - weakest_db:g}. You can also give power_dbm and noise_dbm "
            "instead."
        )


def _is_unheard(gain_db: np.ndarray, snr_db: float) -> bool:
    """Whether the gains look like whole path losses, and leave every device far below the noise."""
    return gain_db.max() < -_MAX_RELATIVE_GAIN_DB and gain_db.max() + snr_db < _MIN_SNR_DB


def _of_path(link: "Link", loss_db: float | None, margins_db: np.ndarray) -> Iterator[str]:
    gain_db = _listed_gains_db(link)
    if (loss_db or 0) < 0:
        yield f"reference_loss_db={loss_db:g} is a gain. A path loss is positive, as in {-(loss_db or 0):g}."
    elif gain_db is not None and (net_db := gain_db.max() - (loss_db or 0)) > 0:
        yield (
            f"With gain_db={gain_db.max():g} the server receives {net_db:g} dB more than the device sends. "
            "Give a path loss with a minus sign, or the reference_loss_db that the gains are relative to."
        )
    elif gain_db is not None and loss_db and _is_unheard(gain_db, top_db := margins_db.max() - loss_db):
        yield (
            f"reference_loss_db={loss_db:g} is added to the losses in gain_db, so even the strongest device "
            f"has an SNR of {top_db + gain_db.max():g} dB. If gain_db already includes the whole path loss, "
            "leave reference_loss_db out."
        )
    elif link.cell is None and loss_db is None and margins_db.min() > _MAX_SNR_DB:
        yield (
            "This link budget has no path loss, so the server receives all of power_dbm. Give "
            "reference_loss_db, cell_radius_m or gain_db."
        )


def _of_noise(link: "Link", noise_dbm: float) -> Iterator[str]:
    ofdm = as_radio_scheme(link.scheme).ofdm
    band_hz = len(ofdm.subcarriers) * ofdm.sample_rate_hz / ofdm.fft_size
    floor_dbm = _THERMAL_DBM_PER_HZ + 10 * math.log10(band_hz)
    floor = f"the thermal noise in this band of {band_hz / 1e6:.3g} MHz, {floor_dbm:.1f} dBm"
    if noise_dbm < floor_dbm - _FLOOR_SLACK_DB:
        yield (
            f"noise_dbm={noise_dbm:g} is below {floor}. noise_dbm is the power in the whole band. To convert "
            f"a density in dBm/Hz, add {10 * math.log10(band_hz):.1f}. To convert dBW, add 30."
        )
    elif noise_dbm > 0:
        yield f"noise_dbm={noise_dbm:g} is far above {floor}. Is it in watts, or is its minus sign missing?"


def _of_power(link: "Link", powers_dbm: np.ndarray) -> Iterator[str]:
    low, high = powers_dbm.min(), powers_dbm.max()
    limit = 1.0 if link.cell is None else float(np.max(link.cell.max_power))
    if limit and (peak_dbm := high + 10 * math.log10(limit)) > _MAX_POWER_DBM:
        given = f"power_dbm={high:g}" + f" times max_power={limit:g}" * (limit != 1)
        yield f"{given} is {peak_dbm:g} dBm, more than a kilowatt. Is it in milliwatts? 100 mW is 20 dBm."
    elif low > 0 and (low < 0.5 or high < 1):
        yield (
            f"power_dbm={low:g} is about 1 mW. If you meant {low:g} W, give {30 + 10 * math.log10(low):.3g}."
        )
