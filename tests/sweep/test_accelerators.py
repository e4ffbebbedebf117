"""What a sweep does on a GPU or a TPU, with stand-ins for those."""

import itertools
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax.sweep import _kernel, _value_kernel, driver
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep._totals import Totals
from tests.sweep.test_driver import STEADY, counts
from tests.sweep.test_stopping import end_of

TPU_REFUSAL = (
    "RESOURCE_EXHAUSTED: XLA:TPU compile permanent error. Ran out of memory in memory space hbm.\n..."
)


def sweep_on_stand_ins(failures, devices, chunk, **stopping):
    """The point, and for each call the chunks that each device computes. Realisations fail as listed."""
    calls = []

    class Kernel:
        def __init__(self, link, _, chunk_size, most):
            self.chunk = min(chunk, most)

        def __call__(self, link, key_data, edges):
            assert len(edges) <= _kernel.MAX_PARTS + 1
            shares = _kernel.split_range(edges[0], edges[-1], [1] * devices, self.chunk)
            calls.append(-(-np.diff(shares) // self.chunk))
            return [Totals(b - a, int(failures[a:b].sum())) for a, b in itertools.pairwise(edges)]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "Kernel", Kernel)
        (point,) = air.run_sweep(STEADY, 0, devices=[None] * devices, **stopping)
    return point, np.array(calls)


@given(st.integers(0, 300), st.integers(1, 9000), st.floats(0, 0.5), st.integers(1, 8), st.integers(1, 4096))
def test_a_point_ends_where_it_would_one_realisation_at_a_time(
    min_errors, max_blocks, chance, devices, chunk
):
    failures = np.random.default_rng(0).random(9000) < chance
    point, _ = sweep_on_stand_ins(failures, devices, chunk, min_errors=min_errors, max_blocks=max_blocks)
    end = end_of(Stopping(min_errors, 3 * max_blocks), failures, 9000)
    assert point.totals == Totals(end, int(failures[:end].sum()))


@pytest.mark.parametrize("devices", [1, 8])
@pytest.mark.parametrize("chance", [1, 0.1, 0.01, 0.001])
def test_all_devices_work_and_no_chunk_lies_wholly_beyond_the_end(chance, devices):
    failures = np.random.default_rng(0).random(10**6) < chance
    point, calls = sweep_on_stand_ins(failures, devices, 4096, max_blocks=10**6)
    assert (calls == calls[:, :1]).all()
    assert calls[:, 0].sum() == -(-point.totals.realisations // (devices * 4096))


@pytest.fixture
def widths(monkeypatch):
    """Has the CPU take a GPU's chunk, and lists those that are compiled."""
    chunk, program, compiled = _kernel._chunk, _kernel._program, []
    gpu = SimpleNamespace(platform="gpu")
    monkeypatch.setattr(_kernel, "_chunk", lambda link, _, *limits: chunk(link, gpu, *limits))
    monkeypatch.setattr(_kernel, "_program", lambda on, width: compiled.append(width) or program(on, width))
    return compiled


@pytest.mark.slow
@pytest.mark.parametrize(("max_blocks", "min_errors"), [(10, 100), (3000, 100)])
def test_an_accelerator_is_no_wider_than_a_point_and_counts_alike(widths, max_blocks, min_errors):
    rules = {"max_blocks": max_blocks, "min_errors": min_errors}
    wide = air.run_sweep(STEADY, [0, 6, 9], **rules)
    assert widths == [max_blocks]
    assert counts(wide) == counts(air.run_sweep(STEADY, [0, 6, 9], chunk_size=77, **rules))


def refusing(program, is_too_large, message=TPU_REFUSAL):
    """`program`, as a compiler that fails where a TPU's would."""

    def refuse():
        raise jax.errors.JaxRuntimeError(message)

    refused = SimpleNamespace(lower=lambda *_: SimpleNamespace(compile=refuse))
    return lambda devices, form: refused if is_too_large(form) else program(devices, form)


@pytest.mark.slow
def test_a_chunk_that_does_not_compile_shrinks_unless_it_was_chosen(monkeypatch):
    expected, program = counts(air.run_sweep(STEADY, 6)), _kernel._program
    monkeypatch.setattr(_kernel, "_program", refusing(program, lambda chunk: chunk > 40))
    assert _kernel.Kernel(STEADY, jax.devices()[:1]).chunk == 32
    assert counts(air.run_sweep(STEADY, 6)) == expected
    with pytest.raises(air.UsageError, match=r"ran out of memory \(.* hbm\)\. Lower --chunk_size"):
        air.run_sweep(STEADY, 6, chunk_size=77)
    monkeypatch.setattr(_kernel, "_program", refusing(program, lambda chunk: True))
    with pytest.raises(air.UsageError, match="--frame_blocks"):
        air.run_sweep(STEADY, 6)


def test_another_failure_of_the_compiler_is_not_taken_for_a_lack_of_memory(monkeypatch):
    monkeypatch.setattr(_kernel, "_program", refusing(_kernel._program, lambda chunk: chunk > 40, "INTERNAL"))
    with pytest.raises(jax.errors.JaxRuntimeError):
        air.run_sweep(STEADY, 6)


def test_a_draw_of_values_that_does_not_compile_is_named(monkeypatch):
    monkeypatch.setattr(_value_kernel, "_program", refusing(None, lambda form: True))
    with pytest.raises(air.UsageError, match=r"A draw ran out of memory .* Send fewer values"):
        air.run_sweep(air.Link(air.Ideal()), 0, values="uniform", length=8)
