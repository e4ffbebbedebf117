"""Gradients from the aggregate's error, and from the loss after a round, back to the transmitters."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.fsk_vote import FskVote
from aircomp_jax.schemes.ideal import Ideal
from aircomp_jax.schemes.ldpc import Ldpc
from tests.design.smooth_paths import KEY, PATHS, SMOOTH, UPDATES, nmse
from tests.quick_jit import quick_jit

every_path = pytest.mark.parametrize("path", PATHS, ids=lambda path: path.__name__)


@pytest.mark.slow
@every_path
def test_the_gradient_agrees_with_finite_differences(path):
    command = [sys.executable, "-m", path.__module__, path.__name__]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]


@pytest.mark.slow
@every_path
def test_in_single_precision_it_is_finite_at_every_snr(path):
    both = quick_jit(jax.value_and_grad(path))
    for snr_db in np.arange(-10, 61, 5, np.float32):
        value, gradient = both(np.zeros(15, np.float32), snr_db)
        assert np.isfinite(value) and np.isfinite(gradient).all(), snr_db


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        Link(Ideal(users=2)),
        Link(Ideal(users=2, bits=3)),
        Link(Ldpc(users=2, block_length=648), "random_phase"),
        Link(FskVote(users=2), csi="perfect"),
    ],
    ids=["exact", "quantised", "coded", "votes"],
)
def test_gradients_pass_straight_through_to_the_updates_of_those_who_send(link):
    weights, active = np.arange(50, dtype=np.float32), np.array([True, False, True])
    updates = np.float32(np.random.default_rng(0).normal(size=(3, 50)))
    gradient = quick_jit(jax.grad(lambda sent: link.aggregate(KEY, sent, active).mean @ weights))(updates)
    np.testing.assert_allclose(gradient, np.outer(active / 2, weights), rtol=1e-5)


def test_a_decoder_that_stops_early_says_how_to_get_a_gradient():
    with pytest.raises(UsageError, match="stop_early=False"):
        jax.eval_shape(jax.grad(lambda snr_db: nmse(Ldpc(users=2), "aligned", snr_db, "perfect")), 3.0)


def long_link(iterations, snr_db=-2.0):
    return Link(
        dataclasses.replace(Ldpc(**SMOOTH), iterations=iterations), "random_phase", snr_db, frame_blocks=4
    )


def test_a_long_run_makes_exactly_its_iterations(monkeypatch):
    def posterior():
        return quick_jit(lambda: long_link(5, 1.0).send(KEY, np.zeros((2, 1, 324), int)).posterior)()

    expected = posterior()
    monkeypatch.setattr("aircomp_jax.decoders._bp._KEPT_STATES", 2)
    np.testing.assert_allclose(posterior(), expected, atol=1e-4)


@pytest.mark.slow
def test_memory_does_not_grow_with_iterations_times_blocks():
    iterations, blocks, state_bytes = 900, 64, 2 * 96 * 4 * 32 * 4

    def error(snr_db):
        return long_link(iterations, snr_db).aggregate(KEY, np.tile(UPDATES, (1, blocks))).nmse

    needed = quick_jit(jax.grad(error)).lower(0.0).compile().memory_analysis().temp_size_in_bytes
    assert needed < iterations * state_bytes / 3
