import dataclasses

import jax
import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._recorded import save_channels
from aircomp_jax.frames import _uplink as uplink
from aircomp_jax.frames import wifi
from tests.quick_jit import quick_jit

TAPS = np.random.default_rng(0).normal(size=(6, 5, 2)) @ [1, 1j] * np.exp(-np.arange(5) / 2)


def responses(frequencies_hz):
    """Of paths 50 ns apart, each set with a delay and a level of its own."""
    delays_s = 50e-9 * (np.arange(5) + np.linspace(-3, 8, 6)[:, None])
    waves = np.exp(-2j * np.pi * delays_s[..., None] * frequencies_hz)
    return np.einsum("cp,cpf->cf", TAPS, waves) * 10.0 ** np.arange(6)[:, None]


@pytest.fixture
def folder(tmp_path):
    save_channels(tmp_path / "channels.npz", responses(wifi.OFDM.frequencies * 20e6), wifi.OFDM)
    return tmp_path


@pytest.mark.parametrize("ofdm", [wifi.OFDM, uplink.DATA_OFDM], ids=["same band", "half the band"])
def test_devices_get_distinct_measured_responses_at_unit_power(folder, ofdm):
    channel = Channel(folder)
    draw = jax.vmap(lambda key: channel.draw(key, 3, ofdm, 1).response(ofdm, 1)[:, 0])
    drawn = np.abs(quick_jit(draw)(jax.random.split(jax.random.key(0), 40)))
    measured = np.abs(responses(ofdm.frequencies * ofdm.sample_rate_hz))
    measured /= np.sqrt(np.mean(measured**2, axis=1, keepdims=True))
    misfit = np.abs(drawn[:, :, None] - measured).max(axis=3)
    assert misfit.min(axis=2).max() < 0.03
    assert all(len(set(frame)) == 3 for frame in misfit.argmin(axis=2))
    assert len(np.unique(misfit.argmin(axis=2))) == 6


def test_impairments_apply_and_a_misspelt_model_is_no_file(folder):
    assert Channel(folder / "channels.npz", cfo_hz=500.0).cfo_hz == 500
    with pytest.raises(UsageError, match="choose from"):
        Channel("epb")


def test_bad_files_and_too_wide_a_scheme_are_refused(folder):
    with pytest.raises(UsageError, match="wider recording"):
        Channel(folder).paths(jax.random.key(0), 2, dataclasses.replace(wifi.OFDM, sample_rate_hz=40e6))
    path = folder / "other.npz"
    for message, arrays in {
        "no array named": {"sums": [1]},
        "newer": {"format_version": 2},
        "pickled": {"responses": np.array([{}])},
        "finite": {"responses": np.full((1, 9), np.nan), "frequencies_hz": np.arange(9)},
    }.items():
        np.savez(path, **arrays)
        with pytest.raises(UsageError, match=message):
            Channel(path)
    with pytest.raises(UsageError, match="does not exist"):
        Channel(folder / "missing.npz")
