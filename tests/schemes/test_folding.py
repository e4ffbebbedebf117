"""Analog's folded repeats against the grid, which a subclass that changes nothing still takes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax._fold_check import folding_faults, over_the_grid
from aircomp_jax.channel.noise import complex_normal
from aircomp_jax.link import _folding
from tests.laws.choices import Still
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
WEIGHTS, ACTIVE = np.float32([1, 3, 2, 2, 1]), np.array([True, True, False, True, True])
UPDATES = np.float32(np.random.default_rng(0).normal(size=(5, 96 * 4 + 10)))
"""Two groups and two frames each, with a block and a part of one as padding."""
ERRORS = air.Channel("epa", delay_ns=150, power_spread_db=3, device_csi_error_db=-10)


class OnGrid(air.Analog):
    """A subclass inherits no shortcut, so this one sends every repeat over the grid."""


def analog(channel="flat", snr_db=10.0, cell=None, csi="perfect", **fields):
    scheme = air.Analog(**{"users": 3, "repeats": 5} | fields)
    return air.Link(scheme, channel, snr_db, csi=csi, cell=cell, frame_blocks=3)


def is_folded(link):
    """A folded round has no array with a row for each repeat of each block."""
    lowered = jax.jit(lambda link: link.aggregate(KEY, UPDATES[:3]).mean).lower(link)
    return "15x48x" not in lowered.as_text()


def assert_equal_to_100_db(found, wanted):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert np.sum((np.float64(one) - other) ** 2) <= 1e-10 * np.sum(np.float64(other) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        lambda: analog(ERRORS, truncation=0.5),
        lambda: analog(air.Channel("aligned", phase_deg=40), precoding="none", repeats=50),
        lambda: analog(Still(), precoding="random"),
    ],
)
def test_without_noise_a_round_and_its_gradient_are_those_of_the_grid(link):
    def outcome(link, updates):
        result = link.aggregate(KEY, updates, ACTIVE, weights=WEIGHTS)
        return (result.mean**3).sum() + 1e4 * (result.energy @ WEIGHTS), result

    run, link = quick_jit(jax.grad(outcome, 1, has_aux=True)), dataclasses.replace(link(), snr_db=np.inf)
    assert_equal_to_100_db(run(link, UPDATES), run(over_the_grid(link), UPDATES))


@pytest.mark.slow
def test_each_repeat_has_its_own_signal_and_independent_noise_as_on_the_grid():
    symbols, send = np.float32(np.random.default_rng(0).normal(size=(3, 40, 96))), quick_jit(air.Link.send)
    noisy, clean = (analog(ERRORS, snr_db, truncation=0.7) for snr_db in (0.0, np.inf))
    signal, got = send(clean, KEY, symbols), send(noisy, KEY, symbols)
    assert_equal_to_100_db(signal.estimates, send(over_the_grid(clean), KEY, symbols).estimates)
    on_grid = send(over_the_grid(noisy), KEY, symbols)
    assert_equal_to_100_db(got.noise_variance, on_grid.noise_variance)

    def covariance(reception):
        noise = np.reshape(reception.estimates - signal.estimates, (5, -1))
        return np.cov(np.vstack([noise, np.ravel(reception.sums - signal.sums)]))

    wanted = covariance(on_grid)
    scale = np.sqrt(np.outer(np.diag(wanted), np.diag(wanted)))
    # Each side's estimate of a correlation is off by about √(2 / n), and by more as the variances differ.
    assert (np.abs(covariance(got) - wanted) < 6 * (4 / symbols[0].size) ** 0.5 * scale).all()


@pytest.mark.slow
def test_with_noise_the_nmse_and_its_slope_are_those_of_the_grid():
    @quick_jit
    def draws(link):
        def nmse(snr_db, key):
            return dataclasses.replace(link, snr_db=snr_db).aggregate(key, UPDATES[:3]).nmse

        return jax.lax.map(lambda key: jax.value_and_grad(nmse)(0.0, key), jax.random.split(KEY, 200))

    for folded, grid in zip(draws(analog("epa")), draws(over_the_grid(analog("epa"))), strict=True):
        # A key gives both the same channel, so the interval of the differences is narrow.
        interval = 4 * np.std(folded - grid) / np.sqrt(200)
        assert abs(np.mean(folded - grid)) < interval < 0.05 * abs(np.mean(grid))


def test_a_single_repeat_has_the_very_noise_of_the_grid():
    link, send = analog(repeats=1), quick_jit(lambda link: link.send(KEY, UPDATES[:3, None, :96]).sums)
    assert_equal_to_100_db(send(link), send(over_the_grid(link)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        lambda: analog(csi="estimated"),
        lambda: analog("rayleigh"),
        lambda: analog(air.Channel("flat", cfo_hz=0)),
        lambda: analog(air.Channel("flat", doppler_hz=10)),
        lambda: analog(air.Channel("flat", backoff_db=6)),
        lambda: analog(precoding="uniform_forcing"),
        lambda: analog(cell=air.Cell([0.0, 1, 2])),
        lambda: analog(decoder="genie"),
        lambda: air.Link(OnGrid(users=3, repeats=5), "flat", csi="perfect", frame_blocks=3),
    ],
)
def test_what_is_not_known_to_be_exact_takes_the_grid(link):
    assert not is_folded(link())


def test_an_impairment_takes_the_grid_until_it_is_listed(monkeypatch):
    assert is_folded(analog(ERRORS))
    monkeypatch.setattr(_folding, "_LEAVE_ONE_GAIN", _folding._LEAVE_ONE_GAIN - {"delay_ns"})
    assert is_folded(analog("epa")) and not is_folded(analog(ERRORS))


class Copies(air.RadioScheme):
    """A user's scheme, which sends each value four times and never precodes."""

    source, block_size = air.Reals(), 48
    states_energy: bool = True

    def data_symbols(self, blocks):
        return 4 * blocks

    def modulate(self, key, symbols, active, knowledge):
        return air.Transmission(symbols.repeat(4, 1) + 0j, announced=active)

    def receive_grid(self, grid, gains, noise_power, blocks, announced=None):
        return air.Reception(grid.real.reshape(blocks, 4, 48).mean(1), announced, jnp.ones(blocks, bool))

    def send_folded(self, key, symbols, active, csit, gains, noise_key):
        noise = (csit.noise_power / 4) ** 0.5 * complex_normal(noise_key, symbols.shape[1:])
        sums = ((gains[:, None] * symbols).sum(0) + noise).real
        energy = 4 * 8e-6 * active * (symbols**2).mean(2).sum(1) if self.states_energy else None
        return air.Reception(sums, active, jnp.ones(len(sums), bool), estimates=1.0, energy=energy)


def test_a_users_scheme_folds_through_the_same_method():
    class Inherited(Copies):
        pass

    def send(scheme):
        link = air.Link(scheme, "epa", np.inf)
        return quick_jit(link.send)(KEY, UPDATES[:4, None, :48], ACTIVE[:4])

    folded, grid = send(Copies()), send(Inherited())
    assert folded.estimates == 1 and grid.estimates is None
    assert_equal_to_100_db((folded.sums, folded.energy), (grid.sums, grid.energy))
    with pytest.raises(air.UsageError, match=r"send_folded's Reception.energy must be an array \[users=4\]"):
        send(Copies(states_energy=False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gain", "noise", "energy", "fault"),
    [(1, 1, 1, None), (1.01, 1, 1, "other sums"), (1, 0.8, 1, "squared error"), (1, 1, 0.75, "0.75 times")],
)
def test_the_check_of_a_scheme_finds_a_fold_that_is_not_its_grid(gain, noise, energy, fault):
    class Folded(Copies):
        def send_folded(self, key, symbols, active, csit, gains, noise_key):
            csit = dataclasses.replace(csit, noise_power=noise * csit.noise_power)
            found = super().send_folded(key, symbols, active, csit, gain * gains, noise_key)
            return dataclasses.replace(found, energy=energy * found.energy)

    found = next(folding_faults(air.Link(Folded(), csi="perfect")), None)
    assert found is None if fault is None else fault in found
