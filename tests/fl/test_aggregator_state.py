"""An `Aggregator` across checkpoints, its compiled programs, and its limits."""

import copy
import dataclasses
import io
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax._core.pytree import pytree
from aircomp_jax.fl import _round_size
from aircomp_jax.fl._free_memory import free_bytes

IDEAL = air.Link(air.Ideal())
FEEDBACK = air.Link(air.Ideal(quantiser="rotated", bits=2), error_feedback=True)
FADING = air.Link(
    air.Analog(users=4, repeats=1), air.Channel("flat", correlation=0.9, csi_age=1), csi="perfect"
)
ZERO = {"b": np.zeros(64, "f"), "a": np.zeros(64, "f")}


def play(aggregator, names, **more):
    random = np.random.default_rng(aggregator.rounds)
    clients = [{name: random.standard_normal(64, "f") for name in names} for _ in range(4)]
    return aggregator.average(clients, reference=ZERO, **more)


def through_numpy(aggregator):
    np.savez(file := io.BytesIO(), allow_pickle=False, **aggregator.state_dict())
    (resumed := air.Aggregator(aggregator.link)).load_state_dict(np.load(io.BytesIO(file.getvalue())))
    return resumed


def through_torch(aggregator):
    torch = pytest.importorskip("torch")
    torch.save({"air": aggregator.state_dict()}, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    (resumed := air.Aggregator(aggregator.link)).load_state_dict(loaded["air"])
    return resumed


def through_pickle(aggregator):
    assert {type(array) for array in pickle.loads(pickle.dumps(aggregator.state_dict())).values()} == {
        np.ndarray
    }
    return pickle.loads(pickle.dumps(aggregator))


@pytest.mark.slow
@pytest.mark.parametrize("through", [through_numpy, through_torch, through_pickle, copy.deepcopy])
@pytest.mark.parametrize("link", [IDEAL, FEEDBACK, FADING], ids=["no state", "residuals", "fading"])
def test_a_resumed_aggregator_continues_bit_for_bit(link, through):
    straight, resumed = air.Aggregator(link, seed=2**32 - 1), air.Aggregator(link, seed=2**32 - 1)
    for names in ("ab", "a", "ba"):
        resumed = through(resumed)
        np.testing.assert_equal(play(resumed, names), play(straight, names))
    np.testing.assert_equal(resumed.state_dict(), straight.state_dict())


@pytest.mark.parametrize("through", [through_numpy, through_torch])
def test_the_total_cost_is_that_of_all_rounds_across_checkpoints(through):
    aggregator, costs = air.Aggregator(FADING), []
    for names in ("ab", "a", "ba"):
        play(aggregator := through(aggregator), names)
        costs.append(dataclasses.astuple(aggregator.cost))
    *amounts, device_csi = dataclasses.astuple(through(aggregator).total_cost)
    assert amounts == pytest.approx(np.sum(costs, 0)[:4]) and device_csi is True
    assert list(map(type, amounts)) == [int, float, int, int]


def test_a_state_of_format_1_continues_and_counts_its_cost_from_there():
    play(straight := air.Aggregator(FADING), "ab")
    older = {name: array for name, array in straight.state_dict().items() if "total_cost" not in name}
    (resumed := air.Aggregator(FADING)).load_state_dict(older | {"format_version": 1})
    np.testing.assert_equal(play(resumed, "ab"), play(straight, "ab"))
    assert resumed.total_cost == resumed.cost


def test_each_tensor_that_is_sent_has_its_own_nmse():
    random, weights = np.random.default_rng(0), [1, 2, 3, 4]
    clients = [{"b": random.standard_normal(64, "f"), "a": 5 + random.random(64, "f")} for _ in weights]
    still = {"steps": 0, "base": np.ones(3, "f")}
    aggregator = air.Aggregator(FADING)
    mean = aggregator.average([own | still | {"steps": 1} for own in clients], weights, ZERO | still)
    exact = {name: np.average([own[name] for own in clients], 0, weights) for name in ZERO}
    wanted = {name: np.sum((mean[name] - exact[name]) ** 2) / np.sum(exact[name] ** 2) for name in ZERO}
    assert aggregator.tensor_nmse == pytest.approx(wanted, rel=1e-3)

    aggregator.average(
        [{name: np.full(64, sign, "f") for name in ZERO} for sign in (1, -1, 1, -1)], None, ZERO
    )
    assert np.isnan(aggregator.tensor_nmse["a"])


@pytest.mark.parametrize(
    ("link", "changes", "cause"),
    [
        (IDEAL, {}, "has state.residuals, which this link does not keep"),
        (FEEDBACK, {"state.residuals": None}, "lacks state.residuals"),
        (FEEDBACK, {"state.residuals": np.zeros((4, 3))}, r"shape \(4, 3\)"),
        (FEEDBACK, {"waiting.0": np.zeros((3, 64))}, "not those of 4 devices"),
        (FEEDBACK, {"format_version": 3}, "format 3; upgrade"),
        (FEEDBACK, {"total_cost.frames": None}, "lacks total_cost.frames"),
        (FEEDBACK, {"total_cost.airtime_s": np.nan}, "total_cost is damaged"),
        (FEEDBACK, {"format_version": None}, "lacks format_version"),
        (FEEDBACK, {"rounds": -1}, "number of rounds"),
        (FEEDBACK, {"rows": -1}, "number of rows"),
        (FEEDBACK, {"tensors": np.frombuffer(b'{"order": 1', np.uint8)}, "damaged"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(link, changes, cause):
    saved, fresh = air.Aggregator(FEEDBACK), air.Aggregator(link)
    for names in ("ab", "a"):
        play(saved, names)
    arrays = {name: array for name, array in (saved.state_dict() | changes).items() if array is not None}
    with pytest.raises(air.UsageError, match=cause):
        fresh.load_state_dict(arrays)
    assert fresh.rounds == 0 and fresh.state is None


@pytest.mark.parametrize("link", [FEEDBACK, FADING], ids=["residuals", "fading"])
def test_another_seed_snr_weights_or_devices_compile_nothing(link, caplog):
    play(air.Aggregator(link), "a")
    with jax.log_compiles():
        aggregator = air.Aggregator(dataclasses.replace(link, snr_db=3), seed=7)
        play(aggregator, "a")
        play(through_numpy(aggregator), "b", weights=[5.0] * 4, devices=[3, 2, 1, 0])
        assert not [each for each in caplog.messages if each.startswith("Compiling")]
        jax.jit(lambda x: x)(1)
        assert [each for each in caplog.messages if each.startswith("Compiling")]


def test_a_state_of_another_population_is_refused_at_once():
    play(saved := air.Aggregator(FEEDBACK), "a")
    air.Aggregator(FEEDBACK, population=4).load_state_dict(saved.state_dict())
    for population in (3, 5):
        with pytest.raises(air.UsageError, match=f"population of 4.*one of {population}"):
            (fresh := air.Aggregator(FEEDBACK, population=population)).load_state_dict(saved.state_dict())
        assert fresh.rounds == 0 and fresh.state is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The devices' weights differ")
def test_error_feedback_delivers_the_sum_of_the_means_while_the_number_of_clients_changes():
    """Each round has one tensor, so the other's residuals wait. Every third is resumed from a checkpoint."""
    aggregator, owed = air.Aggregator(FEEDBACK), dict(ZERO)
    updates, weights = np.random.default_rng(0).standard_normal((4, 64), "f"), [1, 5, 2, 3]
    for number, (name, rows) in enumerate([("a", 4), ("b", 2), ("b", 4), ("a", 2)] * 50):
        aggregator = aggregator if number % 3 else through_numpy(aggregator)
        clients = [{name: update} for update in updates[:rows]]
        mean = aggregator.average(clients, weights[:rows], ZERO, devices=range(rows))
        owed[name] = owed[name] + np.average(updates[:rows], 0, weights[:rows]) - mean[name]
    np.testing.assert_allclose(owed["a"], np.sum(aggregator.state.residuals, 0) / 2, atol=1e-3)
    assert max(np.abs(left).max() for left in owed.values()) < 2


def test_a_subclass_whose_aggregate_takes_no_weights_gets_none():
    @pytree
    class Doubling(air.Link):
        def aggregate(self, key, updates, active=None):
            return super().aggregate(key, jax.tree.map(lambda x: 2 * x, updates), active)

    mean = air.Aggregator(Doubling(air.Ideal())).average([np.float32([1]), np.float32([2])])
    assert mean == pytest.approx([3])


def test_only_what_is_sent_counts_towards_the_limit(monkeypatch):
    monkeypatch.setattr(_round_size, "MAX_VALUES", 4 * 64)
    aggregator = air.Aggregator(IDEAL)
    clients = [ZERO | {"a": np.full(64, 1 + k, "f")} for k in range(4)]
    aggregator.average(clients, reference=ZERO)
    clients[3]["b"] = np.ones(64, "f")
    with pytest.raises(air.UsageError, match=r"512 values to send.*limit is 256"):
        aggregator.average(clients, reference=ZERO)


@pytest.mark.parametrize(
    ("files", "free"),
    [
        ({}, 9 * 1024),
        (
            {"proc/self/limits": "Max data size  unlimited  unlimited\nMax address space  5000  9000  bytes"},
            5000 - 2048,
        ),
        (
            {
                "proc/self/cgroup": "0::/job/step",
                "sys/fs/cgroup/job/step/memory.max": "max",
                "sys/fs/cgroup/job/memory.max": "700",
                "sys/fs/cgroup/job/memory.stat": "anon_thp 1\nanon 200",
            },
            500,
        ),
        ({"proc/self/cgroup": "4:memory:/outside", "sys/fs/cgroup/memory/memory.limit_in_bytes": "300"}, 300),
    ],
    ids=["machine", "ulimit", "cgroup 2", "cgroup 1"],
)
def test_free_memory_is_the_least_that_any_cap_leaves(tmp_path, files, free):
    usual = {"proc/meminfo": "MemAvailable:  8 kB\nSwapFree:  1 kB", "proc/self/status": "VmSize:\t 2 kB"}
    for name, text in (usual | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_bytes(tmp_path) == free


_UNDER_A_CAP = """
import re, resource, numpy as np, aircomp_jax as air

def average(link, values):
    clients = [np.broadcast_to(np.float32(k), values) for k in range(4)]
    try:
        return air.Aggregator(link).average(clients).shape == (values,)
    except air.UsageError as error:
        assert "GiB are free" in str(error)

link = air.Link(air.Ideal(quantiser="rotated", bits=2), error_feedback=True)
assert average(link, 2**16)
used = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.getrlimit(resource.RLIMIT_AS)[1]))
# The second is too large only by XLA's count. Primes are the FFT's worst case.
assert not average(air.Link(air.Ideal()), 2**28) and not average(link, 4194301) and average(link, 524287)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or jax.default_backend() != "cpu", reason="caps Linux's memory")
def test_under_a_cap_on_memory_a_round_either_runs_or_is_refused():
    subprocess.run([sys.executable, "-W", "ignore", "-c", _UNDER_A_CAP], check=True)


def test_a_round_whose_memory_is_checked_compiles_once(caplog):
    aggregator, clients = air.Aggregator(IDEAL), [np.full(2**19 + 1, k, "f") for k in (1, 3)]
    with jax.log_compiles():
        for _ in range(2):
            assert aggregator.average(clients)[-1] == pytest.approx(2)
    assert len([each for each in caplog.messages if "XLA compilation of jit(_step)" in each]) == 1
