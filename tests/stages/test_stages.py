"""Stages on a link, against the same steps written out in NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax.fl.data.partitions import Shards
from aircomp_jax.link.downlink import broadcast
from aircomp_jax.link.settings import link_from_settings, settings_of
from tests.quick_jit import quick_jit
from tests.stages.manual import Clip, Momentum, Pool, TopK, median

KEY = jax.random.key(0)
ROWS = np.float32(np.random.default_rng(0).normal(size=(5, 7)))
step = quick_jit(lambda link, *given, **named: link.step(*given, **named))


def exact(*stages, users=2, **settings):
    return air.Link(air.Ideal(users=users), stages=stages, **settings)


def rounds(link, updates, count):
    """Each round's mean, and the last state."""

    def run(link, updates):
        def one(state, key):
            result, state = link.step(key, state, updates)
            return state, result.mean

        return jax.lax.scan(one, link.init(KEY, updates), jax.random.split(KEY, count))[::-1]

    return jax.device_get(quick_jit(run)(link, updates))


def clipped(rows, most):
    return rows * np.minimum(1, most / np.linalg.norm(rows, axis=1, keepdims=True))


class Smooth(air.Stage):
    """The server's running mean, which devices subtract."""

    def init_server(self, values):
        return jnp.zeros(values)

    def encode(self, round, updates, memory):
        return self.to_rows(updates) - round.server_memory[None], updates

    def decode(self, context, received):
        mean = received.mean + received.server_memory
        return received.replace(mean=self.from_rows(mean, context), server_memory=mean)

    def side_bits(self, devices, values):
        return 32 * values


class Flip(air.Stage):
    attacker: int = 0
    strength: float = 1.0

    def encode(self, round, updates, memory):
        factors = jnp.where(round.devices == self.attacker, -self.strength, 1)
        return self.from_rows(self.to_rows(updates) * factors[:, None], updates), None


@given(st.integers(0, 2**16), st.lists(st.booleans(), min_size=5, max_size=5).filter(any))
def test_stages_act_in_order_on_unweighted_updates_and_memories_follow_their_devices(seed, active):
    random, link = np.random.default_rng(seed), exact(Momentum(decay=0.5), Clip(clip=1.5))
    state, memory, active = link.init(KEY, ROWS, population=8), np.zeros((8, 7)), np.array(active)
    for _ in range(3):
        rows, devices = np.float32(random.normal(size=(5, 7))), random.permutation(8)[:5]
        weights = np.float32(random.integers(1, 9, 5))
        given = np.where(active[:, None], rows, np.float32(np.nan))
        result, state = step(link, KEY, state, given, active, weights=weights, devices=devices)
        memory[devices[active]] = (memory[devices[active]] + rows[active]) / 2
        mean = np.average(clipped(memory[devices[active]], 1.5), 0, weights[active])
        truth = np.average(rows[active], 0, weights[active])
        np.testing.assert_allclose(result.mean, mean, atol=1e-5)
        np.testing.assert_allclose(result.nmse, np.sum((mean - truth) ** 2) / np.sum(truth**2), rtol=1e-3)
        np.testing.assert_allclose(state.memories[0], memory, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        exact(air.ErrorFeedback(), TopK(k=2)),
        exact(air.ErrorFeedback(), Pool(), air.Mask(share=0.5)),
        exact(air.ErrorFeedback(), keep=0.3),
        exact(keep=0.3, error_feedback=True),
        air.Link(air.Ideal(users=2, bits=1), stages=[air.ErrorFeedback(), air.Rotate()]),
    ],
)
def test_with_error_feedback_the_means_and_the_residuals_add_up_to_the_updates(link):
    means, state = rounds(link, ROWS, 40)
    residuals = state.residuals if link.error_feedback else state.memories[0]
    np.testing.assert_allclose(means.sum(0) + residuals.mean(0), 40 * ROWS.mean(0), atol=1e-3)


@pytest.mark.parametrize(
    "link", [exact(air.ErrorFeedback(), TopK(k=2)), exact(keep=0.3, error_feedback=True)]
)
def test_they_do_so_while_the_devices_and_their_weights_change(link):
    random, state, missing = np.random.default_rng(0), link.init(KEY, ROWS, population=8), 0
    for key in jax.random.split(KEY, 30):
        active, weights = random.random(5) < 0.7, np.float32(random.choice([0, 1, 9], 5))
        active[0], weights[0] = True, 2
        result, state = step(
            link, key, state, ROWS, active, weights=weights, devices=random.permutation(8)[:5]
        )
        missing += np.average(ROWS, 0, weights * active) - result.mean
    residuals = state.residuals if link.error_feedback else state.memories[0]
    np.testing.assert_allclose(residuals.sum(0) / 5, missing, atol=1e-4)


def test_error_feedback_after_all_that_drops_values_draws_a_warning():
    with pytest.warns(UserWarning, match="ErrorFeedback has no effect"):
        exact(TopK(), air.ErrorFeedback())


@pytest.mark.parametrize("link", [exact(keep=3 / 7), exact(air.Mask(share=3 / 7))])
def test_a_share_is_unbiased_at_an_nmse_of_its_inverse_less_one(link):
    errors = rounds(link, ROWS, 4000)[0] - ROWS.mean(0)
    nmse = (errors**2).sum(1) / (ROWS.mean(0) ** 2).sum()
    assert (np.abs(errors.mean(0)) < 5 * errors.std(0) / np.sqrt(4000)).all()
    assert abs(nmse.mean() - 4 / 3) < 5 * nmse.std() / np.sqrt(4000)


def test_the_server_remembers_and_rests_in_a_round_without_senders():
    link = air.Link(air.Ideal(users=2, bits=2), stages=[Smooth()])
    alike = np.tile(ROWS[:1], (5, 1))
    means, state = rounds(link, alike, 30)
    assert np.abs(means[0] - alike[0]).max() > 0.01 > 1e-4 > np.abs(means[-1] - alike[0]).max()
    after = step(link, KEY, state, alike, np.zeros(5, bool))[1]
    np.testing.assert_array_equal(after.server[0], state.server[0])


def test_a_vote_on_a_share_is_the_majority_there_and_nothing_elsewhere():
    link = air.Link(air.FskVote(users=1), "awgn", 60, csi="perfect", keep=0.5)
    rows = np.float32(np.random.default_rng(0).normal(size=(1, 960)))
    mean = np.asarray(step(link, KEY, None, rows)[0].mean)
    assert np.count_nonzero(mean) == 480 and (mean == np.sign(rows[0]))[mean != 0].all()
    whole, half = dataclasses.replace(link, keep=1.0).cost(rows), link.cost(rows)
    assert (2 * half.channel_uses, half.side_bits - 32) == (whole.channel_uses, whole.side_bits)


def test_a_voter_feeds_back_what_its_scaled_sign_misses():
    """EF-signSGD (Karimireddy et al., 2019, algorithm 1)."""
    link = air.Link(air.FskVote(users=1), "awgn", 60, csi="perfect", error_feedback=True)
    (means, state), residual = rounds(link, 1e-3 * ROWS[:1], 6), np.zeros(7)
    for mean in means:
        corrected = residual + 1e-3 * ROWS[0]
        residual = corrected - np.abs(corrected).mean() * np.sign(corrected)
        np.testing.assert_array_equal(mean, np.sign(corrected))
    np.testing.assert_allclose(state.residuals[0], residual, atol=1e-8)


def test_the_cost_is_that_of_what_is_sent_and_of_the_stages_side_bits():
    plain, rows = air.Link(air.Analog()), np.ones((4, 9600))
    staged, half = (
        dataclasses.replace(plain, stages=[Pool(), Smooth()]).cost(rows),
        plain.cost(rows[:, :4800]),
    )
    assert staged == dataclasses.replace(half, side_bits=half.side_bits + 32 * 4800)


def test_a_device_that_a_stage_leaves_not_finite_sits_out():
    class Log(air.Stage):
        def encode(self, round, updates, memory):
            return jnp.log(updates), None

    result, _ = step(exact(Log()), KEY, None, np.float32([1, -1, np.e**2]), weights=np.float32([1, 5, 3]))
    assert (result.senders, result.mean) == (2, pytest.approx(1.5))


def test_a_field_has_a_slope_unless_it_decides_a_shape():
    class Head(air.Stage):
        part: float = 0.5
        gain: float = 2.0

        def encode(self, round, updates, memory):
            return self.gain * updates.at[:, int(self.part * updates.shape[1]) :].set(0), None

    slope = quick_jit(jax.grad(lambda stage: exact(stage).aggregate(KEY, ROWS).mean.sum()))
    assert slope(exact(Head()).stages[0]).gain == pytest.approx(ROWS.mean(0)[:3].sum(), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("link", [exact(Flip(attacker=3), Clip(clip=2.0)), exact(combine=median, users=1)])
def test_federation_gives_stages_and_groups_the_plain_updates(link):
    sizes = np.int32([1, 2, 3, 4, 9])
    federation = air.Federation(lambda w, batch: w @ batch[0], air.FedAvg(1.0, 1, 1), selected=5)
    data, shards = ROWS.repeat(sizes, 0), Shards(np.arange(sizes.sum()), sizes)
    state, report = quick_jit(federation.round)(KEY, federation.init(np.zeros(7, "f")), link, data, shards)
    flipped = clipped(ROWS * np.array([[1], [1], [1], [-1], [1]]), 2)
    mean = np.average(flipped, 0, sizes) if link.stages else np.median(ROWS, 0)
    truth = np.average(ROWS, 0, sizes)
    np.testing.assert_allclose(-state.params, mean, atol=1e-5)
    np.testing.assert_allclose(report.nmse, np.sum((mean - truth) ** 2) / np.sum(truth**2), rtol=1e-3)


def test_an_aggregator_saves_both_memories_and_needs_the_same_tensors():
    link = air.Link(air.Ideal(users=2, bits=3), stages=[Smooth(), Momentum()])
    clients = [{"a": row[:4], "b": row[4:]} for row in ROWS]
    reference = jax.tree.map(np.zeros_like, clients[0])
    first, second = air.Aggregator(link), air.Aggregator(link, seed=9)
    first.average(clients, reference=reference)
    second.load_state_dict(first.state_dict())
    np.testing.assert_equal(*(each.average(clients, reference=reference) for each in (first, second)))
    with pytest.raises(air.UsageError, match="These differ: b"):
        first.average([each | {"b": reference["b"]} for each in clients], reference=reference)


def test_a_new_client_gets_a_new_memory_and_the_server_keeps_its_own():
    aggregator = air.Aggregator(exact(Smooth(), Momentum()))
    with pytest.warns(UserWarning, match="stages act on the clients' whole values"):
        aggregator.average(list(ROWS))
    before = aggregator.state
    aggregator._admit(6, [1])
    expected = np.vstack([before.memories[1], np.zeros(7)]) * (np.arange(6) != 1)[:, None]
    np.testing.assert_array_equal(aggregator.state.memories[1], expected)
    np.testing.assert_array_equal(aggregator.state.server[0], before.server[0])


def test_the_downlink_has_no_stages_and_no_feedback():
    link = air.Link(air.FskVote(), "awgn", 40, csi="perfect", stages=[Flip()], error_feedback=True)
    np.testing.assert_array_equal(broadcast(link, KEY, ROWS[0], 2), [np.sign(ROWS[0])] * 2)


def test_settings_name_the_stages_and_give_the_link_back():
    link = exact(Clip(clip=3.0), air.Mask(share=0.25), Clip(clip=4.0), combine=median)
    settings = settings_of(link)
    named = {"stages": "Clip+Mask+Clip", "clip": 3.0, "share": 0.25, "stage3_clip": 4.0, "combine": "median"}
    assert named.items() <= settings.items()
    again = link_from_settings(settings | {"stages": [Clip, air.Mask, Clip], "combine": median})
    assert (again.stages, again.combine) == (link.stages, median)
    with pytest.raises(air.UsageError, match="stages must be a list"):
        link_from_settings(settings)


def stage(**methods):
    return type("Mine", (air.Stage,), methods)()


def _assign(self, round, updates, memory):
    self.last = updates


_ECHOES = {"echo": lambda self, context, delivered, memory: (delivered, memory)}
_REMEMBERS = {"init": lambda self, values: jnp.zeros(values, int)}


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        ({"encode": lambda s, r, updates, m: updates}, r"encode must return a pair \(sent, context\)"),
        (
            {"encode": lambda s, r, updates, m: (updates[1:], None)},
            r"encode .* 5 devices, not float32\[4, 7\]",
        ),
        ({"encode": lambda s, r, updates, m: (1j * updates, None)}, "encode must send real"),
        (
            {"encode": lambda s, r, updates, m: (updates[:, 1:], None)},
            r"encode must send what it got, float32\[7\]",
        ),
        ({"decode": lambda s, c, got: got.replace(mean=got.mean[1:])}, r"decode must undo encode.*\[7\]"),
        ({"encode": _assign}, "last cannot be assigned to"),
        ({"decode": lambda s, c, received: received.mean}, "decode must return received.replace"),
        ({"decode": lambda s, c, got: got.replace(server_memory=1.0)}, "decode .* as init_server made it"),
        (_ECHOES | {"init": lambda s, values: "text"}, "init must give arrays"),
        (_ECHOES | {"init": lambda s, values: KEY}, "init must give arrays"),
        (
            _REMEMBERS | {"encode": Clip.encode},
            "init gives each device a memory, but nothing ever changes it",
        ),
        (_ECHOES | {"init_server": lambda s, values: 0.0}, "init_server gives the server a memory"),
        ({"forward": Clip.encode}, "does nothing"),
        ({"encode": Pool.encode, "decode": Pool.decode}, "decode undoes encode at the server"),
        (_ECHOES | {"side_bits": lambda s, devices, values: 0.5}, "side_bits must be a whole number"),
        (_REMEMBERS | {"echo": lambda s, c, rows, m: m}, r"echo must return a pair"),
        (_REMEMBERS | {"echo": lambda s, c, rows, m: (rows, m[0])}, r"echo .* int32\[5, 7\], not int32\[7\]"),
        (_REMEMBERS | {"echo": lambda s, c, rows, m: (rows, rows)}, r"echo .* not float32\[5, 7\]"),
        ({"echo": lambda s, c, rows, m: (rows[:, 1:], m)}, r"echo must undo encode .*values=7"),
    ],
)
def test_a_wrong_result_is_refused_by_its_method(methods, cause):
    with pytest.raises(air.UsageError, match=f"Mine.{cause}"):
        link = air.Link(air.Analog(), stages=[air.ErrorFeedback(), stage(**methods)])
        jax.eval_shape(lambda: link.step(KEY, link.init(KEY, ROWS), ROWS))
        link.cost(ROWS)


@pytest.mark.slow
def test_a_stage_may_set_attributes_only_while_it_is_built():
    class Scale(air.Stage):
        def __init__(self, factor):
            self.factor = factor

        def encode(self, round, updates, memory):
            return self.factor * updates, None

    assert [exact(Scale(factor)).aggregate(KEY, np.ones(2)).mean for factor in (2, 3)] == [2, 3]
    for built, name in ((Scale(2), "factor"), (Clip(), "clip")):
        with pytest.raises(air.UsageError, match=f"{name} cannot be assigned"):
            setattr(built, name, 3)


_SENDS_WEIGHTS = air.FedAvg(payload="weights")


def _train(link, rule=_SENDS_WEIGHTS):
    federation = air.Federation(None, rule)
    federation.round(KEY, federation.init(0.0), link, ROWS, Shards(np.arange(5), np.ones(5, int)))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: exact(Clip), r"write Clip\(\)"),
        (lambda: exact(median), "subclasses of air.Stage"),
        (lambda: exact(air.ErrorFeedback(), keep=0.5, error_feedback=True), "twice"),
        (lambda: air.Link(air.MdAirComp(), stages=[air.ErrorFeedback()]), "error_feedback=False"),
        (lambda: air.Link(air.Analog(), error_feedback=True), "error_feedback needs a quantiser or keep"),
        (lambda: air.Link(air.FskVote(downlink=True), keep=0.5), "keep has no use with downlink"),
        (lambda: air.Mask(share=0), "share must be above 0"),
        (lambda: air.Rotate(share=2), "share must be at most 1"),
        (lambda: exact(Momentum()).aggregate(KEY, ROWS), "memory for its stages"),
        (lambda: exact(Momentum()).step(KEY, exact(Momentum()).init(KEY, ROWS[:, 1:]), ROWS), "7 values"),
        (lambda: exact(Momentum()).init(KEY, np.ones((4, 10**4)), population=10**5), "the limit"),
        (lambda: air.run_sweep(exact(Clip()), snr_db=0), "stages and combine would not act"),
        (lambda: _train(exact(Clip())), "stages would act on the whole model"),
        (lambda: _train(exact(Clip()), air.SignSGD()), "signsgd takes signs before any stages"),
        (lambda: air.Link(air.FskVote(), stages=[air.Rotate()]), "rotated value is not a vote"),
        (lambda: _train(exact(keep=0.5)), "keep would act on the whole model"),
    ],
)
def test_what_cannot_work_is_refused_by_name(build, cause):
    with pytest.raises(air.UsageError, match=cause):
        build()


@pytest.mark.slow
@pytest.mark.parametrize(
    "sound",
    [air.ErrorFeedback(), air.Mask(), air.Rotate(share=0.5), Clip(), Momentum(), TopK(), Pool(), Smooth()],
)
def test_sound_stages_pass_the_check(sound):
    air.testing.check_stage(sound)


def _on_rows(change, **more):
    return stage(
        encode=lambda s, r, updates, m: (s.from_rows(change(s.to_rows(updates)), updates), None), **more
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faulty", "fault"),
    [
        (_on_rows(lambda x: x / jnp.linalg.norm(x, axis=1, keepdims=True)), 'not finite in the case "zero'),
        (_on_rows(lambda x: x + np.random.default_rng().normal(size=x.shape)), "one key gives two results"),
        (_on_rows(lambda x: x - x.mean(0, keepdims=True) / 2), "depends on another's update"),
        (_on_rows(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0)), "gradient is not finite"),
        (Momentum(decay=1.1), "explodes"),
        (
            stage(
                encode=lambda s, r, updates, m: (s.to_rows(updates)[:, :1], updates),
                decode=lambda s, updates, got: got.replace(mean=jax.tree.map(lambda x: x.mean(0), updates)),
            ),
            "decode reads a device's update",
        ),
    ],
)
def test_the_check_finds_a_fault(faulty, fault):
    with pytest.raises(AssertionError, match=fault):
        air.testing.check_stage(faulty)
