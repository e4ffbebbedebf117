"""`run_training` against `aircomp train`, and a user's own measures in both."""

import csv
import functools
import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from flax import nnx

import aircomp_jax as air
from aircomp_jax.cli.main import main
from aircomp_jax.report import _train_folder
from aircomp_jax.report._drawing import save_plot
from aircomp_jax.training._driver import _plans
from tests.cli.test_train import interrupted_after
from tests.stored import stored_samples

pytestmark = pytest.mark.slow

IDEAL = air.Link(air.Ideal())
SMALL = {"dataset": "d.npz", "devices": 4}
PLUGIN = """
import aircomp_jax as air, jax

class Scale(air.Stage):
    metrics: float = 1.0
    def encode(self, round, updates, memory):
        return jax.tree.map(lambda each: self.metrics * each, updates), None

def hits(model, test, report):
    return {"hits": (model(test.inputs).argmax(1) == test.labels).mean(), "own_loss": report.train_loss}
"""
exec(PLUGIN, MINE := {"__name__": __name__})
Scale, hits = MINE["Scale"], MINE["hits"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_train_folder, "save_plot", lambda *arguments: None)
    labels = np.arange(300) % 3
    np.savez("d.npz", x=2 * np.eye(3)[labels] + np.random.default_rng(0).normal(size=(300, 3)), y=labels)
    Path("mine.py").write_text(PLUGIN)


def stored(folder):
    with open(f"{folder}/metrics.csv") as file:
        header, *rows = csv.reader(file)
    return list(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def command(*flags, workdir="flags"):
    assert main(["train", "--dataset=d.npz", "--devices=4", f"--workdir={workdir}", *flags]) == 0
    return stored(workdir)


def as_text(result):
    return [(name, ["" if x is None else str(x) for x in cells]) for name, cells in result.table().items()]


def parts(folder):
    return json.loads(Path(folder, "run.json").read_text())["parts"]


def settings(links, vary=None, **given):
    return [plan.settings for plan in _plans(links, vary, SMALL | given, None)]


def test_a_grid_gives_the_commands_table_and_folder():
    flags = ["--scheme=ideal,analog", "--channel=awgn", "--snr_db=0,20", "--learning_rate=0.1,1", "--seed=3"]
    expected = command(*flags, "--rounds=2")
    links = [IDEAL, air.Link(air.Analog(), "awgn")]
    given = SMALL | {"snr_db": [0, 20], "vary": {"learning_rate": [0.1, 1]}, "seed": 3}
    assert as_text(air.run_training(links, rounds=2, workdir="python", **given)) == expected
    assert len(dict(expected)["round"]) == 12 and parts("python") == parts("flags")
    resumed = air.run_training(links, rounds=3, workdir="flags", **given)
    assert as_text(resumed) == command(*flags, "--rounds=3", workdir="python")


@pytest.mark.parametrize(
    ("flags", "links", "given"),
    [
        (
            "--scheme=ideal,analog --users=2,4 --keep=1,0.5 --dropout=0,0.5 --channel=awgn",
            [IDEAL],
            {
                "vary": {
                    "dropout": [0, 0.5],
                    "users": [2, 4],
                    "keep": [1.0, 0.5],
                    "scheme": ["ideal", "analog"],
                },
                "channel": "awgn",
            },
        ),
        ("--scheme=ideal,conv --ebn0_db=3,5", [IDEAL, air.Link(air.Conv())], {"ebn0_db": [3, 5]}),
        (
            "--scheme=analog --power_dbm=0,10 --noise_dbm=-100 --cell_radius_m=100",
            [air.Link(air.Analog())],
            {"power_dbm": [0, 10], "noise_dbm": -100, "cell_radius_m": 100.0},
        ),
        (
            "--scheme=ideal,fsk_vote --absentee_threshold=0,0.1 --local_steps=1,2",
            [IDEAL, air.Link(air.FskVote())],
            {"vary": {"absentee_threshold": [0, 0.1], "local_steps": [1, 2]}},
        ),
        (
            "--scheme=ideal --stages=none,rotate+error_feedback",
            [IDEAL],
            {"vary": {"stages": [[], [air.Rotate(), air.ErrorFeedback()]]}},
        ),
    ],
)
def test_the_same_runs_are_planned_as_for_flags(flags, links, given, monkeypatch):
    def stop(plans, *_):
        found.extend(plan.settings for plan in plans)
        raise KeyboardInterrupt

    found = []
    monkeypatch.setattr("aircomp_jax.cli._train.train", stop)
    assert main(["train", "--dataset=d.npz", "--devices=4", *flags.split()]) == 130
    assert settings(links, **given) == found


def test_without_a_workdir_nothing_is_left_and_labels_are_a_column(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    before = set(tmp_path.iterdir())
    table = air.run_training({"a": IDEAL, "b": IDEAL}, rounds=2, **SMALL).table()
    assert table["label"] == ["a", "a", "b", "b"] and table["loss"][:2] == table["loss"][2:]
    assert set(tmp_path.iterdir()) == before


def test_each_link_has_its_own_snr():
    links = [air.Link(air.Analog(), snr_db=3), air.Link(air.Analog(users=2), snr_db=7)]
    assert [own["snr_db"] for own in settings(links)] == [[3.0], [7.0]]


def test_a_stages_field_goes_only_to_the_links_that_have_the_stage():
    found = settings([IDEAL, air.Link(air.Ideal(), stages=[Scale()])], {"metrics": [2.0, 3.0]})
    assert [own.get("metrics") for own in found] == [None, 2.0, 3.0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"learning_rat": 0.1}, "no setting learning_rat; did you mean learning_rate"),
        ({"vary": {"user": [2]}}, "no setting user; did you mean users"),
        ({"vary": {"scheme": ["ideal"], "roundz": [2]}}, "roundz"),
        ({"vary": {"rounds": [1, 2]}}, "rounds once, as an argument"),
        ({"seed": 1, "vary": {"seed": [2]}}, "seed is given twice"),
        ({"learning_rate": [0.1, 0.2]}, "learning_rate must be .* go in vary"),
        ({"snr_db": "high"}, "snr_db must be a finite number"),
        ({"snr_db": []}, "snr_db needs at least one"),
        ({"runs": 0}, "runs must be"),
        ({"stages": ["rotate"]}, "stages must be a list of stages"),
        ({"metrics": [hits]}, "metrics must be one function"),
        ({"metrics": lambda model: {}}, "three arguments"),
        ({"metrics": lambda *_: 0.5}, "must return a dict .* not 0.5"),
        ({"metrics": lambda *_: {"a": np.ones(3)}}, r"one real number for a, not an array of shape \(3,\)"),
        ({"metrics": lambda *_: {"a": "1"}}, "one real number for a, not '1'"),
        ({"metrics": lambda *_: {"accuracy": 1}}, "accuracy, which is a built-in column"),
        ({"metrics": lambda *_: {"users": 1}}, "users, which is a built-in column or setting"),
        ({"metrics": lambda *_: {"Top 5": 1}}, "the name 'Top 5'"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(given, message):
    with pytest.raises(air.UsageError, match=message):
        air.run_training(IDEAL, workdir="w", **SMALL, **given)
    assert not Path("w").exists()


class Coarse(air.Ideal):
    steps: tuple = (1, 2)


class Seeded(air.Stage):
    seed: int = 0

    def encode(self, round, updates, memory):
        return updates, None


class Taps(air.Fading):
    taps: tuple = (1.0,)

    def draw(self, key, *arguments):
        raise NotImplementedError


def scaled(factor):
    def combine(means, counts):
        return factor * means.mean(0)

    return air.Link(air.Ideal(users=2), combine=combine)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda x: air.Link(Coarse(steps=(1, x))), "another scheme_steps"),
        (lambda x: air.Link(air.Ideal(quantiser=air.Quantiser(bits=x + 1))), "bits|scheme_quantiser"),
        (lambda x: air.Link(air.Ideal(), stages=[Seeded(seed=x)]), "link_seed"),
        (scaled, "other code for combine"),
    ],
)
def test_a_folder_resumes_only_with_the_same_link(make, name):
    train = functools.partial(air.run_training, rounds=1, selected=4, workdir="w", **SMALL)
    first = train(make(3))
    assert as_text(train(make(3))) == as_text(first)
    with pytest.raises(air.UsageError, match=f"holds a run with .*({name})"):
        train(make(4))


def test_a_fadings_own_field_is_among_the_settings():
    one, other = settings([air.Link(air.Analog(), Taps(taps=(1.0, x))) for x in (0.5, 0.25)])
    assert [name for name in one if one[name] != other[name]] == ["channel_taps"]


def test_measures_are_of_each_runs_model_and_report():
    table = air.run_training(IDEAL, rounds=3, runs=2, metrics=hits, **SMALL).table()
    assert table["hits"] == table["accuracy"] and len(set(table["hits"])) > 1
    assert table["own_loss"] == table["train_loss"]


def test_measures_survive_an_interrupt_and_a_lost_checkpoint():
    flags = ["--scheme=ideal", "--metrics=mine.py:hits", "--eval_every=2", "--rounds=5"]
    whole = command(*flags)
    assert whole == as_text(air.run_training(IDEAL, rounds=5, eval_every=2, metrics=hits, **SMALL))

    with interrupted_after(3):
        assert main(["train", "--dataset=d.npz", "--devices=4", "--workdir=w", *flags]) == 130
    assert dict(stored("w"))["round"] == ["2"]
    assert command(*flags, workdir="w") == whole
    assert len(stored_samples(["w"], [], None)) == 3
    Path("w/checkpoint.npz").unlink()
    with pytest.warns(UserWarning, match="is missing"):
        kept = _train_folder.TrainingFolder(Path("w"), parts("w")).table()[1]
    assert [str(row["hits"]) for row in kept] == dict(whole)["hits"]


def test_a_folder_does_not_resume_with_other_measures():
    air.run_training(IDEAL, rounds=1, workdir="w", metrics=lambda *_: {"a": 1}, **SMALL)
    for other, cause in ((None, "metrics=.*unset"), (lambda *_: {"a": 2}, "other code for metrics")):
        with pytest.raises(air.UsageError, match=f"holds a run with {cause}.* another workdir"):
            air.run_training(IDEAL, rounds=2, workdir="w", metrics=other, **SMALL)


def test_measures_keep_their_names():
    with pytest.raises(air.UsageError, match=r"gave \['a0'\] at first and \['a4'\] now"):
        air.run_training(IDEAL, metrics=lambda model, test, report: {f"a{report.senders}": 1}, **SMALL)


def test_a_stages_field_keeps_the_flag_metrics():
    flags = ["--scheme=ideal", "--stages=mine.py:Scale", "--metrics=0,1", "--link_metrics=mine.py:hits"]
    table = dict(command(*flags, "--rounds=2"))
    assert table["metrics"] == ["0.0", "0.0", "1.0", "1.0"] and table["hits"] == table["accuracy"]
    assert table["loss"][0] == table["loss"][1] != table["loss"][3]


def test_devices_own_models_are_averaged():
    link = air.Link(air.FskVote(downlink=True), "awgn", snr_db=-3)
    table = air.run_training(link, rounds=2, learning_rate=0.1, metrics=hits, **SMALL).table()
    assert table["hits"] == pytest.approx(table["accuracy"], abs=1e-5)


class Net(nnx.Module):
    def __init__(self, classes, *, rngs):
        self.norm, self.dropout = nnx.BatchNorm(3, momentum=0.5, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
        self.output = nnx.Linear(3, classes, rngs=rngs)

    def __call__(self, rows):
        return self.output(self.dropout(self.norm(rows)))


def test_a_model_is_measured_in_evaluation_mode_and_labelled_runs_resume_and_are_drawn(monkeypatch):
    monkeypatch.setattr(_train_folder, "save_plot", save_plot)
    given = SMALL | {"model": Net, "metrics": hits, "eval_every": 1, "workdir": "w"}
    air.run_training({"a": IDEAL, "b": IDEAL}, rounds=1, **given)
    table = air.run_training({"a": IDEAL, "b": IDEAL}, rounds=2, **given).table()
    assert table["hits"] == table["accuracy"] and table["label"] == ["a", "a", "b", "b"]
    assert Path("w/training.png").exists() and main(["plot", "w", "--output=w.png"]) == 0
    assert main(["plot", "w", "--y=hits"]) == 0 and main(["plot", "w", "--y=misses"]) == 2
    assert [sample.measures["hits"].value for sample in stored_samples(["w"], [], None)] == table["hits"]
