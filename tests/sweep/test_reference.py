"""Whole sweeps against counts from textbook decoders in double precision."""

import csv
import itertools

import numpy as np
import pytest
from scipy import stats

from aircomp_jax.codes.ldpc import wifi_code
from aircomp_jax.decoders.vector_bp import vector_bp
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


def measure_array(shared, antennas, channel):
    """Yields each row's SNR, and our own and the reference's wrong and right blocks, for four devices."""
    with open(shared / "data/reference/array_reference.csv") as file:
        wanted = {"decoder": "joint", "users": "4", "antennas": str(antennas), "channel": channel}
        rows = [row for row in csv.DictReader(file) if wanted.items() <= row.items()]
    assert rows
    link = link_from_settings({"antennas": antennas, "channel": channel, "csi": "perfect", "frame_blocks": 1})
    for row in rows:
        blocks, wrong = int(row["blocks"]), int(row["block_errors"])
        (point,) = run_sweep(link, float(row["snr_db"]), min_errors=200, max_blocks=blocks)
        yield point.snr_db, [point.block_errors, point.blocks - point.block_errors], [wrong, blocks - wrong]


@pytest.mark.parametrize("antennas", [2, 4])
def test_several_antennas_agree_with_the_reference(shared, antennas):
    for snr_db, *counts in measure_array(shared, antennas, "rayleigh"):
        assert stats.fisher_exact(counts).pvalue > LEVEL, (snr_db, counts)


@pytest.mark.parametrize(
    ("decoder", "users", "channel"),
    [
        ("joint", 2, "rayleigh"),
        ("iterative", 8, "rayleigh"),
        *itertools.product(["iterative"], (16, 32), ["rayleigh", "testbed"]),
    ],
)
def test_qpsk_and_the_iterative_decoder_agree_with_the_reference(shared, decoder, users, channel):
    """Within 0.1 dB: we lose no more blocks with that much more, and no fewer with that much less."""
    with open(shared / "data/reference/array_reference.csv") as file:
        wanted = {"decoder": decoder, "users": str(users), "channel": channel}
        rows = [row for row in csv.DictReader(file) if wanted.items() <= row.items()]
    assert rows
    for row in rows:
        settings = {"users": users, "antennas": int(row["antennas"]), "modulation": row["modulation"]}
        link = link_from_settings(wanted | settings | {"csi": "perfect", "frame_blocks": 1})
        blocks, wrong = int(row["blocks"]), int(row["block_errors"])
        for shift_db, side in ((0.1, "greater"), (-0.1, "less")):
            (point,) = run_sweep(link, float(row["snr_db"]) + shift_db, min_errors=50, max_blocks=blocks // 2)
            counts = [[point.block_errors, point.blocks - point.block_errors], [wrong, blocks - wrong]]
            assert stats.fisher_exact(counts, side).pvalue > LEVEL, (row, counts)


def test_two_antennas_on_the_testbed_agree_with_its_definition(shared):
    """The reference loses 34% of the blocks at 3 dB. The channel as it is defined loses 11%."""
    for snr_db, ours, reference in measure_array(shared, 2, "testbed"):
        assert stats.fisher_exact([ours, reference], "greater").pvalue > LEVEL
        if snr_db == 3:
            assert stats.fisher_exact([ours, blocks_lost_by_definition(snr_db)]).pvalue > LEVEL


def blocks_lost_by_definition(snr_db, blocks=512, users=4, antennas=2):
    """The testbed of docs/system-model.md in NumPy, with only the code and the decoder of the package."""
    random, code = np.random.default_rng(0), wifi_code()
    hertz = np.setdiff1d(np.arange(-26, 27), [-21, -7, 0, 7, 21]) * 10e6 / 64
    delays_s, times_s = np.arange(50) * 10e-9, np.arange(27)[:, None] * 8e-6
    power_db, late_s, cfo_hz = (
        random.uniform(*bounds, (blocks, users, 1, 1, 1)) for bounds in ((-1, 1), (0, 200e-9), (-2e3, 2e3))
    )
    paths = random.normal(size=(blocks, users, antennas, 1, 50, 2)) @ [1, 1j] * np.exp(-delays_s / 100e-9)
    gains = paths @ np.exp(-2j * np.pi * np.outer(delays_s, hertz))
    gains = gains / np.sqrt(np.mean(np.abs(gains) ** 2, -1, keepdims=True)) * 10 ** (power_db / 20)
    gains = gains * np.exp(2j * np.pi * (cfo_hz * times_s - late_s * hertz))
    gains = gains.reshape(blocks, users, antennas, -1)[..., random.permutation(code.n)]

    source, noise_power = random.integers(0, 2, (blocks, users, code.k)), users / 10 ** (snr_db / 10)
    noise = random.normal(0, np.sqrt(noise_power / 2), (blocks, antennas, code.n, 2)) @ [1, 1j]
    received = (gains * (2 * np.asarray(code.encode(source)) - 1)[:, :, None]).sum(1) + noise
    signs = 2 * (np.arange(2**users)[:, None] >> np.arange(users) & 1) - 1
    misses = [np.abs(received - np.tensordot(row, gains, (0, 1))) ** 2 for row in signs]
    sums = vector_bp(code, np.float32(-np.stack(misses, 1).sum(2) / noise_power)).sums
    wrong = int((np.asarray(sums) != source.sum(1)).any(1).sum())
    return [wrong, blocks - wrong]
