import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from aircomp_jax._core.errors import UsageError
from aircomp_jax.protocol.sync_block import (
    TRIGGER,
    Clock,
    Mode,
    State,
    SyncBlock,
    Timers,
    detect_triggers,
    first_trigger,
    timer_ticks,
    trigger_metric,
)

RANDOM = np.random.default_rng(0)


def test_waveform_has_the_published_properties():
    assert len(TRIGGER) == 336
    assert np.abs(TRIGGER).max() == pytest.approx(1.438, abs=1e-3)
    assert np.sum(np.abs(TRIGGER) ** 2) / 256 == pytest.approx(1, abs=0.02)
    assert first_trigger(TRIGGER) == 295
    assert jax.jit(trigger_metric)(TRIGGER)[295] == pytest.approx(0.74, abs=0.02)


def test_metric_is_equation_1():
    samples = RANDOM.normal(size=(336, 2)).view(complex)[:, 0]
    template = np.repeat([1 if chip == "+" else -1 for chip in "+++++-+---+++--+++--+--+----+-+-"], 2)
    windows = np.lib.stride_tricks.sliding_window_view(samples, 64)
    expected = np.abs(windows @ template) ** 2 / (64 * np.sum(np.abs(windows) ** 2, axis=1))
    np.testing.assert_allclose(
        jax.jit(trigger_metric)(samples.astype(np.complex64))[63:], expected, atol=1e-6
    )


@given(
    st.one_of(st.integers(0, 6000), st.integers(1490, 1500), st.integers(1748, 1758)), st.floats(1e-4, 2048)
)
def test_fires_at_the_same_sample_at_any_place_and_level(delay, level):
    assert first_trigger(np.pad(level * 1j * TRIGGER, (delay, 50))) == delay + 295


def test_three_repeats_or_silence_do_not_fire():
    assert first_trigger(np.pad(TRIGGER[:232], (0, 300))) is None
    assert first_trigger(np.zeros(5000)) is None


def noise(seed, *shape):
    parts = np.random.default_rng(seed).standard_normal((*shape, 2), np.float32)
    return parts.view(np.complex64)[..., 0] * np.float32(0.5**0.5)


def test_in_noise_the_metric_follows_its_law_and_never_fires():
    """Beta(1, 63) puts a hit at 0.75^63 = 1.3e-8 a sample, and a trigger at the 4th power of that."""
    samples = noise(1, 2**21)
    independent = np.asarray(jax.jit(trigger_metric)(samples))[63::64]
    assert stats.kstest(independent, stats.beta(1, 63).cdf).pvalue > 1e-3
    assert not detect_triggers(samples).any()


@pytest.mark.parametrize(("snr_db", "cfo_hz"), [(-3, 0), (-2, 40e3), (1, 100e3)])
def test_detection_rate_follows_from_noncentral_chi_squares(snr_db, cfo_hz):
    trials = 4000
    signal = 10 ** (snr_db / 20) * TRIGGER * np.exp(2j * np.pi * cfo_hz / 20e6 * np.arange(336))
    fired = jax.vmap(detect_triggers)(signal.astype(np.complex64)[None] + noise(2, trials, 336))[:, 295]
    template = np.repeat([1 if chip == "+" else -1 for chip in "+++++-+---+++--+++--+--+----+-+-"], 2) / 8
    expected, points = 1.0, (np.arange(2000) + 0.5) / 2000
    for window in signal[40:296].reshape(4, 64):
        along = abs(window @ template) ** 2
        across = stats.ncx2(126, 2 * (np.sum(np.abs(window) ** 2) - along)).ppf(points)
        expected *= stats.ncx2(2, 2 * along).sf(across / 3).mean()
    assert 0.02 < expected < 0.98
    assert fired.mean() == pytest.approx(expected, abs=4 * (expected * (1 - expected) / trials) ** 0.5)


def test_timer_values():
    assert [timer_ticks(seconds) for seconds in (0, 0.07, 0.7999, 11e-9)] == [0, 7_000_000, 79_990_000, 2]
    assert Timers.for_delay(Mode.DEVICE, 0.8) == (5_000_000, 75_000_000, 5_000_000)
    assert Timers.for_delay(Mode.SERVER, 0.7999) == (0, 79_990_000, 0)
    for seconds in (-1, 43, float("nan")):
        with pytest.raises(UsageError, match="timers"):
            timer_ticks(seconds)


def paths(block, times):
    return [(block.can_receive(time), block.can_transmit(time)) for time in times]


def test_device_mode():
    block = SyncBlock(Mode.DEVICE, Timers.for_delay(Mode.DEVICE, 0.8)).on_trigger(1.0, Clock(), RANDOM)
    times = [0.9, 1.01, 1.5, 1.81, 1.9]
    assert [block.state(time) for time in times] == [*State, State.WAITING]
    assert paths(block, times) == [
        (False, False),
        (True, False),
        (False, False),
        (False, True),
        (False, False),
    ]
    assert block.edges[2] == pytest.approx(1.8 + 20e-9, abs=1e-12)


def test_server_and_free_modes():
    block = SyncBlock(Mode.SERVER, Timers.for_delay(Mode.SERVER, 0.7999)).on_trigger(1.0, Clock(), RANDOM)
    assert paths(block, [0.9, 1.01, 1.7998, 1.8]) == [
        (True, True),
        (False, True),
        (False, True),
        (True, True),
    ]
    free = SyncBlock(Mode.FREE, block.timers).on_trigger(1.0, Clock(), RANDOM)
    assert (paths(free, [1.01]), free.triggers) == ([(True, True)], 0)


def test_a_running_cycle_ignores_triggers_and_new_timers():
    first = SyncBlock(Mode.DEVICE, Timers.for_delay(Mode.DEVICE, 0.8)).on_trigger(0.0, Clock(), RANDOM)
    block = dataclasses.replace(first, timers=Timers.for_delay(Mode.DEVICE, 0.2)).on_trigger(
        0.5, Clock(), RANDOM
    )
    assert (block.edges, block.triggers) == (first.edges, 1)
    block = block.on_trigger(1.0, Clock(), RANDOM)
    assert (block.edges[2], block.triggers) == (pytest.approx(1.2), 2)


@pytest.mark.parametrize(("delay_s", "jitter_us"), [(0.8, 1.0), (0.2, 0.5)])
def test_offset_grows_with_the_timer_and_jitter_with_its_root(delay_s, jitter_us):
    block, clock = SyncBlock(Mode.DEVICE, Timers.for_delay(Mode.DEVICE, delay_s)), Clock(-20, 1e-6 / 0.8**0.5)
    random = np.random.default_rng(1)
    late_us = 1e6 * (np.array([block.on_trigger(0, clock, random).edges[2] for _ in range(1600)]) - delay_s)
    assert late_us.mean() == pytest.approx(20 * delay_s + 0.02, abs=4 * jitter_us / 40)
    assert late_us.std() == pytest.approx(jitter_us, rel=4 / 3200**0.5)
