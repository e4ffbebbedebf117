"""Warnings of what makes a comparison unfair, each with its cure."""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aircomp_jax._core.defaults import is_default
from aircomp_jax._core.pytree import options_of
from aircomp_jax.fairness._spending import Spending
from aircomp_jax.link._csit_settings import UPLINK_SIZES
from aircomp_jax.link._fields import chosen_settings
from aircomp_jax.link._link import Link

_POWER_SLACK = 1.05
_UNEQUAL_POWER_DB = 3.0
_VALUE_BITS = 32
_STANDARD_ERRORS = 3


class Entrant(NamedTuple):
    """A curve of a table.

    Attributes:
        mean_power: as measured; NaN if it is not known.
        over_limit: the mean of `power_over_limit` over its rounds, likewise.
        chosen: the terms that the user has set for it; see `chosen_terms`.
        population: in training, the devices that hold data.
    """

    link: Link
    spending: Spending
    mean_power: float = math.nan
    over_limit: float = math.nan
    chosen: Collection[str] = ()
    population: int | None = None


class Terms(NamedTuple):
    """What is compared of a curve, which stored results can say too. None is not known.

    Attributes:
        name: the scheme's. Curves of one name are not compared with each other.
        sharing: the devices whose power together the SNR states.
        conditions: in words, the settings that one command gives all its schemes alike, but two may not.
    """

    name: str
    channel: str | None
    antennas: int | None
    bandwidth_hz: float | None
    devices: int | None
    population: int | None
    sharing: int | None
    csi: str | None
    mean_power: float = math.nan
    chosen: Collection[str] = ()
    conditions: Mapping[str, str] = {}

    @classmethod
    def of(cls, entrant: Entrant) -> "Terms":
        link, spending = entrant.link, entrant.spending
        return cls(
            link.scheme.name,
            link.channel.name,
            link.channel.antennas,
            spending.bandwidth_hz,
            spending.devices,
            entrant.population,
            link.scheme.users if link.snr_per == "total" else 1,
            link.csi,
            entrant.mean_power,
            entrant.chosen,
        )


def chosen_terms(template: Link | None, given: Collection[str]) -> set[str]:
    """Which of channel, users and csi a user has set: among the `given` settings, or on a link."""
    chosen = {"channel", "users", "csi"} & {*given}
    if template is not None:
        chosen |= {name for name in ("channel", "csi") if not is_default(template, name)}
        chosen |= chosen_settings(template.scheme, options_of(template.scheme)).keys() & {"users"}
    return chosen


def sure_excess(over_limit: np.ndarray) -> float:
    """The mean of some rounds' `power_over_limit`, or NaN if it may be over the limit only by chance."""
    if not (known := over_limit[np.isfinite(over_limit)]).size:
        return math.nan
    doubt = _STANDARD_ERRORS * known.std(ddof=1) / math.sqrt(known.size) if known.size > 1 else 0
    return float(known.mean()) if known.mean() - doubt > _POWER_SLACK else math.nan


def warn_of_unfairness(
    entrants: Sequence[Entrant], level: str, stored: Sequence[Terms] = (), said: Collection[str] = ()
) -> set[str]:
    """Returns the subjects of its warnings. Those that were already `said` are not repeated.

    `level` names what the schemes were given alike, such as snr_db. The table also has the `stored` curves.
    """
    notes = dict(_notes(entrants, level, stored))
    for subject in (subject for subject in notes if subject not in said):
        warnings.warn(notes[subject], stacklevel=3)
    return set(notes)


def unfairness(entrants: Sequence[Entrant], level: str, stored: Sequence[Terms] = ()) -> list[str]:
    """One note of all unequal terms, and one for each scheme that takes more than it is allowed."""
    return [note for _, note in _notes(entrants, level, stored)]


def _notes(entrants: Sequence[Entrant], level: str, stored: Sequence[Terms]) -> Iterator[tuple[str, str]]:
    entrants = [entrant for entrant in entrants if entrant.link.channel is not None]
    if terms := list(_unequal_terms([*map(Terms.of, entrants), *stored], level)):
        yield "unequal terms", "These schemes are not compared on equal terms. " + " ".join(terms)
    for name in dict.fromkeys(entrant.link.scheme.name for entrant in entrants):
        own = [entrant for entrant in entrants if entrant.link.scheme.name == name]
        if excess := [entrant.over_limit for entrant in own if entrant.over_limit > _POWER_SLACK]:
            gain = (
                "its airtime is understated" if level == "value_snr_db" else "at this SNR it has an advantage"
            )
            note = (
                f"{name} radiates {max(excess):.3g} times the power limit, so {gain}. Scale its grid of "
                "transmitted symbols to a mean power of at most 1."
            )
            yield f"power of {name}", note
        for spending in (entrant.spending for entrant in own):
            if spending.side_bits > (size := _VALUE_BITS * spending.devices * spending.values):
                charge = ", and charge the side bits with --control_mbps" if not spending.control_s else ""
                note = (
                    f"{name} puts {spending.side_bits:,} side bits (signalling overhead) on the error-free "
                    f"control link, while the values themselves are only {size:,} bits. Send more values in "
                    f"a round{charge}."
                )
                yield f"side bits of {name}", note
                break


def _unequal_terms(curves: Sequence[Terms], level: str) -> Iterator[str]:
    """A list that goes to every scheme gives each the same values, and so is no difference."""
    names = dict.fromkeys(curve.name for curve in curves)
    schemes = {name: [curve for curve in curves if curve.name == name] for name in names}

    def differing(term: str, flag: str, words: Callable[[Any], str] = str) -> str | None:
        if all(flag in curve.chosen for curve in curves):
            return None
        known = {name: {getattr(curve, term) for curve in own} - {None} for name, own in schemes.items()}
        return _listed({name: "/".join(sorted(map(words, own))) for name, own in known.items() if own})

    if found := differing("channel", "channel"):
        yield f"The channels differ ({found}): give --channel."
    if found := differing("antennas", "channel"):
        yield (
            f"The server's antennas differ ({found}): give a number of --antennas that all schemes can use."
        )
    if found := differing("bandwidth_hz", "bandwidth", lambda hz: f"{hz / 1e6:.3g} MHz"):
        yield (
            f"The bandwidths differ ({found}): compare airtime times bandwidth, or run the voting schemes in "
            f"10 MHz with {' '.join(f'--{name}={size}' for name, size in UPLINK_SIZES.items())}."
        )
    if found := differing("devices", "users"):
        yield f"The numbers of devices in a round differ ({found}): give --users."
    elif level == "snr_db" and (found := differing("sharing", "users")):
        yield (
            f"The total SNR is shared by different numbers of devices ({found}): give --users or "
            "--snr_per=user."
        )
    idle = any(curve.population != curve.devices for curve in curves)
    if idle and (found := differing("population", "devices")):
        yield f"The numbers of devices that hold data differ ({found}): give --devices."
    if found := differing("csi", "csi"):
        yield f"The receivers' CSI differs ({found}): give --csi=perfect."
    for setting in dict.fromkeys(setting for curve in curves for setting in curve.conditions):
        known = {
            name: {curve.conditions.get(setting, "") for curve in own} - {""} for name, own in schemes.items()
        }
        if found := _listed({name: "/".join(sorted(own)) for name, own in known.items() if own}):
            yield f"The folders differ in {setting} ({found}): give them the same --{setting}."
    if level != "value_snr_db" and (found := _unequal_powers(schemes)):
        yield f"The radiated powers differ ({found}): give --value_snr_db in place of --{level}."


def _unequal_powers(schemes: dict[str, list[Terms]]) -> str | None:
    """Compares the schemes' weakest curves, and their loudest."""
    measured = {
        name: [10 * math.log10(curve.mean_power) for curve in own if curve.mean_power > 0]
        for name, own in schemes.items()
    }
    spans_db = {name: (min(own), max(own)) for name, own in measured.items() if own}
    if not spans_db or np.ptp(list(spans_db.values()), axis=0).max() <= _UNEQUAL_POWER_DB:
        return None

    def words(span_db: tuple[float, float]) -> str:
        return " to ".join(dict.fromkeys(f"{round(end, 1) + 0.0:g}" for end in span_db)) + " dB"

    return _listed({name: words(span_db) for name, span_db in spans_db.items()})


def _listed(values: dict[str, str]) -> str | None:
    """Each value with the schemes that have it, or None if all have the same."""
    owners = {value: [name for name in values if values[name] == value] for value in values.values()}
    return (
        "; ".join(f"{value} for {', '.join(owners[value])}" for value in owners) if len(owners) > 1 else None
    )
