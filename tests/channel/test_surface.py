"""The reflecting surface: its phases against a closed form and a reference, and the price of its pilots."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.channel._fading import Devices
from aircomp_jax.channel._surface_phases import Cascades, best_phases, quantised
from aircomp_jax.link._round import known_gains, round_channels
from aircomp_jax.link.downlink import broadcast
from aircomp_jax.transceiver import uniform_forcing
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
OFDM = air.Analog().ofdm


def drawn(surface, devices, antennas, draws):
    """The gains of so many `draws`, and the cascades behind them."""

    def one(key):
        return surface.paths(key, devices, antennas)[0][..., 0], surface._cascades(
            jax.random.split(key)[0], devices, antennas
        )

    return jax.device_get(quick_jit(lambda: jax.vmap(one)(jax.random.split(KEY, draws)))())


def aligned(cascades, device):
    """|d| + Σ |G r| at the first antenna."""
    direct, onward, incident = map(np.abs, cascades)
    return direct[:, device, 0] + (onward[:, 0] * incident[:, device]).sum(1)


@pytest.mark.slow
def test_one_device_on_one_antenna_gets_all_paths_in_phase():
    gains, cascades = drawn(air.Surface(), 1, 1, 1000)
    short_db = 20 * np.log10(np.abs(gains[:, 0, 0]) / aligned(cascades, 0))
    np.testing.assert_allclose(short_db, 0, atol=0.01)


def test_the_surface_serves_only_the_devices_that_send():
    devices = dataclasses.replace(Devices.first(3, OFDM), amplitudes=np.array([0, 1e-6, 0]))
    gains, cascades = drawn(air.Surface(8).for_devices(devices), 3, 1, 50)
    np.testing.assert_allclose(np.abs(gains[:, 1, 0]), aligned(cascades, 1), rtol=1e-3)


def test_the_surface_favours_the_weaker_sender():
    devices = dataclasses.replace(Devices.first(2, OFDM), amplitudes=np.array([1e3, 1.0]))
    gains, cascades = drawn(air.Surface(8).for_devices(devices), 2, 1, 50)
    np.testing.assert_allclose(np.abs(gains[:, 1, 0]), aligned(cascades, 1), rtol=1e-3)


def test_two_bits_leave_the_known_fraction_of_the_reflections():
    gains, cascades = drawn(air.Surface(64, 0.0, phase_bits=2), 1, 1, 200)
    assert np.mean(np.abs(gains[:, 0, 0]) / aligned(cascades, 0)) == pytest.approx(np.sinc(1 / 4), abs=0.01)


def test_random_phases_add_the_elements_power_by_the_distance():
    places_m = np.array([[100.0, 0], [-50, 0]])
    surface = air.Surface(10, -10.0, (50, 0), "random")
    gains, _ = drawn(
        surface.for_devices(dataclasses.replace(Devices.first(2, OFDM), places_m=places_m)), 2, 1, 4000
    )
    np.testing.assert_allclose(np.mean(np.abs(gains[..., 0]) ** 2, 0), [1 + 2**3, 1 + 2**-3], rtol=0.07)


@pytest.mark.slow
def test_the_phases_are_as_good_as_the_references(shared):
    folder = shared / "data/reference/channels"
    arrays, table = (
        np.load(folder / "ris_channels.npz"),
        np.genfromtxt(folder / "ris.csv", delimiter=",", names=True),
    )

    def errors(cascades):
        phases = best_phases(cascades, jnp.ones(len(cascades.direct)))
        gains = [cascades.direct, *map(cascades.gains, (0 * phases, phases, quantised(phases, 2)))]
        return uniform_forcing(jnp.stack(gains), 1.0).mse

    found_db = 10 * np.log10(
        quick_jit(jax.vmap(errors))(Cascades(arrays["d"], arrays["G"], arrays["r"]))
    ).mean(0)
    wanted_db = [10 * np.log10(table[name]).mean() for name in table.dtype.names[1:]]
    np.testing.assert_allclose(found_db[:2], wanted_db[:2], atol=0.1)
    np.testing.assert_array_less(found_db[2:] - wanted_db[2:], [0.3, 0.6])


@pytest.mark.slow
def test_a_scheduler_sees_the_rounds_draw_before_the_phases_are_set():
    link = air.Link(air.Analog(users=1), air.Surface(8), snr_db=0, cell=air.Cell(np.zeros(3)))

    def both(link):
        def gains(sending):
            return round_channels(link, KEY, None, np.array([2]), 1, np.array([sending]))[0].fading.gains

        return known_gains(link, KEY, None)[2], gains(False), gains(True)

    known, idle, served = (part.item() for part in quick_jit(both)(link))
    assert known == pytest.approx(idle, rel=1e-5)
    assert abs(served) > abs(idle)


@pytest.mark.parametrize(
    ("users", "cell", "draws"), [(4, None, 3), (4, air.Cell(np.zeros(8)), 1), (49, None, 6)]
)
def test_each_group_spends_airtime_on_pilots_for_each_setting_of_the_phases(users, cell, draws):
    scheme, updates = air.Analog(users=users, repeats=1), np.zeros((2 * users, 3 * 96))
    plain, random, optimised = (
        air.Link(scheme, channel, frame_blocks=1, cell=cell).cost(updates)
        for channel in ("flat", air.Surface(phases="random"), "ris")
    )
    assert plain.frames == 6
    assert random == plain
    assert optimised.airtime_s - plain.airtime_s == pytest.approx(2 * draws * 264e-6)


@pytest.mark.slow
def test_each_sender_spends_its_full_power_on_pilots():
    class Piloted(air.Fading):
        pilot_symbols: int

        def paths(self, key, devices, antennas):
            return jnp.ones((devices, antennas, 1)), [0.0]

    def energy(symbols):
        link = air.Link(
            air.Analog(users=3), Piloted(symbols), csi="perfect", cell=air.Cell([0, 3, 6], [1, 4, 2])
        )
        return link.aggregate(KEY, np.ones((3, 8)), np.array([True, True, False])).energy

    spent = quick_jit(lambda: energy(10) - energy(0))()
    np.testing.assert_allclose(spent, np.array([1, 4, 0]) * 80e-6 / air.Analog().max_frame_power, rtol=1e-4)


def test_a_beamformer_on_a_placed_surface_reports_as_much_as_on_flat_fading():
    scheme, cell = air.Analog(precoding="uniform_forcing"), air.Cell.ring(KEY, 4)
    flat, placed = (
        air.Link(scheme, each, cell=cell).cost(np.zeros((4, 9)))
        for each in ("flat", air.Surface(surface_m=(80, 0)))
    )
    assert placed.side_bits == flat.side_bits


def test_what_the_model_lacks_is_refused():
    for name in ("correlation", "doppler_hz"):
        with pytest.raises(air.UsageError, match=f"leave {name} out"):
            air.Channel("ris", **{name: 0.5})
    with pytest.raises(air.UsageError, match="give cell_radius_m"):
        air.Link(air.Analog(), air.Surface(surface_m=(1, 2)), cell=air.Cell(np.zeros(4)))
    for options in (
        {"surface_m": (1, 2, 3)},
        {"surface_m": (1, np.nan)},
        {"phases": "best"},
        {"phase_bits": 0},
    ):
        with pytest.raises(air.UsageError, match=next(iter(options))):
            air.Surface(**options)
    with pytest.raises(air.UsageError, match="the downlink cannot simulate"):
        broadcast(air.Link(air.FskVote(), "ris"), KEY, np.ones(2), 2)
