"""CDL, TDL-D and TDL-E against the closed forms of TR 38.901 and against Sionna's draws."""

import csv
import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import aircomp_jax as air
from aircomp_jax.channel._cdl_tables import CDL_PROFILES, RAY_OFFSETS
from aircomp_jax.channel._fading import Devices
from aircomp_jax.channel._names import named_fading
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
DRAWS = 4000
TOLERANCE = 0.05
"""Three standard errors of a mean of so many products of unit power."""
OFDM = air.Analog().ofdm


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "data/reference/channels"


def case_of(folder, number):
    with (folder / "cdl.csv").open() as file:
        row = list(csv.DictReader(file))[number]
    fading = named_fading(
        row["model"].lower().replace("-", "_"),
        delay_spread_ns=float(row["delay_spread_ns"]),
        array_rows=int(row["rows"]),
        array_spacing=float(row["spacing"]),
        bearing_deg=float(row["bearing_deg"]),
    )
    arrays = np.load(folder / "cdl.npz")
    wanted = {name.removesuffix(f"_{number}"): arrays[name] for name in arrays}
    return fading, int(row["rows"]) * int(row["columns"]), np.deg2rad(float(row["heading_deg"])), wanted


def gains_of(fading, devices, antennas):
    return np.asarray(quick_jit(lambda: fading.paths(KEY, devices, antennas)[0])())


def autocorrelation(fading, turns):
    """Of a drawn channel, at these values of f_D t."""
    ofdm, step = air.Ofdm(16, 4, 1e6, (0,)), 0.05
    channel = air.Channel(fading, delay_spread_ns=0.0, doppler_hz=step * 1e6 / ofdm.symbol_samples)
    lags = np.round(np.asarray(turns) / step).astype(int)
    np.testing.assert_allclose(lags * step, turns, atol=1e-6)
    symbols = int(lags.max()) + 1
    gains = np.asarray(quick_jit(lambda: channel.draw(KEY, DRAWS, ofdm, symbols).response(ofdm, symbols))())
    return (gains[:, lags, 0] * gains[:, :1, 0].conj()).mean(0)


def test_the_tables_are_the_standards(folder):
    for name, table in json.loads((folder / "cdl_profiles.json").read_text()).items():
        fading = named_fading(name.lower().replace("-", "_"))
        columns = ("delays_normalized", "powers_db", "aod_deg", "aoa_deg", "zod_deg", "zoa_deg")
        np.testing.assert_array_equal(fading._table.T, [table[each] for each in columns if each in table])
        assert fading.rms_delay_s == pytest.approx(1e-7 * table["rms_delay_spread_normalized"], rel=1e-4)
        if "ray_offsets" in table:
            spreads, _, specular = CDL_PROFILES[fading.model]
            assert list(spreads) == [table[f"c_{angle}_deg"] for angle in ("asd", "asa", "zsd", "zsa")]
            assert (specular, list(RAY_OFFSETS)) == (table["specular_first_row"], table["ray_offsets"])


@pytest.mark.slow
@pytest.mark.parametrize("number", range(6))
def test_draws_have_the_references_correlations_in_space_and_frequency(folder, number):
    fading, antennas, _, wanted = case_of(folder, number)
    gains, delays_s = gains_of(fading, DRAWS, antennas), 1e-9 * fading.profile[0]
    delays_s = delays_s[fading._clusters] if isinstance(fading, air.Cdl) else delays_s
    at_dc = gains.sum(2)
    shifted = gains[:, 0] @ np.exp(-2j * np.pi * np.outer(delays_s, wanted["offsets_hz"]))
    found = {
        "covariance": at_dc.T @ at_dc.conj() / DRAWS,
        "frequency_correlation": (shifted * at_dc[:, :1].conj()).mean(0),
    }
    for name, value in found.items():
        np.testing.assert_allclose(value, wanted[name], atol=TOLERANCE)
        np.testing.assert_allclose(value, wanted[f"sionna_{name}"], atol=TOLERANCE * 2**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(5))
def test_the_rays_angles_give_the_closed_forms(folder, number):
    """The mean over all 400 pairs of a cluster's angles, which takes no draws."""
    fading, antennas, heading, wanted = case_of(folder, number)
    clusters, powers = fading._clusters, fading.profile[1]
    first, second = np.nonzero(clusters[:, None] == clusters[None])
    weights = (powers / np.bincount(clusters) ** 2)[clusters[first]]
    aod, aoa, zod, zoa = np.concatenate(
        quick_jit(lambda: [fading._angles(each, None, 1) for each in range(4)])()
    )
    azimuth = aod[None, first] + np.deg2rad(fading.bearing_deg)
    steering = np.asarray(quick_jit(lambda: fading._steering(azimuth, zod[None, second], antennas))())[0]
    np.testing.assert_allclose((steering * weights) @ steering.conj().T, wanted["covariance"], atol=1e-5)
    turned = np.exp(-2j * np.pi * np.outer(wanted["offsets_hz"], 1e-9 * fading.profile[0]))
    np.testing.assert_allclose(turned @ powers, wanted["frequency_correlation"], atol=1e-5)
    shifts = np.sin(zoa[second]) * np.cos(aoa[first] - heading)
    moved = np.exp(2j * np.pi * np.outer(wanted["doppler_turns"], shifts))
    np.testing.assert_allclose(moved @ weights, wanted["time_correlation"], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(6))
def test_a_moving_channel_has_the_references_autocorrelation(folder, number):
    fading, _, heading, wanted = case_of(folder, number)

    class Headed(air.Cdl):
        def doppler_shifts(self, key, devices):
            return self._shifts(key, jnp.full(devices, heading))

    found = autocorrelation(Headed(fading.model) if number < 5 else fading, wanted["doppler_turns"])
    np.testing.assert_allclose(found, wanted["time_correlation"], atol=TOLERANCE)


@pytest.mark.slow
def test_over_uniform_headings_each_ray_has_a_bessel_autocorrelation():
    fading, turns = air.Cdl("d"), np.array([0.2, 0.4, 0.6, 1.0])
    sines = np.sin(np.deg2rad(fading._table[:, 5]))
    wanted = special.j0(2 * np.pi * np.outer(turns, sines)) @ fading.profile[1]
    np.testing.assert_allclose(autocorrelation(fading, turns), wanted, atol=TOLERANCE)


def test_a_response_is_the_sum_of_its_rays():
    channel = air.Channel(air.Cdl("e", delay_spread_ns=50), antennas=2)

    def both():
        gains, delays_s = channel.fading.paths(jax.random.split(KEY, 3)[0], 3, 2)
        waves = np.exp(-2j * np.pi * np.outer(delays_s * OFDM.sample_rate_hz, OFDM.frequencies))
        return channel.draw(KEY, 3, OFDM, 1).response(OFDM, 1)[:, :, 0], gains @ waves

    np.testing.assert_allclose(*quick_jit(both)(), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cdl_e", "tdl_d"])
def test_a_moving_channels_rays_add_up_to_the_channel_at_rest(name):
    still, moving = (air.Channel(name, antennas=2, doppler_hz=each) for each in (None, 0.0))
    responses = quick_jit(
        lambda: [each.draw(KEY, 3, OFDM, 1).response(OFDM, 1) for each in (still, moving)]
    )()
    np.testing.assert_allclose(*responses, atol=1e-5)


@pytest.mark.parametrize("name", ["cdl_d", "tdl_e"])
def test_the_line_of_sight_comes_from_the_devices_position(name):
    bearings = np.array([0.0, 0.5, -1.0, 2.5])
    places_m = 40 * np.stack([np.cos(bearings), np.sin(bearings)], 1)
    fading = named_fading(name).for_devices(dataclasses.replace(Devices.first(4, OFDM), places_m=places_m))
    sight = gains_of(fading, 4, 2)[..., 0]
    zenith = np.deg2rad(98.5 if name == "cdl_d" else 90)
    np.testing.assert_allclose(
        np.angle(sight[:, 1] / sight[:, 0]), np.pi * np.sin(zenith) * np.sin(bearings), atol=1e-5
    )


@pytest.mark.parametrize("name", ["cdl_d", "tdl_d"])
def test_from_round_to_round_the_line_of_sight_stays_and_the_rest_has_the_correlation(name):
    fading = named_fading(name, bearing_deg=20.0)
    old = gains_of(fading, 1000, 2)
    new = np.asarray(quick_jit(fading.evolve)(jax.random.key(1), old, 0.6))
    np.testing.assert_array_equal(new[..., 0], old[..., 0])
    old, new = old[..., 1:], new[..., 1:]
    np.testing.assert_allclose(
        np.array([np.vdot(old, new), np.vdot(new, new)]) / np.vdot(old, old), [0.6, 1], atol=0.05
    )
    if name == "cdl_d":
        np.testing.assert_allclose(new[:, 1] / new[:, 0], old[:, 1] / old[:, 0], atol=1e-5)


def test_what_cannot_be_is_refused():
    with pytest.raises(air.UsageError, match="array_rows=3 must divide antennas=8"):
        air.Channel(air.Cdl("c", array_rows=3), antennas=8)
    with pytest.raises(air.UsageError, match="model"):
        air.Cdl("f")
    for cell in (None, air.Cell(np.zeros(4))):
        with pytest.raises(air.UsageError, match="give cell_radius_m or bearing_deg"):
            air.Link(air.Ldpc(), air.Channel("cdl_c", correlation=0.9), cell=cell)


@pytest.mark.parametrize("name", ["tdl_a", "cdl_c"])
def test_a_traced_delay_spread_is_refused_by_its_name(name):
    with pytest.raises(air.UsageError, match=r"delay_spread_ns .* cannot be traced"):
        jax.eval_shape(lambda spread: air.Channel(name, delay_spread_ns=spread), 50.0)


def test_late_echoes_and_an_array_without_antennas_draw_warnings():
    with pytest.warns(UserWarning, match=r"last 2.06 µs, and the cyclic prefix 1.6 µs.*delay_spread_ns=77"):
        air.Link(air.Ldpc(), "cdl_e")
    for name in ("array_rows", "array_spacing", "bearing_deg"):
        with pytest.warns(UserWarning, match=f"{name} has no effect"):
            air.Link(air.Ldpc(), air.Cdl("a", **{name: 2}))


@pytest.mark.filterwarnings("error")
def test_echoes_inside_the_prefix_draw_none():
    assert air.Link(air.Ldpc(), air.Channel("cdl_e", delay_spread_ns=77)).channel.fading.delay_spread_ns == 77
