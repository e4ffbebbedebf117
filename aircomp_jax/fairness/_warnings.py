"""Warnings of what makes a comparison unfair, each with its cure."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from aircomp_jax._core.defaults import is_default
from aircomp_jax.fairness._spending import Spending
from aircomp_jax.link._link import Link

_POWER_SLACK = 1.05
_UNEQUAL_POWER_DB = 3.0
_VALUE_BITS = 32


class Entrant(NamedTuple):
    """A curve of a table.

    Attributes:
        mean_power: as measured; NaN if it is not known.
        over_limit: the mean of `power_over_limit` over its rounds, likewise.
        chose_devices: whether the user has said how many devices a round has.
    """

    link: Link
    spending: Spending
    mean_power: float = math.nan
    over_limit: float = math.nan
    chose_devices: bool = False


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

    def differing(term: Callable[[Entrant], Any]) -> str | None:
        values = {name: sorted({str(term(entrant)) for entrant in own}) for name, own in schemes.items()}
        return _listed({name: "/".join(own) for name, own in values.items()})

    links = [entrant.link for entrant in entrants]
    if any(is_default(link, "channel") for link in links):
        if found := differing(lambda entrant: entrant.link.channel.name):
            yield f"The channels differ ({found}): give --channel."
        if found := differing(lambda entrant: entrant.link.channel.antennas):
            yield f"The server's antennas differ ({found}): give --antennas."
    if found := differing(lambda entrant: f"{entrant.spending.bandwidth_hz / 1e6:.3g} MHz"):
        yield f"The bandwidths differ ({found}): no flag sets them, so multiply each airtime by its own."
    chosen = all(entrant.chose_devices for entrant in entrants)
    if not chosen and (found := differing(lambda entrant: entrant.spending.devices)):
        yield f"The numbers of devices differ ({found}): give --users."
    chosen = not any(is_default(link, "csi") for link in links)
    if not chosen and (found := differing(lambda entrant: entrant.link.csi)):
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
