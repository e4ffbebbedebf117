"""A private link's rounds, alone and with other settings."""

import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax._core.pytree import pytree, static
from aircomp_jax.channel.noise import complex_normal
from aircomp_jax.link import _privacy_scope
from aircomp_jax.link._epsilon import EPSILONS, mu_for
from aircomp_jax.link._privacy_loss import spill_margin
from aircomp_jax.link._privacy_scope import fallbacks
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
aggregate = quick_jit(air.Link.aggregate)
step = quick_jit(air.Link.step)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def analog(channel="flat", csi="perfect", scheme=None, **settings):
    return air.Link(scheme or air.Analog(repeats=2), channel, csi=csi, **{"clip": 1.0} | settings)


class Halve(air.Stage):
    def encode(self, round, updates, memory):
        return jax.tree.map(lambda each: each / 2, updates), None


class ToMedianNorm(air.Stage):
    def encode(self, round, updates, memory):
        norms = jnp.linalg.norm(self.to_rows(updates), axis=1, keepdims=True)
        return self.from_rows(self.to_rows(updates) * jnp.median(norms) / norms, updates), None


class Talks(Halve):
    def side_bits(self, devices, values):
        return 32 * devices


class Logarithm(air.Stage):
    def encode(self, round, updates, memory):
        return jax.tree.map(jnp.log, updates), None


class Echo(air.Fading):
    lag_s: float = 2e-7

    def paths(self, key, devices, antennas):
        return complex_normal(key, (devices, antennas, 2)), [0.0, self.lag_s]


class MyAnalog(air.Analog):
    pass


class MyRound(air.Link):
    def step(self, *arguments, **more):
        return super().step(*arguments, **more)


def test_it_clips_the_whole_update_and_adds_noise_in_units_of_clip():
    updates = {"a": np.float32([[3], [3e30], [0.3], [np.nan]]), "b": np.float32([[4], [4e30], [0.4], [1]])}
    result = aggregate(air.Link(air.Ideal(), clip=1.0), KEY, updates)
    np.testing.assert_allclose([result.mean["a"][0], result.mean["b"][0]], [1.5 / 4, 2 / 4], rtol=1e-5)
    assert result.senders == 4 and np.isinf(result.mu_squared).all()
    noisy = aggregate(air.Link(air.Ideal(), clip=0.5, dp_noise=4.0), KEY, np.zeros((4, 20_000)))
    assert np.std(noisy.mean) == pytest.approx(4 * 0.5 / 2, rel=4 / math.sqrt(2 * 20_000))


def test_what_an_earlier_stage_leaves_not_finite_is_sent_as_zero():
    link = air.Link(air.Ideal(users=2), stages=[Logarithm()], clip=9.0)
    result = aggregate(link, KEY, np.float32([-1, math.e]))
    assert result.senders == 2 and result.mean == pytest.approx(0.5)


def test_only_honest_devices_of_the_same_group_hide_a_device():
    link = air.Link(air.Ideal(users=3), clip=1.0, dp_noise=2.0, attack="sign_flip", attackers=1)
    active, weights = np.array([1, 1, 1, 1, 0, 1, 1], bool), np.float32([5, 1, 2, 1, 1, 1, 3])
    found = np.asarray(aggregate(link, KEY, normal(7, 5), active, weights=weights).mu_squared)
    np.testing.assert_allclose(found[:, 0], [0, 1 / 5, 4 / 5, 1 / 2, 0, 1 / 2, 1], rtol=1e-5)
    np.testing.assert_allclose(found[:, 1:], np.c_[found[:, 0], [0, 1, 1, 1, 0, 1, 1]], rtol=1e-5)


def test_channel_noise_alone_needs_minus_59_db_for_an_epsilon_of_10():
    """The design's figure, for 25,450 values and 30 rounds."""
    snr_db = -10 * math.log10(4 * 25_450 * 30 / mu_for(10, 1e-5) ** 2)
    link = air.Link(air.Analog(repeats=1), "awgn", snr_db, "user", "perfect", clip=0.25)
    result = aggregate(link, KEY, normal(4, 25_450))
    found = link.epsilons(dataclasses.replace(result, mu_squared=30 * result.mu_squared))
    assert round(snr_db) == -59 and list(found.values()) == pytest.approx([10, 10, math.inf], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("precoding", "cell"), [("inversion", None), ("uniform_forcing", air.Cell([0.0, 10.0, -3.0]))]
)
def test_a_fixed_scale_keeps_the_power_limit_and_reports_nothing(precoding, cell):
    scheme = air.Analog(users=3, repeats=2, precoding=precoding)
    link = analog(scheme=scheme, cell=cell, snr_db=90, dp_noise=0.0, attack="sign_flip", attackers=1)
    link = dataclasses.replace(link, attack_strength=1e3)
    updates = np.sign(normal(3, 192)) / math.sqrt(192)
    result, half = (aggregate(link, KEY, updates * np.float32([[1], [each], [each]])) for each in (7, 0.5))
    powers = np.asarray(result.energy) / link.cost(updates).airtime_s
    assert (powers.mean() if cell is None else powers.max()) == pytest.approx(1, rel=1e-3)
    np.testing.assert_allclose(half.energy / result.energy, [1, 1 / 4, 1 / 4], rtol=1e-3)
    np.testing.assert_allclose(result.mean, (updates[1] + updates[2] - updates[0]) / 3, atol=2e-3)
    saved = (
        air.Link(scheme, "flat", csi="perfect", cell=cell).cost(updates).side_bits
        - link.cost(updates).side_bits
    )
    assert saved == 32 * (3 + 1) + (32 * 3 if cell else 0)


@pytest.mark.slow
def test_the_folded_frame_has_the_grids_power_and_privacy_under_a_target():
    link = analog("epa", dp_epsilon=2.0, snr_db=20)
    on_grid = dataclasses.replace(link, channel=air.Channel("epa", power_spread_db=0.0))
    with pytest.MonkeyPatch.context() as patch:
        folded = aggregate(link, KEY, normal(4, 301))
        patch.setattr("aircomp_jax.link._air.may_fold", lambda *_: False)
        plain = aggregate(on_grid, KEY, normal(4, 301))
    for name in ("energy", "mu_squared", "noise_variance", "gains"):
        np.testing.assert_allclose(getattr(folded, name), getattr(plain, name), rtol=1e-3)
    assert 1.999 < link.epsilons(folded)["epsilon"] <= 2


def test_the_margin_for_spill_grows_with_the_fades_that_are_inverted():
    gains = np.ones((2, 1, 48), np.complex64)
    faded = np.where(np.arange(48) == 0, 0.01, gains).astype(np.complex64)
    level, deep = (float(quick_jit(spill_margin)(each, 1 / each[:, 0])) ** 0.5 for each in (gains, faded))
    assert level == pytest.approx(1.012) and deep == pytest.approx(
        1 + 0.012 * math.sqrt(47 * 10_047) / 48, rel=1e-4
    )


TARGETS = {
    "groups": (air.Link(air.Ideal(users=3), combine="median", clip=1.0), "noise"),
    "beams": (
        analog(air.Channel("flat", antennas=2), scheme=air.Analog(3, 2, precoding="minimum_mse")),
        "power",
    ),
    "digits": (air.Link(air.Ideal(users=3, bits=4), clip=1.0), "local"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_every_round_keeps_its_share_of_a_target_and_uses_it(name):
    link, means = TARGETS[name]
    link = dataclasses.replace(link, dp_epsilon=3.0, dp_rounds=12, attack="sign_flip", attackers=1)
    random, updates, cap = np.random.default_rng(1), normal(8, 51), mu_for(3, 1e-5) ** 2 / 12
    state, total = link.init(KEY, updates, population=10), np.zeros((10, 3))
    for number in range(12):
        devices, active = random.permutation(10)[:8], random.random(8) < 0.8
        more = {"weights": random.uniform(1, 4, 8).astype(np.float32), "devices": devices}
        result, state = step(link, jax.random.key(number), state, updates, active, **more)
        assert 0.999 * cap < result.mu_squared[:, 0].max() <= cap
        assert np.isinf(result.mu_squared[:, 2]).any() == (means == "power")
        total[devices] += result.mu_squared
    np.testing.assert_allclose(state.mu_squared, total, rtol=1e-5)
    with warnings.catch_warnings(action="ignore"):
        assert not total[0].any() and 1 < link.epsilons(state)["epsilon"] <= 3


@pytest.mark.slow
def test_the_slope_of_the_error_follows_the_scale_and_the_backoff():
    def error(numbers):
        link = analog(clip=numbers[0], dp_noise=numbers[1], dp_epsilon=4.0, snr_db=10)
        return link.aggregate(KEY, normal(4, 96) / 5).nmse

    both, at = quick_jit(jax.value_and_grad(error)), np.float32([1.0, 0.3])
    differences = [(both(at + h)[0] - both(at - h)[0]) / 0.02 for h in 0.01 * np.eye(2, dtype=np.float32)]
    np.testing.assert_allclose(both(at)[1], differences, rtol=0.05, atol=0.005 * abs(differences[0]))


@pytest.mark.slow
@pytest.mark.parametrize("fewer", [{"mask": "random"}, {"top_k": 0.2}, {}], ids=str)
def test_no_residual_ever_holds_the_noise(fewer):
    """Otherwise later rounds would send its negative."""

    def memories(noise):
        settings = {"keep": 0.5, "error_feedback": True, "stragglers": 1, **fewer}
        link, updates = air.Link(air.Ideal(), clip=2.0, dp_noise=noise, **settings), normal(4, 40)
        state = step(link, KEY, link.init(KEY, updates), updates)[1]
        return state.memories[1], state.mu_squared

    (quiet, _), (noisy, spent) = memories(0.0), memories(5.0)
    assert np.abs(quiet).max() > 0.5 and np.abs(quiet[0]).max() == 0
    np.testing.assert_allclose(noisy, quiet, atol=1e-5)
    np.testing.assert_allclose(spent, [[1 / 25, 1 / 25, 4 / 25]] * 4, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "noise"), [(1, 0.0), (2, 0.0), (1, 3.0)])
def test_clipping_does_not_magnify_the_error_of_a_range_that_another_device_set(bits, noise):
    """Scaled back up with the clipped update, it would grow twentyfold in each round."""
    link = air.Link(air.Ideal(users=2, bits=bits), clip=2.0, dp_noise=noise, error_feedback=True)
    updates, key = np.float32(np.random.default_rng(0).normal(size=(2, 1685))), jax.random.key(0)
    updates[0, 0] = 100

    def one_round(state, key):
        return link.step(key, state, updates, weights=np.float32([12, 1]))[1], None

    state = quick_jit(
        lambda: jax.lax.scan(one_round, link.init(key, updates), jax.random.split(key, 30))[0]
    )()
    (residuals,) = (leaf for leaf in jax.tree.leaves(state) if leaf.shape == updates.shape)
    assert np.sqrt(np.mean(residuals**2, 1)).max() < 100


def test_feedback_after_the_noise_keeps_what_was_noisy():
    """A residual of the plain update would leave the device without noise."""
    link = air.Link(air.Ideal(), stages=[air.Private(1.0, 5.0)], keep=0.5, error_feedback=True)
    state = step(link, KEY, link.init(KEY, np.zeros((4, 40))), np.zeros((4, 40)))[1]
    assert np.std(state.residuals) > 2 and np.allclose(state.mu_squared, 4 / 25)


SAFE = [
    lambda: air.Link(air.Ideal(), stages=[Halve(), air.Private(), air.Rotate()], combine="median"),
    lambda: analog(csi="estimated", keep=0.5, mask="age_top", top_k=0.1, stragglers=1, error_feedback=True),
    lambda: analog(air.Channel("epa", correlation=0.5, csi_age=1, device_csi_error_db=-9, power_spread_db=1)),
    lambda: analog(Echo(), cell=air.Cell([0.0] * 4), power_control="slow", attack="label_flip", attackers=1),
    lambda: analog("rayleigh", keep=0.5, recovery="amp"),
]
FALLING_BACK = [
    (1, "samples", lambda: analog("epa", "estimated")),
    (2, "prefix", lambda: analog("eva")),
    (2, "prefix", lambda: analog(Echo(lag_s=1.1e-6), "estimated")),
    (2, "cfo_hz", lambda: analog("testbed")),
    (2, "delay_ns", lambda: analog(air.Channel("flat", delay_ns=10))),
    (2, "doppler_hz", lambda: analog(air.Channel("flat", doppler_hz=10))),
    (2, "backoff_db", lambda: analog(air.Channel("flat", backoff_db=10))),
    (2, "genie", lambda: analog(scheme=air.Analog(decoder="genie"))),
    (2, "MyAnalog", lambda: analog(scheme=MyAnalog())),
    (2, "obda", lambda: analog(scheme=air.Obda())),
    (2, "bits", lambda: air.Link(air.Ideal(bits=8), clip=1.0)),
    (2, "Halve", lambda: air.Link(air.Ideal(), stages=[air.Private(), Halve()])),
    (2, "Attack", lambda: air.Link(air.Ideal(), stages=[air.Private(), air.Attack("ipm")])),
    *((2, kind, lambda kind=kind: analog(attack=kind, attackers=1)) for kind in ("alie", "gaussian", "jam")),
    (3, "ToMedianNorm", lambda: analog(stages=[ToMedianNorm()])),
    (3, "Attack", lambda: analog(stages=[air.Attack("ipm")])),
    (3, "Talks", lambda: analog(stages=[Talks()])),
    (3, "MyRound", lambda: MyRound(air.Ideal(), clip=1.0)),
]


@pytest.mark.parametrize("make", SAFE)
def test_the_formulas_hold(make):
    assert fallbacks(make()) == {}


@pytest.mark.parametrize(("columns", "cause", "make"), FALLING_BACK)
def test_columns_fall_back_and_say_why(columns, cause, make):
    link, spent = make(), air.Aggregate(*[None] * 5, mu_squared=np.ones((1, 3)))
    assert tuple(fallbacks(link)) == EPSILONS[:columns]
    with pytest.warns(UserWarning, match=cause):
        assert math.isinf(link.epsilons(spent)["epsilon"]) == (columns == 3)


@pytest.mark.parametrize(
    ("known", "name"),
    [
        ("_OF_LINK", "frame_blocks"),
        ("_OF_CHANNEL", "antennas"),
        ("_OF_CELL", "gain_db"),
        ("_FADINGS", "flat"),
    ],
)
def test_a_setting_that_nobody_has_listed_falls_back(known, name, monkeypatch):
    scheme, channel = air.Analog(precoding="uniform_forcing"), air.Channel("flat", antennas=2)
    link = analog(channel, scheme=scheme, frame_blocks=2, cell=air.Cell([0.0] * 4))
    assert not fallbacks(link)
    monkeypatch.setattr(_privacy_scope, known, getattr(_privacy_scope, known) - {name})
    assert name in fallbacks(link)["epsilon_aggregate"]


def test_a_traced_setting_is_never_taken_for_its_default():
    @pytree
    class Later:
        switch: bool = static(default=False)
        level: float = 0.0

    assert list(_privacy_scope._unknown_settings(Later(), ())) == ["there is no formula with level"]


def test_what_falls_back_has_the_local_figure_and_so_has_a_users_air():
    link = air.Link(air.Ideal(users=2), clip=1.0, dp_noise=1.0)
    by_hand = quick_jit(lambda: link.aggregate(KEY, normal(2, 3), send=link.send))()
    of_ipm = aggregate(dataclasses.replace(link, attack="ipm", attackers=1), KEY, normal(4, 3))
    assert (by_hand.mu_squared == 4).all() and of_ipm.mu_squared.tolist() == [[0] * 3] + [[4] * 3] * 3


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"dp_noise": 1.0}, "--clip"),
        ({"dp_epsilon": 1.0}, "--clip"),
        ({"dp_delta": 1e-3}, "--clip"),
        ({"clip": 1.0, "dp_rounds": 3}, "--dp_epsilon"),
        ({"clip": 0.0}, "clip must be at least"),
        ({"clip": 1.0, "dp_noise": -1.0}, "dp_noise must be"),
        ({"clip": 1.0, "dp_epsilon": math.inf}, "finite"),
        ({"clip": 1.0, "dp_delta": 1.0}, "dp_delta must be"),
        ({"clip": 1.0, "stages": [air.Private()]}, "twice"),
        ({"clip": 1.0, "dp_epsilon": 1.0, "stages": [Talks()]}, "No amount of noise can guarantee"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(air.UsageError, match=words):
        air.Link(air.Ideal(), **settings)


def test_a_target_needs_its_rounds_and_epsilons_a_state():
    with pytest.raises(air.UsageError, match="dp_rounds"):
        air.Link(air.Ideal(), clip=1.0, dp_epsilon=1.0).init(KEY, np.ones((4, 1)))
    with pytest.raises(air.UsageError, match=r"link\.init"):
        air.Link(air.Ideal(), clip=1.0).epsilons(None)
    with pytest.raises(air.UsageError, match="give it clip"):
        air.Link(air.Ideal()).epsilons(None)


def test_a_subclass_keeps_its_own_meaning_of_scale():
    class Scaled(air.Analog):
        scale: float = 2.0

    assert Scaled().source == air.Analog().source != air.Analog(scale=2.0).source
