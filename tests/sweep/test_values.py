"""Sweeps of real values, against closed forms and against a loop over `Link.step`."""

import dataclasses
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.link import nomographic
from aircomp_jax.sweep._plan import SweepPlan
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep.driver import advance

ANALOG = air.Link(air.Analog(users=4, repeats=1), "awgn", csi="perfect")
IDEAL = air.Link(air.Ideal(users=4))
GAUSSIAN = {"values": "gaussian", "length": 4800}


class Plain(air.RadioScheme):
    """A user's scheme: values on the real axis, at any amplitude."""

    amplitude: float = 1.0
    source, block_size = air.Reals(), 48

    def modulate(self, key, symbols, active, knowledge):
        return air.Transmission(self.amplitude * symbols + 0j, announced=active)

    def receive_grid(self, grid, gains, noise_power, blocks, announced=None):
        return air.Reception(grid.real / self.amplitude, announced, jnp.ones(blocks, bool))


class Counting(air.Stage):
    """Adds the number of earlier rounds to every value."""

    def init(self, values):
        return jnp.zeros(())

    def encode(self, round, updates, memory):
        return updates + memory[:, None], memory

    def echo(self, context, delivered, memory):
        return delivered, memory + 1


def said_by(*arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        points = air.run_sweep(*arguments, **options)
    return points, [str(each.message) for each in said]


def but_for_seconds(points):
    return [point.row() | {"seconds": 0} for point in points]


@pytest.mark.slow
def test_analog_has_the_noise_over_the_received_power():
    """Values of ±1 have a power of exactly 1 on every device, and these rows are orthogonal."""
    signs = np.tile([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], 240)
    for point in air.run_sweep(ANALOG, [0, 10, 20], values=signs, draws=200):
        assert point.nmse_low < 10 ** (-point.snr_db / 10) < point.nmse_high < 1.03 * point.nmse_low
        assert point.mse == pytest.approx(point.nmse / 4) and point.slope == pytest.approx(1, abs=0.01)
        assert (point.note, point.uses_per_value, point.csit) == ("", 0.5, "perfect CSIT")


@pytest.mark.slow
def test_the_rotated_quantiser_has_its_distortion_at_high_snr():
    """One bit leaves D = 1 - 2/π of a Gaussian, and making it unbiased gives D / (1 - D)."""
    scheme = air.Orthogonal(users=2, bits=1, quantiser="rotated")
    (point,) = air.run_sweep(air.Link(scheme, "awgn", csi="perfect"), 30, values="gaussian", draws=64)
    assert point.nmse_low < np.pi / 2 - 1 < point.nmse_high < 1.06 * point.nmse_low
    assert point.slope == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_at_equal_energy_repeats_and_loudness_change_nothing():
    repeated = dataclasses.replace(ANALOG, scheme=air.Analog(users=4, repeats=8))
    (once, often), said = said_by({"1": ANALOG, "8": repeated}, value_snr_db=10, draws=30, **GAUSSIAN)
    assert once.nmse == pytest.approx(often.nmse, rel=0.15) and not said
    assert once.snr_db - often.snr_db == pytest.approx(10 * np.log10(8), abs=0.5)
    # N0 / 2 against the energy of four devices, of which the prefix takes a fifth.
    assert 1.24 < often.nmse * 2 * 4 * 10 < 1.35

    link = air.Link(Plain(users=4), "awgn")
    (quiet, loud), said = said_by(link, value_snr_db=10, vary={"amplitude": [1, 10]}, draws=30, **GAUSSIAN)
    assert loud.nmse == pytest.approx(quiet.nmse, rel=1e-3) and loud.mean_power > 99 * quiet.mean_power
    assert all(point.value_snr_db == pytest.approx(10, abs=0.1) for point in (once, often, quiet, loud))


@pytest.mark.slow
@pytest.mark.parametrize("sent", [{"max_blocks": 1}, {"values": "uniform", "length": 480, "draws": 8}])
@pytest.mark.parametrize("cell", [None, air.Cell([0, -3, 6, 2, 1], max_power=[1, 2, 1, 4, 1])])
def test_a_plugin_over_its_power_limit_is_named(sent, cell):
    """Uniform values have a power of 1/3."""
    link = air.Link(Plain(users=4, amplitude=3**0.5), "awgn", cell=cell)
    (fair,), said = said_by(link, 10, **sent)
    assert not said and (cell or fair.mean_power == pytest.approx(1, rel=0.05))
    _, (warning,) = said_by(link, 10, vary={"amplitude": [300**0.5]}, **sent)
    assert 95 < float(warning.removeprefix("Plain radiates ").split()[0]) < 120


def test_charged_side_bits_take_airtime_and_energy():
    free, charged = air.run_sweep(ANALOG, 10, vary={"control_mbps": [None, 0.5]}, draws=2, **GAUSSIAN)
    control_s = ANALOG.cost(np.zeros((4, 4800))).side_bits / 0.5e6
    assert charged.airtime_s == pytest.approx(free.airtime_s + control_s) and charged.nmse == free.nmse
    sent = free.mean_power * ANALOG.cost(np.zeros((4, 4800))).airtime_s
    assert charged.value_snr_db - free.value_snr_db == pytest.approx(10 * np.log10(1 + control_s / 4 / sent))


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.5, 1])
def test_all_curves_see_the_same_values_with_their_correlation(correlation):
    links = {"analog": ANALOG, "ideal": dataclasses.replace(IDEAL, scheme=air.Ideal(users=4, bits=4))}
    points = air.run_sweep(links, [0, 9], value_correlation=correlation, draws=20, **GAUSSIAN)
    powers = [point.mse / point.nmse for point in points]
    assert powers == pytest.approx([powers[0]] * 4, rel=1e-5)
    assert powers[0] == pytest.approx(correlation + (1 - correlation) / 4, rel=4 * (2 / 96_000) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_own_values_go_through_stages_state_and_groups(scale):
    values = np.random.default_rng(0).normal(size=(5, 6, 10))
    link = air.Link(air.Ideal(users=2), stages=[Counting()], combine=lambda means, counts: 2 * means.mean(0))
    link = link if scale == 1 else dataclasses.replace(link, stages=[])
    (point,) = air.run_sweep(link, 0, values=scale * values, draws=7, chunk_size=3)
    truth = values[np.arange(7) % 5].mean(1)
    found = 2 * (truth + np.arange(7)[:, None] * (scale == 1))
    assert point.nmse == pytest.approx(np.sum((found - truth) ** 2) / np.sum(truth**2), rel=1e-5)
    assert point.slope == pytest.approx(np.sum(found * truth) / np.sum(truth**2), rel=1e-5)
    assert point.mse / scale**2 == pytest.approx(np.mean((found - truth) ** 2), rel=1e-5)


@pytest.mark.slow
def test_votes_are_at_their_best_scale():
    """A lone voter's sign, best scaled, leaves 1 - 2/π of a Gaussian."""
    link = air.Link(air.Obda(users=1), "awgn", csi="perfect")
    (point,) = air.run_sweep(link, 30, values="gaussian", length=960, draws=64)
    assert point.nmse_low < 1 - 2 / np.pi < point.nmse_high < 0.41
    assert point.slope == pytest.approx(1 - point.nmse) and point.note == "at the best scale"
    with pytest.raises(air.UsageError, match="majority"):
        air.run_sweep(link, 30, values="gaussian", function="maximum")


@pytest.mark.slow
def test_functions_are_measured_against_their_true_values():
    values = np.random.default_rng(1).uniform(1, 30, (4, 50))
    functions = ["geometric_mean", "euclidean_norm", nomographic.weighted_mean([1, 2, 3, 4]), "maximum"]
    *exact, largest = air.run_sweep(IDEAL, 0, values=values, vary={"function": functions}, draws=1)
    assert len(exact) == 3 and all(point.nmse < 1e-10 for point in exact)
    norm, truth = np.linalg.norm(values, 8, axis=0), values.max(0)
    assert largest.nmse == pytest.approx(np.sum((norm - truth) ** 2) / np.sum(truth**2), rel=1e-3)
    (drawn,) = air.run_sweep(IDEAL, 0, values="gaussian", length=50, function="geometric_mean", draws=2)
    assert drawn.nmse < 1e-10 < drawn.mse / drawn.nmse


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 960])
def test_an_answer_that_travels_in_the_side_bits_is_named(length):
    scheme = air.Analog(users=4, repeats=1, precoding="minimum_mse")
    link, readings = air.Link(scheme, "flat", csi="perfect"), np.full((4, length), 20.0)
    (point,), said = said_by(link, -60, values=readings, draws=4)
    (warning,) = (text for text in said if "each device's mean" in text)
    assert point.nmse < 1e-6 and "--nosubtract_mean" in warning and "--control_mbps" in warning
    assert said_by(link, -60, values=readings, draws=4, earlier=[point])[1] == said
    if length > 1:
        (point,), said = said_by(link, -60, values=readings, draws=4, vary={"subtract_mean": [False]})
        assert point.nmse > 0.9 and not said
        assert not said_by(link, -60, values=np.random.default_rng(0).normal(size=(4, length)), draws=4)[1]


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [None, 0.9])
def test_interrupting_or_extending_changes_nothing(correlation):
    link = dataclasses.replace(ANALOG, channel=air.Channel("flat", correlation=correlation))
    sent = {"values": "gaussian", "length": 96}
    whole = air.run_sweep(link, value_snr_db=[5, 15], draws=150, **sent)
    short = air.run_sweep(link, value_snr_db=15, draws=37, **sent)
    plan = SweepPlan.of(link, [5, 15], 0, Stopping(), level="value_snr_db", draws=150, **sent)
    begun = list(itertools.islice(advance(plan, (), None, None), 3))
    assert 0 < begun[-1].draws < 150 and not begun[-1].ended_by
    for earlier in (short, begun):
        again = air.run_sweep(link, value_snr_db=[5, 15], draws=150, earlier=earlier, **sent)
        assert but_for_seconds(again) == but_for_seconds(whole)
    assert correlation is None or "too few draws" in short[0].note
    other = air.run_sweep(link, value_snr_db=5, draws=150, seed=1, **sent)
    assert other[0].nmse != whole[0].nmse


@pytest.mark.slow
def test_a_ring_gets_new_positions_in_every_draw():
    """Without precoding a device arrives with its path gain, so two fixed rings would differ."""
    rings = [air.Cell.ring(jax.random.key(seed), 4, 50.0) for seed in (0, 1)]
    links = {str(at): air.Link(Plain(users=4), "awgn", cell=ring) for at, ring in enumerate(rings)}
    first, second = air.run_sweep(links, 10, values="uniform", length=48, draws=20)
    assert first.nmse == second.nmse and first.nmse_high > 1.5 * first.nmse_low


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"values": "symbols", "length": 10}, "no use for --length; give --values"),
        ({"values": "symbols", "draws": 10}, "no use for --draws"),
        ({"values": "symbols", "control_mbps": 3}, "no use for --control_mbps"),
        ({"values": "symbols", "snr_db": None, "value_snr_db": 3}, "sweeps with --values"),
        ({"value_snr_db": 3}, "either snr_db"),
        ({"values": "gauss"}, "symbols, gaussian, uniform or FILE.npy"),
        ({"values": "uniform", "value_correlation": 0.5}, "is for --values=gaussian"),
        ({"value_correlation": -0.1}, "from 0 to 1"),
        ({"length": 0}, "--length"),
        ({"length": 2**25}, "too large"),
        ({"draws": 2.5}, "--draws"),
        ({"control_mbps": 0}, "positive"),
        ({"max_blocks": 10}, "ends after --draws"),
        ({"function": "median"}, "choose from mean"),
        ({"function": jnp.sin}, "Nomographic"),
        ({"values": -np.ones((4, 8)), "function": "geometric_mean"}, "holds -1"),
        ({"values": np.ones((4, 8)), "length": 9}, "leave --length=9 out"),
        ({"values": [[1, 2], [3]]}, "one array"),
        ({"links": air.Link(air.Obda(votes_for=3))}, "--votes_for is for --values=symbols"),
        ({"links": air.Link(air.FskVote(downlink=True))}, "--downlink"),
        ({"links": dataclasses.replace(ANALOG, cell=air.Cell([0] * 4)), "selected": 8}, "cell has 4 devices"),
    ],
)
def test_bad_arguments_are_named(arguments, complaint):
    with pytest.raises(air.UsageError, match=complaint):
        air.run_sweep(**{"links": ANALOG, "snr_db": 0, "values": "gaussian"} | arguments)
