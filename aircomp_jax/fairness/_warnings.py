"""Warnings of what makes a comparison unfair, each with its cure."""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from aircomp_jax._core.defaults import is_default
from aircomp_jax._core.pytree import options_of
from aircomp_jax.fairness._spending import Spending
from aircomp_jax.link._fields import chosen_settings
from aircomp_jax.link._link import Link

_POWER_SLACK = 1.05
_UNEQUAL_POWER_DB = 3.0
_VALUE_BITS = 32


class Entrant(NamedTuple):
    """A curve of a table.

    Attributes:
        mean_power: as measured; NaN if it is not known.
        over_limit: the mean of `power_over_limit` over its rounds, likewise.
        chosen: the terms that the user has set for it; see `chosen_terms`.
    """

    link: Link
    spending: Spending
    mean_power: float = math.nan
    over_limit: float = math.nan
    chosen: Collection[str] = ()


def chosen_terms(template: Link | None, given: Collection[str]) -> set[str]:
    """Which of channel, users and csi a user has set: among the `given` settings, or on a link."""
    chosen = {"channel", "users", "csi"} & {*given}
    if template is not None:
        chosen |= {name for name in ("channel", "csi") if not is_default(template, name)}
        chosen |= chosen_settings(template.scheme, options_of(template.scheme)).keys() & {"users"}
    return chosen


def warn_of_unfairness(entrants: Sequence[Entrant], level: str) -> None:
    """`level` names what the schemes were given alike, such as snr_db."""
    for note in unfairness(entrants, level):
        warnings.warn(note, stacklevel=3)


def unfairness(entrants: Sequence[Entrant], level: str) -> list[str]:
    """One note of all unequal terms, and one for each scheme that takes more than it is allowed."""
    entrants = [entrant for entrant in entrants if entrant.link.channel is not None]
    notes = []
    if terms := list(_unequal_terms(entrants, level)):
        notes.append("These schemes are not compared on equal terms. " + " ".join(terms))
    for name, own in _by_scheme(entrants).items():
        if excess := [entrant.over_limit for entrant in own if entrant.over_limit > _POWER_SLACK]:
            notes.append(
                f"{name} radiates {max(excess):.3g} times the power limit, so at this SNR it has an "
                "advantage. Scale its grid to a mean power of at most 1."
            )
        for spending in (entrant.spending for entrant in own):
            if spending.side_bits > (size := _VALUE_BITS * spending.devices * spending.values):
                notes.append(
                    f"{name} puts {spending.side_bits:,} side bits on the error-free control link, and the "
                    f"values themselves are only {size:,} bits. Send more values in a round, and charge the "
                    "side bits with --control_mbps."
                )
                break
    return notes


def _by_scheme(entrants: Sequence[Entrant]) -> dict[str, list[Entrant]]:
    names = dict.fromkeys(entrant.link.scheme.name for entrant in entrants)
    return {name: [entrant for entrant in entrants if entrant.link.scheme.name == name] for name in names}


def _unequal_terms(entrants: Sequence[Entrant], level: str) -> Iterator[str]:
    """A list that goes to every scheme gives each the same values, and so is no difference."""
    schemes = _by_scheme(entrants)

    def differing(name: str, term: Callable[[Entrant], Any]) -> str | None:
        if all(name in entrant.chosen for entrant in entrants):
            return None
        values = {scheme: sorted({str(term(entrant)) for entrant in own}) for scheme, own in schemes.items()}
        return _listed({scheme: "/".join(own) for scheme, own in values.items()})

    if found := differing("channel", lambda entrant: entrant.link.channel.name):
        yield f"The channels differ ({found}): give --channel."
    if found := differing("channel", lambda entrant: entrant.link.channel.antennas):
        yield f"The server's antennas differ ({found}): give --antennas."
    if found := differing("bandwidth", lambda entrant: f"{entrant.spending.bandwidth_hz / 1e6:.3g} MHz"):
        yield (
            f"The bandwidths differ ({found}): no flag sets them, so compare airtime times bandwidth, or "
            "leave the wider ones out of --scheme."
        )
    if found := differing("users", lambda entrant: entrant.spending.devices):
        yield f"The numbers of devices differ ({found}): give --users."
    if found := differing("csi", lambda entrant: entrant.link.csi):
        yield f"The receivers' CSI differs ({found}): give --csi=perfect."
    if level in ("snr_db", "power_dbm") and (found := _unequal_powers(schemes)):
        yield f"The radiated powers differ ({found}): give --value_snr_db in place of --{level}."


def _unequal_powers(schemes: dict[str, list[Entrant]]) -> str | None:
    measured = {
        name: [10 * math.log10(entrant.mean_power) for entrant in own if entrant.mean_power > 0]
        for name, own in schemes.items()
    }
    powers_db = {name: float(np.mean(own)) for name, own in measured.items() if own}
    if not powers_db or np.ptp(list(powers_db.values())) <= _UNEQUAL_POWER_DB:
        return None
    return _listed({name: f"{round(power_db, 1) + 0.0:g} dB" for name, power_db in powers_db.items()})


def _listed(values: dict[str, str]) -> str | None:
    """Each value with the schemes that have it, or None if all have the same."""
    owners = {value: [name for name in values if values[name] == value] for value in values.values()}
    return (
        "; ".join(f"{value} for {', '.join(owners[value])}" for value in owners) if len(owners) > 1 else None
    )
