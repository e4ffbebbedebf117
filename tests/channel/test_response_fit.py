"""The fit of measured responses, against the sums of paths that made them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.channel._response_fit import at_baseband, fit_paths, warn_of_poor_fit
from aircomp_jax.frames._uplink import DATA_OFDM
from aircomp_jax.modem.ofdm import Ofdm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def both_sides(*tones):
    return np.r_[-np.r_[tones][::-1], np.r_[tones]]


GRIDS = {
    "a": both_sides(slice(1, 27)) * 312.5e3,
    "n 20": both_sides(slice(1, 29)) * 312.5e3,
    "n 40": both_sides(slice(2, 59)) * 312.5e3,
    "ac 80": both_sides(np.setdiff1d(np.r_[2:123], [11, 39, 75, 103])) * 312.5e3,
    "ac 160": both_sides(slice(6, 127), slice(130, 251)) * 312.5e3,
    "ac 20 in twos": both_sides(1, slice(2, 29, 2)) * 312.5e3,
    "ax 20": both_sides(slice(2, 123)) * 78125.0,
    "ax 160": both_sides(slice(12, 510), slice(515, 1013)) * 78125.0,
    "ax 20 in sixteens": both_sides(2, slice(4, 117, 16), 122) * 78125.0,
    "Intel 20": np.r_[-28:0:2, -1, 1:28:2, 28] * 312.5e3,
    "Intel 40": np.r_[-58:59:4] * 312.5e3,
}
TWO_PATHS = [(0, 1), (1.83e-7, 0.5j)]
BAND_HZ = DATA_OFDM.frequencies * DATA_OFDM.sample_rate_hz


def response(paths, hz):
    return sum(gain * np.exp(-2j * np.pi * delay_s * hz) for delay_s, gain in paths)


def errors_db(fit, hz, true):
    """Of each response, with the removed delay put back."""
    ours = fit.gains @ np.exp(-2j * np.pi * np.outer(fit.delays_s, hz))
    ours = (ours * np.exp(-2j * np.pi * fit.shift_s[:, None, None] * hz)).reshape(true.shape)
    return 10 * np.log10(np.mean(np.abs(ours - true) ** 2, -1) / np.mean(np.abs(true) ** 2, -1))


def fitted(paths, hz):
    return fit_paths("it", response(paths, hz)[None, None], hz, DATA_OFDM)


def office(count, spread_s, rng):
    """Paths with exponentially falling powers, and a timing error for each response."""
    delays_s, late_s = np.arange(30) * spread_s / 5, rng.uniform(-2e-7, 2e-7, (count, 1))
    gains = rng.normal(size=(30, count, 1, 2)) @ [1, 1j] * np.exp(-delays_s / spread_s / 2)[:, None, None]
    return [(delay_s + late_s, gain) for delay_s, gain in zip(delays_s, gains, strict=True)]


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("paths", [[(0, 1)], TWO_PATHS], ids=["flat", "two paths"])
def test_a_clean_channel_is_found_between_the_tones(grid, paths):
    fit = fitted(paths, GRIDS[grid])
    warn_of_poor_fit("it", fit)
    assert errors_db(fit, BAND_HZ, response(paths, BAND_HZ)) < -45 and fit.misfit_db < -45
    assert abs(fit.shift_s[0]) <= 5e-8


@pytest.mark.slow
@given(
    st.sampled_from(["a", "n 40", "ac 80", "ac 160", "ax 20"]),
    st.floats(-1e-6, 1e-6),
    st.floats(0, 1.5e-6),
    st.complex_numbers(max_magnitude=0.8),
    st.integers(0, 99),
)
def test_any_echo_and_common_delay_on_tones_in_any_order(grid, common_s, lag_s, echo, seed):
    paths = [(common_s, 1), (common_s + lag_s, echo)]
    fit = fitted(paths, np.random.default_rng(seed).permutation(GRIDS[grid]))
    assert errors_db(fit, BAND_HZ, response(paths, BAND_HZ)) < -35
    assert fit.shift_s[0] == pytest.approx(common_s, abs=1.5e-7)


@pytest.mark.parametrize("grid", ["a", "ac 80", "ax 20", "Intel 20", "Intel 40"])
def test_noise_is_reported_as_misfit_and_not_amplified(grid):
    rng, hz = np.random.default_rng(0), GRIDS[grid]
    clean = response(paths := office(100, 5e-8, rng), hz)
    levels = np.sqrt(np.mean(np.abs(clean[:, np.abs(hz) < 4.1e6]) ** 2, 1, keepdims=True))
    noisy = clean + levels * (rng.normal(size=(*clean.shape, 2)) @ [1, 1j]) * np.sqrt(10**-2.5 / 2)
    warn_of_poor_fit("it", fit := fit_paths("it", noisy[:, None], hz, DATA_OFDM))
    assert fit.misfit_db == pytest.approx(-25, abs=2.5)
    assert np.median(errors_db(fit, BAND_HZ, response(paths, BAND_HZ))) < -23


@pytest.mark.parametrize(
    ("grid", "paths"),
    [("ac 160", office(50, 2e-7, np.random.default_rng(0))), ("a", [(0, 1), (2.2e-6, 0.7)])],
    ids=["a gap too wide", "an echo that wraps around"],
)
def test_matching_the_tones_does_not_hide_an_error_between_them(grid, paths):
    fit = fit_paths("it", np.atleast_2d(response(paths, GRIDS[grid]))[:, None], GRIDS[grid], DATA_OFDM)
    assert fit.misfit_db < -30 and errors_db(fit, BAND_HZ, response(paths, BAND_HZ)).max() > -15
    with pytest.warns(UserWarning, match="between its tones"):
        warn_of_poor_fit("it", fit)


def test_the_members_of_a_group_keep_their_relative_delays_and_may_be_silent():
    members = [[(3e-7, 2)], [(9e-7, 1e-3j)], [(0, 0)]]
    hz = GRIDS["a"]
    fit = fit_paths("it", np.array([[response(paths, hz) for paths in members]]), hz, DATA_OFDM)
    assert fit.shift_s == pytest.approx([3e-7], abs=5e-8) and not fit.gains[0, 2].any()
    with np.errstate(invalid="ignore"):
        assert (
            errors_db(fit, BAND_HZ, np.array([response(paths, BAND_HZ) for paths in members]))[:2].max() < -45
        )


@pytest.mark.parametrize("groups", [1, 48], ids=["one delay", "a delay for each"])
def test_renews_measurements(shared, groups):
    saved = np.load(shared / "data/reference/channels/renew.npz")
    responses, hz = saved["responses"], saved["frequencies_hz"]
    ofdm = Ofdm(64, 16, 5e6, tuple(both_sides(slice(1, 27)).tolist()))
    errors = errors_db(fit_paths("it", responses.reshape(groups, -1, 52), hz, ofdm), hz, responses)
    assert errors.max() < -18 and np.median(errors) < -21.5


@pytest.mark.parametrize("groups", [1, 80], ids=["one delay", "a delay for each"])
def test_deepmimos_responses_give_back_the_rays_that_made_them(shared, groups):
    folder, hz = shared / "data/reference/channels", np.arange(128) * 156_250.0
    responses, rays = np.load(folder / "factory_deepmimo.npy"), np.load(folder / "factory_rays.npz")
    true = (
        rays["gains"] @ np.exp(-2j * np.pi * rays["delays_s"][..., None] * (BAND_HZ + hz.mean())) / 128**0.5
    )
    fit = fit_paths("it", responses.reshape(groups, -1, 128), at_baseband(hz), DATA_OFDM)
    assert errors_db(fit, BAND_HZ, true).max() < -45
