"""The chain that a link's settings build, by every way in."""

import csv
import functools
import json

import jax
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.cli.main import main
from aircomp_jax.link._chain import Chain
from aircomp_jax.link.downlink import broadcast
from aircomp_jax.link.settings import link_from_settings, settings_of
from aircomp_jax.training._grid import plan_grid
from experiments.learning_rows import accuracies, holds, read_rows
from tests.cli.test_train import assert_same_run, blobs, train  # noqa: F401
from tests.stages.manual import Clip
from tests.stages.rounds import KEY, assert_agrees, exact, normal, rounds

EVERYTHING = {
    **{"stragglers": 2, "staleness": 2, "error_feedback": True, "top_k": 0.5},
    **{"attack": "gaussian", "attackers": 1, "attack_strength": 2.0, "keep": 0.25, "mask": "age_top"},
}
ROTATED = air.Ideal(bits=4, quantiser="rotated")


@pytest.mark.parametrize(
    ("link", "names"),
    [
        (exact(stages=[Clip()], **EVERYTHING), "Clip Stale ErrorFeedback TopK Attack Mask Weigh"),
        (exact(keep=0.5, error_feedback=True, combine="median"), "Weigh FeedbackAfterWeights Rotate"),
        (exact(keep=0.5, attack="ipm", attackers=0, stragglers=0), "Weigh Rotate"),
        (exact(keep=0.5, stragglers=1), "Stale Rotate Weigh"),
        (air.Link(ROTATED, keep=0.5, stragglers=1), "Stale Weigh RotateToQuantise"),
        (air.Link(ROTATED, keep=0.5, mask="random"), "Mask Weigh RotateToQuantise"),
        (air.Link(air.Ideal(bits=4), keep=0.5, mask="random"), "Mask Weigh"),
    ],
)
def test_settings_build_their_stages_in_order_and_take_keep_once(link, names):
    chain = Chain.of(link, weighted=True)
    assert " ".join(stage.name for stage in chain.stages) == names
    *_, sent = chain.shapes(normal(4, 40))
    assert jax.tree.leaves(sent)[0].shape == (4, 40 * link.keep)
    if not link.stages:
        assert link_from_settings(settings_of(link)) == link


@pytest.mark.slow
def test_settings_give_what_their_stages_give():
    stages = [air.Stale(2, 2), air.ErrorFeedback(), air.TopK(0.5), air.Attack("gaussian", 1, 2.0)]
    links = exact(**EVERYTHING), exact(stages=[*stages, air.Mask(0.25, "age_top")])
    flagged, staged = (rounds(link, normal(6, 3, 16), None, np.float32([1, 2, 3])) for link in links)
    assert flagged[0].any()
    jax.tree.map(np.testing.assert_array_equal, flagged, staged)


def test_with_feedback_a_mask_loses_nothing_of_a_weighted_mean():
    updates, weights = normal(8, 3, 12), np.float32([1, 2, 5])
    updates[4:] = 0
    means = rounds(exact(keep=0.25, mask="round_robin", error_feedback=True), updates, None, weights)[0]
    assert_agrees(means.sum(0), np.average(updates.sum(0), 0, weights))


@pytest.mark.slow
@pytest.mark.parametrize(
    "stage",
    [air.Stale(2, 3), air.TopK(0.2), air.Attack("alie", 2), air.Mask(0.2, "age_top"), air.Rotate(0.5, "amp")],
    ids=lambda stage: stage.name,
)
def test_a_built_in_stage_passes_the_check(stage):
    air.testing.check_stage(stage, sees_others=isinstance(stage, air.Attack))


def _round(link, rule):
    federation, labels = air.Federation(lambda w, batch: w.sum(), rule), np.zeros(8, int)
    return federation.count_selected(link, labels, air.partition(labels, devices=4))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: exact(staleness=2), "give --stragglers"),
        (lambda: exact(attack="ipm"), "give --attackers"),
        (lambda: exact(attackers=1), "give --attack "),
        (lambda: exact(attack="krum", attackers=1), "sign_flip"),
        (lambda: exact(attack="ipm", attackers=1.5), "attackers must be a whole number"),
        (lambda: exact(attack="jam", attackers=1), "jam needs a simulated radio channel"),
        (lambda: exact(attack="label_flip", attackers=1, attack_strength=2), "no attack_strength"),
        (lambda: exact(attack="label_flip", attackers=1).aggregate(KEY, normal(2, 3)), "only in Federation"),
        (lambda: exact(combine="krum"), "Built in are median"),
        (lambda: exact(combine="median", trim=1), "trim applies only to combine=trimmed_mean"),
        (lambda: exact(mask="random"), "give --keep below 1"),
        (lambda: exact(recovery="amp"), "give --keep below 1"),
        (lambda: exact(keep=0.5, mask="random", recovery="amp"), "leave out --mask"),
        (lambda: exact(keep=0.5, recovery="amp", error_feedback=True), "Give --top_k"),
        (lambda: exact(keep=0.5, top_k=0), "top_k must be above 0"),
        (lambda: exact(keep=0.5, mask="round_robin").aggregate(KEY, normal(2, 3)), "needs a state"),
        (lambda: air.Link(air.FskVote(), keep=0.5, recovery="amp"), "fsk_vote votes"),
        (
            lambda: air.Link(air.FskVote(), keep=0.5, mask="age_top"),
            "majority vote of fsk_vote has only signs",
        ),
        (lambda: air.run_sweep(exact(keep=0.5, mask="random"), snr_db=0), "so mask would not act"),
        (lambda: air.Link(air.FskVote(), top_k=0.5), "a zero votes at random"),
        (lambda: air.Link(air.MdAirComp(), top_k=0.5), "needs error_feedback for its quantiser"),
        (lambda: _round(exact(stragglers=5), air.FedAvg()), "stragglers=5 is more than the 4 devices"),
        (lambda: _round(exact(stragglers=1), air.FedAvg(payload="weights")), "stragglers would act"),
        (lambda: _round(exact(top_k=0.1, keep=0.5), air.SignSGD()), "takes signs before any top_k"),
        (
            lambda: air.Link(air.Analog(), attack="jam", attackers=1).aggregate(
                KEY, normal(4, 3), send=print
            ),
            "your own method send have replaced it",
        ),
    ],
)
def test_a_setting_without_a_meaning_is_refused(attempt, cause):
    with pytest.raises(air.UsageError, match=cause):
        attempt()


def test_a_setting_that_gains_nothing_draws_a_warning():
    with pytest.warns(UserWarning, match="top_k alone saves no airtime"):
        exact(top_k=0.1, error_feedback=True)
    with pytest.warns(UserWarning, match="attack_strength has no effect"):
        air.Link(air.FskVote(), attack="ipm", attackers=1, attack_strength=3)


def test_the_downlink_has_no_stragglers_or_attackers():
    link = air.Link(air.FskVote(), "awgn", csi="perfect", stragglers=1, attack="label_flip", attackers=1)
    assert jax.eval_shape(functools.partial(broadcast, devices=2), link, KEY, np.ones(3)).shape == (2, 3)


@pytest.mark.parametrize(
    ("lists", "wanted"),
    [
        (
            {"combine": [None, "median", "trimmed_mean"], "trim": [1]},
            [(None, None), ("median", None), ("trimmed_mean", 1)],
        ),
        ({"attack": [None, "ipm"], "attackers": [1, 2]}, [(None, None), ("ipm", 1), ("ipm", 2)]),
        ({"keep": [1.0, 0.5], "mask": ["random"]}, [(None, None), (0.5, "random")]),
        ({"bits": [None, 4], "keep": [0.5], "mask": ["random"]}, [(None, 0.5, "random"), (4, 0.5, "random")]),
        ({"stragglers": [0, 2], "staleness": [1, 3]}, [(0, None), (2, 1), (2, 3)]),
    ],
)
def test_a_grid_gives_each_setting_only_to_those_that_use_it(lists, wanted):
    plans = plan_grid({"scheme": ["ideal"], "users": [1], "selected": [4]} | lists, {})
    assert [tuple(plan.settings.get(name) for name in lists) for plan in plans] == wanted


@pytest.mark.slow
def test_training_resumes_with_all_memories(tmp_path, blobs):  # noqa: F811
    flags = [*blobs, "--scheme=ideal", "--users=1", "--selected=5", "--combine=Trimmed-Mean", "--trim=1"]
    flags += [f"--{name}={value}" for name, value in EVERYTHING.items()]
    train(tmp_path / "whole", *flags, "--rounds=6")
    for count in (2, 6):
        train(tmp_path / "parts", *flags, f"--rounds={count}")
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    with np.load(tmp_path / "parts/checkpoint.npz") as saved:
        assert all(saved[f"link/{name}"].any() for name in ("memories/0", "memories/1", "server/4/ages"))
    assert json.loads((tmp_path / "parts/run.json").read_text())["settings"]["combine"] == "trimmed_mean"


@pytest.mark.slow
def test_an_aggregator_continues_from_its_saved_state():
    first, second = (air.Aggregator(exact(**EVERYTHING)) for _ in range(2))

    def average(aggregator, seed):
        return aggregator.average(
            [{"w": row} for row in normal(3, 16, seed=seed)], reference={"w": np.zeros(16, "f")}
        )["w"]

    for seed in range(3):
        average(first, seed)
    second.load_state_dict(first.state_dict())
    wanted = average(first, 3)
    assert np.count_nonzero(wanted) == 4 and np.array_equal(average(second, 3), wanted)


@pytest.mark.slow
def test_a_sweep_of_values_takes_the_settings_and_one_of_symbols_refuses_them(tmp_path, capsys):
    flags = ["sweep", "--scheme=ideal", "--users=1", "--snr_db=0", "--attack=sign_flip", "--attackers=1"]
    assert main([*flags, f"--workdir={tmp_path / 'symbols'}"]) == 2
    assert "--attack" in capsys.readouterr().err
    flags += [
        "--attack_strength=100",
        "--values=gaussian",
        "--length=64",
        "--selected=5",
        "--draws=4",
        "--mask=none",
    ]
    assert main([*flags, "--combine=none,trimmed_mean", "--trim=2", f"--workdir={tmp_path}"]) == 0
    with open(tmp_path / "results.csv") as file:
        plain, trimmed = (float(row["nmse"]) for row in csv.DictReader(file))
    assert plain > 1000 and trimmed < 3


@pytest.mark.slow
@pytest.mark.parametrize("only", ["mask=random$", "mask=random --error_feedback"])
def test_a_reference_accuracy_holds(shared, tmp_path, only):
    rows = read_rows(shared / "data/reference/learning/learning.csv", only)
    (row,) = (row | {"seeds": "2"} for row in rows if row["rounds"] == "10")
    assert holds(row, accuracies(row, tmp_path))
