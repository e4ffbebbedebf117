"""Whole sweeps against counts from textbook decoders in double precision."""

import csv

import pytest
from scipy import stats

from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.sweep.driver import run_sweep

pytestmark = pytest.mark.slow

CURVES = [
    ("ldpc", 1, "aligned"),
    ("ldpc", 2, "aligned"),
    *[("ldpc", users, channel) for users in (2, 3, 4) for channel in ("random_phase", "testbed")],
    ("lattice", 2, "aligned"),
    ("lattice", 4, "aligned"),
]
PAPER_LATTICE = {"decoder": "modulo", "prior": "uniform_digits", "schedule": "flooding", "iterations": 20}
# Over some 35 comparisons, a right decoder fails one with a chance of 0.35%.
LEVEL = 1e-4


def measure(shared, scheme, users, channel, **options):
    """Yields each reference row, our point, and the two pairs of wrong and right blocks."""
    with open(shared / "data/reference/sum_error_reference.csv") as file:
        rows = list(csv.DictReader(file))
    rows = [
        row for row in rows if (row["scheme"], row["users"], row["channel"]) == (scheme, str(users), channel)
    ]
    assert rows
    for row in rows:
        phase_deg = float(row["phase_deg"]) if row["phase_deg"] else None
        settings = {"scheme": scheme, "users": users, "channel": channel, "phase_deg": phase_deg}
        link = link_from_settings(settings | {"csi": "perfect", "frame_blocks": 1} | options)
        blocks, wrong = int(row["blocks"]), int(row["block_errors"])
        # Failing blocks are the slow ones, and 200 of them say enough.
        (point,) = run_sweep(link, float(row["snr_db"]), min_errors=200, max_blocks=blocks)
        yield row, point, [[point.block_errors, point.blocks - point.block_errors], [wrong, blocks - wrong]]


@pytest.mark.parametrize(("scheme", "users", "channel"), CURVES)
def test_error_rates_agree_with_the_reference(shared, scheme, users, channel):
    """LDPC's default 20 layered iterations stand against 40 of flooding."""
    options = PAPER_LATTICE if scheme == "lattice" else {}
    for row, point, counts in measure(shared, scheme, users, channel, **options):
        assert stats.fisher_exact(counts).pvalue > LEVEL, (row, point.block_errors)
        if min(wrong for wrong, _ in counts) >= 10:
            # Both sides have sampling error: three half-widths, on a log scale, are four standard deviations.
            low, high = (
                point.error_rate * (end / point.error_rate) ** 3 for end in point.error_rate_interval
            )
            assert low <= float(row["error_rate"]) <= high, (row, point.error_rate)


@pytest.mark.parametrize(("antennas", "channel"), [(2, "rayleigh"), (4, "rayleigh"), (2, "testbed")])
def test_several_antennas_agree_with_the_reference(shared, antennas, channel):
    with open(shared / "data/reference/array_reference.csv") as file:
        wanted = {"decoder": "joint", "modulation": "bpsk", "antennas": str(antennas), "channel": channel}
        rows = [row for row in csv.DictReader(file) if wanted.items() <= row.items()]
    assert rows
    for row in rows:
        settings = {"users": int(row["users"]), "antennas": antennas, "channel": channel}
        link = link_from_settings(settings | {"csi": "perfect", "frame_blocks": 1})
        blocks, wrong = int(row["blocks"]), int(row["block_errors"])
        (point,) = run_sweep(link, float(row["snr_db"]), min_errors=100, max_blocks=blocks)
        counts = [[point.block_errors, point.blocks - point.block_errors], [wrong, blocks - wrong]]
        assert stats.fisher_exact(counts).pvalue > LEVEL, (row, counts)
