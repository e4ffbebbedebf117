import jax
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.channel._amplifier import amplify, amplify_grid, rapp
from aircomp_jax.modem.dft_s_ofdm import contiguous_ofdm

OFDM = contiguous_ofdm(48, 64, 16, 15e3)
GRID = np.random.default_rng(0).normal(size=(2, 300, 48, 2)) @ [1, 1j] / np.sqrt(2)
jitted_rapp = jax.jit(rapp)


@jax.jit
def both_paths(backoff_db, smoothness):
    samples = amplify(OFDM.modulate(GRID), OFDM, backoff_db, smoothness)
    return OFDM.demodulate(samples, early=8), amplify_grid(GRID, OFDM, backoff_db, smoothness)


@given(st.floats(-6, 4), st.floats(-3, 3), st.floats(0.5, 20))
def test_rapp_is_its_formula_at_any_drive(decades, phase, smoothness):
    x = 10**decades * np.exp(1j * phase)
    expected = x / (1 + (abs(x) ** 2 / 3) ** smoothness) ** (0.5 / smoothness)
    np.testing.assert_allclose(jitted_rapp(np.complex64(x), 3.0, smoothness), expected, rtol=2e-5)


def test_silence_has_a_finite_gradient():
    slope = jax.jit(jax.grad(lambda x: rapp(x + 0j, 1.0).real))(0.0)
    assert slope == pytest.approx(1)


@pytest.mark.parametrize("backoff_db", [0.0, 4.0])
def test_a_hard_limiter_has_bussgangs_gain(backoff_db):
    clip = 10 ** (backoff_db / 20)
    expected = 1 - np.exp(-(clip**2)) + np.sqrt(np.pi) / 2 * clip * scipy.special.erfc(clip)
    for output in both_paths(backoff_db, 20.0):
        assert np.vdot(GRID, output) / np.vdot(GRID, GRID) == pytest.approx(expected, abs=0.005)


def test_distortion_is_alike_on_both_paths_and_vanishes_with_backoff():
    on_samples, on_grid = both_paths(3.0, 2.0)
    assert np.mean(np.abs(on_samples - on_grid) ** 2) < 0.01 * np.mean(np.abs(on_grid - GRID) ** 2)
    for output in both_paths(40.0, 2.0):
        np.testing.assert_allclose(output, GRID, atol=1e-4)
