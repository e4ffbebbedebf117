"""The standings as a CSV file with every number, and as a table to be read."""

import math
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from aircomp_jax.benchmark._ranking import Standing
from aircomp_jax.benchmark._scenarios import SEEDS, Scenario
from aircomp_jax.report._series import Measured
from aircomp_jax.report._summary_cells import MISSING, Cells
from aircomp_jax.report._tables import write_csv

_MEASURES = ("airtime_to_target_s", "energy_to_target", "rounds_to_target", "accuracy", "nmse")


def write_standings(path: Path, rows: Sequence[Standing]) -> None:
    records = list(map(_record, rows))
    write_csv(path, list(records[0]), records)


def _record(row: Standing) -> dict[str, Any]:
    entry = row.entry
    numbers = {
        f"{name}{end}": value
        for name in _MEASURES
        for end, value in zip(("", "_low", "_high"), row.measured(name), strict=True)
    } | {"round_airtime_s": row.measured("round_s").value}
    # A spreadsheet would take a leading hyphen for a formula.
    settings = shlex.join(word.removeprefix("--") for word in shlex.split(entry.trial.flags))
    return {
        **{"scheme": entry.scheme, "rank": row.rank, "reason": row.reason},
        **{"source": "stored" if row.is_stored else "yours", "tied_with": "; ".join(row.tied_with)},
        **{name: None if math.isnan(value) else f"{value:.6g}" for name, value in numbers.items()},
        "nmse_against": "majority" if entry.trial.is_vote else "mean",
        **{"reached": row.reached, "seeds": " ".join(str(run.seed) for run in entry.runs)},
        **{"csit": entry.trial.csit, "settings": settings, "command": entry.command},
        **{"scenario": entry.scenario, "scenario_version": entry.scenario_version},
        "aircomp_version": entry.versions.get("aircomp_jax"),
    }


def table_of(scenario: Scenario, rows: Sequence[Standing]) -> Cells:
    target = f"{scenario.target_accuracy:.0%}"
    header = [
        *("scheme", "devices know", "rank", f"airtime to {target} (ms)", f"energy to {target} (mJ)"),
        *(f"rounds to {target}", "final accuracy (%)", "NMSE"),
    ]
    title = f"scenario {scenario.name}, version {scenario.version} ({scenario.summary})"
    return Cells(
        title, header, [_cells(row) for row in rows if row.entry.can_run], list(_notes(rows, target))
    )


def _cells(row: Standing) -> list[str]:
    nmse = _shown(measured := row.measured("nmse"), 1, 4 if 1e-9 < measured.value < 0.05 else 2)
    return [
        *(row.label, row.entry.trial.csit or "", str(row.rank or MISSING)),
        _shown(row.measured("airtime_to_target_s"), 1e3, 0),
        _shown(row.measured("energy_to_target"), 1e3, 0),
        _shown(row.measured("rounds_to_target"), 1, 1),
        _shown(row.measured("accuracy"), 100, 1),
        f"({nmse})" if row.entry.trial.is_vote else nmse,
    ]


def _shown(measured: Measured, scale: float, decimals: int) -> str:
    value, half = scale * measured.value, scale * (measured.high - measured.value)
    form = f".{decimals}f" if value < 1e5 else ".2g"
    return MISSING if math.isnan(value) else f"{value:{form}} ± {half:{form}}"


def _notes(rows: Sequence[Standing], target: str) -> Iterator[str]:
    yield f"Means over {len(SEEDS)} seeds, with 95% intervals. Schemes whose intervals overlap are tied."
    yield "The energy is that of all devices, at a power limit of 1 W."
    yield "An NMSE in brackets is a voting scheme's. It is measured against the true majority, not the mean."
    for row in rows:
        if row.reason:
            verdict = "is not comparable" if row.entry.can_run else "cannot run in this scenario"
            yield f"The scheme named {row.label} {verdict}. {' '.join(row.entry.reasons)}"
        elif row.reached < len(SEEDS):
            yield (
                f"{row.label} reached {target} in {row.reached} of {len(SEEDS)} seeds, so it is ranked by "
                "its final accuracy."
            )


def verdict(row: Standing, rows: Sequence[Standing]) -> str:
    """Where one of the `rows` stands, in a sentence."""
    if row.rank is None:
        return f"{row.label} has no rank. {row.reason}"
    count = sum(each.rank is not None for each in rows)
    ties = f" It is tied with {', '.join(row.tied_with)}." if row.tied_with else ""
    # A wide interval can earn a high rank by its ties alone.
    place = rows.index(row) + 1
    by_mean = f" By its mean alone, it would have rank {place}." if place != row.rank else ""
    return f"{row.label} has rank {row.rank} of {count}.{ties}{by_mean}"
