import dataclasses
import warnings

import jax
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._recorded import describe_fits, save_channels
from aircomp_jax.frames import _uplink as uplink
from aircomp_jax.frames import wifi
from tests.channel.test_response_fit import GRIDS, TWO_PATHS, response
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
        "responses holds pickled": {"responses": np.array([{}])},
        "finite": {"responses": np.full((1, 9), np.nan), "frequencies_hz": np.arange(9)},
    }.items():
        np.savez(path, **arrays)
        with pytest.raises(UsageError, match=message):
            Channel(path)
    with pytest.raises(UsageError, match="does not exist"):
        Channel(folder / "missing.npz")


def own_pool(tmp_path, responses, frequencies_hz, **options):
    np.savez(path := tmp_path / "own.npz", responses=responses, frequencies_hz=frequencies_hz)
    return Channel(path, **options)


def assert_replays(channel, paths, ofdm=uplink.DATA_OFDM):
    """The first device's magnitudes, at unit power."""
    drawn = quick_jit(lambda key: channel.draw(key, 1, ofdm, 1).response(ofdm, 1))(jax.random.key(0))
    true = np.abs(response(paths, ofdm.frequencies * ofdm.sample_rate_hz))
    np.testing.assert_allclose(np.abs(drawn).ravel(), true / np.sqrt(np.mean(true**2)), atol=0.02)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("grid", "paths"),
    [("ax 20", [(0, 1), (4e-6, 0.7)]), ("Intel 20", TWO_PATHS), ("ac 160", TWO_PATHS)],
    ids=["an echo beyond the prefix", "grouped", "wide"],
)
def test_own_measurements_come_through_the_delay_filters(tmp_path, grid, paths):
    assert_replays(own_pool(tmp_path, response(paths, GRIDS[grid]), GRIDS[grid]), paths)


HZ = GRIDS["a"]
ROWS = np.stack([response(TWO_PATHS, HZ)] * 3)
FFT_HZ = np.fft.fftfreq(64, 1 / 20e6)
SAVED = {
    "as loadmat's row": (ROWS, HZ[None]),
    "in columns": (ROWS.T, HZ[:, None]),
    "one response": (ROWS[0], HZ),
    "one antenna": (ROWS[:, None, None], HZ),
    "descending": (ROWS[:, ::-1], HZ[::-1]),
    "with the carrier": (ROWS, (HZ + 2.412e9).astype(np.uint32)),
    "with the carrier, in single precision": (ROWS, np.float32(HZ + 5.18e9)),
    "from zero": (ROWS, HZ - HZ[0]),
    "a whole FFT": (np.isin(FFT_HZ, HZ) * response(TWO_PATHS, FFT_HZ), FFT_HZ),
    "with NaN in unused bins": (np.where(np.isin(FFT_HZ, HZ), response(TWO_PATHS, FFT_HZ), np.nan), FFT_HZ),
    "tiny": (np.complex64(ROWS * 1e-30), HZ),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("layout", SAVED)
def test_a_pool_reads_alike_however_it_was_saved(tmp_path, layout):
    fit = own_pool(tmp_path, *SAVED[layout]).fading.fit(ofdm := uplink.DATA_OFDM)
    hz = ofdm.frequencies * ofdm.sample_rate_hz
    replayed = fit.gains[0, 0] @ np.exp(-2j * np.pi * np.outer(fit.delays_s + fit.shift_s[0], hz))
    np.testing.assert_allclose(replayed * np.abs(ROWS).max(), response(TWO_PATHS, hz), atol=0.02)


@pytest.mark.parametrize(
    ("responses", "frequencies_hz", "cause"),
    [
        (ROWS[:, 1:], HZ, r"shape \(3, 51\).*\(count, 52\)"),
        (np.stack([ROWS] * 2), HZ, r"responses \(2, 3, 52\).*reshape\(-1, 52\)"),
        (ROWS, np.stack([HZ] * 3), r"`frequencies_hz` has shape \(3, 52\)"),
        (ROWS, np.abs(HZ), "repeats 312500 Hz"),
        (ROWS, HZ / 1e6, "in hertz"),
        (ROWS, HZ + 1e9 * np.sign(HZ), "no tones near the scheme's band"),
        (ROWS * [[1], [0], [1]], HZ, "Number 1 of `responses` is zero"),
        (ROWS * [[1], [1], [np.nan]], HZ, "Number 2 of `responses` is not finite"),
        (np.ones(5000), np.arange(5000), "8 to 4,096"),
    ],
)
def test_a_refusal_names_the_broken_rule(tmp_path, responses, frequencies_hz, cause):
    with pytest.raises(UsageError, match=cause):
        own_pool(tmp_path, responses, frequencies_hz).fading.fit(uplink.DATA_OFDM)


def test_a_poor_fit_draws_one_warning_from_a_draw(tmp_path):
    noise = np.random.default_rng(0).normal(size=(20, 52, 2)) @ [1, 1j]
    channel = own_pool(tmp_path, 1 + 0.3 * noise, HZ)
    with warnings.catch_warnings(record=True, action="always") as said:
        for users in (1, 2):
            jax.eval_shape(lambda key, users=users: channel.draw(key, users, wifi.OFDM, 1), jax.random.key(0))
    assert ["own.npz miss its responses by" in str(each.message) for each in said] == [True]
    assert channel.fading.fit(wifi.OFDM).misfit_db == pytest.approx(10 * np.log10(0.18 / 1.18), abs=1)


def test_levels_are_those_in_the_schemes_band(tmp_path):
    hz = GRIDS["ac 80"]
    responses = np.array([[1], [3]]) * (1 + np.array([[9], [0]]) * (np.abs(hz) > 20e6))
    channel = own_pool(tmp_path, responses, hz, keep_levels=True)
    draw = quick_jit(lambda key: channel.draw(key, 2, wifi.OFDM, 1).response(wifi.OFDM, 1))
    np.testing.assert_allclose(
        np.sort(np.mean(np.abs(draw(jax.random.key(0))) ** 2, (1, 2))), [0.2, 1.8], 0.02
    )


def test_fading_that_lasts_for_a_round_is_fitted_on_the_schemes_band(tmp_path):
    from aircomp_jax.link._round import known_gains

    channel = own_pool(tmp_path, response(TWO_PATHS, HZ), HZ)
    link = air.Link(air.Analog(users=2, repeats=1), channel, csi="perfect", cell=air.Cell([0.0, 0.0]))
    known = np.abs(quick_jit(lambda key: known_gains(link, key, None))(jax.random.key(0)))[0, 0]
    true = np.abs(response(TWO_PATHS, link.scheme.ofdm.frequencies * link.scheme.ofdm.sample_rate_hz))
    np.testing.assert_allclose(known / known.mean(), true / true.mean(), atol=0.02)


@pytest.mark.slow
def test_decoded_frames_of_256_tones_are_replayed(tmp_path):
    ofdm = air.FskVote().ofdm
    save_channels(tmp_path / "channels.npz", response(TWO_PATHS, ofdm.frequencies * 20e6)[None], ofdm)
    assert_replays(Channel(tmp_path), TWO_PATHS, ofdm)


def test_decoded_pools_keep_the_draws_of_release_0_2(folder):
    gains, delays = Channel(folder, keep_levels=True).paths(jax.random.key(0), 2, uplink.DATA_OFDM)
    np.testing.assert_allclose(delays, np.arange(49) / 4, atol=1e-9)
    np.testing.assert_allclose(gains[:, 5], [0.0733126 + 0.0502536j, 1.935617e-6 - 4.24241e-7j], rtol=1e-4)


def test_each_fit_is_described_once(tmp_path):
    channel = own_pool(tmp_path, response([(5e-7, 1)], HZ), HZ)
    links = [air.Link(air.Ideal()), air.Link(air.Ldpc()), *[air.Link(air.Ldpc(), channel)] * 2]
    (line,) = describe_fits(links)
    assert "own.npz: misfit -" in line and line.endswith("a delay of 500 ns")
