import dataclasses
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax._compat import take_step
from aircomp_jax.channel._levels import Scale
from aircomp_jax.link._round import known_gains, trial_channels
from aircomp_jax.link.downlink import broadcast
from aircomp_jax.link.settings import link_from_settings, settings_of
from aircomp_jax.transceiver import Transceiver, minimum_mse, uniform_forcing
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
GAIN_DB = np.array([0.0, 20.0, -10.0, 6.0])


class Gains(air.RadioScheme):
    """Its sums are the squared gains of the slots, and what arrives of each slot's unit points."""

    source, block_size = air.Reals(), 48

    def modulate(self, key, symbols, active, knowledge):
        return air.Transmission(jnp.ones(symbols.shape, complex), announced=active)

    def receive_grid(self, grid, gains, noise_power, blocks, announced=None):
        powers = jnp.abs(gains[:, :, 0].T) ** 2
        return air.Reception(
            jnp.pad(powers, [(0, 0), (0, 48 - self.users)]), announced, jnp.ones(blocks, bool)
        )


def test_a_ring_is_uniform_with_its_path_loss_and_shadowing():
    plain = air.Cell.ring(KEY, 20_000, 200, inner_radius_m=50, path_loss_exponent=3.5)
    x, y = np.asarray(plain.places_m, float).T
    for values, law in ((x**2 + y**2, (50**2, 200**2 - 50**2)), (np.arctan2(y, x), (-np.pi, 2 * np.pi))):
        assert scipy.stats.kstest(values, "uniform", law).pvalue > 0.001
    np.testing.assert_allclose(plain.gain_db, -35 * np.log10(np.hypot(x, y) / 200), atol=1e-3)
    shadowed = air.Cell.ring(KEY, 20_000, 200, inner_radius_m=50, path_loss_exponent=3.5, shadowing_db=8)
    assert scipy.stats.kstest(shadowed.gain_db - plain.gain_db, "norm", (0, 8)).pvalue > 0.001


@pytest.mark.parametrize(
    ("control", "shift_db", "expected"),
    [("none", 0, [0.2, 200, 2]), ("slow", 0, [0.2, 1, 1]), ("slow", -100, [1, 1, 1])],
)
def test_each_device_keeps_its_gain_and_slow_control_undoes_it_within_the_limit(control, shift_db, expected):
    cell = air.Cell(GAIN_DB + shift_db, max_power=2)
    link = air.Link(Gains(users=3), "awgn", cell=cell, power_control=control)
    result = quick_jit(link.aggregate)(KEY, np.ones((3, 3)), devices=np.array([2, 1, 0]))
    # At full power, a scheme sees the edge's received power as 1.
    np.testing.assert_allclose(3 * result.mean * (2 if control == "none" else 1), expected, rtol=1e-5)
    edge_db = GAIN_DB.min() if shift_db else 0
    np.testing.assert_allclose(
        result.energy, 8e-6 * (expected / 10 ** ((GAIN_DB[2::-1] - edge_db) / 10)), rtol=1e-5
    )


def test_fading_lasts_for_the_round_and_is_what_a_scheduler_sees():
    link = air.Link(Gains(users=2), "flat", 10, frame_blocks=1, cell=air.Cell(GAIN_DB, [1, 2, 3, 4]))

    def look(key):
        frames = link.aggregate(key, np.ones((2, 96)), devices=np.array([3, 1])).mean.reshape(2, 48)
        return 2 * frames[:, :2], jnp.abs(
            known_gains(link, key, None)[:, 0, 0]
        ) ** 2 * 0.2 / 4  # Over the most power.

    frames, known = jax.device_get(quick_jit(jax.vmap(look))(jax.random.split(KEY, 2)))
    np.testing.assert_allclose(frames, np.broadcast_to(known[:, None, [3, 1]], frames.shape), rtol=1e-4)
    assert not np.allclose(known[0], known[1], rtol=0.1)


def test_a_sweep_draws_new_places_or_other_devices_for_each_realisation():
    def gains_db(cell):
        link = air.Link(air.Analog(users=2), "flat", cell=cell)
        paths = quick_jit(jax.vmap(lambda key: trial_channels(link, link.cell, key).levels.path))(
            jax.random.split(KEY, 2000)
        )
        return 20 * np.log10(np.asarray(paths))

    reach = 10 ** (-gains_db(air.Cell.ring(KEY, 2)).ravel() / 30)
    assert scipy.stats.kstest(reach**2, "uniform", (0.01, 0.99)).pvalue > 0.001
    pairs, counts = np.unique(gains_db(air.Cell(GAIN_DB)).round(), axis=0, return_counts=True)
    assert len(pairs) == 12 and scipy.stats.chisquare(counts).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "channel", "csi"),
    [
        (minimum_mse, air.Channel("flat", antennas=3), "estimated"),
        (uniform_forcing, air.Channel("epa", antennas=2), "perfect"),
        (minimum_mse, air.Channel("flat"), "perfect"),
    ],
)
def test_the_mse_through_the_whole_link_is_the_designs(design, channel, csi):
    scheme = air.Analog(users=4, repeats=1, precoding=design.__name__)
    link = air.Link(scheme, channel, -3, "user", csi, cell=air.Cell(GAIN_DB, [1, 0.5, 2, 1]))
    pairs = 48 * 500

    def both(key):
        updates = jax.random.normal(jax.random.fold_in(key, 7), (4, 2 * pairs)) * 0.5**0.5
        errors = (4 * link.aggregate(key, updates).mean - updates.sum(0)).reshape(-1, 2)
        return (errors**2).sum(1), design(jnp.moveaxis(known_gains(link, key, None), 2, 0), 1.0).mse.mean()

    errors, stated = jax.device_get(quick_jit(functools.partial(jax.lax.map, both))(jax.random.split(KEY, 6)))
    # The weights are the devices' measured deviations, which scatter about as much as the errors' mean does.
    assert (np.abs(errors.mean(1) - stated) < 5 * errors.std(1) / np.sqrt(pairs)).all()


def greedy(gains, noise_power, *, weights, max_power, active):
    """Asks for more than the devices have."""
    return Transceiver(10 * jnp.sqrt(max_power) * jnp.exp(-1j * jnp.angle(gains[:, 0])), jnp.ones(1), 0.0)


LIMITED = {
    "inversion": (air.Analog(repeats=1), "epa"),
    "minimum_mse": (air.Analog(repeats=2, precoding="minimum_mse"), air.Channel("flat", antennas=2)),
    "own function": (air.Analog(repeats=1, precoding=greedy), "flat"),
    "sumcomp": (air.SumComp(precoding="uniform_forcing"), "flat"),
    "orthogonal": (air.Orthogonal(block_length=648), "flat"),
    "device_power": (air.Ldpc(block_length=648, device_power=[1, 4, 1, 1]), "flat"),
}


@functools.cache
def powers_sent(name):
    scheme, channel = LIMITED[name]

    def powers(cell, sizes, active):
        link = air.Link(scheme, channel, cell=cell)
        symbols = scheme.source.draw(KEY, (4, 1, scheme.block_size))
        symbols = symbols if scheme.source.discrete else symbols * sizes[:, None, None]
        grid = jnp.abs(link.modulated(KEY, symbols, active)[0].grid) ** 2
        return grid.reshape(4, 4 if name == "orthogonal" else 1, -1).mean(2).max(1)

    return quick_jit(powers)


def four(elements):
    return st.lists(elements, min_size=4, max_size=4).map(np.array)


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITED)
@given(
    gain_db=four(st.sampled_from([-np.inf, 0.0, 100.0]) | st.floats(0, 100)),
    limits=four(st.sampled_from([0.0, 1.0]) | st.floats(0.01, 100)),
    sizes=four(st.sampled_from([0.0, 1.0]) | st.floats(0.01, 10)),
    active=four(st.booleans()),
)
def test_no_device_exceeds_its_limit_on_the_air(name, gain_db, limits, sizes, active):
    powers = np.asarray(powers_sent(name)(air.Cell(gain_db, limits), sizes, active))[active]
    assert (powers <= limits[active] * (1 + 1e-5)).all()
    if (
        active.all()
        and np.isfinite(gain_db).all()
        and limits.all()
        and sizes.all()
        and name != "device_power"
    ):
        assert (name == "inversion" and not powers.any()) or (powers / limits).max() > 0.999


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme",
    [
        air.Ldpc(users=2, block_length=648),
        air.Orthogonal(users=2, block_length=648),
        air.Analog(users=2, repeats=2),
    ],
    ids=lambda scheme: scheme.name,
)
def test_the_stated_energy_is_that_of_the_samples(scheme):
    link = air.Link(scheme, "flat", csi="perfect", cell=air.Cell([0.0, 10.0], [1, 0.25]))

    def both(key):
        symbols, active = scheme.source.draw(key, (2, 8, scheme.block_size)), jnp.ones(2, bool)
        samples = link.transmitted(key, symbols, active)[0]
        return link.send(key, symbols).energy, (jnp.abs(samples) ** 2).sum(1) * 64 / 48 / 10e6

    np.testing.assert_allclose(*quick_jit(both)(KEY), rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "channel"),
    [
        (air.Lattice(users=2, block_length=648, precoding="uniform_forcing"), air.Channel("epa", antennas=2)),
        (
            air.Obda(users=3, subcarriers=8, fft_size=8, prefix=0, precoding="minimum_mse"),
            air.Channel("flat", antennas=2),
        ),
    ],
    ids=["lattice", "obda"],
)
def test_the_other_aligning_schemes_work_behind_a_beam(scheme, channel):
    air.testing.check_scheme(scheme, channel, tolerance=1e-6)


@pytest.mark.slow
def test_near_devices_outvote_far_ones_unless_their_power_is_controlled():
    cell, votes = air.Cell([25.0, 0, 0, 0, 0]), np.repeat([[1.0], [-1], [-1], [-1], [-1]], 960, 1)

    def for_the_near_one(control):
        link = air.Link(
            air.FskVote(users=5), air.Channel("rayleigh", antennas=4), 30, cell=cell, power_control=control
        )
        return np.mean(np.asarray(quick_jit(link.aggregate)(KEY, votes).mean) > 0)

    assert for_the_near_one("none") > 0.99 and for_the_near_one("slow") < 0.08


def test_the_downlink_has_each_devices_path_loss():
    link = air.Link(air.FskVote(users=2), "awgn", 0, "user", "perfect", cell=air.Cell([0.0, 6.0]))
    wrong = np.mean(np.asarray(quick_jit(lambda key: broadcast(link, key, np.ones(20_000), 2))(KEY)) < 0, 1)
    expected = np.exp(-(10 ** np.array([0, 0.6]))) / 2
    assert (np.abs(wrong - expected) < 4 * np.sqrt(expected / 20_000)).all()


def test_a_designs_side_information_is_counted():
    def side_bits(channel, **cell):
        scheme = air.Analog(users=4, repeats=1, precoding="minimum_mse")
        link = air.Link(scheme, air.Channel(channel, antennas=8), frame_blocks=1, **cell)
        return link.cost(np.zeros((4, 3 * 96))).side_bits

    ranges, each_frame, gains, answers = 5 * 32, 4 * (1 + 32 + 32), 4 * 8 * 64, 4 * 64
    assert side_bits("flat") == ranges + 3 * (each_frame + gains + answers)
    assert side_bits("flat", cell=air.Cell(GAIN_DB)) == ranges + gains + 3 * (each_frame + answers)
    assert side_bits("epa") == ranges + 3 * (each_frame + 48 * (gains + answers))


def test_the_link_budget_and_ebn0_give_the_snr():
    budget = {"scheme": "analog", "power_dbm": 20, "noise_dbm": -90}
    ring = link_from_settings(budget | {"cell_radius_m": 1000, "path_loss_exponent": 2.5})
    assert (ring.snr_db, ring.snr_per) == (20 - 30 - 75 + 90, "user")
    assert link_from_settings(budget | {"gain_db": "0,-3", "reference_loss_db": 100}).snr_db == 10
    for settings, bits in [
        ({"users": 2}, 0.5),
        ({"users": 2, "modulation": "qpsk", "code_rate": "3/4"}, 1.5),
        ({"users": 2, "scheme": "orthogonal"}, 0.25),
        ({"users": 2, "scheme": "fsk_vote"}, 0.5),
        ({"users": 2, "scheme": "sumcomp"}, 4),
        ({"users": 2, "scheme": "md_aircomp"}, 0.3),
    ]:
        assert link_from_settings(settings | {"ebn0_db": 3}).snr_db == pytest.approx(
            3 + 10 * np.log10(2 * bits), abs=1e-4
        )
    assert link_from_settings({"ebn0_db": 3, "snr_per": "user"}).snr_db == pytest.approx(3 - 3.0103)


@pytest.mark.parametrize(
    "cell", [{"gain_db": [0, -3.5], "max_power": [1, 2]}, {"cell_radius_m": 50, "shadowing_db": 4}]
)
def test_a_cells_settings_survive_json(cell):
    settings = json.loads(json.dumps(settings_of(link_from_settings(cell | {"power_control": "slow"}))))
    assert cell.items() <= settings.items()
    assert settings_of(link_from_settings(settings)) == settings


def test_a_subclass_cannot_lose_the_cell_unnoticed():
    class Own(air.Channel):
        def draw(self, *arguments):
            return super().draw(*arguments)

    class Wrapped(air.Link):
        def aggregate(self, key, updates, active, **more):
            return super().aggregate(key, updates, active, **more)

    with pytest.raises(air.UsageError, match="subclass has replaced"):
        air.Link(air.Ldpc(), Own("flat"), cell=air.Cell(GAIN_DB))
    link = Wrapped(Gains(users=1), "awgn", cell=air.Cell(GAIN_DB))
    result, _ = quick_jit(lambda: take_step(link, KEY, None, np.ones((1, 1)), None, devices=np.array([1])))()
    np.testing.assert_allclose(result.mean, [100], rtol=1e-5)


def in_cell(scheme, channel="flat"):
    return air.Link(scheme, channel, cell=air.Cell(GAIN_DB))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: air.Cell([[0, 1]]), "must list"),
        (lambda: air.Cell([0, np.nan]), "gain_db must be numbers"),
        (lambda: air.Cell([0, 1], max_power=[1, 1, 1]), "each of 2 devices"),
        (lambda: air.Cell([0, 1], max_power=-1), "max_power must"),
        (lambda: air.Cell.ring(KEY, 4, 5), "inner_radius_m"),
        (lambda: air.Cell.ring(KEY, 10**6), "100,000"),
        (lambda: air.Link(air.Ideal(), cell=air.Cell([0])), "no cell"),
        (lambda: air.Link(air.Ldpc(), power_control="slow"), "needs a cell"),
        (lambda: air.Link(air.Ldpc(), cell=[0, 1]), "must be a Cell"),
        (lambda: in_cell(air.Ldpc()).aggregate(KEY, np.ones((5, 2))), "cell has 4 devices"),
        (
            lambda: in_cell(air.Ldpc()).aggregate(KEY, np.ones((1, 2)), devices=[4]),
            "below the population of 4",
        ),
        (lambda: in_cell(air.Ldpc(users=5)).trial(KEY), "5 users"),
        (lambda: in_cell(air.Analog(precoding="minimum_mse"), "rayleigh"), "choose flat"),
        (lambda: in_cell(air.Analog(), air.Channel("flat", antennas=2)), "uniform_forcing"),
        (lambda: air.Lattice(precoding="minimum_mse"), "biased"),
        (lambda: air.SumComp(precoding=minimum_mse), "biased"),
        (lambda: air.MdAirComp(precoding="minimum_mse"), "biased"),
        (lambda: air.Analog(precoding="minimum_mse", truncation=0.1), "only to precoding=inversion"),
        (lambda: in_cell(air.Analog(precoding=lambda *_, **__: 0)).trial(KEY), "must return a Transceiver"),
        (lambda: link_from_settings({"shadowing_db": 3}), "needs a cell"),
        (lambda: link_from_settings({"gain_db": "0,1", "cell_radius_m": 30}), "leave out --cell_radius_m"),
        (lambda: link_from_settings({"power_dbm": 3}), "needs --noise_dbm"),
        (lambda: link_from_settings({"power_dbm": 3, "noise_dbm": 0, "snr_db": 3}), "give one"),
        (lambda: link_from_settings({"power_dbm": 3, "noise_dbm": 0, "snr_per": "total"}), "implies"),
        (lambda: link_from_settings({"scheme": "analog", "ebn0_db": 3}), "no Eb/N0"),
    ],
)
def test_mistakes_are_refused_by_name(call, cause):
    with pytest.raises(air.UsageError, match=cause):
        call()


@pytest.mark.slow
def test_the_error_has_a_slope_in_the_gains_and_the_limits():
    link = in_cell(air.Analog(repeats=1, precoding="minimum_mse"), air.Channel("flat", antennas=2))
    updates = np.random.default_rng(0).normal(size=(4, 960))

    def nmse(cell):
        return dataclasses.replace(link, cell=cell, csi="perfect").aggregate(KEY, updates).nmse

    both = quick_jit(jax.value_and_grad(nmse))
    slope = both(link.cell)[1]
    above, below = (both(air.Cell(GAIN_DB + step * np.eye(4)[2]))[0] for step in (0.05, -0.05))
    assert slope.gain_db[2] == pytest.approx(float(above - below) / 0.1, rel=0.03) and slope.max_power < 0


@pytest.mark.parametrize("power_db", [-29.0, 0.0, 3.0, 12.0])
def test_a_device_exactly_on_the_limit_of_hope_counts_at_any_power(power_db):
    power = 10 ** (power_db / 10)
    scale = Scale.of(air.Cell([0, 8, 3], power), False, True, np.float32(power))
    assert scale.unit_db == pytest.approx(3 + power_db, abs=1e-4)
