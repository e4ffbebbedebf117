"""A call outside `jit` compiles once, and still does what the plain function would."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax._core.pytree import pytree
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.codes.ldpc_matrix import MatrixCode
from aircomp_jax.decoders.bcjr import bcjr
from aircomp_jax.decoders.vector_bp import vector_bp
from aircomp_jax.decoders.viterbi import viterbi
from aircomp_jax.link import nomographic
from aircomp_jax.link.downlink import broadcast
from aircomp_jax.link.integers import sum_integers

pytestmark = pytest.mark.slow

KEY, ONES = jax.random.key(0), np.ones((2, 3), np.float32)
HAMMING = MatrixCode.from_matrix(np.arange(1, 8)[None] >> np.arange(3)[:, None] & 1)
TINY_CONV = ConvolutionalCode(12, "1/2", (0o7, 0o5), True)
SHARDS = air.partition(np.arange(4) % 2, 2)


def analog(number):
    return air.Link(
        air.Analog(users=2, repeats=1), air.Channel("aligned", cfo_hz=number), number, csi="perfect"
    )


def digits(number):
    return air.Link(air.Ideal(users=2, bits=4), snr_db=number)


def squared(w, batch):
    return jnp.mean((w - batch) ** 2)


def one_round(number, loss=squared):
    federation = air.Federation(loss, air.FedAvg(learning_rate=0.5 / number, local_steps=1))
    return federation.round(KEY, federation.init(0.0), air.Link(air.Ideal(users=2)), np.ones(4), SHARDS)


CALLS = {
    "aggregate": lambda number: analog(number).aggregate(KEY, ONES * number),
    "vmap": lambda number: jax.vmap(lambda each: digits(number).aggregate(KEY, each))(ONES[None]),
    "trial": lambda number: digits(number).trial(KEY),
    "send": lambda number: analog(number).send(KEY, np.ones((2, 1, 96))),
    "draw": lambda number: air.Channel("rayleigh").draw(jax.random.key(number), 2, air.Analog().ofdm, 1),
    "nomographic": lambda number: nomographic.weighted_mean([1, number]).compute(KEY, digits(0), ONES),
    "integers": lambda number: sum_integers(digits(number), KEY, np.ones((2, 3), np.uint32)),
    "broadcast": lambda number: broadcast(air.Link(air.FskVote(), "aligned", number), KEY, ONES, 2),
    "round": one_round,
    "encoders": lambda number: [code.encode(np.ones((1, code.k), int)) for code in (HAMMING, TINY_CONV)],
    "bp": lambda number: vector_bp(HAMMING, np.full((1, 2, 7), -1.0 * number)),
    "trellis": lambda number: [
        decode(TINY_CONV, np.full((1, 2, 12), -1.0 * number)) for decode in (viterbi, bcjr)
    ],
}


@pytest.fixture
def compilations():
    events = []

    def listen(event, *_, **__):
        events.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_the_count_of_compilations_notices_a_bare_loop(compilations):
    for _ in range(2):
        compilations.clear()
        jax.lax.map(lambda row: row + 1, ONES)
        assert compilations


@pytest.mark.parametrize("name", CALLS)
def test_a_second_call_with_other_numbers_compiles_nothing(name, compilations):
    CALLS[name](1)
    compilations.clear()
    CALLS[name](2)
    assert not compilations


def test_a_loss_that_reads_a_changing_variable_is_not_frozen():
    """As the anchor of a proximal term is, in a loop that is not compiled."""

    def loss(w, batch):
        return squared(w, batch * target)

    for target in (1.0, 3.0, jnp.array([5.0]), jnp.array([7.0])):
        assert one_round(1, loss)[0].params == pytest.approx(np.sum(target))


def test_a_scheme_that_jit_cannot_take_as_an_argument_still_runs():
    @pytree
    class Scaled(air.Ideal):
        gain: float = 4.0

        def emulate(self, key, symbols, active, snr_db):
            return super().emulate(key, symbols * math.sqrt(self.gain), active, snr_db)

    class Unregistered(air.Ideal):
        def emulate(self, key, symbols, active, snr_db):
            return super().emulate(key, symbols * self.gain, active, snr_db)

    symbols, loose = np.ones((2, 1, 648)), Unregistered(users=2)
    assert air.Link(Scaled(users=2)).send(KEY, symbols).sums[0, 0] == 4
    assert air.Link(dataclasses.replace(Scaled(users=2), gain=9.0)).send(KEY, symbols).sums[0, 0] == 6
    for loose.gain in (2, 3):
        assert air.Link(loose).send(KEY, symbols).sums[0, 0] == 2 * loose.gain
