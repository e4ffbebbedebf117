import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.schemes.ideal import Ideal
from aircomp_jax.schemes.interface import Reception
from aircomp_jax.schemes.ldpc import Ldpc
from aircomp_jax.sources._packing import Packing
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
AGGREGATE = quick_jit(Link.aggregate)
LINK = Link(Ideal(users=2, bits=8))


def updates(scale=1.0):
    rng = np.random.default_rng(0)
    return {
        "big": np.float32(rng.normal(size=(5, 7, 13)) * scale),
        "small": np.float32(rng.normal(size=5) * scale * 1e-4),
    }


@pytest.mark.parametrize("scale", [1e-25, 1, 1e30])
def test_each_tensor_has_its_own_range_at_any_scale(scale):
    sent = updates(scale)
    result = AGGREGATE(LINK, KEY, sent)
    for name, tensor in sent.items():
        np.testing.assert_allclose(
            result.mean[name], tensor.mean(0), rtol=0, atol=np.abs(tensor).max() * 2 / 255
        )
    assert 1e-6 < result.nmse < 1e-3


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf])
def test_a_device_whose_update_is_not_finite_sits_out(poison):
    sent = updates()
    sent["small"][3] = poison
    result = AGGREGATE(LINK, KEY, sent)
    assert result.senders == 4
    np.testing.assert_allclose(result.mean["big"], np.delete(sent["big"], 3, 0).mean(0), atol=0.03)


@pytest.mark.parametrize("scale", [0.0, np.nan])
def test_zero_updates_and_no_senders_give_exact_zeros(scale):
    result = AGGREGATE(LINK, KEY, updates(scale))
    assert not any(tensor.any() for tensor in result.mean.values())
    np.testing.assert_array_equal([result.nmse, result.error_rate], [scale, 0])


@pytest.mark.parametrize(("aggregation", "expected"), [("trusted", -1), ("hard", 0)])
def test_a_block_that_is_not_trusted_is_left_out_unless_asked_for(aggregation, expected):
    frames = iter([(1, False), (0, True)])

    def send(key, symbols, active):
        digit, trusted = next(frames)
        return Reception(jnp.full(symbols.shape[1:], 2 * digit), active, jnp.full(symbols.shape[1], trusted))

    link = dataclasses.replace(LINK, aggregation=aggregation)
    result = link.aggregate(KEY, -np.ones((4, 3), np.float32), send=send)
    np.testing.assert_allclose(result.mean, expected, atol=1e-6)
    assert (result.trusted, result.error_rate) == (0.5, 0.5)


@given(st.integers(1, 10**6), st.integers(1, 16), st.integers(1, 40))
def test_packing_uses_the_fewest_blocks_and_frames(values, bits, most):
    packing = Packing.of(values, bits, 648, most)
    blocks = -(-values // (648 // bits))
    assert 1 <= packing.last_blocks <= packing.blocks <= most
    assert (packing.frames - 1) * packing.blocks + packing.last_blocks == blocks
    assert packing.frames == -(-blocks // most)


@pytest.mark.parametrize("client", [np.ones(50), {"w": np.ones((3, 2)), "b": np.ones(3)}, np.ones((2, 2))])
def test_a_list_of_clients_is_not_read_as_layers_in_silence(client):
    for read in (LINK.cost, lambda clients: jax.eval_shape(LINK.aggregate, KEY, clients)):
        with pytest.warns(UserWarning, match="stack"):
            read([client] * 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shapes", [[(4, 3), (4, 2)], [(2, 3)] * 3, [(5,)]])
def test_a_list_of_layers_draws_no_warning(shapes):
    assert LINK.cost([np.ones(shape) for shape in shapes]).frames == 0


def test_the_cost_of_the_main_job():
    cost = Link(Ldpc()).cost([jax.ShapeDtypeStruct((4, 25_450), float)])
    assert (cost.frames, cost.channel_uses, cost.side_bits, cost.device_csi) == (
        18,
        315 * 1296,
        5 * 32,
        False,
    )
    assert cost.airtime_s == pytest.approx((18 * 4 * 320 + 315 * 27 * 80) / 10e6)


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        ([np.zeros((4, 3)), np.zeros((3, 3))], "one leading axis"),
        (1.0, "one leading axis"),
        ([{"w": np.zeros((4, 3)), "b": np.zeros(3)}] * 2, "stack them"),
        (np.zeros((4, 0)), "empty"),
        (np.zeros((4, 2), complex), "real"),
    ],
)
def test_bad_updates_are_refused_by_cause(sent, cause):
    with pytest.raises(UsageError, match=cause):
        LINK.aggregate(KEY, sent)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"users": 7}, "lattice"),
        ({"users": 0}, "users must be at least 1"),
        ({"users": 2.5}, "users must be of type int"),
        ({"snr_db": float("nan")}, "snr_db must be a finite"),
        ({"channel": "rayleigh", "csi": "estimated"}, "only on the grid"),
        ({"scheme": "ideal", "channel": "epa"}, "no use for --channel"),
        ({"states": 64}, "no use for --states"),
        ({"device_csi_error_db": -10}, "use no channel knowledge"),
        ({"frame_blocks": 19}, "at most 18"),
        ({"block_length": 1000}, "648, 1296, 1944"),
        ({"decoder": "full"}, "joint, separate"),
        ({"scheme": "turbo"}, "choose from ldpc"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, cause):
    with pytest.raises(UsageError, match=cause):
        link_from_settings(settings)
