"""Privacy through `Federation`, `train`, sweeps of values and `Aggregator`."""

import csv
import dataclasses
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.cli.main import main
from aircomp_jax.fl._training import Training
from aircomp_jax.link._epsilon import EPSILONS, epsilon_of
from aircomp_jax.report.sweep_folder import load_sweep
from tests.quick_jit import quick_jit

PRIVATE = air.Link(air.Ideal(users=2), clip=1.0, dp_noise=4.0)


def after(rounds, hiding=2):
    """The three epsilons of `PRIVATE`, for a device that has sent in so many rounds."""
    mus = [math.sqrt(rounds / 4 / each) for each in (hiding, hiding, 1)]
    return pytest.approx(dict(zip(EPSILONS, (epsilon_of(mu, 1e-5) for mu in mus), strict=True)), rel=1e-5)


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    path, labels = tmp_path_factory.mktemp("data") / "blobs.npz", np.arange(100) % 2
    np.savez(path, x=4 * np.eye(2)[labels] + np.random.default_rng(0).normal(size=(100, 2)), y=labels)
    return ["train", f"--dataset={path}", "--devices=4", "--local_steps=1"]


def test_a_device_that_diverges_sends_zeros_and_no_counter_is_merged():
    def loss(w, statistics, batch):
        return ((w - batch) ** 2).mean(), {"seen": statistics["seen"] + (batch > 0).sum()}

    federation, shards = air.Federation(loss, air.FedAvg(0.5)), air.partition(np.zeros(8, int), devices=2)
    data = np.full(8, 0.5, np.float32)
    data[np.asarray(shards.order)[:4]] = np.nan
    link = dataclasses.replace(PRIVATE, dp_noise=1e-6)
    state = federation.init(0.0, {"seen": 0}, devices=2, link=link)
    state, report = quick_jit(federation.round)(jax.random.key(0), state, link, data, shards)
    assert (report.senders, report.diverged, state.statistics["seen"]) == (2, 1, 0)
    assert state.params == pytest.approx(0.25, abs=1e-4) and np.isfinite(report.train_loss)
    assert (state.link.mu_squared > 0).all() and link.epsilons(state)["epsilon"] > 1e6


@pytest.mark.parametrize(
    ("rule", "statistics", "words"),
    [
        (air.FedAvg(), {"mean": 0.0}, "batch statistics"),
        (air.FedAvg(payload="weights"), None, "clip would act on the whole model"),
        (air.SignSGD(), None, "before any clip"),
    ],
)
def test_what_would_pass_the_noise_by_is_refused(rule, statistics, words):
    def loss(w, *rest):
        return w**2 if statistics is None else (w**2, rest[0])

    federation, shards = air.Federation(loss, rule), air.partition(np.zeros(4, int), devices=2)
    state = federation.init(0.0, statistics, devices=2, link=PRIVATE)
    with pytest.raises(air.UsageError, match=words):
        jax.eval_shape(lambda: federation.round(jax.random.key(0), state, PRIVATE, jnp.ones(4), shards))


@pytest.mark.slow
def test_a_run_keeps_its_target_when_it_is_killed_and_resumed(small, tmp_path, monkeypatch, capsys):
    flags = [*small, "--scheme=analog", "--repeats=2", "--channel=flat", "--clip=0.5", "--dp_epsilon=3"]
    whole, cut, advance = tmp_path / "whole", tmp_path / "cut", Training.advance
    assert main([*flags, "--rounds=6", f"--workdir={whole}"]) == 0
    assert "Privacy:" in capsys.readouterr().out

    def dying(training, evaluate):
        if training.rounds == 4:  # Only the first round has been saved, and nothing more will be.
            patch.setattr(Training, "save", lambda *_: None)
            raise KeyboardInterrupt
        advance(training, evaluate)

    with monkeypatch.context() as patch:
        patch.setattr(Training, "advance", dying)
        assert main([*flags, "--rounds=6", f"--workdir={cut}"]) == 130
    assert main([*flags, "--rounds=6", f"--workdir={cut}"]) == 0
    rows = table(whole / "metrics.csv")
    assert table(cut / "metrics.csv") == rows
    spent = [float(row["epsilon"]) for row in rows]
    assert spent == sorted(spent) and 2 < spent[-1] <= 3 and rows[-1]["epsilon_local"] == "inf"

    capsys.readouterr()
    assert main([*flags, "--rounds=7", f"--workdir={whole}"]) == 2
    assert "over 6 rounds" in capsys.readouterr().err
    assert main([*flags, "--rounds=7", "--dp_rounds=6", f"--workdir={tmp_path / 'long'}"]) == 2
    assert main([*flags, "--value_snr_db=3", f"--workdir={tmp_path / 'long'}"]) == 2
    assert not (tmp_path / "long").exists()


@pytest.mark.slow
def test_a_grid_has_the_columns_and_says_what_falls_back(small, tmp_path, capsys):
    flags = [*small, "--scheme=ideal", "--users=2", "--selected=4", "--rounds=2", f"--workdir={tmp_path}/run"]
    assert main([*flags, "--clip=1,none", "--dp_noise=4"]) == 0
    rows = table(tmp_path / "run/metrics.csv")
    assert {name: float(rows[1][name]) for name in EPSILONS} == after(2) and rows[-1]["epsilon"] == ""
    assert "fall back" not in "".join(capsys.readouterr())

    links = {"bits": dataclasses.replace(PRIVATE, scheme=air.Ideal(users=2, bits=8))}
    settings = {"dataset": small[1].partition("=")[2], "devices": 2, "local_steps": 1, "rounds": 2}
    with pytest.warns(UserWarning, match="fall back to epsilon_local, since there is no formula with bits"):
        summary = air.run_training(links, workdir=tmp_path / "bits", **settings).summary()
    assert {name: summary[name][0] for name in EPSILONS} == after(2, hiding=1)
    with pytest.raises(air.UsageError, match="rename"):
        air.run_training(PRIVATE, metrics=lambda *_: {"epsilon": 0.0}, **settings)

    (bare := tmp_path / "bare.csv").write_bytes((tmp_path / "run/metrics.csv").read_bytes())
    assert main(["summary", str(tmp_path / "bits"), str(bare)]) == 0
    printed = capsys.readouterr().out
    assert "epsilon aggregate" in printed and "fall back" in printed and "delta = 1e-05" in printed
    assert main(["plot", str(tmp_path / "bits"), "--y=epsilon", f"--output={tmp_path}/epsilon.png"]) == 0


@pytest.mark.slow
def test_a_sweep_of_values_has_one_rounds_epsilons(tmp_path, capsys):
    flags = ["sweep", "--scheme=analog", "--users=2", "--repeats=1", "--channel=flat", "--csi=perfect"]
    flags += ["--values=gaussian", "--length=10", "--snr_db=10", "--clip=1", "--dp_noise=0,4"]
    assert main([*flags, "--draws=2", f"--workdir={tmp_path}/run"]) == 0
    fewer = load_sweep(tmp_path / "run")
    assert main([*flags, "--draws=40", f"--workdir={tmp_path}/run"]) == 0
    assert "epsilon_aggregate" in capsys.readouterr().out
    quiet, noisy = load_sweep(tmp_path / "run")
    assert fewer[0].epsilon < quiet.epsilon < math.inf == quiet.epsilon_local
    assert noisy.epsilon < noisy.epsilon_local == pytest.approx(epsilon_of(0.5, 1e-5), rel=1e-5)
    assert float(table(tmp_path / "run/results.csv")[1]["epsilon"]) == pytest.approx(noisy.epsilon)
    assert json.loads((tmp_path / "run/counts.json").read_text())["format_version"] == 4
    assert main(["summary", str(tmp_path / "run/results.csv")]) == 0
    assert "worst device and draw" in capsys.readouterr().out
    assert main(["sweep", "--scheme=analog", "--clip=1", f"--workdir={tmp_path}/symbols"]) == 2


def clients(*changes):
    return [{"w": np.float32([1 + each, 1]), "still": np.ones(3, np.float32)} for each in changes]


@pytest.mark.slow
def test_an_aggregator_adds_up_its_rounds_and_stores_them():
    link, (reference,) = dataclasses.replace(PRIVATE, dp_epsilon=1e3, dp_rounds=3), clients(0)
    first, second = (air.Aggregator(link, population=3) for _ in range(2))
    assert first.epsilons == dict.fromkeys(EPSILONS, 0)
    for devices in ([0, 1], [1, 2]):
        first.average(clients(0.1, 0.2), reference=reference, devices=devices)
    second.load_state_dict(first.state_dict())
    assert second.epsilons == first.epsilons == after(2)
    second.average(clients(0.1, 0.2), reference=reference, devices=[0, 2])
    assert second.epsilons == after(2)
    with pytest.raises(air.UsageError, match="spent after dp_rounds=3"):
        second.average(clients(0.1, 0.2), reference=reference, devices=[0, 1])
    older = {name: array for name, array in first.state_dict().items() if "mu_squared" not in name}
    air.Aggregator(air.Link(air.Ideal(users=2))).load_state_dict(older)
    with pytest.raises(air.UsageError, match="mu_squared"):
        second.load_state_dict(older)


@pytest.mark.slow
def test_an_aggregators_routes_do_not_depend_on_the_values():
    link = air.Link(air.Analog(users=2, repeats=1), "awgn", csi="perfect", clip=1.0, dp_noise=1.0)
    (reference,), costs, models = clients(0), [], []
    for changes in ((0, 0), (np.nan, 0), (0.5, 0.1)):
        aggregator = air.Aggregator(link)
        models.append(aggregator.average(clients(*changes), reference=reference))
        costs.append((aggregator.cost, aggregator.received, aggregator.epsilons))
    assert costs[0] == costs[1] == costs[2] and (models[0]["still"] != 1).all()
    np.testing.assert_equal(models[1], models[0])

    counting = [each | {"steps": 3} for each in clients(0.1, 0.2)]
    with pytest.raises(air.UsageError, match=r"steps.*frozen"):
        aggregator.average(counting, reference=reference | {"steps": 0})
    assert aggregator.average(counting, reference=reference | {"steps": 0}, frozen="steps")["steps"] == 0
    with pytest.raises(air.UsageError, match="copied from one client"):
        aggregator.average(clients(0.1, 0.2), frozen="w")
