"""The facts that a training stores in a part's entry `TERMS`: costs, calibrations and the target."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel.noise import to_total_db
from aircomp_jax.fairness._spending import Spending
from aircomp_jax.link._fields import Settings
from aircomp_jax.report._series import is_number
from aircomp_jax.sweep._varied import LEVELS, PRIVACY, TERMS, levels_at

TARGET_HELP = (
    "A target test accuracy, as a fraction such as 0.88. The table then shows the rounds, airtime and energy "
    "needed to reach it."
)
_CALIBRATED, _ROUND, _TARGET = "value_snr_db_at", "round", "target_accuracy"


def with_terms(
    settings: Settings,
    *,
    csit: str | None,
    spending: Spending | None,
    value_snrs_db: Sequence[float],
    target_accuracy: float | None,
    privacy: Mapping[str, Any] | None = None,
) -> Settings:
    """`value_snrs_db` has a level for each of the SNRs, or none."""
    terms = {
        "csit": csit,
        _ROUND: spending and dataclasses.asdict(spending),
        _CALIBRATED: [[*pair] for pair in zip(settings["snr_db"], value_snrs_db, strict=False)],
        _TARGET: target_accuracy,
        PRIVACY: privacy,
    }
    return settings | {TERMS: {name: value for name, value in terms.items() if value}}


def merged_terms(old: Settings, new: Settings) -> Settings:
    """The entry `TERMS` for the SNRs of an `old` part that `new` resumes."""
    known = value_snrs_of(old) | value_snrs_of(new)
    terms = _terms(new) | {
        _CALIBRATED: [[snr_db, known[snr_db]] for snr_db in old["snr_db"] if snr_db in known]
    }
    return {TERMS: {name: value for name, value in terms.items() if value}}


def with_target(part: Settings, target_accuracy: float | None) -> Settings:
    """A part of an earlier release gets no entry, since one would hide what its devices know."""
    if target_accuracy is None or TERMS not in part:
        return part
    return part | {TERMS: _terms(part) | {_TARGET: target_accuracy}}


def target_of(parts: Iterable[Settings]) -> float | None:
    return next((target for part in parts if is_number(target := _terms(part).get(_TARGET))), None)


def value_snrs_of(part: Settings) -> dict[float, float]:
    """The level of each SNR that was calibrated."""
    pairs = _terms(part).get(_CALIBRATED)
    return {
        pair[0]: pair[1]
        for pair in (pairs if isinstance(pairs, list) else ())
        if isinstance(pair, list) and len(pair) == 2 and all(map(is_number, pair))
    }


def levels_of(part: Settings, snr_db: float) -> dict[str, float]:
    """What was given in place of this SNR."""
    calibrated = value_snrs_of(part)
    levels = levels_at(snr_db, part.get(LEVELS, {}))
    return levels | ({"value_snr_db": calibrated[snr_db]} if snr_db in calibrated else {})


def watts_of(part: Settings, snr_db: float) -> float | None:
    """What a power of 1 stands for, if `power_dbm` has said."""
    offset_db = part.get(LEVELS, {}).get("power_dbm")
    return None if offset_db is None else 10 ** ((snr_db - offset_db - 30) / 10)


def energy_unit(part: Settings, snr_db: float) -> tuple[str, float]:
    """The unit in which curves compare, "J", "N0" or "s", and what turns the energy in metrics.csv into it.

    A calibration moves the noise and not the power, so only the energy over N0 is alike for all schemes.
    """
    if snr_db in value_snrs_of(part) and (spending := spending_of(part)):
        return "N0", 1 / (spending.use_s * noise_power_of(part, snr_db))
    return "s" if watts_of(part, snr_db) is None else "J", 1.0


def noise_power_of(part: Settings, snr_db: float) -> float:
    return part["users"] * 10 ** (-(snr_db + to_total_db(part["users"], part["snr_per"])) / 10)


def spending_of(part: Settings) -> Spending | None:
    """None if the part is not on the air, or is of a release that did not store this."""
    stored, names = _terms(part).get(_ROUND), [field.name for field in dataclasses.fields(Spending)]
    if not isinstance(stored, Mapping):
        return None
    own = {name: stored.get(name) for name in names} | {"control_power": stored.get("control_power", 1.0)}
    is_whole = all(is_number(own[name]) or (name == "control_mbps" and own[name] is None) for name in names)
    return Spending(**own) if is_whole else None  # type: ignore[arg-type]


def checked_target(target: Any) -> float | None:
    if target is None:
        return None
    if isinstance(target, bool) or not isinstance(target, numbers.Real):
        raise UsageError(f"target_accuracy must be one number, such as 0.88, not {target!r:.60}.")
    if 1 < (target := float(target)) <= 100:
        raise UsageError(f"target_accuracy is a fraction, so for {target:g}% give {target / 100:g}.")
    if not 0 < target <= 1 or math.isnan(target):
        raise UsageError(f"target_accuracy must be above 0 and at most 1, such as 0.88, not {target:g}.")
    return target


def target_from_text(text: str) -> float | None:
    """As a flag gives it, which may also be as 88%."""
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        return checked_target(text)
    return checked_target(round(number / 100, 10) if text.endswith("%") else number)


def _terms(part: Settings) -> dict[str, Any]:
    return terms if isinstance(terms := part.get(TERMS), dict) else {}
