import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._channel import Channel
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import link_from_settings, settings_of
from aircomp_jax.schemes.ldpc import Ldpc
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
BITS = np.random.default_rng(0).integers(0, 2, (2, 1, 324))
SEND = quick_jit(Link.send)


@quick_jit
def points(scheme):
    return scheme.from_grid(scheme.modulate(KEY, BITS, jnp.ones(2, bool), None).grid, 1)[:, 0]


def powers(count):
    return st.lists(st.just(0.0) | st.floats(1e-20, 1e20), min_size=count, max_size=count).filter(any)


@given(powers(2), powers(6))
def test_no_design_changes_the_total_energy(device_power, bit_power):
    scheme = Ldpc(users=2, bits=5, block_length=648, device_power=device_power, bit_power=bit_power)
    assert np.mean(np.abs(points(scheme)) ** 2) == pytest.approx(1, rel=1e-4)


def test_each_bit_and_device_gets_its_power():
    scheme = Ldpc(users=2, bits=5, block_length=648, device_power=[1, 3], bit_power=[1, 2, 3, 4, 5, 6])
    found = np.abs(points(scheme)) ** 2
    expected = np.outer([1, 3], [1, 2, 3, 4, 5] * 64 + [6] * 328)
    np.testing.assert_allclose(found / found[0, 0], expected, rtol=1e-4)


def test_a_precoder_acts_as_the_channel_that_turns_devices_alike():
    turned = Link(Ldpc(users=2, block_length=648), Channel("aligned", 70), -1, csi="perfect")
    scheme = Ldpc(users=2, block_length=648, device_phase_deg=[0, 70])
    precoded = Link(scheme, "aligned", -1, csi="perfect")
    expected = SEND(turned, KEY, BITS)
    assert not expected.trusted.any()
    np.testing.assert_allclose(SEND(precoded, KEY, BITS).posterior, expected.posterior, atol=0.01)


@pytest.mark.slow
def test_a_receiver_that_estimates_the_channel_knows_the_design():
    weights = {
        "device_phase_deg": [10, 130],
        "device_power": [1, 4],
        "bit_power": [1, 1, 1, 2, 2, 4, 8, 16, 1],
    }
    heard = SEND(Link(Ldpc(users=2, block_length=648, **weights), "testbed", 20), KEY, BITS)
    np.testing.assert_array_equal(heard.sums, BITS.sum(0))


def test_weights_survive_as_settings():
    settings = settings_of(link_from_settings({"users": 2, "device_phase_deg": "[0, −90]"}))
    assert settings["device_phase_deg"] == [0, -90]
    assert settings_of(link_from_settings(settings)) == settings


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"device_power": "1,1,1"}, "needs 4 numbers, one for each of the users; it has 3"),
        ({"device_power": "0,0,0,0"}, "not zero"),
        ({"device_power": "1,1,1,-1"}, "at least 0"),
        ({"device_power": "1,1,1,1e39"}, "at most"),
        ({"device_phase_deg": "0,1,2,nan"}, "finite"),
        ({"device_phase_deg": "0;1;2;3"}, "real numbers"),
        ({"device_phase_deg": {"a": 1}}, "real numbers"),
        ({"bit_power": [1] * 8}, "one for the parity"),
        ({"scheme": "conv", "bit_power": [1] * 9}, "no use for --bit_power"),
    ],
)
def test_bad_weights_are_refused_by_name(settings, cause):
    with pytest.raises(UsageError, match=cause):
        link_from_settings(settings)
