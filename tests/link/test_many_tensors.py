"""A round works on one flat row. That must give what tensor after tensor gives, in a program of one size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax._core import segments
from aircomp_jax._core.segments import Segments
from aircomp_jax.link._heard import _Heard
from aircomp_jax.sources._reals import NormScaled
from aircomp_jax.stages._joined import Joined, as_tree
from tests.laws.choices import Scramble, Sign
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
SHAPES = [(3, 5), (), (0,), (130,), (2, 3, 4), (1,), (7, 2)]


def model(shapes=SHAPES):
    random = np.random.default_rng(0)
    return {
        f"{at:03}": np.float32(random.normal(size=(3, *shape)) * 10.0 ** (at % 5 - 2))
        for at, shape in enumerate(shapes)
    }


@settings(max_examples=6)
@given(st.lists(st.sampled_from([0, 1, 2, 127, 128, 300, 4096, 9000]), min_size=4, max_size=9))
def test_segments_give_what_each_tensor_gives_by_itself(sizes):
    sizes = (*sizes, 5)
    parts = [np.float32(np.random.default_rng(size).normal(size=(2, size))) for size in sizes]

    @quick_jit
    def found(rows):
        tensors = Segments(sizes)
        sums = tensors.sums(lambda part, at: (part**2).sum(1) * at, rows)
        return tensors.peaks(rows), sums, tensors.spread(sums), tensors.split(rows)

    peaks, sums, spread, split = found(np.concatenate(parts, 1))
    np.testing.assert_array_equal(peaks, [np.abs(part).max(initial=0) for part in parts])
    np.testing.assert_allclose(sums, [(part**2).sum(1) * at for at, part in enumerate(parts)], rtol=1e-4)
    np.testing.assert_array_equal(spread, np.repeat(sums, sizes, 0).T)
    jax.tree.map(np.testing.assert_array_equal, split, parts)


def test_joining_is_undone_also_in_a_gradient_and_under_vmap():
    def square(tree):
        return sum((each**2).sum() for each in as_tree(Joined.of(tree)).values()) / 2

    batch = jax.tree.map(lambda each: np.stack([each, -each]), model())
    jax.tree.map(np.testing.assert_array_equal, quick_jit(jax.vmap(jax.grad(square)))(batch), batch)


_OFDM = {"subcarriers": 48, "fft_size": 64, "prefix": 16}
_CODEBOOK = {"vector_size": 2, "centroids": 8, "sequence_length": 24, "iterations": 2}
LINKS = {
    "uniform": lambda: air.Link(air.Ideal(bits=3), error_feedback=True),
    "analog": lambda: air.Link(air.Analog(repeats=2), csi="perfect"),
    "own quantiser": lambda: air.Link(air.Ideal(quantiser=Sign()), error_feedback=True),
    "votes": lambda: air.Link(air.Obda(**_OFDM), csi="perfect", error_feedback=True),
    "rotated": lambda: air.Link(air.Ideal(quantiser="rotated", bits=2), keep=0.5),
    "stages": lambda: air.Link(air.Ideal(users=2), stages=[air.ErrorFeedback(), air.Mask()]),
    "groups": lambda: air.Link(air.Ideal(users=2, bits=4), combine=lambda means, _: means.mean(0)),
    "codebook": lambda: air.Link(air.MdAirComp(**_CODEBOOK)),
}


def one_round(link, updates):
    weights = None if link.scheme.source.majority else jnp.arange(1.0, 4)
    result, state = link.step(KEY, link.init(KEY, updates), updates, weights=weights)
    return result.mean, result.nmse, state


@pytest.mark.slow
@pytest.mark.parametrize("name", ["analog", "own quantiser", "votes"])
def test_the_loop_over_pieces_gives_the_round_that_tensor_after_tensor_gives(name, monkeypatch):
    looped = quick_jit(lambda *both: one_round(*both))(LINKS[name](), model())
    monkeypatch.setattr(segments, "FEW", len(SHAPES))
    one_by_one = quick_jit(lambda *both: one_round(*both))(LINKS[name](), model())
    for found, wanted in zip(jax.tree.leaves(looped), jax.tree.leaves(one_by_one), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5 * np.abs(wanted).max(initial=0))


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
def test_between_joining_and_splitting_the_program_does_not_grow(name):
    def operations(tensors):
        joined = Joined.shaped_like(model([(2, 600 // tensors)] * tensors))
        return jax.jit(one_round).lower(LINKS[name](), joined).as_text().count("stablehlo.")

    assert operations(60) < operations(6) + 54  # Less than one more for each further tensor.


@pytest.mark.parametrize("base", [air.Quantiser, NormScaled])
def test_a_users_agree_range_is_asked_for_each_tensor(base):
    seen = []

    class Wide(base):
        def agree_range(self, tensors):
            seen.append(tensors.shape)
            return 2 * super().agree_range(tensors)

    class Scheme(air.Ideal):
        source = Wide()

    jax.eval_shape(air.Link(Scheme()).aggregate, KEY, model())
    assert seen == [(3, int(np.prod(shape))) for shape in SHAPES]


def test_a_users_stage_gets_the_tree_between_built_in_ones():
    seen, updates = [], model()

    class Spy(Scramble):
        def encode(self, round, updates, memory):
            seen.append(jax.tree.map(np.shape, updates))
            return super().encode(round, updates, memory)

    link = air.Link(air.Ideal(), stages=[air.ErrorFeedback(), Spy(), air.Rotate(), Spy()])
    mean = quick_jit(lambda updates: link.step(KEY, link.init(KEY, updates), updates)[0].mean)(updates)
    assert seen[-2:] == [jax.tree.map(np.shape, updates), (3, 185)]
    for name, tensor in updates.items():
        np.testing.assert_allclose(mean[name], tensor.mean(0), atol=1e-3)


def test_a_device_counts_as_heard_however_late_its_first_block_comes():
    slots = np.zeros((4, 10_000), bool)
    slots[[0, 1, 3], [0, -1, 5]] = True
    count = quick_jit(_Heard((slots,), 10_000, 1).count_heard)
    assert [count(np.array(active, bool)) for active in ([1, 0, 0], [1, 1, 0], [1, 1, 1])] == [1, 2, 2]
