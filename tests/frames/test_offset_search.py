"""The search for each device's carrier offset, which is written in real arithmetic."""

import numpy as np

from aircomp_jax.frames import _tracking
from tests.quick_jit import quick_jit

USERS, SYMBOLS, STEP, SIZE = 3, 40, 80, 256
FREQUENCIES = np.float32([-21, -7, 7, 21]) / 64
TIMES = np.float32([[832], [512], [192]]) + STEP * np.arange(SYMBOLS, dtype=np.float32)

search = quick_jit(
    lambda products, anchor, noise: _tracking._search(products, anchor, FREQUENCIES, TIMES, STEP, noise)
)


def test_it_finds_the_peak_of_the_likelihood_as_written_with_complex_numbers():
    random, rates, drifts = np.random.default_rng(0), np.fft.fftfreq(SIZE, STEP), _tracking._DRIFTS
    guesses = rates[:, None] + drifts[:, None, None] * FREQUENCIES[None]
    waves = np.exp(-2j * np.pi * np.einsum("drp,ks->kdrsp", guesses, TIMES))
    prior = (drifts[:, None] / _tracking._DRIFT_SPREAD) ** 2 + (rates / _tracking._CFO_SPREAD) ** 2
    for noise in np.geomspace(0.01, 10, 20, dtype=np.float32):
        products = np.complex64(random.normal(size=(USERS, SYMBOLS, 4, 2)) @ [1, 1j])
        anchor = np.float32(random.uniform(0, 20, USERS))
        spectra = np.einsum("kdrsp,ksp->kdr", waves, products) + anchor[:, None, None]
        best = (2 * np.abs(spectra) / noise - prior / 2).reshape(USERS, -1).argmax(1)
        found = search(products, anchor, noise)
        np.testing.assert_allclose(found.cfo, rates[best % SIZE], rtol=1e-6)
        np.testing.assert_array_equal(found.drift, drifts[best // SIZE])


def test_silence_has_no_offset():
    found = search(np.zeros((USERS, SYMBOLS, 4), np.complex64), np.zeros(USERS, np.float32), np.float32(1))
    assert not np.any(found)
