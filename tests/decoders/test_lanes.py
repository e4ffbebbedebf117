"""Blocks side by side, as on an accelerator, against one block at a time, as on a CPU."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.fusion import compiler_options
from aircomp_jax.codes.ldpc import QuasiCyclicCode, wifi_code
from aircomp_jax.decoders._bp import Propagation
from aircomp_jax.decoders._bp_graph import fetch
from aircomp_jax.decoders._bp_groups import BitVectors, Residues
from aircomp_jax.decoders._lanes import until_finished
from aircomp_jax.decoders.bp import Schedule, decode_sums
from tests.decoders.convolutional_reference import likelihoods
from tests.quick_jit import quick_jit

BLOCKS = 23
WIFI = wifi_code(648)


@functools.cache
def counting_down(lanes):
    """Block b needs `needs[b]` steps. It gives b, its need and its own steps. A clock counts all steps."""

    def run(needs):
        clock = jax.new_ref(0)

        def advance(state):
            clock[...] += 1
            return state.at[2].add(1)

        blocks = jnp.stack([jnp.arange(BLOCKS), needs, 0 * needs], axis=1)
        steps = jnp.transpose, advance, lambda state: state[2] >= state[1], jnp.transpose
        return until_finished(*steps, blocks, lanes), clock[...]

    return quick_jit(run)


@pytest.mark.parametrize("lanes", [1, 2, 8, BLOCKS, 64])
@given(needs=st.lists(st.integers(1, 30), min_size=BLOCKS, max_size=BLOCKS))
def test_each_block_makes_its_own_steps_and_few_lanes_stand_idle(lanes, needs):
    results, steps = counting_down(lanes)(np.int32(needs))
    np.testing.assert_array_equal(results, np.transpose([range(BLOCKS), needs, needs]))
    # Until the last block has started, more than three lanes in four are busy.
    assert steps <= (max(needs) if lanes >= BLOCKS else sum(needs) / (0.75 * lanes) + max(needs))


def test_a_slow_block_keeps_only_its_own_lane():
    needs = np.ones(BLOCKS, np.int32)
    needs[[0, 8, 16]] = 20
    assert counting_down(8)(needs)[1] <= 23  # Chunks of eight would take 60.


@pytest.mark.slow
@pytest.mark.parametrize("flooding", [False, True])
def test_refilled_lanes_decode_as_single_blocks_do(flooding):
    random = np.random.default_rng(0)
    words = np.asarray(quick_jit(WIFI.encode)(random.integers(0, 2, (11, 2, WIFI.k))))
    logs = np.concatenate([likelihoods(words[[b]], random.uniform(3, 10), random) for b in range(len(words))])
    logs[1], logs[4] = likelihoods(words[[1]], -3, random), likelihoods(words[[4]], 15, random, phase_deg=0)
    logs[6, :, ::9] = np.nan
    single, shared = (Propagation(WIFI, BitVectors(2), flooding, 16, True, lanes).plain for lanes in (1, 4))
    mesh, split = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("all",)), jax.P("all")
    shared = quick_jit(jax.shard_map(shared, mesh=mesh, in_specs=split, out_specs=split))
    alone, together, backwards = jax.device_get((quick_jit(single)(logs), shared(logs), shared(logs[::-1])))
    assert len(set(alone.iterations)) > 3 and alone.iterations[1] == 16
    for part, reversed_part in zip(together, backwards, strict=True):
        np.testing.assert_array_equal(part, reversed_part[::-1])
    np.testing.assert_array_equal(together.iterations, alone.iterations)
    np.testing.assert_array_equal(together.solved, alone.solved)
    np.testing.assert_array_equal(together.found[alone.solved], words.sum(1)[alone.solved, : WIFI.k])
    np.testing.assert_allclose(together.posterior, alone.posterior, atol=1e-3)


def test_a_block_that_fails_has_the_same_bits_alone_and_among_others():
    logs = likelihoods(np.zeros((3, 2, WIFI.n), int), 0, np.random.default_rng(0))
    decode = jax.jit(
        Propagation(WIFI, BitVectors(2), False, 20, True).plain, compiler_options=compiler_options()
    )
    alone, together = decode(logs[1:2]), decode(logs)
    assert not alone.solved.any()
    for part, whole in zip(alone, together, strict=True):
        np.testing.assert_array_equal(part, whole[1:2])


@pytest.mark.slow
@pytest.mark.parametrize("group", [BitVectors(2), Residues(5)], ids=["bits", "residues"])
def test_gradients_pass_through_erasures_and_padded_rows_as_through_lanes(group):
    size = len(group.level_of)
    code = QuasiCyclicCode(((0, 3, 1, -1), (7, -1, 0, 0)), 10, getattr(group, "modulus", 2))
    logs, weights = np.float32(np.random.default_rng(0).normal(size=(2, 2, size, code.n)))
    logs[:, :, ::3] = 0  # Their spectra are zero, by which a check must not divide.

    def loss(lanes, logs):
        posterior = Propagation(code, group, False, 2, False, lanes).plain(logs).posterior
        return (posterior * weights[:, : posterior.shape[1], : code.k]).sum()

    single, (value, shared) = quick_jit(
        lambda logs: (jax.grad(loss, 1)(1, logs), jax.value_and_grad(loss, 1)(2, logs))
    )(logs)
    np.testing.assert_allclose(single, shared, atol=1e-5)
    forward, step = quick_jit(functools.partial(loss, 1)), np.float32(0.01) * weights
    assert float(forward(logs)) == pytest.approx(float(value), abs=1e-4)
    slope = float(forward(logs + step) - forward(logs - step)) / 2
    assert np.vdot(single, step) == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize(("checks", "width"), [(1, 1), (5, 5), (10, 24), (24, 24)])
def test_runs_are_the_places_that_a_table_names(checks, width):
    values = np.arange(3 * 4 * width).reshape(3, 4, width, 1)
    rotations = (np.arange(checks)[:, None] + np.arange(checks)) % checks
    table = np.int32(np.array([1, 2])[:, None, None] * width + rotations)
    whole, second = quick_jit(lambda values: (fetch(values, table), fetch(values, table, jnp.int32(1))))(
        values
    )
    expected = values.reshape(3, -1, 1)[:, table]
    np.testing.assert_array_equal(whole[..., :checks, :], expected)
    np.testing.assert_array_equal(second[..., :checks, :], expected[:, 1])


@pytest.mark.parametrize("group", [BitVectors(4), Residues(17)], ids=["bits", "residues"])
def test_refilling_lowers_for_accelerators(group):
    code = wifi_code(modulus=getattr(group, "modulus", 2))
    logs = jax.ShapeDtypeStruct((5000, len(group.level_of), code.n), np.float32)
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        decode = jax.jit(lambda logs: decode_sums(code, group, logs, Schedule()))
        module = jax.export.export(decode, platforms=["cuda", "tpu"])(logs).mlir_module()
    assert "stablehlo.scatter" in module and "custom_call" not in module
