import itertools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

from aircomp_jax import UsageError
from aircomp_jax.transceiver import minimum_mse, select_devices, uniform_forcing
from tests.reference import cell_table

BEAM_CASES = ("iid_10x4", "iid_20x8", "iid_40x8", "disc_20x8")


def decibels(values):
    return 10 * np.log10(np.asarray(values, float))


def rayleigh(seed, *shape):
    return (np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)).astype(np.complex64)


def true_mse(design, gains, noise_power, weights):
    """By the definition, in double precision."""
    transmit, beam = np.asarray(design.transmit, complex), np.asarray(design.receive, complex)
    return np.sum(np.abs(gains @ beam.conj() * transmit - weights) ** 2) + noise_power * np.sum(
        abs(beam) ** 2
    )


@pytest.mark.parametrize("case", ["iid_5", "iid_20", "disc_20"])
def test_power_control_meets_the_reference(shared, case):
    table = cell_table(shared, "power.csv", case=case)
    gains = np.load(shared / "data/reference/cell/power_channels.npz")[case][
        table["draw"].astype(int), :, None
    ]
    noise_power = 10 ** (-table["snr_db"] / 10)
    design = jax.device_get(minimum_mse(gains, noise_power))
    powers = np.abs(design.transmit) ** 2
    np.testing.assert_allclose(design.mse, table["mse"], rtol=1e-4)
    np.testing.assert_allclose(np.abs(design.receive[:, 0]), table["scale"], rtol=1e-4)
    np.testing.assert_allclose(powers.sum(1), table["total_power"], rtol=1e-4)
    np.testing.assert_array_equal((powers > 1 - 1e-4).sum(1), table["at_full_power"])
    np.testing.assert_allclose(uniform_forcing(gains, noise_power).mse, table["mse_inversion"], rtol=1e-4)
    assert (design.mse <= table["mse_full_power"] * (1 + 1e-4)).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", BEAM_CASES)
def test_beams_meet_the_reference(shared, case):
    table = cell_table(shared, "beam.csv", case=case)
    gains = np.load(shared / "data/reference/cell/beam_channels.npz")[case]
    beams = np.asarray(uniform_forcing(gains, 1.0).receive, complex)
    lengths = np.sum(np.abs(beams) ** 2, 1)
    assert np.abs(np.einsum("dkm,dm->dk", gains, beams.conj())).min() >= 1
    assert (lengths >= table["sdr_bound"]).all()
    assert np.nanmean(decibels(lengths / table["sca"])) <= 0.05
    assert decibels(lengths / table["best_known"]).max() <= 1
    for noise_power, column in ((1.0, "joint_mse_0db"), (0.1, "joint_mse_10db")):
        excess_db = decibels(minimum_mse(gains, noise_power).mse / table[column])
        assert excess_db.mean() <= 0.05 and excess_db.max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("case", ["iid_10x4", "iid_20x8", "disc_20x8"])
def test_selection_meets_the_reference(shared, case):
    table = cell_table(shared, "selection.csv", case=case)
    gains = np.load(shared / "data/reference/cell/beam_channels.npz")[case][table["draw"].astype(int)]
    caps = 10 ** (table["cap_db"] / 10)
    chosen = np.asarray(select_devices(gains, 1.0, caps))
    assert (np.asarray(uniform_forcing(gains, 1.0, active=chosen).mse) <= caps).all()
    assert abs(chosen.sum(1).mean() - table["greedy"].mean()) <= 0.3
    assert not (chosen.sum(1) > table["all_subsets"]).any()


def test_weighted_power_control_is_the_optimum_that_a_search_finds():
    gains, weights, limits = rayleigh(0, 4, 1), np.array([1, 2, 0.5, 3]), np.array([1, 0.2, 4, 1])

    def mse(point):
        return np.sum((point[0] * np.abs(gains[:, 0]) * point[1:] - weights) ** 2) + 0.3 * point[0] ** 2

    bounds = [(0, 20), *((0, limit**0.5) for limit in limits)]
    best = scipy.optimize.differential_evolution(mse, bounds, seed=0, tol=1e-9).fun
    assert float(minimum_mse(gains, 0.3, weights=weights, max_power=limits).mse) == pytest.approx(
        best, rel=1e-4
    )


def test_one_device_gets_the_matched_beam_and_orthogonal_ones_their_sum():
    gains = np.zeros((6, 4), np.complex64)
    gains[0] = rayleigh(1, 4)
    alone = design_of(uniform_forcing, gains, 0.5, active=np.arange(6) == 0)
    assert alone.mse == pytest.approx(0.5 / np.sum(np.abs(gains[0]) ** 2), rel=1e-4)
    gains[:4] = np.diag([1, 2j, 0.5, 4])
    apart = design_of(uniform_forcing, gains, 0.5)
    assert apart.mse == pytest.approx(0.5 * (1 + 1 / 4 + 4 + 1 / 16) + 2, rel=1e-3)  # Two have no gain.


def design_of(function, gains, noise_power, weights=1.0, max_power=1.0, active=True):
    """Always with the same types, so that it compiles once for each shape."""
    each = {"weights": np.float32(weights), "max_power": np.float32(max_power), "active": np.asarray(active)}
    each = {name: np.broadcast_to(value, len(gains)) for name, value in each.items()}
    return jax.device_get(function(gains.astype(np.complex64), np.float32(noise_power), **each))


def six(elements):
    return st.lists(elements, min_size=6, max_size=6).map(np.array)


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [1, 4])
@settings(max_examples=150)
@given(
    seed=st.integers(0, 1000),
    gain_db=six(st.sampled_from([-np.inf, 0, 100]) | st.floats(0, 100)),
    level_db=st.sampled_from([-160, -100, 0]),
    weights=six(st.sampled_from([0, 1]) | st.floats(0.01, 100)),
    limits=six(st.sampled_from([0, 1]) | st.floats(0.01, 100)),
    active=six(st.booleans()),
    snr_db=st.floats(-20, 60),
)
def test_no_device_exceeds_its_limit_and_the_mse_is_as_stated(
    antennas, seed, gain_db, level_db, weights, limits, active, snr_db
):
    gains = (rayleigh(seed, 6, antennas) * 10 ** ((gain_db[:, None] + level_db) / 20)).astype(np.complex64)
    noise_power, wanted, found = 10 ** ((level_db - snr_db) / 10), weights * active, []
    for function in (uniform_forcing, minimum_mse):
        design = design_of(function, gains, noise_power, weights, limits, active)
        assert all(np.isfinite(part).all() for part in design)
        assert (np.abs(design.transmit.astype(complex)) ** 2 <= np.float32(limits)).all()
        assert not design.transmit[(wanted == 0) | np.isinf(gain_db)].any()
        stated = pytest.approx(design.mse, rel=2e-3, abs=1e-7 * np.sum(wanted**2))
        assert true_mse(design, gains, noise_power, wanted) == stated
        found.append(design)
    forced, least = found
    served = np.isfinite(gain_db) & (limits > 0)
    arriving = gains.astype(complex) @ forced.receive.conj() * forced.transmit
    np.testing.assert_allclose(arriving[served], wanted[served], rtol=1e-3)
    assert least.mse <= forced.mse * (1 + 1e-4) + 1e-10 * np.sum(wanted**2)


def test_with_one_antenna_selection_is_a_threshold():
    gains, weights = rayleigh(2, 3, 9, 1), np.linspace(0, 2, 9)
    candidates = np.arange(9) != 4
    chosen = select_devices(gains, 0.1, 0.4, weights=weights, max_power=2.0, active=candidates)
    expected = (0.1 * weights**2 / (2 * np.abs(gains[..., 0]) ** 2) <= 0.4) & candidates & (weights > 0)
    assert 3 < expected.sum() < 21
    np.testing.assert_array_equal(chosen, expected)


def test_leading_axes_broadcast():
    gains, noise_powers = rayleigh(3, 2, 1, 5, 1), np.float32([0.1, 1, 3])
    together = minimum_mse(gains, noise_powers, max_power=2.0)
    assert [part.shape for part in together] == [(2, 3, 5), (2, 3, 1), (2, 3)]
    for draw, level in itertools.product(range(2), range(3)):
        alone = minimum_mse(gains[draw, 0], noise_powers[level], max_power=2.0)
        np.testing.assert_allclose(together.transmit[draw, level], alone.transmit, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: minimum_mse(np.ones(4), 1.0), r"gains\[:, None\]"),
        (lambda: minimum_mse(np.ones((4, 2)), -1.0), "noise_power must"),
        (lambda: uniform_forcing(np.ones((4, 2)), 1.0, weights=[1, 2, 3]), "each of 4 devices"),
        (lambda: uniform_forcing(np.ones((4, 2)), 1.0, max_power=np.nan), "max_power must"),
        (lambda: uniform_forcing(np.ones((3, 4, 2)), np.ones(2)), "leading axes"),
        (lambda: select_devices(np.ones((1025, 1)), 1.0, 1.0), "at most 1024"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, cause):
    with pytest.raises(UsageError, match=cause):
        call()


GRADIENTS = """
import jax, numpy as np
from jax.test_util import check_grads
from aircomp_jax.transceiver import minimum_mse

for antennas in (1, 3):
    gains = np.random.default_rng(antennas).normal(size=(5, antennas, 2)) @ [1, 1j]
    design = jax.jit(lambda h, n, c, p: minimum_mse(h, n, weights=c, max_power=p))
    check_grads(design, (gains, 0.7, np.linspace(0.5, 2, 5), np.linspace(2, 1, 5)), 1, eps=1e-6)
    gains[0] = 0
    slopes = jax.grad(lambda *own: design(*own).mse, (0, 1, 2, 3))(gains, 0.7, np.arange(5.0) % 2, np.ones(5))
    assert all(np.isfinite(slope).all() for slope in slopes) and slopes[1] > 0
"""


@pytest.mark.slow
def test_the_gradient_of_minimum_mse_passes_check_grads():
    """In a process of its own, which double precision needs."""
    subprocess.run([sys.executable, "-c", GRADIENTS], env=os.environ | {"JAX_ENABLE_X64": "1"}, check=True)
