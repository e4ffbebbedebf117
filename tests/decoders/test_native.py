"""The C++ kernels against the plain forms, and what they do with input that is wrong."""

import functools
import os
import shutil
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import PartitionSpec

from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.codes.ldpc import QuasiCyclicCode, wifi_code
from aircomp_jax.codes.ldpc_matrix import MatrixCode
from aircomp_jax.decoders import _native
from aircomp_jax.decoders._amp import AmpCancellation
from aircomp_jax.decoders._bp import Propagation
from aircomp_jax.decoders._bp_groups import BitVectors, Residues
from aircomp_jax.decoders._iterative import Cancellation
from aircomp_jax.decoders._trellis_plan import plan_search
from aircomp_jax.decoders.bp import Schedule
from aircomp_jax.decoders.vector_bp import vector_bp
from aircomp_jax.decoders.viterbi import viterbi
from tests.decoders import convolutional_reference as reference
from tests.decoders.mixtures import mixture, superposition
from tests.quick_jit import quick_jit

pytestmark = pytest.mark.skipif(
    not shutil.which("c++") or "switches" in str(_native.status().obstacle),
    reason="needs a C++ compiler, and the kernels switched on",
)

BLOCKS = 6
WIFI = wifi_code(648)
SMALL = (0o7, 0o5)


def lifted(lifting, modulus=2):
    base = tuple(tuple(shift % lifting if shift >= 0 else -1 for shift in row) for row in WIFI.base)
    return QuasiCyclicCode(base, lifting, modulus)


PROPAGATIONS = {
    "1 user, rate 5/6": Propagation(wifi_code(648, "5/6"), BitVectors(1), False, 20, True),
    "2 users": Propagation(WIFI, BitVectors(2), False, 20, True),
    "3 users, flooding": Propagation(lifted(16), BitVectors(3), True, 30, True),
    "4 users, any matrix": Propagation(
        MatrixCode.from_matrix(lifted(9).parity_checks()), BitVectors(4), False, 20, True
    ),
    "5 users, all iterations": Propagation(lifted(17), BitVectors(5), False, 3, False),
    "6 users, short circulants": Propagation(lifted(3), BitVectors(6), True, 6, True),
    "2 users, QPSK": Propagation(lifted(16), BitVectors(4, 2), False, 20, True),
    "Z_3": Propagation(wifi_code(648, "2/3", 3), Residues(3), False, 20, True),
    "Z_17, flooding": Propagation(lifted(8, 17), Residues(17), True, 20, True),
}
SEARCHES = {
    "1 user, no tail": (ConvolutionalCode(96, "3/4", terminated=False), 1, None),
    "2 users, systematic": (ConvolutionalCode(60, generators=(0o15, 0o17), systematic=True), 2, None),
    "3 users": (ConvolutionalCode(40, generators=(0o15, 0o17)), 3, None),
    "2 users, 4 families": (ConvolutionalCode(30, generators=SMALL), 2, None),
    "2 users, 50 states": (ConvolutionalCode(96, terminated=False), 2, 50),
    "4 users, 70 states": (ConvolutionalCode(36, systematic=True), 4, 70),
}


def using(build):
    return mock.patch.dict(os.environ, {_native.SWITCH: build})


@functools.cache
def compiled(decoder, form):
    return quick_jit(lambda values: (decoder.plain if form == "plain" else decoder.native)(values))


def every_form(decoder, values):
    """The plain form's result, and then that of each build that this processor runs."""
    results = [compiled(decoder, "plain")(values)]
    for build in _native.status().builds:
        with using(build):
            results.append(compiled(decoder, build)(values))
    return jax.device_get(results)


@functools.cache
def codewords(code, users):
    source = np.random.default_rng(0).integers(0, getattr(code, "modulus", 2), (BLOCKS, users, code.k))
    return np.asarray(quick_jit(code.encode)(source))


def test_they_are_built_and_loaded():
    assert _native.status().obstacle is None
    assert _native.status().builds[0] == "baseline"


@pytest.mark.slow
@pytest.mark.parametrize("name", PROPAGATIONS)
@settings(max_examples=10)
@given(seed=st.integers(0, 999), excess_db=st.floats(-4, 8))
def test_propagation_agrees(name, seed, excess_db):
    decoder, random = PROPAGATIONS[name], np.random.default_rng(seed)
    if users := getattr(decoder.group, "users", 0):
        logs = reference.likelihoods(codewords(decoder.code, users), 3 * users - 2 + excess_db, random)
    else:
        size, strength = decoder.code.modulus, 2.5 + excess_db / 4
        sent = np.eye(size)[codewords(decoder.code, 1)[:, 0]].swapaxes(1, 2)
        logs = np.float32(strength * (strength * sent + random.normal(size=sent.shape)))
    plain, native, *others = every_form(decoder, logs)
    for other in others:
        np.testing.assert_equal(tuple(other), tuple(native))
    # A decoder that is failing magnifies rounding from one iteration to the next.
    brief = np.minimum(plain.iterations, native.iterations) <= 6
    for part in ("iterations", "solved", "failed_sum_checks", "found"):
        np.testing.assert_array_equal(getattr(native, part)[brief], getattr(plain, part)[brief], part)
    np.testing.assert_allclose(native.posterior[brief], plain.posterior[brief], atol=0.02)
    assert np.abs(native.posterior - plain.posterior).mean() < 0.01


@settings(max_examples=10)
@given(seed=st.integers(0, 999), snr_db=st.floats(12, 30), phase_deg=st.sampled_from([0, 180, 0.01]))
def test_both_forms_stop_on_the_sum_of_aligned_devices(seed, snr_db, phase_deg):
    words = codewords(WIFI, 2)
    logs = reference.likelihoods(words, snr_db, np.random.default_rng(seed), phase_deg)
    truth = words.sum(1)[:, : WIFI.k]
    for outcome in every_form(PROPAGATIONS["2 users"], logs):
        assert (outcome.iterations < 10).all() and not outcome.failed_sum_checks.any()
        np.testing.assert_array_equal(outcome.posterior.argmax(1) % 2, truth % 2)
        assert phase_deg == 180 or (outcome.posterior.argmax(1) == truth).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("streams", "observations", "stop_early"), [(11, 6, True), (5, 9, True), (2, 3, False)]
)
@settings(max_examples=10)
@given(seed=st.integers(0, 999), snr_db=st.floats(-3, 12))
def test_cancellation_agrees(streams, observations, stop_early, seed, snr_db):
    decoder = Cancellation(WIFI, Schedule(iterations=12 if stop_early else 3, stop_early=stop_early))
    assert_streams_agree(decoder, mixture(codewords(WIFI, streams), observations, snr_db, seed))


def assert_streams_agree(decoder, given):
    plain, native, *others = every_form(decoder, given._replace(wanted=np.arange(BLOCKS) != 1))
    for other in others:
        np.testing.assert_equal(tuple(other), tuple(native))
    assert native.passes[1] == 0 == plain.passes[1]
    brief = np.minimum(plain.passes, native.passes) <= 5
    for part in ("passes", "solved"):
        np.testing.assert_array_equal(getattr(native, part)[brief], getattr(plain, part)[brief], part)
    for part in ("llrs", "extrinsic"):
        assert np.abs(np.tanh(getattr(native, part) / 2) - np.tanh(getattr(plain, part) / 2)).mean() < 0.01


@functools.cache
def amp_decoder(stop_early, places):
    schedule = Schedule(iterations=12 if stop_early else 3, stop_early=stop_early)
    return AmpCancellation(Cancellation(WIFI, schedule), np.array(places))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("streams", "rails", "antennas", "columns", "stop_early"),
    [(35, 1, 33, 48, True), (10, 2, 5, 61, True), (2, 1, 3, 648, False)],
)
@settings(max_examples=6)
@given(snr_db=st.floats(-12, 6))
def test_amp_agrees(streams, rails, antennas, columns, stop_early, snr_db):
    given, places = superposition(codewords(WIFI, streams), antennas, snr_db, rails=rails, columns=columns)
    assert_streams_agree(amp_decoder(stop_early, tuple(places)), given)


@pytest.mark.slow
@pytest.mark.parametrize("soft", [False, True], ids=["viterbi", "bcjr"])
@pytest.mark.parametrize("name", SEARCHES)
@settings(max_examples=10)
@given(seed=st.integers(0, 999), excess_db=st.floats(-4, 8), phase_deg=st.sampled_from([None, 0, 50]))
def test_searches_agree(name, soft, seed, excess_db, phase_deg):
    code, users, states = SEARCHES[name]
    random = np.random.default_rng(seed)
    logs = reference.likelihoods(codewords(code, users), 3 * users - 2 + excess_db, random, phase_deg)
    if soft and states:  # Rounding would decide which of equal paths stay.
        logs += random.normal(0, 0.1, logs.shape).astype(np.float32)
    whole = np.zeros((BLOCKS, 2**users, 2 * code.steps), np.float32)
    whole[..., code.sent] = logs - logs.max(1, keepdims=True)
    plain, *natives = every_form(plan_search(code, users, states, soft), whole)
    for native in natives:
        np.testing.assert_allclose(native.score, plain.score, rtol=1e-5, atol=1e-4)
        if soft:
            np.testing.assert_allclose(native.posterior, plain.posterior, atol=1e-3)
        else:
            np.testing.assert_array_equal(native.sums, plain.sums)
            np.testing.assert_allclose(native.margins.clip(max=6e4), plain.margins.clip(max=6e4), 1e-3, 1e-4)


def lowered(decode, dtype=np.float32, platform="cpu"):
    logs = jax.ShapeDtypeStruct((2, 2, 648), dtype)
    return jax.jit(lambda logs: decode(logs)).trace(logs).lower(lowering_platforms=(platform,)).as_text()


def test_the_kernels_serve_a_cpu_in_single_precision_without_a_gradient():
    def decode(logs):
        return vector_bp(WIFI, logs, Schedule(iterations=2, stop_early=False)).posterior.sum()

    assert "@aircomp_propagate" in lowered(decode)
    assert "@aircomp_search" in lowered(lambda logs: viterbi(ConvolutionalCode(648), logs))
    assert "@aircomp_" not in lowered(decode, platform="cuda") + lowered(jax.grad(decode))
    with jax.enable_x64():
        assert "@aircomp_" not in lowered(decode, np.float64)
    with using("0"):
        assert "@aircomp_" not in lowered(decode)


@pytest.mark.slow
@pytest.mark.parametrize("switch", ["1", "0"])
@pytest.mark.parametrize(
    "decode",
    [
        functools.partial(vector_bp, WIFI),
        functools.partial(viterbi, ConvolutionalCode(648, generators=SMALL)),
    ],
)
def test_scan_vmap_and_shard_map_change_nothing(decode, switch):
    logs = reference.likelihoods(codewords(WIFI, 1), -1, np.random.default_rng(0))
    mesh, split = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("all",)), PartitionSpec("all")

    def nested(logs):
        return jax.lax.map(jax.vmap(decode), logs.reshape(3, 2, 1, 2, -1))

    with using(switch):
        sharded = jax.shard_map(nested, mesh=mesh, in_specs=split, out_specs=split)
        whole, parts = quick_jit(lambda logs: (decode(logs), sharded(logs)))(logs)
    np.testing.assert_array_equal(parts.sums.reshape(BLOCKS, -1), whole.sums)
    np.testing.assert_array_equal(parts.iterations.ravel(), whole.iterations)


def test_a_decoder_works_in_a_vmapped_branch():
    logs = reference.likelihoods(codewords(WIFI, 1), 3, np.random.default_rng(0))[:, None]

    def either(wanted, logs):
        return jax.lax.cond(wanted, lambda: vector_bp(WIFI, logs).trusted[0], lambda: False)

    wanted = np.arange(BLOCKS) % 2 == 0
    np.testing.assert_array_equal(quick_jit(jax.vmap(either))(wanted, logs), wanted)


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf, 3e38, -3e38])
def test_what_is_not_a_likelihood_still_gives_sums(poison):
    random = np.random.default_rng(0)
    plans = [
        (plan_search(*SEARCHES[name], False), SEARCHES[name]) for name in ("3 users", "4 users, 70 states")
    ]
    cases = [(plan, 2**users, 2 * code.steps, users) for plan, (code, users, _) in plans]
    for decoder, size, length, top in [*cases, (PROPAGATIONS["2 users"], 4, 648, 2)]:
        spoilt = random.random((BLOCKS, size, length)) < np.linspace(0.01, 1, BLOCKS)[:, None, None]
        for native in every_form(decoder, np.where(spoilt, poison, -1).astype(np.float32))[1:]:
            sums = getattr(native, "sums", native[1])
            assert 0 <= sums.min() <= sums.max() <= top


@pytest.mark.parametrize(
    ("member", "value", "complaint"),
    [
        ("layers", np.array([[[0], [7]]]), "names no variable"),
        ("layers", np.array([[[0], [-2]]]), "names no variable"),
        ("source_positions", np.array([2]), "outside the codeword"),
        ("coefficients", np.array([[1, -1]]), "outside the alphabet"),
        ("coefficients", np.array([[1]]), "do not fit one another"),
    ],
)
def test_a_users_code_with_a_wrong_table_is_an_error_and_no_crash(member, value, complaint):
    code = type("Mine", (MatrixCode,), {member: value})(2, ((0, 1),))
    with pytest.raises(jax.errors.JaxRuntimeError, match=complaint):
        decoder = Propagation(code, BitVectors(1), False, 1, True)
        jax.block_until_ready(quick_jit(decoder.native)(np.zeros((1, 2, 2), np.float32)))


def test_a_library_from_other_sources_is_not_used(monkeypatch):
    monkeypatch.setattr(_native, "source_digest", lambda: 1)
    monkeypatch.setattr(_native._zig, "is_installed", lambda: False)
    assert _native._load.__wrapped__() == ((), mock.ANY)
    assert "other sources" in _native._load.__wrapped__().obstacle


TOO_OLD = """
#include "xla/ffi/api/c_api.h"
extern "C" XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  auto& version = ((XLA_FFI_Metadata_Extension*)frame->extension_start)->metadata->api_version;
  version.major_version = version.minor_version = 0;
  return nullptr;
}
"""
WITH_OLD_HANDLERS = """
import ctypes, sys, jax
from aircomp_jax.decoders import _native
old, capsule = ctypes.CDLL(sys.argv[1]).handler, jax.ffi.pycapsule
jax.ffi.pycapsule = lambda handler: capsule(old)
print(_native.status().obstacle, jax.numpy.ones(3).sum())
"""


def test_kernels_that_xla_finds_too_old_leave_jax_working(tmp_path):
    library = tmp_path / "old.so"
    command = ["c++", "-xc++", "-", "-shared", "-fPIC", "-I", jax.ffi.include_dir(), "-o", library]
    subprocess.run(command, input=TOO_OLD, text=True, check=True)
    said = subprocess.check_output([sys.executable, "-c", WITH_OLD_HANDLERS, library], text=True)
    assert "API version" in said and "--no-build-isolation" in said and said.endswith(" 3.0\n")
