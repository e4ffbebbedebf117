"""Smooth paths from 15 numbers to a loss. Run as a module, it checks one against finite differences.

That needs double precision, which JAX's caches do not let a process switch on and off safely.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.test_util import check_grads

from aircomp_jax.channel._channel import Channel
from aircomp_jax.design.losses import soft_peak_db
from aircomp_jax.fl.data.partitions import partition
from aircomp_jax.fl.federation import Federation
from aircomp_jax.fl.rules import FedAvg
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.analog import Analog
from aircomp_jax.schemes.conv import Conv
from aircomp_jax.schemes.lattice import Lattice
from aircomp_jax.schemes.ldpc import Ldpc
from aircomp_jax.schemes.ppm_vote import PpmVote
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
UPDATES = np.random.default_rng(0).laplace(size=(2, 40))
SMOOTH = {"users": 2, "block_length": 648, "stop_early": False, "iterations": 3}


def precoder(x):
    return {"device_phase_deg": np.array([0, 60]) + 50 * x[1:3], "device_power": jnp.exp(x[3:5])}


def nmse(scheme, channel, snr_db, csi, updates=UPDATES):
    return Link(scheme, channel, snr_db, csi=csi).aggregate(KEY, updates).nmse


def vector_bp(x, snr_db):
    scheme = Ldpc(**SMOOTH, **precoder(x), bit_power=jnp.exp(x[5:14]))
    return nmse(scheme, Channel("aligned", 10 * x[14]), snr_db + x[0], "perfect")


def separate_flooding(x, snr_db):
    scheme = Ldpc(**SMOOTH, **precoder(x), decoder="separate", schedule="flooding")
    return nmse(scheme, "rayleigh", snr_db + x[0], "perfect")


def estimation(x, snr_db):
    impairments = {"cfo_hz": 2000 + 500 * x[5], "delay_ns": 100 + 50 * x[6], "backoff_db": 6 + x[7]}
    channel = Channel("testbed", **impairments, delay_room_ns=200)
    return nmse(Ldpc(**SMOOTH, **precoder(x)), channel, snr_db + x[0], "estimated")


def amp(x, snr_db):
    scheme = Ldpc(**SMOOTH, **precoder(x), decoder="iterative", detector="amp", shared_training=12)
    return nmse(scheme, Channel("testbed", antennas=2), snr_db + x[0], "perfect")


def shared_training(x, snr_db):
    iterative = {"decoder": "iterative", "detector": "amp", "shared_training": 12, "reestimations": 1}
    channel = Channel("testbed", antennas=2, cfo_hz=2000 + 500 * x[5])
    return nmse(Ldpc(**SMOOTH, **iterative, **precoder(x)), channel, snr_db + x[0], "estimated")


def nonbinary_bp(x, snr_db):
    return nmse(Lattice(**SMOOTH, residual_phase_deg=10 + 5 * x[1]), "aligned", snr_db + x[0], "perfect")


def bcjr(x, snr_db):
    scheme = Conv(users=2, decoder="bcjr", block_length=96, generators="7,5", **precoder(x))
    return nmse(scheme, "aligned", snr_db + x[0], "perfect")


def analog_updates(x, snr_db):
    return nmse(
        Analog(users=2, repeats=2), "epa", snr_db + x[0], "estimated", UPDATES[:, :7] + x[1:].reshape(2, 7)
    )


def pulse(x, snr_db):
    link = Link(
        PpmVote(users=2, pulse=np.array([1, -1, 1]) + x[:3], subcarriers=60, fft_size=64, prefix=8),
        "aligned",
        snr_db,
        frame_blocks=2,
    )
    margins = link.send(KEY, np.ones((2, 2, 3), int)).estimates
    return soft_peak_db(link, KEY) + margins.mean()


def loss_after_a_round(x, snr_db):
    def loss(weights, batch):
        return jnp.mean((batch - weights[None]) ** 2)

    link = Link(Ldpc(**SMOOTH, **precoder(x)), "aligned", snr_db + x[0], csi="perfect")
    federation = Federation(loss, FedAvg(learning_rate=5.0, local_steps=2, batch_size=1))
    shards = partition(np.zeros(2, int), 2, "iid")
    state, _ = federation.round(KEY, federation.init(jnp.zeros(40)), link, UPDATES, shards)
    return loss(state.params, UPDATES)


# Each path, and an SNR at which its receiver is in doubt.
PATHS = {
    vector_bp: 0.0,
    separate_flooding: 3.0,
    estimation: 3.0,
    amp: -3.0,
    shared_training: 0.0,
    nonbinary_bp: 8.0,
    bcjr: -2.0,
    analog_updates: -5.0,
    pulse: 5.0,
    loss_after_a_round: 0.0,
}


def check(path):
    # One compiled program gives both the values that are differenced and the gradient that is checked.
    both = functools.partial(quick_jit(jax.value_and_grad(path)), snr_db=PATHS[path])
    function = jax.custom_vjp(lambda x: both(x)[0])
    function.defvjp(both, lambda gradient, cotangent: (cotangent * gradient,))
    x = np.random.default_rng(1).uniform(-0.1, 0.1, 15)
    assert np.abs(both(x)[1]).max() > 1e-3
    check_grads(function, (x,), order=1, modes=["rev"], eps=1e-6, atol=1e-6, rtol=1e-3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    check(globals()[sys.argv[1]])
