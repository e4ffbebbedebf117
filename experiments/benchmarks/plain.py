"""The whole chain without the C++ kernels: against the earlier release, and against release 0.1.0.

The variable AIRCOMP_BENCHMARK_FIRST names a checkout of 0.1.0 (commit 0781e01), which was pure JAX.
"""

import os
from pathlib import Path
from typing import Any

from experiments.benchmarks.kernels import sweep_timer
from experiments.benchmarks.timing import (
    BEFORE_VARIABLE,
    FIRST_VARIABLE,
    Row,
    Side,
    allowed_cores,
    alternate,
    quick,
)

_LINKS = (
    {"users": 2, "channel": "random_phase", "snr_db": 2.0},
    {"users": 3, "channel": "rayleigh", "snr_db": 6.5},
    {"users": 4, "channel": "random_phase", "snr_db": 9.0},
)
_WITHOUT_KERNELS = {"AIRCOMP_NATIVE": "0", "PYTHONWARNINGS": "ignore:The decoders run"}


def run() -> list[Row]:
    rows = []
    for link in _LINKS[:1] if quick() else _LINKS:
        name = "without the kernels, {users} users on {channel} at {snr_db:g} dB".format(**link)
        rows.append(_against(name, link, os.environ.get(BEFORE_VARIABLE), "--before", at_least=3))
        rows.append(_against("  against release 0.1.0", link, os.environ.get(FIRST_VARIABLE), FIRST_VARIABLE))
    return rows


def _against(
    name: str, link: dict[str, Any], checkout: str | None, setting: str, at_least: float | None = None
) -> Row:
    # Python would pass over a folder without the package, and compare this release with itself.
    if not checkout or not Path(checkout, "aircomp_jax").is_dir():
        return Row(name, None, note=f"needs a checkout in {setting}")
    cores, blocks = min(len(allowed_cores()), 2), 128 if quick() else 512
    sides = (
        Side(sweep_timer, link, blocks, cores=cores, devices=cores, checkout=each, variables=_WITHOUT_KERNELS)
        for each in (checkout, None)
    )
    then, now, ratio = alternate(*sides, turns=5)
    note = f"{now:,.0f} µs a block on {'two cores' if cores == 2 else 'one core'}; then, {then:,.0f}"
    return Row(name, ratio, "times as fast", note, at_least=at_least)
