"""Approximate message passing against real matrices, against its own theory, and against LMMSE."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.codes.ldpc import wifi_code
from aircomp_jax.decoders._amp import CAUTION, DAMPING, AmpCancellation, Estimate, detect
from aircomp_jax.decoders._iterative import MAX_LLR, Cancellation
from aircomp_jax.decoders.bp import Schedule
from tests.decoders.mixtures import superposition
from tests.decoders.test_iterative import CODE, words
from tests.quick_jit import quick_jit

DETECT = quick_jit(detect)


def first_estimate(signal):
    nothing = np.zeros(signal.turns.shape, np.float32)
    return Estimate(nothing, 0 * signal.received, nothing[:, 0, 0] + 1)


@given(seed=st.integers(0, 999), snr_db=st.floats(-10, 10))
def test_a_pass_is_that_of_the_textbook_on_a_real_matrix(seed, snr_db):
    random, antennas = np.random.default_rng(seed), 3
    signal, places = superposition(np.ones((1, 4, 1)), antennas, snr_db, seed, rails=2, columns=1)
    known, before = np.float32(random.uniform(-1, 1, (2, *signal.turns.shape)))
    last = Estimate(before, np.complex64(signal.received * 1j), np.full((1, 1, 1), 3, np.float32))
    received, gains = (np.asarray(part)[0, ..., 0].T for part in signal.mixture(places)[:2])

    soft, energies = (before + DAMPING * (known - before)).ravel(), (gains**2).sum(0)
    interference = energies @ (1 - soft**2) / (2 * antennas)
    old = 2**0.5 * np.r_[last.residual.real.ravel(), last.residual.imag.ravel()]
    residual = received - gains @ soft + interference / 3 * old
    variance = max(1 + interference, CAUTION * np.mean(residual**2))
    expected = 2 * (gains.T @ residual + energies * soft) / variance
    found = DETECT(signal, known, last)[0].ravel()
    np.testing.assert_allclose(found, expected.clip(-MAX_LLR, MAX_LLR), rtol=1e-3, atol=1e-3)


def test_without_a_code_its_llrs_stay_true_to_the_errors_that_they_make():
    """The correction of the residual is what keeps them so."""
    bits = np.random.default_rng(0).integers(0, 2, (1, 96, 200))
    signal, places = superposition(bits, 32, -12, columns=200)
    estimate = first_estimate(signal)
    llrs = estimate.soft
    for _ in range(12):
        llrs, estimate = DETECT(signal, np.tanh(llrs / 2), estimate)
    llrs = np.asarray(llrs).reshape(bits.shape)[..., places]
    promised, made = jax.nn.sigmoid(-np.abs(llrs)).sum(), np.sum((llrs > 0) != bits)
    # Errors come in clusters, at the positions where a few are made.
    assert made > 500 and abs(made - promised) < 4 * np.sqrt(3 * made)


@pytest.mark.slow
@pytest.mark.parametrize(("rails", "columns"), [(1, 48), (2, 50)])
def test_it_finds_the_words_that_the_lmmse_filter_finds(rails, columns):
    sent = words(3, 24)
    signal, places = superposition(sent, 8, -6, rails=rails, columns=columns)
    turbo = Cancellation(CODE, Schedule(iterations=40), own_signs=True)
    both = quick_jit(lambda s: (AmpCancellation(turbo, places).decode(s), turbo.decode(s.mixture(places))))
    for streams in both(signal):
        assert streams.solved.all() and (streams.passes > 3).all()
        np.testing.assert_array_equal(streams.llrs > 0, sent)


@pytest.mark.slow
def test_a_position_that_is_not_a_number_is_an_erasure_in_both_forms():
    sent = words(1, 4)
    signal, places = superposition(sent, 8, 0)
    signal.received[0, 2, 1, :20], signal.channels[0, 1, 3, 30] = np.inf, np.nan
    decoder = AmpCancellation(Cancellation(CODE, Schedule(), own_signs=True), places)
    for streams in quick_jit(lambda signal: (decoder.decode(signal), decoder.plain(signal)))(signal):
        np.testing.assert_array_equal(streams.llrs > 0, sent)


@pytest.mark.slow
def test_without_stopping_early_it_has_the_slope_of_its_values():
    sent = words(1, 3)
    signal, places = superposition(sent, 4, -8)
    decoder = AmpCancellation(Cancellation(wifi_code(648), Schedule(iterations=3, stop_early=False)), places)

    @quick_jit
    @jax.value_and_grad
    def surprise(scale):
        llrs = decoder.decode(signal._replace(received=scale * signal.received)).llrs
        return jax.nn.softplus(-llrs * (2 * sent - 1)).mean()

    assert float(surprise(1.0)[1]) == pytest.approx(
        float(surprise(1.01)[0] - surprise(0.99)[0]) / 0.02, rel=0.03
    )
