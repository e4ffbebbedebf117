"""The CUDA kernel's source, emulated on the host, against the C++ decoder; and its check on first use."""

import ctypes
import dataclasses
import functools
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from aircomp_jax.cli import _check
from aircomp_jax.codes.ldpc import QuasiCyclicCode, wifi_code
from aircomp_jax.codes.ldpc_matrix import MatrixCode
from aircomp_jax.decoders import _cuda, _native
from aircomp_jax.decoders._bp import Propagation
from aircomp_jax.decoders._bp_groups import BitVectors, Residues
from aircomp_jax.decoders._cuda import _kernel, _self_check
from aircomp_jax.decoders._cuda._self_check import SNR_DB, Card, differing
from aircomp_jax.decoders.vector_bp import vector_bp
from tests.decoders import convolutional_reference as reference
from tests.quick_jit import quick_jit

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("c++") or bool(_native.status().obstacle),
    reason="needs Linux, a C++ compiler, and the C++ kernels",
)

HOST = Card("cpu", 0, "emulation", "9.0", 1, "1.0")
SHORT = wifi_code(648)
# Its checks have four or five variables, and do not fill a warp.
TINY = QuasiCyclicCode(((0, 1, 2, 1, 0, -1), (3, -1, 5, 0, 0, 0), (1, 4, -1, 1, -1, 0)), lifting=11)
BARRIERS = [
    number
    for number, line in enumerate(_kernel.SOURCE.read_text().splitlines(), 1)
    if line.strip() == "__syncthreads();"
]


def decoder_for(users, code=SHORT):
    return Propagation(code, BitVectors(users), False, 20, True)


@functools.cache
def codewords(code):
    return np.asarray(quick_jit(code.encode)(np.random.default_rng(0).integers(0, 2, (48, code.k))))


def across_the_waterfall(users, code=SHORT):
    """Eight blocks under random phases, and two from aligned devices."""
    random = np.random.default_rng(users)
    cases = [(excess, None) for excess in np.linspace(-5, 2, 8)] + [(2, 0), (12, 0)]
    words = codewords(code)[: len(cases) * users].reshape(len(cases), 1, users, -1)
    return np.concatenate(
        [
            reference.likelihoods(own, SNR_DB[users] + excess, random, phase)
            for own, (excess, phase) in zip(words, cases, strict=True)
        ]
    )


def forget(caches=(_cuda._load, _cuda._warn_once)):
    for cache in caches:
        cache.cache_clear()


@pytest.fixture(autouse=True)
def requested(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv(_cuda.SWITCH, "1")
    forget()
    yield
    forget()


@pytest.fixture(scope="module")
def emulation(tmp_path_factory):
    library = tmp_path_factory.mktemp("cuda") / "emulation.so"
    headers = ["-I", Path(__file__).parents[1] / "native/emulated_cuda", "-isystem", jax.ffi.include_dir()]
    flags = ["-std=c++17", "-O1", "-ffp-contract=off", "-fno-strict-aliasing", "-U_FORTIFY_SOURCE", "-w"]
    flags += ["-shared", "-fPIC", "-fvisibility=hidden"]
    subprocess.run(["c++", *flags, *headers, "-xc++", _kernel.SOURCE, "-o", library], check=True)
    _kernel.register(library, "cpu")
    return library


@pytest.fixture
def emulated_gpu(emulation, monkeypatch):
    """The CPU stands in for a GPU."""
    monkeypatch.setattr(_cuda, "_card", lambda: HOST)
    monkeypatch.setattr(_kernel, "build", lambda capability: emulation)


def lowered(platform="cpu", users=2):
    logs = jax.ShapeDtypeStruct((2, 2**users, SHORT.n), np.float32)
    traced = jax.jit(lambda logs: vector_bp(SHORT, logs)).trace(logs)
    return traced.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.slow
@pytest.mark.skipif(not _kernel.find_nvcc(), reason="needs nvcc")
def test_nvcc_builds_it_once(capsys):
    library = _kernel.build("8.0")
    assert ctypes.CDLL(str(library)).aircomp_propagate_cuda
    assert b".nv_fatbin" in library.read_bytes()
    assert _kernel.build("8.0") == library
    assert capsys.readouterr().err.count("Building the CUDA kernel") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("users", "code"),
    [(1, wifi_code()), (2, wifi_code()), (3, SHORT), (4, SHORT), (2, TINY)],
    ids=["1 user", "2 users", "3 users", "4 users", "tiny"],
)
def test_it_equals_the_cpp_decoder_bit_for_bit(emulation, users, code):
    decoder, logs = decoder_for(users, code), across_the_waterfall(users, code)
    spoilt = np.repeat(logs[7:8], 5, 0)
    spoilt[0, 1, ::9], spoilt[1, 0, ::50], spoilt[2, 1, ::50] = np.nan, -np.inf, np.inf
    spoilt[3], spoilt[4, :, ::20] = 0, -np.inf
    logs = np.concatenate([logs, spoilt])
    expected = jax.device_get(quick_jit(decoder.native)(logs))
    assert _kernel.serves(decoder) and expected.solved.any() and not expected.solved.all()
    for rows in (0, 4):
        outcome = quick_jit(functools.partial(_kernel.decode, decoder, rows))(logs)
        for ours, theirs in zip(outcome, expected, strict=True):
            assert np.asarray(ours).tobytes() == theirs.tobytes()


@pytest.mark.slow
@pytest.mark.parametrize("line", BARRIERS, ids=["loaded", "updated", "decided"])
def test_without_a_barrier_the_self_check_refuses_it(emulation, monkeypatch, line):
    monkeypatch.setenv("CUDA_WITHOUT_LINE", str(line))
    rows, obstacle = _self_check.examine(HOST, {2: _self_check.known_answers(2)})
    assert not rows and "differ from the CPU's" in obstacle


@pytest.mark.slow
def test_once_it_has_passed_it_decodes_and_the_verdict_is_kept(emulated_gpu, monkeypatch):
    status = _cuda.status()
    # The messages of four users fit in no card's shared memory.
    assert status.obstacle is None and list(status.rows) == [1, 2, 3, 4] and status.rows[4] == 1
    assert "CUDA kernel: passed its self-check" in _check.installation()
    assert "@aircomp_propagate_cuda" in lowered()

    logs = across_the_waterfall(2).reshape(2, 5, 4, -1)
    mesh, split = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("all",)), jax.P("all")

    def nested():
        decode = jax.vmap(functools.partial(vector_bp, SHORT))
        return quick_jit(jax.shard_map(decode, mesh=mesh, in_specs=split, out_specs=split))(logs)

    ours = nested()
    with monkeypatch.context() as patch:
        patch.delenv(_cuda.SWITCH)
        assert not differing(ours, nested())

    forget()
    monkeypatch.setattr(_self_check, "_CHILD", "raise SystemExit('asked again')")
    assert _cuda.status() == status
    for change in ({"driver": "2.0"}, {"name": "another"}):
        forget()
        monkeypatch.setattr(_cuda, "_card", functools.partial(HOST._replace, **change))
        assert "asked again" in _cuda.status().obstacle


@pytest.mark.slow
def test_a_kernel_that_fails_leaves_the_plain_form_and_a_warning(emulated_gpu, monkeypatch):
    monkeypatch.setenv("CUDA_WITHOUT_LINE", str(BARRIERS[1]))
    with pytest.warns(UserWarning, match="CUDA kernel is not used, since it failed its self-check") as said:
        assert "_cuda" not in lowered() + lowered(users=3)
    assert len(said) == 1


BEGUN = f"import os, time; print({_self_check._BEGUN!r}, flush=True); "


@pytest.mark.parametrize(
    ("child", "complaint", "is_kept"),
    [
        (BEGUN + "os.kill(os.getpid(), 9)", "exit status -9", True),
        (BEGUN + "time.sleep(60)", "did not end within", True),
        ("raise RuntimeError('The GPU is busy.')", "The GPU is busy", False),
    ],
    ids=["crash", "hang", "busy"],
)
def test_a_self_check_that_does_not_end_well_is_a_refusal(child, complaint, is_kept, monkeypatch, tmp_path):
    monkeypatch.setattr(_self_check, "_CHILD", child)
    monkeypatch.setattr(_self_check, "_TIME_LIMIT_S", 2 if "sleep" in child else 60)
    rows, obstacle = _self_check.verdict_on(Path("library.so"), HOST)
    assert not rows and complaint in obstacle
    assert [str(path) in obstacle for path in tmp_path.rglob("*.json")] == [True] * is_kept


@pytest.mark.parametrize("damage", ["", "[", "{}", "[[], null]", "7"])
def test_a_damaged_verdict_is_made_again(damage, monkeypatch, tmp_path):
    monkeypatch.setattr(_self_check, "_ask_child", lambda *_: (_self_check.Verdict({2: 5}), True))
    _self_check.verdict_on(Path("library.so"), HOST)
    (path,) = tmp_path.rglob("*.json")
    path.write_text(damage)
    assert _self_check.verdict_on(Path("library.so"), HOST) == ({2: 5}, None)
    assert path.read_text() != damage


def test_it_is_lowered_for_cuda_alone_and_only_on_request(monkeypatch):
    monkeypatch.setattr(_cuda, "_load", lambda: _cuda.Status({2: 0}))
    assert "@aircomp_propagate_cuda" in lowered("cuda")
    assert "_cuda" not in lowered("cpu") + lowered("tpu")
    with pytest.warns(UserWarning, match="too little shared memory for 3 users"):
        assert "@aircomp_" not in lowered("cuda", users=3)
    monkeypatch.delenv(_cuda.SWITCH)
    assert "@aircomp_" not in lowered("cuda")


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine without a GPU")
def test_a_request_that_cannot_be_met_says_why(monkeypatch):
    assert "JAX sees no NVIDIA GPU" in _cuda.status().obstacle
    forget()
    monkeypatch.setattr(_cuda, "_card", lambda: HOST)
    monkeypatch.setattr(_kernel, "find_nvcc", lambda: None)
    assert "no nvcc" in _cuda.status().obstacle
    monkeypatch.setenv(_native.SWITCH, "0")
    assert "AIRCOMP_NATIVE=0" in _cuda.status().obstacle


@pytest.mark.parametrize(
    "change",
    [
        {"flooding": True},
        {"stop_early": False},
        {"group": BitVectors(5)},
        {"group": BitVectors(4, 2)},
        {"group": Residues(3), "code": wifi_code(648, modulus=3)},
        {"code": wifi_code(1944)},
        {"code": wifi_code(648, "5/6")},
        {"code": MatrixCode.from_matrix(np.array([[1, 1, 0, 0], [0, 0, 1, 1]]))},
        {"code": MatrixCode.from_matrix(np.array([[1, 1, 0, 1, 0], [0, 0, 1, 0, 1]]))},
    ],
)
def test_other_decoders_keep_the_plain_form(change):
    assert _kernel.serves(decoder_for(2))
    assert _cuda.gpu_forms(dataclasses.replace(decoder_for(2), **change)) == {}
    assert not _cuda._load.cache_info().misses
