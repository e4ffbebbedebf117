import jax
import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.conv import Conv
from aircomp_jax.schemes.ldpc import Ldpc
from aircomp_jax.schemes.orthogonal import Orthogonal
from aircomp_jax.sweep.driver import run_sweep
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
BITS = np.random.default_rng(0).integers(0, 2, (3, 2, 324))


@pytest.mark.parametrize(("kind", "options"), [(Ldpc, {}), (Conv, {"systematic": True})])
def test_each_turn_is_a_one_user_frame_and_nobody_else_sends_in_it(kind, options):
    scheme = Orthogonal(3, coding=kind.name, block_length=648, **options)
    bits = BITS[..., : scheme.block_size]

    @quick_jit
    def frames(scheme, bits):
        return scheme.transmit(scheme.modulate(KEY, bits, np.ones(len(bits), bool), None))

    turns = np.pad(frames(scheme, bits), [(0, 0), (0, 80)]).reshape(3, 3, -1)
    for device in range(3):
        alone = frames(kind(1, block_length=648, **options), bits[device][None])[0]
        np.testing.assert_allclose(turns[device, device], np.sqrt(3) * np.pad(alone, (0, 80)), atol=1e-5)
    assert not turns[~np.eye(3, dtype=bool)].any()


def test_it_takes_users_times_the_channel_uses():
    updates = np.zeros((4, 5000))
    assert Link(Orthogonal()).cost(updates).channel_uses == 4 * Link(Ldpc()).cost(updates).channel_uses


def test_convolutional_turns_add_up():
    link = Link(Orthogonal(3, coding="conv", block_length=96), "rayleigh", 20)
    bits = BITS[..., : link.scheme.block_size]
    np.testing.assert_array_equal(quick_jit(link.send)(KEY, bits).sums, bits.sum(0))


def test_one_devices_lost_block_spoils_that_sum_alone():
    scheme = Orthogonal(3, block_length=648)

    @quick_jit
    def receive(jamming):
        grid = scheme.modulate(KEY, BITS, np.ones(3, bool), None).grid
        return scheme.receive_grid(grid.sum(0) + jamming, np.ones(grid.shape, np.complex64), 1.0, 2)

    jamming = np.zeros((3, 27, 48), np.float32)
    jamming[1, 14:] = np.random.default_rng(1).normal(0, 9, (13, 48))
    reception = receive(jamming.reshape(-1, 48))
    np.testing.assert_array_equal(reception.trusted, [True, False])
    np.testing.assert_array_equal(reception.sums[0], BITS.sum(0)[0])


@pytest.mark.slow
def test_a_block_fails_when_any_of_the_one_user_links_does():
    links = {
        "one": Link(Ldpc(1), "aligned", csi="perfect"),
        "three": Link(Orthogonal(3), "aligned", csi="perfect"),
    }
    blocks = 2000
    one, three = (point.block_error_rate for point in run_sweep(links, -1.8, min_errors=0, max_blocks=blocks))
    assert 0.02 < one < 0.5
    deviation = np.sqrt((9 * one + three) / blocks)
    assert three == pytest.approx(1 - (1 - one) ** 3, abs=4 * deviation)


def test_limits_and_the_codes_own_checks_apply():
    with pytest.raises(UsageError, match="at most 16"):
        Orthogonal(17)
    with pytest.raises(UsageError, match="no use for iterations"):
        Orthogonal(coding="conv", iterations=5)
    with pytest.raises(UsageError, match="no use for systematic"):
        Orthogonal(systematic=True)
    with pytest.raises(UsageError, match="1000"):
        Orthogonal(block_length=1000)
