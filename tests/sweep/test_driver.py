import dataclasses
import itertools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import pytree
from aircomp_jax.channel._channel import Channel
from aircomp_jax.link._link import Link
from aircomp_jax.modem.ofdm import Ofdm
from aircomp_jax.schemes.interface import RadioScheme, Reception, Transmission
from aircomp_jax.sources import Quantiser
from aircomp_jax.sweep import _kernel as kernel
from aircomp_jax.sweep._plan import SweepPlan
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep.driver import advance, run_sweep

TRACES = []


@pytree
class Bpsk(RadioScheme):
    """A user's own scheme: one device, no code."""

    name: ClassVar[str] = "bpsk"
    default_channel: ClassVar[str] = "aligned"
    source: ClassVar = Quantiser(1)
    ofdm: ClassVar = Ofdm(64, 16, 10e6, tuple(range(1, 49)))
    block_size: ClassVar = 48
    max_frame_blocks: ClassVar = 8

    amplitude: float = 1.0

    def modulate(self, key, symbols, active, knowledge):
        TRACES.append(self.users)
        return Transmission(self.amplitude * (2 * symbols - 1 + 0j))

    def receive(self, samples, blocks, announced=None):
        return self.receive_grid(self.ofdm.demodulate(samples), jnp.ones((1, 1, 1)), None, blocks)

    def receive_grid(self, grid, gains, noise_power, blocks, announced=None):
        bits = (grid * gains[0].conj()).real > 0
        return Reception(bits.astype(int), jnp.ones(1, bool), jnp.ones(blocks, bool))


STEADY = Link(Bpsk(users=1), csi="perfect")
FADING = Link(Bpsk(users=1), Channel("aligned", power_spread_db=15.0), csi="perfect")


def bpsk_error_rate(snr_db):
    return stats.norm.sf(np.sqrt(2 * 10 ** (np.asarray(snr_db) / 10)))


def counts(points):
    return [(point.snr_db, point.totals, point.ended_by) for point in points]


def count_misses(points, truth):
    return sum(not low <= truth <= high for low, high in (point.error_rate_interval for point in points))


def test_uncoded_bpsk_follows_the_closed_form():
    for point in run_sweep(STEADY, [0, 4, 8], min_errors=0, max_blocks=20_000):
        rate, bits = bpsk_error_rate(point.snr_db), 20_000 * 48
        assert (point.blocks, point.totals.symbols.units) == (20_000, bits)
        assert stats.binomtest(point.totals.symbols.errors, bits, rate).pvalue > 1e-4
        assert stats.binomtest(point.block_errors, 20_000, 1 - (1 - rate) ** 48).pvalue > 1e-4
        assert point.nmse == pytest.approx(4 * point.error_rate)


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "widest"), [(0, 1.3), (7, 1.7), (10, np.inf)])
def test_intervals_cover_on_uncoded_bpsk(snr_db, widest):
    points = [run_sweep(STEADY, snr_db, seed=seed, max_blocks=4000)[0] for seed in range(150)]
    assert count_misses(points, bpsk_error_rate(snr_db)) <= stats.binom.ppf(0.999, 150, 0.05)
    assert all(high <= widest * low for low, high in (point.error_rate_interval for point in points) if low)


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "frames"), [(12, 100), (17, 40)])
def test_intervals_cover_when_whole_frames_fade(snr_db, frames):
    truth = bpsk_error_rate(snr_db + np.linspace(-15, 15, 30_001)).mean()
    points = [run_sweep(FADING, snr_db, seed=seed, max_blocks=8 * frames)[0] for seed in range(200)]
    assert count_misses(points, truth) <= stats.binom.ppf(0.999, 200, 0.05)
    bitwise = [stats.binomtest(p.totals.symbols.errors, 384 * frames).proportion_ci() for p in points[:50]]
    assert sum(not low <= truth <= high for low, high in bitwise) > 12, "the case is not bursty"


def test_a_point_without_errors_gets_an_upper_bound_from_its_frames():
    (point,) = run_sweep(FADING, 60, max_blocks=795)
    assert (point.blocks, point.totals.realisations, point.error_rate) == (800, 100, 0)
    assert point.error_rate_interval == pytest.approx((0, 1 - 0.025 ** (1 / 100)))


@pytest.mark.parametrize("min_errors", [0, 150])
def test_counts_do_not_depend_on_the_chunk_size(min_errors):
    runs = [
        counts(run_sweep(STEADY, [2, 7], min_errors=min_errors, max_blocks=9001, chunk_size=chunk))
        for chunk in (None, 77)
    ]
    assert runs[0] == runs[1]
    assert {ended_by for *_, ended_by in runs[0]} == {"min_errors" if min_errors else "max_blocks"}


def test_a_call_that_runs_past_the_last_failure_is_cut_there(monkeypatch):
    careful = run_sweep(STEADY, [5, 7, 8], min_errors=30)
    monkeypatch.setattr(Stopping, "safely_left", Stopping.most_left)
    assert counts(run_sweep(STEADY, [5, 7, 8], min_errors=30)) == counts(careful)


@pytest.mark.parametrize("calls", [2, 3, 6])
def test_an_interrupted_sweep_ends_with_the_same_counts(calls):
    plan = SweepPlan.of(STEADY, [6, 7], 0, Stopping(300, 50_000))
    partial = list(itertools.islice(advance(plan, (), None, None), calls))
    resumed = run_sweep(STEADY, [6, 7], min_errors=300, max_blocks=50_000, earlier=partial)
    assert counts(resumed) == counts(run_sweep(STEADY, [6, 7], min_errors=300, max_blocks=50_000))


def test_an_extended_sweep_equals_a_fresh_one():
    short = run_sweep(STEADY, [0.3, 8], min_errors=20, max_blocks=1001)
    longer = run_sweep(STEADY, np.float32([8, 5, 0.3]), min_errors=60, max_blocks=5003, earlier=short)
    assert counts(longer) == counts(run_sweep(STEADY, [0.1 * 3, 5, 8], min_errors=60, max_blocks=5003))
    assert [point.snr_db for point in longer] == [0.3, 5, 8]


def test_a_point_ends_soon_after_its_errors_and_a_curve_at_its_target():
    points = run_sweep(STEADY, range(5, 12), min_errors=200, target_error_rate=3e-4)
    assert [point.snr_db for point in points] == [5, 6, 7, 8]
    assert all(200 <= point.totals.failed < 250 for point in points)


def test_each_seed_point_and_curve_has_noise_of_its_own():
    turned = Link(Bpsk(users=1), Channel("aligned", phase_deg=90.0), csi="perfect")
    points = [p for seed in (0, 1) for p in run_sweep([STEADY, turned], [0, 1e-4], seed=seed, min_errors=900)]
    assert len({point.totals for point in points}) == 8
    alone = run_sweep(turned, 1e-4, seed=1, min_errors=900)
    assert counts(alone) == counts(points[-1:])


@pytest.mark.filterwarnings("ignore:bpsk radiates 4 times")
def test_a_new_snr_seed_or_leaf_does_not_compile():
    run_sweep(STEADY, 0)
    TRACES.clear()
    louder = dataclasses.replace(STEADY, scheme=Bpsk(users=1, amplitude=2.0))
    plain, loud = run_sweep({"plain": STEADY, "loud": louder}, 1.5, seed=9, min_errors=0, max_blocks=500)
    assert not TRACES
    assert loud.curve.label == "loud" and loud.error_rate < plain.error_rate / 10
    assert SweepPlan.of(louder, 0, 0, Stopping()).settings()["amplitude"] == 2.0


def test_realisations_past_two_to_the_31_are_new_ones():
    (start,) = run_sweep(STEADY, 0, min_errors=0, max_blocks=100)

    def hundred_from(index):
        skipped = dataclasses.replace(start, totals=type(start.totals)(realisations=index))
        return run_sweep(STEADY, 0, min_errors=0, max_blocks=index + 100, earlier=[skipped])[0].totals

    later = [hundred_from(index) for index in (2**31 - 50, 2**31, 2**32, 2**40)]
    assert all(totals.blocks.units == 100 for totals in later)
    assert len({totals.symbols for totals in [start.totals, *later]}) == 5


def test_the_chunk_shrinks_to_fit_memory_unless_it_was_chosen(monkeypatch):
    roomy = kernel.Kernel(STEADY, jax.devices()[:1])
    monkeypatch.setattr(kernel, "device_bytes", lambda devices: 40_000)
    assert kernel.Kernel(STEADY, jax.devices()[:1]).chunk < roomy.chunk
    with pytest.raises(UsageError, match="Lower --chunk_size"):
        kernel.Kernel(STEADY, jax.devices()[:1], roomy.chunk)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"snr_db": []}, "1 to 10,000 points"),
        ({"snr_db": [np.nan]}, "snr_db"),
        ({"snr_db": "0:6"}, "snr_db"),
        ({"links": [STEADY, STEADY]}, "name them"),
        ({"links": Bpsk(users=1)}, "needs a Link"),
        ({"max_blocks": 0}, "max_blocks"),
        ({"min_errors": -1}, "min_errors"),
        ({"seed": -1}, "seed"),
        ({"chunk_size": 10**6}, "chunk_size"),
        ({"target_error_rate": np.nan}, "target_error_rate"),
    ],
)
def test_bad_arguments_are_named(arguments, complaint):
    with pytest.raises(UsageError, match=complaint):
        run_sweep(**{"links": STEADY, "snr_db": 0} | arguments)
