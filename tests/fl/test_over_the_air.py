import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl.over_the_air import over_the_air
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.fsk_vote import FskVote
from aircomp_jax.schemes.ideal import Ideal
from aircomp_jax.schemes.ldpc import Ldpc
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
TARGETS = np.float32(np.random.default_rng(0).normal(1, 0.1, (5, 3)))
START = {"w": jnp.zeros(3)}


def trained(link, steps, active=None):
    """Device k's loss is |w - TARGETS[k]|² / 2."""
    optimizer = optax.chain(over_the_air(link, KEY), optax.sgd(0.1))

    def step(carry, _):
        params, state = carry
        change, state = optimizer.update({"w": params["w"][None] - TARGETS}, state, params, active=active)
        return (optax.apply_updates(params, change), state), None

    params, state = quick_jit(lambda: jax.lax.scan(step, (START, optimizer.init(START)), length=steps)[0])()
    return params["w"], state[0]


def test_over_an_ideal_link_it_is_gradient_descent_on_the_active_devices():
    active = np.array([True, False, True, True, False])
    found, state = trained(Link(Ideal(users=2)), 7, active)
    np.testing.assert_allclose(found, TARGETS[active].mean(0) * (1 - 0.9**7), rtol=1e-5)
    assert (state.step, state.trusted) == (7, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "tolerance"),
    [
        (Link(Ldpc(users=2, block_length=648), "random_phase", 6), 0.02),
        (Link(FskVote(users=5), snr_db=20, csi="perfect"), 0.35),
    ],
    ids=["ldpc", "votes"],
)
def test_a_loop_learns_over_the_air(link, tolerance):
    np.testing.assert_allclose(trained(link, 60)[0], TARGETS.mean(0), atol=tolerance)


@pytest.mark.parametrize("key", [KEY, jax.random.PRNGKey(0)], ids=["typed", "raw"])
def test_each_step_draws_afresh_and_a_state_repeats_its_step(key):
    air = over_the_air(Link(Ideal(users=5, bits=2)), key)
    gradients = np.float32(np.random.default_rng(0).normal(size=(5, 50)))
    first, state = air.update(gradients, air.init(None))
    assert (air.update(gradients, state)[0] != first).any()
    np.testing.assert_array_equal(air.update(gradients, jax.tree.map(np.asarray, air.init(None)))[0], first)


def test_gradients_without_an_axis_of_devices_are_refused():
    air = over_the_air(Link(Ideal()), KEY)
    with pytest.raises(UsageError, match="leading axis of devices"):
        air.update(START, air.init(START), START)
