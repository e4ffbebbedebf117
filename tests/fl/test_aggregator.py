import collections
import contextlib
import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax.fl import aggregator as module
from aircomp_jax.fl._tensor_means import exact_mean
from aircomp_jax.link import _frame_loops
from tests.quick_jit import quick_jit

IDEAL = air.Link(air.Ideal())
Pair = collections.namedtuple("Pair", "first second")


@pytest.fixture(scope="module")
def torch():
    return pytest.importorskip("torch")


@pytest.mark.slow
def test_a_state_dict_comes_back_with_its_keys_order_types_and_metadata(torch):
    def client(value):
        state = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.BatchNorm1d(2)).state_dict()
        state |= {
            name: torch.zeros(3, dtype=getattr(torch, name)) for name in ("bfloat16", "float64", "complex64")
        }
        state["learned"] = torch.nn.Parameter(torch.zeros(()))
        for leaf in state.values():
            leaf.data.fill_(value * (1 + 2j) if leaf.is_complex() else value)
        return state

    clients = [client(1), dict(reversed(client(5).items()))]
    mean = air.Aggregator(IDEAL).average(clients, weights=torch.tensor([3, 1]))
    assert type(mean) is collections.OrderedDict and mean._metadata == clients[0]._metadata
    assert list(mean) == list(clients[0])
    for name, leaf in client(2).items():
        torch.testing.assert_close(mean[name], leaf.detach())
    assert clients[0]["0.bias"].tolist() == [1, 1]


def test_any_tree_of_any_arrays_keeps_its_kinds():
    def client(x):
        return [
            Pair(np.float16([x]), jnp.full(2, x, jnp.bfloat16)),
            {"z": float(x), "a": (np.float64(x), None)},
            np.empty(0),
        ]

    mean = air.Aggregator(IDEAL).average(client(x) for x in (1, 3))
    assert jax.tree.structure(mean) == jax.tree.structure(client(2)) and list(mean[1]) == ["z", "a"]
    for found, wanted in zip(jax.tree.leaves(mean), jax.tree.leaves(client(2)), strict=True):
        assert (type(found), jnp.result_type(found)) == (type(wanted), jnp.result_type(wanted))
        np.testing.assert_allclose(np.float32(found), np.float32(wanted), rtol=1e-6)


@given(
    st.lists(st.tuples(st.integers(-(2**62), 2**62), st.integers(1, 9)), min_size=1, max_size=4),
    st.integers(0, 999),
)
def test_whole_numbers_take_the_nearest_to_their_mean_however_large(clients, base):
    base, weights = clients[0][0] + base, np.array([weight for _, weight in clients], float)
    values = [base + value % 1000 for value, _ in clients]
    found = exact_mean([np.array(value) for value in values], weights)
    assert found.dtype == np.int64
    assert (
        abs(int(found) - base - np.average([value - base for value in values], weights=weights)) <= 0.5 + 1e-9
    )


@pytest.mark.slow
def test_exact_leaves_escape_the_noise_and_count_as_side_information():
    link = air.Link(air.Analog(users=2, repeats=1), "awgn", 0, csi="perfect")
    clients = [
        {
            "bn": {"running_var": np.float32([x, x])},
            "a.b.scale": np.float32([x, x]),
            "n": np.array([x]),
            "w": np.float32([x, x]),
        }
        for x in (2, 4)
    ]
    for exact, untouched in [
        (None, {0, 2}),
        (["scale", 0, "n"], {0, 1, 2}),
        ("bn.*", {0}),
        ([-1, "n"], {2, 3}),
    ]:
        aggregator = air.Aggregator(link, exact=exact)
        mean = aggregator.average(clients)
        leaves = [mean["bn"]["running_var"], mean["a.b.scale"], mean["n"], mean["w"]]
        assert {at for at in (0, 1, 3) if (leaves[at] == 3).all()} == untouched - {2}
        assert mean["n"].dtype == np.int64
        noisy = {str(at): np.zeros((2, leaves[at].size)) for at in range(4) if at not in untouched}
        assert aggregator.cost.side_bits == link.cost(noisy).side_bits + 3 * 64 * len(untouched)


def test_with_a_reference_it_sends_differences_at_the_clients_precision():
    link, reference = air.Link(air.Ideal(bits=2)), {"w": np.full(1000, 1e3)}
    clients = [{"w": reference["w"] + 1e-6 * sign} for sign in (1, 1, 1, -1)]
    mean = air.Aggregator(link).average(clients, reference=reference)
    np.testing.assert_allclose(mean["w"] - 1e3, 5e-7, rtol=1e-4)


def test_a_client_that_diverged_sits_out_of_both_kinds_of_leaves():
    clients = [
        {"w": np.float32([w]), "running_mean": np.float32([m])}
        for w, m in ((1, 1), (np.nan, 9), (9, np.inf), (3, 3))
    ]
    aggregator = air.Aggregator(IDEAL)
    assert aggregator.average(clients) == {"w": pytest.approx([2]), "running_mean": [2]}
    assert aggregator.diagnostics.senders == 2


def test_an_attention_mask_is_no_divergence():
    mask = np.float32([0, -np.inf])
    clients = [{"w": np.float32([w]), "mask": mask} for w in (1, 3)]
    mean = air.Aggregator(IDEAL).average(clients, reference=clients[0])
    assert mean["w"] == pytest.approx([2])
    np.testing.assert_array_equal(mean["mask"], mask)


def test_exact_may_be_a_generator_and_too_many_values_are_refused_before_any_copy():
    aggregator, bits = air.Aggregator(IDEAL, exact=(name for name in "b")), []
    for _ in range(2):
        aggregator.average([{"w": np.float32([w]), "b": np.ones(100, np.float32)} for w in (1, 2)])
        bits.append(aggregator.cost.side_bits)
    assert bits[0] == bits[1] >= 3 * 100 * 32
    with pytest.raises(air.UsageError, match="2,199,023,255,552 values"):
        aggregator.average([{"w": np.broadcast_to(np.float32(0), (2**40,))}] * 2)


@pytest.mark.slow
def test_it_is_the_links_own_steps_compiled_once_with_progress(monkeypatch):
    traces, shown, step = [], [], module._step
    monkeypatch.setattr(module, "_step", lambda *arguments: traces.append(1) or step(*arguments))

    @contextlib.contextmanager
    def bar(description, total, shown=True, seen=shown):
        yield lambda done: seen.append((done, total))

    monkeypatch.setattr(module, "progress_bar", bar)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    channel = air.Channel("flat", correlation=0.9)
    link = air.Link(air.Analog(users=2, repeats=1), channel, 20, csi="perfect", frame_blocks=1)
    updates = np.random.default_rng(0).normal(size=(2, 96 * 250)).astype(np.float32)
    aggregator, key = air.Aggregator(link, seed=5, population=6), jax.random.key(5)
    state = link.init(jax.random.fold_in(key, 2**31), updates, population=6)
    for number, devices in enumerate([[0, 1], [5, 1], [2, 3]]):
        mean = aggregator.average(list(updates), [1, number + 1], devices=devices)
        result, state = link.step(
            jax.random.fold_in(key, number), state, updates, weights=[1, number + 1], devices=devices
        )
        np.testing.assert_allclose(mean, result.mean, atol=1e-4)
    assert aggregator.diagnostics.nmse == pytest.approx(float(result.nmse), rel=1e-3)
    assert dataclasses.astuple(aggregator.cost) == dataclasses.astuple(link.cost(updates))
    assert (len(traces), aggregator.rounds) == (1, 3)
    assert shown == [(100, 250), (200, 250), (250, 250)] * 3


@pytest.mark.parametrize(("terminal", "has_cpu"), [(True, True), (False, True), (True, False)])
def test_a_round_calls_the_host_only_for_a_bar_that_can_be_shown(monkeypatch, terminal, has_cpu):
    def no_cpu(backend):
        raise RuntimeError(f"Unknown backend {backend}.")

    def look(models, step, *arguments):
        raise StopIteration("callback" in step.lower(*arguments).as_text())

    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(module, "require_memory", look)
    if not has_cpu:
        monkeypatch.setattr(jax, "local_devices", no_cpu)
    with pytest.raises(StopIteration) as stopped:
        air.Aggregator(air.Link(air.Ideal(), frame_blocks=1)).average([np.ones(648 * 200)])
    assert stopped.value.value == (terminal and has_cpu)


def test_frames_side_by_side_as_on_an_accelerator_report_as_rarely(monkeypatch):
    monkeypatch.setattr(_frame_loops, "chunk_size", lambda on_cpu, on_accelerator: on_accelerator)
    counts, updates = [], np.ones((2, 648 * 250), np.float32)
    link = air.Link(air.Ideal(), frame_blocks=1)._with(_on_frame=lambda count: counts.append(count))
    np.testing.assert_array_equal(quick_jit(link.aggregate)(jax.random.key(0), updates).mean, 1)
    jax.effects_barrier()
    assert counts == [100, 150]  # The last of four chunks has both the 200th frame and the last.


@pytest.mark.parametrize("chosen", [{}, {"PREALLOCATE": "true"}, {"MEM_FRACTION": ".3"}])
def test_jax_is_told_to_leave_the_gpus_memory_unless_the_user_has_chosen(monkeypatch, chosen):
    variables = {f"XLA_PYTHON_CLIENT_{name}": value for name, value in chosen.items()}
    monkeypatch.setattr(os, "environ", dict(variables))
    air.Aggregator(IDEAL)
    assert os.environ == (variables or {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"})


ONE = {"w": np.ones(2), "n": 1}


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda _: air.Aggregator(air.Link(air.FskVote())), "not a mean"),
        (lambda _: air.Aggregator(air.Ldpc()), "needs a link"),
        (lambda each: each(ONE), "must be a list"),
        (lambda each: each([]), "must be a list"),
        (lambda each: each([ONE, {"w": np.ones(2)}]), "Client 1 lacks n"),
        (lambda each: each([ONE], reference=ONE | {"w": np.ones(3)}), r"reference has w of shape \(3,\)"),
        (lambda each: each([ONE, ONE], [1]), "one weight each"),
        (lambda each: each([ONE, ONE], [1, -1]), "0 or more"),
        (lambda each: each([ONE, ONE], [0, 0]), "No client"),
        (lambda each: each([ONE | {"name": "x"}]), "name is a str"),
        (lambda each: each([ONE], exact="bias"), "none of the 2 leaves"),
        (lambda each: each([ONE], exact=[2]), "none of the 2 leaves"),
        (lambda each: each([ONE], exact="*"), "nothing is left"),
    ],
)
def test_mistakes_are_refused_by_name(call, cause):
    with pytest.raises(air.UsageError, match=cause):
        call(air.Aggregator(IDEAL).average)


@pytest.mark.slow
def test_the_core_never_imports_pytorch_or_flower():
    program = (
        "import sys, numpy; from aircomp_jax import *; import aircomp_jax.cli._train\n"
        "aggregator = Aggregator(Link(Analog(), csi='perfect'))\n"
        # This fails once JAX has started, and it would then be too late to leave a GPU's memory alone.
        "import jax; jax.config.update('jax_num_cpu_devices', 2)\n"
        "Aggregator(Link(Ideal())).average([numpy.ones(2)])\n"
        "assert not {'torch', 'flwr'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
def test_a_pytorch_cnn_learns_over_the_default_link_as_it_does_exactly(torch):
    from tests.fl.torch_loop import final_accuracy

    aggregator = air.Aggregator(air.Link(air.Ldpc()))
    exact, over_the_air = final_accuracy(), final_accuracy(aggregator.average)
    print(f"exact {exact:.1%}, over the air {over_the_air:.1%}")
    assert exact > 0.9 and abs(over_the_air - exact) <= 0.01
    assert aggregator.diagnostics.nmse > 0
