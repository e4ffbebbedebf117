import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.fl import _schedulers as schedulers
from aircomp_jax.transceiver import uniform_forcing
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
DEVICES = 10
SHARDS = air.partition(np.zeros(DEVICES, int), devices=DEVICES)
OWNERS = np.eye(DEVICES, dtype=np.float32)[np.argsort(SHARDS.order)]
"""Each device's one example has a one in that device's place."""


def served(scheduler, rounds, count, gain_db, antennas=2, bands=1, **options):
    """[rounds, devices], and the gains."""
    gains = np.random.default_rng(0).normal(size=(rounds, DEVICES, antennas, bands, 2)) @ [1, 1j] / np.sqrt(2)
    gains = np.complex64(gains * 10 ** (np.reshape(gain_db, (-1, 1, 1)) / 20))

    def step(memory, own):
        devices, active, memory = scheduler(*own, count, memory, **options)
        return memory, jnp.zeros(DEVICES, bool).at[devices].set(active)

    run = quick_jit(
        lambda gains: jax.lax.scan(step, jnp.zeros(DEVICES), (jax.random.split(KEY, rounds), gains))[1]
    )
    return np.asarray(run(gains)), gains


def test_round_robin_takes_everybody_in_turn():
    masks, _ = served(schedulers.round_robin, 5, 4, np.zeros(DEVICES))
    assert [set(np.flatnonzero(mask)) for mask in masks] == [
        {(4 * at + k) % 10 for k in range(4)} for at in range(5)
    ]


def test_strongest_takes_the_best_and_proportional_fair_shares_out_their_good_moments():
    gain_db = np.linspace(0, 20, DEVICES)
    masks, gains = served(schedulers.strongest, 600, 3, gain_db)
    powers = np.sum(np.abs(gains) ** 2, (2, 3))
    np.testing.assert_array_equal(masks, powers >= np.sort(powers)[:, [-3]])
    fair, _ = served(schedulers.proportional_fair, 600, 3, gain_db)
    assert masks[:, 0].mean() < 0.01 and fair.mean(0).min() > 0.22
    assert (np.sum(powers * fair, 0) / fair.sum(0) > 1.3 * powers.mean(0)).all()


@pytest.mark.slow
def test_mse_cap_holds_on_every_band_and_rotates_among_those_that_could_be_served():
    gain_db = [-30, -30, 0, 0, 0, 0, 30, 30, 30, 30]
    masks, gains = served(schedulers.mse_cap, 40, 5, gain_db, bands=2, cap_db=0.0)
    assert np.max(uniform_forcing(np.moveaxis(gains, 3, 1), 1.0, active=masks[:, None]).mse) <= 1
    assert masks.sum(1).max() == 5 and masks.sum(1).min() >= 4
    assert not masks[:, :2].any() and masks[:, 2:].mean(0).min() > 0.3


def trained(scheduler, link, rounds=3, **options):
    """The model's change in each round, which marks who was heard; and the last state."""
    rule = air.FedAvg(1.0, local_steps=1, batch_size=1)
    federation = air.Federation(lambda w, batch: -(w * batch[0]).sum(), rule, scheduler=scheduler, **options)

    def step(state, key):
        new, _ = federation.round(key, state, link, OWNERS, SHARDS)
        return new, new.params - state.params

    first = federation.init(jnp.zeros(DEVICES), devices=DEVICES, link=link)
    state, changes = quick_jit(lambda: jax.lax.scan(step, first, jax.random.split(KEY, rounds)))()
    return np.asarray(changes), state


@pytest.mark.slow
def test_a_users_scheduler_gets_gains_and_memory_and_cannot_send_a_device_twice():
    def sloppy(key, gains, count, memory):
        assert gains.shape == (DEVICES, 2, 48) and count == 4
        turn = memory[0].astype(int)
        devices = jnp.array([turn, turn, 99, 7])
        return devices, jnp.ones(4, bool), (jnp.abs(gains) ** 2).mean((1, 2)).at[0].set(turn + 1)

    cell = air.Cell(np.arange(DEVICES), max_power=2)
    scheme = air.Analog(repeats=1, precoding="uniform_forcing")
    changes, state = trained(
        sloppy, air.Link(scheme, air.Channel("awgn", antennas=2), 60, "user", "perfect", cell=cell)
    )
    np.testing.assert_allclose(changes, (np.eye(DEVICES)[:3] + np.eye(DEVICES)[[7]]) / 2, atol=0.01)
    np.testing.assert_allclose(state.memory[1:], 2e6 * 10 ** (np.arange(1, DEVICES) / 10), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [None, 0.5])
def test_without_a_cell_too_a_scheduler_sees_the_channel_that_is_used(correlation):
    """A device is silent in a fade, as 3 in 4 are, and the strongest of ten seldom is."""
    channel = air.Channel("flat", correlation=correlation)
    link = air.Link(air.Analog(users=1, repeats=1, truncation=np.log(4)), channel, 60, csi="perfect")
    heard = trained("strongest", link, rounds=200)[0].max(1) > 0.9
    assert heard.mean() == pytest.approx(1 - 0.75**DEVICES, abs=0.08)


def test_round_robin_needs_no_channel_and_no_count_of_devices_at_first():
    rule = air.FedAvg(1.0, local_steps=1, batch_size=1)
    federation = air.Federation(lambda w, batch: -(w * batch[0]).sum(), rule, 5, scheduler="round_robin")
    state = federation.init(jnp.zeros(DEVICES))
    for key in jax.random.split(KEY):
        state, _ = quick_jit(federation.round)(key, state, air.Link(air.Ideal()), OWNERS, SHARDS)
    np.testing.assert_allclose(state.params, 0.2)


def test_the_reports_that_a_scheduler_needs_are_counted():
    link = air.Link(air.Ldpc(), air.Channel("flat", antennas=2))
    counts = [schedulers.scheduling_bits(name, link, 10) for name in ("round_robin", "strongest", "mse_cap")]
    assert counts == [0, 10 * 33, 10 * (2 * 64 + 1)]


@pytest.mark.parametrize(
    ("scheduler", "link", "options", "cause"),
    [
        ("strongest", air.Link(air.Ideal()), {}, "ideal scheme has no channel"),
        ("strongest", air.Link(air.Analog(), "rayleigh"), {}, "choose flat"),
        ("mse_cap", air.Link(air.Analog()), {}, "go together"),
        ("uniform", air.Link(air.Analog()), {"mse_cap_db": 0.0}, "go together"),
        ("best", air.Link(air.Analog()), {}, "choose from"),
        (lambda *_: jnp.arange(4), air.Link(air.Ideal()), {}, "must return devices"),
        ("uniform", air.Link(air.Analog(), cell=air.Cell([0, 0, 0, 0])), {}, "cell has 4 devices"),
    ],
)
def test_mistakes_are_refused_by_name(scheduler, link, options, cause):
    with pytest.raises(air.UsageError, match=cause):
        trained(scheduler, link, **options)
