"""What a round spends in time and in energy. Sweeps and training both count it here."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._csit_settings import exchange_of
from aircomp_jax.link._link import Link
from aircomp_jax.protocol.airtime import round_airtime_s
from aircomp_jax.schemes.interface import as_radio_scheme
from aircomp_jax.stages._updates import count_values

_WITH_PILOTS = 52 / 48
"""Outside a cell the SNR fixes the power of the data subcarriers, and up to four pilots come on top."""
_MAX_STEPS, _CLOSE_DB, _FAR_DB = 20, 0.005, 0.5


@dataclasses.dataclass(frozen=True)
class Spending:
    """All that follows from a round's shapes. Energies are in seconds at a power of 1, as a link gives them.

    Attributes:
        devices, values: the rows of a round, and the numbers in each before any stage.
        sending_s: how long the frames of one group last. Of a handshake it has only a device's own slot,
            as the time that its energy would take at a power of 1.
        air_s: the whole round on the air, with triggers and gaps.
        use_s: the energy of one subcarrier at unit power, for one OFDM symbol without its prefix.
        control_mbps: the control link's rate, or None if side bits are free. It carries one bit after the
            other, and each of the round's devices that sends pays an equal share of that energy.
        control_power: at which it does so: 1, or in a cell the mean of the devices' limits.
    """

    devices: int
    values: int
    channel_uses: int
    side_bits: int
    bandwidth_hz: float
    sending_s: float
    air_s: float
    use_s: float
    control_mbps: float | None
    control_power: float = 1.0

    @classmethod
    def of(
        cls, link: Link, updates: PyTree, control_mbps: float | None = None, more_side_bits: int = 0
    ) -> "Spending":
        """Only the shapes of `updates` are read. A scheme that is not on the air spends nothing."""
        control_mbps = checked_control_rate(control_mbps)
        (devices, values), cost = count_values(updates), link.cost(updates)
        if not cost.frames:
            return cls(devices, values, 0, more_side_bits, math.nan, 0.0, 0.0, math.nan, None)
        ofdm, groups = as_radio_scheme(link.scheme).ofdm, -(-devices // link.scheme.users)
        exchange = exchange_of(link)
        listening_s = 0.0 if exchange is None else cost.frames * (exchange.airtime_s - exchange.slot_energy)
        return cls(
            devices,
            values,
            cost.channel_uses,
            cost.side_bits + more_side_bits,
            bandwidth_hz=float(ofdm.sample_rate_hz),
            sending_s=(cost.airtime_s - listening_s) / groups,
            air_s=round_airtime_s(link, updates),
            use_s=ofdm.fft_size / (ofdm.sample_rate_hz * len(ofdm.subcarriers)),
            control_mbps=control_mbps,
            control_power=1.0 if link.cell is None else float(np.mean(link.cell.max_power)),
        )

    @property
    def control_s(self) -> float:
        """The time of the side bits."""
        return 0.0 if self.control_mbps is None else self.side_bits / (1e6 * self.control_mbps)

    @property
    def control_energy(self) -> float:
        """What the side bits of a round cost a device that sends."""
        return self.control_s * self.control_power / self.devices

    @property
    def airtime_s(self) -> float:
        return self.air_s + self.control_s

    def mean_power(self, radiated: float) -> float:
        """Of a device that has `radiated` this energy, over the frames of its group."""
        return radiated / self.sending_s if self.sending_s else math.nan

    def value_snr_db(self, radiated: float, noise_power: float) -> float:
        """The energy per value over N0, for a device that has `radiated` this much in the round."""
        energy = radiated + self.control_energy
        with np.errstate(divide="ignore"):
            return float(10 * np.log10(energy / (self.use_s * self.values * noise_power)))


def checked_control_rate(control_mbps: Any) -> float | None:
    if control_mbps is None:
        return None
    is_number = isinstance(control_mbps, numbers.Real) and not isinstance(control_mbps, bool)
    if not (is_number and 0 < control_mbps < math.inf):
        raise UsageError(
            f"control_mbps must be a positive number, not {control_mbps!r}. Leave it out for free side bits."
        )
    return float(control_mbps)


def snr_for_value_snr(
    value_snr_db: float, link: Link, spending: Spending, radiated_at: Callable[[float], float]
) -> float:
    """The link's `snr_db`, to 0.01 dB, at which a device spends this energy per value over N0.

    `radiated_at(snr_db)` measures a device's mean energy in a round. Power control makes that depend on the
    SNR, but by less than a decibel for each decibel, so correcting by what is missing converges.
    """
    return snrs_for_value_snrs([value_snr_db], link, spending, lambda snrs_db: [radiated_at(*snrs_db)])[0]


def snrs_for_value_snrs(
    levels_db: Sequence[float],
    link: Link,
    spending: Spending,
    radiated_at: Callable[[list[float]], Sequence[float]],
) -> list[float]:
    """`snr_for_value_snr` for levels that are measured together. None depends on the others."""

    def missing_db(level_db: float, snr_db: float, radiated: float) -> float:
        noise_power = float(dataclasses.replace(link, snr_db=snr_db).noise_power)
        if not math.isfinite(missing := level_db - spending.value_snr_db(radiated, noise_power)):
            raise UsageError(
                f"{link.scheme.name} radiates no measurable energy for these values, so no SNR corresponds "
                f"to value_snr_db={level_db:g}; give snr_db instead."
            )
        return missing

    # The first guess is right for a scheme that sends at a power of 1.
    snrs_db = [missing_db(level_db, 0.0, spending.sending_s) for level_db in levels_db]
    best = [(math.inf, snr_db) for snr_db in snrs_db]
    for _ in range(_MAX_STEPS):
        for at, radiated in enumerate(radiated_at(list(snrs_db))):
            if best[at][0] >= _CLOSE_DB:
                step_db = missing_db(levels_db[at], snrs_db[at], radiated)
                if abs(step_db) < best[at][0]:
                    best[at] = abs(step_db), snrs_db[at] + step_db * (abs(step_db) < _CLOSE_DB)
                snrs_db[at] += step_db
        if max(best)[0] < _CLOSE_DB:
            break
    for level_db, (miss_db, snr_db) in zip(levels_db, best, strict=True):
        if miss_db > _FAR_DB:
            warnings.warn(
                f"No SNR was found that gives {link.scheme.name} value_snr_db={level_db:g}, because its "
                f"transmit power changes too much with the SNR. It runs at an SNR of {snr_db:.2f} dB, and "
                f"misses the target by {miss_db:.1f} dB.",
                stacklevel=2,
            )
    return [round(snr_db, 2) + 0.0 for _, snr_db in best]


def power_over_limit(
    link: Link,
    energy: Float[Array, " rows"],
    sending_s: Any,
    devices: Int[Array, " rows"] | None = None,
    active: Bool[Array, " rows"] | None = None,
) -> Float[Array, ""]:
    """The power of a round in units of its limit: each device's in a cell, else that on the senders' mean.

    `energy` is the round's `Aggregate.energy`, and `devices` says who its rows are. All rows are senders
    unless `active` says otherwise. One that a fade has silenced still is, and leaves its share to the others.
    """
    powers = energy / sending_s
    if link.cell is None:
        limit = jnp.clip(as_radio_scheme(link.scheme).max_frame_power, 1, _WITH_PILOTS)
        return powers.sum() / (len(powers) if active is None else jnp.maximum(active.sum(), 1)) / limit
    limits = jnp.broadcast_to(link.cell.max_power, (link.cell.devices,))
    limits = limits[: len(powers)] if devices is None else limits[devices]
    return (powers / jnp.where(limits > 0, limits, 1)).max()
