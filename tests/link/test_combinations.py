"""Features that meet in one link, with the right value for each. `tests/laws` searches for more."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import aircomp_jax as air
from aircomp_jax.fl.data.partitions import Shards
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.sources._codebook import Codebook
from tests.laws.choices import Sign, Still
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
AGGREGATE = quick_jit(air.Link.aggregate)


def gaussian(*shape):
    return np.float32(np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize(
    "scheme",
    [
        air.Ideal(bits=1),
        air.Ideal(bits=2),
        air.Ideal(quantiser=Sign()),
        air.Ideal(bits=1, quantiser="rotated"),
    ],
    ids=["one bit", "two bits", "own", "rotated"],
)
def test_error_feedback_delivers_the_mean_in_the_long_run(scheme):
    link, rounds = air.Link(scheme, error_feedback=True), 400
    updates = {"large": 100 * gaussian(4, 60), "small": gaussian(4, 30)}

    def run():
        def step(state, key):
            result, state = link.step(key, state, updates)
            return state, result.mean

        return jax.lax.scan(step, link.init(KEY, updates), jax.random.split(KEY, rounds))

    state, means = jax.device_get(quick_jit(run)())
    for name in ["large"] if scheme.quantiser == "rotated" else updates:
        exact = updates[name].mean(0)
        assert np.sum((means[name].mean(0) - exact) ** 2) < 5e-3 * np.sum(exact**2)
    if scheme == air.Ideal(bits=1):  # |e| ≤ (U + |e|) / 2.
        assert np.abs(state.residuals).max() <= np.abs(updates["large"]).max()


@pytest.mark.parametrize(
    "scheme", [air.Ideal(bits=1), air.Ideal(bits=8, quantiser="rotated")], ids=["one bit", "keep"]
)
def test_error_feedback_owes_the_mean_the_same_however_many_send(scheme):
    """The means that arrive, and the residuals that are left, add up to the true means."""
    link = air.Link(scheme, error_feedback=True, keep=0.25 if scheme.quantiser == "rotated" else 1.0)
    updates, weights, active = gaussian(4, 40), np.float32([100, 10, 1, 1]), gaussian(30, 4) > -0.3

    def step(state, drawn):
        result, state = link.step(drawn[0], state, updates, drawn[1], weights=weights)
        return state, result.mean

    state, means = quick_jit(
        lambda: jax.lax.scan(step, link.init(KEY, updates), (jax.random.split(KEY, 30), active))
    )()
    shares = active * weights / np.maximum(active @ weights, 1)[:, None]
    np.testing.assert_allclose(means.sum(0) + state.residuals.mean(0), shares.sum(0) @ updates, atol=1e-3)


def test_error_feedback_stays_bounded_with_a_codebook_that_errs_by_more_than_it_carries():
    link = air.Link(air.Ideal(quantiser=Codebook.fixed(16, 20, 0)), error_feedback=True)
    updates, rounds = gaussian(4, 8000), 100

    def run():
        step = lambda state, key: link.step(key, state, updates)[::-1]  # noqa: E731
        return jax.lax.scan(step, link.init(KEY, updates), jax.random.split(KEY, rounds))[0]

    # A codebook that takes off a tenth of the energy in each round leaves about 20 updates.
    assert np.linalg.norm(quick_jit(run)().residuals) < 20 * np.linalg.norm(updates)


def test_the_factor_that_bounds_a_residual_costs_side_bits():
    def side_bits(quantiser, feedback):
        link = air.Link(air.Ldpc(quantiser=quantiser), error_feedback=feedback)
        return link.cost([np.zeros((4, 5)), np.zeros((4, 6))]).side_bits

    assert side_bits(Sign(), True) - side_bits(Sign(), False) == 2 * 32 * (3 * 4 + 1)
    assert side_bits("uniform", True) == side_bits("uniform", False)


@pytest.mark.parametrize("bits", [3, 4, 8])
def test_under_a_common_sigma_each_device_counts_by_its_weight(bits):
    updates, weights = gaussian(16, 200_000), np.r_[10.0, np.ones(15)]
    result = AGGREGATE(
        air.Link(air.Ideal(users=16, bits=bits, quantiser="rotated")), KEY, updates, weights=weights
    )
    counts = np.linalg.lstsq(updates.T, np.asarray(result.mean))[0]
    # Three bits have D = 0.037, and dividing by 1 - D is made for a device whose size is σ.
    np.testing.assert_allclose([counts[0], counts[1:].mean()], [0.4, 0.04], rtol=0.05 if bits == 3 else 0.02)
    assert bits < 8 or result.nmse < 0.002


def test_weights_that_cost_much_noise_draw_a_warning_with_the_figure():
    updates, weights = gaussian(16, 4000), np.r_[10.0, np.ones(15)]
    with pytest.warns(UserWarning, match="weights differ.* NMSE of 0.13 or more"):
        result = air.Link(air.Ideal(users=16, bits=4, quantiser="rotated")).aggregate(
            KEY, updates, weights=weights
        )
    assert 0.13 < result.nmse < 3 * 0.13  # A dither up to triples a light device's error.


@pytest.mark.parametrize(
    ("gain_db", "max_power"), [(0, 1), (0, 0.1), (-29, 1), (-31, 1), (-100, 0.2), (15, 4)]
)
def test_truncation_tests_the_fading_of_the_weakest_device(gain_db, max_power):
    """Rayleigh fading is under 0.2 with probability 1 - exp(-0.2), and under a tenth of that 10 dB higher."""
    cell, snr_db = air.Cell(gain_db + np.array([0, 10.0]), max_power), 20 - gain_db - 10 * np.log10(max_power)
    link = air.Link(air.Obda(users=2), "rayleigh", snr_db, cell=cell)
    silent = np.mean(np.asarray(SENT(link)) == 0, (1, 2))
    expected = 1 - np.exp(-0.2 * np.array([1, 0.1]))
    assert (np.abs(silent - expected) < 4 * np.sqrt(expected / 12_000)).all()


SENT = quick_jit(lambda link: link.modulated(KEY, jnp.ones((2, 10, 2400)), jnp.ones(2, bool))[0].grid)


@pytest.mark.parametrize(("shift_db", "control"), [(0, "none"), (0, "slow"), (-100, "none"), (-100, "slow")])
def test_a_given_truncation_tests_each_devices_gain_whatever_its_power(shift_db, control):
    cell = air.Cell(shift_db + np.array([0, 10.0]), [0.5, 3])
    scheme = air.Obda(users=2, truncation=0.4)
    silent = np.mean(
        np.asarray(SENT(air.Link(scheme, "rayleigh", 20 - shift_db, cell=cell, power_control=control))) == 0,
        (1, 2),
    )
    # Among absolute gains, slow power control makes an edge of what the weakest device can reach.
    edge = 0.5 if (shift_db, control) == (-100, "slow") else 1
    expected = 1 - np.exp(-0.4 * edge * np.array([1, 0.1]))
    assert (np.abs(silent - expected) < 4 * np.sqrt(expected / 12_000)).all()


@pytest.mark.parametrize("control", ["none", "slow"])
def test_path_loss_alone_silences_nobody_by_default(control):
    link = air.Link(air.Obda(users=2), "awgn", 40, cell=air.Cell([0, -20.0]), power_control=control)
    np.testing.assert_allclose(np.mean(np.abs(SENT(link)) ** 2, (1, 2)), [0.01, 1], rtol=1e-4)


@pytest.mark.parametrize(
    ("precoding", "control"), [("inversion", "none"), ("none", "none"), ("none", "slow")]
)
def test_a_hopeless_device_changes_nothing_for_the_others(precoding, control):
    def mean(shift_db, weak_db):
        scheme, cell = (
            air.Analog(users=3, repeats=1, precoding=precoding),
            air.Cell(shift_db + jnp.array([0, 0, weak_db])),
        )
        link = air.Link(scheme, "awgn", 25 - shift_db, csi="perfect", cell=cell, power_control=control)
        return link.aggregate(KEY, gaussian(3, 96) * np.float32([[1], [1], [0]])).mean

    means = quick_jit(jax.vmap(mean))(np.float32([0, 0, 0, -95]), np.float32([-np.inf, -26, -60, -60]))
    np.testing.assert_allclose(means[1:], np.tile(means[0], (3, 1)), atol=1e-4)


def test_a_hopeless_device_is_truncated_and_does_not_drown_the_others():
    link = air.Link(
        air.Analog(users=4, repeats=1), "awgn", 30, csi="perfect", cell=air.Cell([0, 0, 0, -70.0])
    )
    updates = gaussian(4, 960)
    assert np.mean((AGGREGATE(link, KEY, updates).mean - updates[:3].mean(0)) ** 2) < 0.01


def test_slow_power_control_has_no_cliff():
    def energy(shift_db):
        cell = air.Cell(shift_db + jnp.array([0, -20.0]))
        link = air.Link(air.FskVote(users=2), "awgn", 90, csi="perfect", cell=cell, power_control="slow")
        return link.aggregate(KEY, np.ones((2, 96))).energy

    near, far = np.asarray(quick_jit(jax.vmap(energy))(np.arange(-40, 0.01, 0.1))).T
    ratios_db = 10 * np.log10(near / far)
    assert np.abs(np.diff(ratios_db)).max() < 1
    np.testing.assert_allclose(ratios_db[[0, 110, 300, -1]], [-20, -20, -20, 0], atol=0.01)


@pytest.mark.parametrize(
    "settings", [{"scheme": "orthogonal"}, {"users": 1}, {"users": 2, "device_power": [3, 1]}], ids=str
)
def test_ebn0_in_a_cell_is_what_the_devices_radiate(settings):
    link = link_from_settings(settings | {"ebn0_db": 3, "gain_db": [0.0] * settings.get("users", 4)})
    users, bits = link.scheme.users, link.scheme.block_size
    grid = quick_jit(
        lambda: link.modulated(KEY, jnp.zeros((users, 1, bits), int), jnp.ones(users, bool))[0].grid
    )()
    assert 10 * np.log10(np.sum(np.abs(grid) ** 2) / (users * bits) / link.noise_power) == pytest.approx(
        3, abs=0.01
    )


def test_the_lattice_inverts_in_a_cell_unless_told_not_to():
    link = air.Link(air.Lattice(users=3), cell=air.Cell([0.0, 10.0, 20.0]))
    assert link.scheme.precoding == "inversion"
    assert dataclasses.replace(link, cell=None).scheme.precoding == "none"
    assert dataclasses.replace(link, scheme=air.Lattice(users=3, precoding="none")).scheme.precoding == "none"


@pytest.mark.parametrize("precoding", ["inversion", "uniform_forcing"])
def test_padding_is_no_part_of_a_devices_power(precoding):
    scheme = air.Analog(users=1, repeats=1, precoding=precoding)
    link, updates = (
        air.Link(scheme, "awgn", csi="perfect", frame_blocks=2, cell=air.Cell([0.0])),
        gaussian(1, 250),
    )
    assert AGGREGATE(link, KEY, updates).energy[0] == pytest.approx(link.cost(updates).airtime_s, rel=1e-4)


class Relayed(air.Link):
    def send(self, key, symbols, active=None):
        return super().send(key, symbols, active)


@pytest.mark.parametrize("kind", [air.Link, Relayed])
def test_padding_is_no_part_of_a_devices_mean(kind):
    """All is in the mean, which crosses the control link, so even hopeless noise leaves it."""
    link = kind(air.Analog(users=3, repeats=1, precoding="minimum_mse"), "flat", -60, csi="perfect")
    np.testing.assert_allclose(
        quick_jit(lambda *given: link.aggregate(*given))(KEY, np.full((3, 97), 20.0)).mean, 20, rtol=1e-3
    )


@pytest.mark.parametrize("cell", [None, air.Cell([0.0, 0.0])])
def test_sumcomp_keeps_its_power_when_updates_favour_the_corners(cell):
    link = air.Link(air.SumComp(users=2, precoding="none"), "awgn", 60, csi="perfect", cell=cell)
    result = AGGREGATE(link, KEY, signs := np.sign(gaussian(2, 480)))
    assert (result.energy <= 1.05 * link.cost(signs).airtime_s).all() and result.nmse < 1e-6


def test_an_empty_prefix_of_ppm_costs_no_energy():
    """One vote fills 26 of 48 bins, and the prefix repeats the last 12. Only the pulse's tails reach it."""
    scheme = air.PpmVote(users=1, subcarriers=48, fft_size=64, prefix=16, gap_size=12)
    link, votes = air.Link(scheme, "awgn", csi="perfect"), np.ones((1, 1))
    assert AGGREGATE(link, KEY, votes).energy[0] == pytest.approx(0.8 * link.cost(votes).airtime_s, rel=0.01)


def test_a_short_last_frame_spends_its_whole_preamble_and_pilots_count_in_the_limit():
    link = air.Link(
        air.Ldpc(users=1, block_length=648), "awgn", csi="perfect", frame_blocks=2, cell=air.Cell([0.0])
    )
    updates = gaussian(1, 120)
    assert AGGREGATE(link, KEY, updates).energy[0] == pytest.approx(link.cost(updates).airtime_s, rel=1e-4)


def test_no_block_is_trusted_without_a_scheduled_device_and_the_others_still_count():
    def send(key, symbols, active):
        heard = jnp.array([True, True, False])
        return air.Reception(symbols[:2].sum(0), heard, jnp.ones(symbols.shape[1], bool))

    link, updates = air.Link(air.Ideal(users=3), aggregation="trusted"), np.float32([1, 3, 50])
    results = quick_jit(jax.vmap(lambda active: link.aggregate(KEY, updates, active, send=send)))(
        np.array([[True, True, True], [True, True, False]])
    )
    np.testing.assert_allclose([results.mean, results.trusted], [[2, 2], [0, 1]], rtol=1e-6)


@pytest.mark.slow
def test_a_receiver_that_misses_a_weak_device_trusts_no_block():
    link = air.Link(
        air.Ldpc(users=2, block_length=648), "testbed", 30, frame_blocks=2, cell=air.Cell([0, -50.0])
    )
    trial = quick_jit(link.trial)(KEY)
    assert (trial.block_errors, trial.trusted_blocks) == (2, 0)


def test_a_round_without_senders_or_weight_has_no_nmse():
    def nmse(active, weights):
        return air.Link(air.Ideal()).aggregate(KEY, np.ones((2, 3)), active, weights=weights).nmse

    found = quick_jit(jax.vmap(nmse))(
        np.array([[0, 0], [1, 0], [1, 0]], bool), np.float32([[1, 1], [0, 1], [1, 1]])
    )
    np.testing.assert_array_equal(found, [np.nan, np.nan, 0])


@pytest.mark.parametrize("control", ["none", "slow"])
def test_the_gradient_by_a_power_of_zero_is_finite(control):
    def nmse(max_power):
        cell = air.Cell([0.0, 3.0], max_power)
        link = air.Link(
            air.Analog(users=2, repeats=1), "flat", csi="perfect", cell=cell, power_control=control
        )
        return link.aggregate(KEY, gaussian(2, 96)).nmse

    assert np.isfinite(quick_jit(jax.vmap(jax.grad(nmse)))(np.float32([[0, 1], [0, 0]]))).all()


def test_gains_on_the_grid_that_hold_for_a_frame_take_a_beam():
    link = air.Link(
        air.Analog(users=2, repeats=1, precoding="uniform_forcing"), air.Channel(Still(), antennas=2), 80
    )
    assert AGGREGATE(link, KEY, gaussian(2, 200)).nmse < 1e-4


def test_federation_makes_good_lost_weight_where_the_link_does():
    updates, sizes = gaussian(3, 960) + 1, np.array([8, 1, 1])
    link = air.Link(air.SumComp(users=3, truncation=0.3, quantiser="rotated", bits=8), "rayleigh", 40)
    federation = air.Federation(lambda w, batch: (w * batch[0]).sum(), air.FedAvg(1.0, 1, 1))

    def both():
        state = federation.init(jnp.zeros(960))
        state, _ = federation.round(KEY, state, link, updates.repeat(sizes, 0), Shards(np.arange(10), sizes))
        return -state.params, link.aggregate(jax.random.split(KEY, 3)[1], updates, weights=sizes).mean

    np.testing.assert_allclose(*quick_jit(both)(), atol=1e-3)


def test_a_subclass_can_be_an_argument_of_jit_and_keeps_what_it_has_set():
    @dataclasses.dataclass(frozen=True)
    class Scaled(air.Link):
        factor: float = 1.0

        def aggregate(self, key, updates, active=None, **more):
            return super().aggregate(
                key, jax.tree.map(lambda each: self.factor * each, updates), active, **more
            )

    class Offset(air.Link):
        def __init__(self, scheme, offset):
            super().__init__(scheme)
            self.offset = offset

        def aggregate(self, key, updates, active=None, **more):
            return super().aggregate(
                key, jax.tree.map(lambda each: each + self.offset, updates), active, **more
            )

    links = Scaled(air.Ideal(), factor=3.0), Offset(air.Ideal(), 1), Offset(air.Ideal(), 5)
    means = [air.Aggregator(link).average([np.float32([1]), np.float32([3])]) for link in links]
    np.testing.assert_allclose(np.ravel(means), [6, 3, 7], rtol=1e-6)


def test_a_subclass_that_drops_the_state_is_refused():
    class Forgetful(air.Link):
        def aggregate(self, key, updates, active=None):
            result = super().aggregate(key, updates, active)
            return air.Aggregate(result.mean, result.error_rate, result.nmse, result.trusted, result.senders)

    optimizer = air.over_the_air(Forgetful(air.Ideal(bits=8), error_feedback=True), KEY, population=2)
    with pytest.raises(air.UsageError, match=r"Forgetful\.aggregate drops it"):
        jax.eval_shape(optimizer.update, np.ones(2), optimizer.init(0.0))


def test_a_large_cell_draws_only_its_senders_fading():
    cell = air.Cell(np.zeros(100_000))
    link = air.Link(air.FskVote(), air.Channel("testbed", antennas=256), csi="perfect", cell=cell)
    program = quick_jit(air.Link.aggregate).lower(link, KEY, np.ones((4, 96)), devices=np.arange(4)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**28


def test_senders_drawn_one_by_one_have_the_models_law_and_keep_their_own(monkeypatch):
    from aircomp_jax.link import _round

    monkeypatch.setattr(_round, "_DRAWN_AT_ONCE", 1)
    link = air.Link(air.Analog(), "flat", cell=air.Cell(np.zeros(3000)))

    def gains(devices):
        return _round.round_channels(link, KEY, None, devices, len(devices))[0].fading.gains.ravel()

    everybody, two = jax.device_get(quick_jit(lambda: (gains(jnp.arange(3000)), gains(jnp.array([7, 2]))))())
    assert scipy.stats.kstest(np.abs(everybody) ** 2, "expon").pvalue > 0.001
    np.testing.assert_allclose(two, everybody[[7, 2]], rtol=1e-6)


def test_fading_that_would_not_fit_is_refused_before_it_is_drawn():
    link = air.Link(air.Ldpc(), air.Channel("testbed", antennas=256, correlation=0.9))
    with pytest.raises(air.UsageError, match=r"9\.5 GiB, and the limit is 2 GiB"):
        link.init(KEY, np.ones((4, 1)), population=100_000)


@pytest.mark.parametrize(
    ("settings", "idle"),
    [
        ({"decoder": "iterative", "reestimations": 1, "csi": "perfect"}, "reestimations"),
        ({"scheme": "fsk_vote", "aggregation": "hard"}, "aggregation"),
        ({"scheme": "fsk_vote", "votes_for": 1}, "votes_for"),
        ({"scheme": "fsk_vote", "channel": "flat", "correlation": 0.5, "csi_age": 1}, "csi_age"),
        ({"scheme": "lattice", "coded": False, "modulus": 11}, "modulus"),
    ],
)
def test_a_setting_without_effect_draws_a_warning(settings, idle):
    def said(settings):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            link, updates = link_from_settings(settings), np.ones((4, 1))
            jax.eval_shape(lambda: link.step(KEY, link.init(KEY, updates), updates))
        return [str(each.message) for each in caught]

    assert f"{idle} has no effect" in " ".join(said(settings))
    assert not said(settings | {idle: None})
