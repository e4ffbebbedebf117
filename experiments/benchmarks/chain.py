"""The whole chain of a sweep, from source bits to error counts, against release 0.2.0."""

import os

from experiments.benchmarks.kernels import sweep_timer
from experiments.benchmarks.timing import BEFORE_VARIABLE, Row, Side, allowed_cores, alternate, quick

# Each link, the blocks of one measurement, and how many times as fast it should be.
_CASES = (
    ({"users": 4, "channel": "testbed", "snr_db": 12.0}, 2304, 1.3),
    ({"users": 2, "channel": "random_phase", "snr_db": 3.5}, 16_384, 1.1),
    ({"users": 4, "channel": "random_phase", "snr_db": 9.0}, 4096, None),
)


def run() -> list[Row]:
    if not os.environ.get(BEFORE_VARIABLE):
        return [Row("the chain against an earlier release", None, note="needs --before")]
    cores, rows = min(len(allowed_cores()), 2), []
    for settings, blocks, target in _CASES[:2] if quick() else _CASES:
        size = blocks * cores // (16 if quick() else 2)
        sides = (
            Side(sweep_timer, settings, size, cores=cores, devices=cores, before=old) for old in (True, False)
        )
        before, now, ratio = alternate(*sides, turns=15)
        name = "whole chain, {users} users on {channel} at {snr_db:g} dB".format(**settings)
        note = f"{now:.0f} µs a block on {'one core' if cores == 1 else 'two cores'}; before, {before:.0f}"
        rows.append(Row(name, ratio, "times as fast", note, at_least=target))
    return rows
