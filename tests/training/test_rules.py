"""A user's rule, from flags and from `run_training`."""

import json
from pathlib import Path

import optax
import pytest

import aircomp_jax as air
from aircomp_jax.cli.main import main
from aircomp_jax.training._settings import FEDAVG_DEFAULTS
from aircomp_jax.training._unflagged import unflagged
from tests.cli.test_train import interrupted_after
from tests.training.test_run_training import IDEAL, SMALL, as_text, command, folder, settings  # noqa: F401

pytestmark = pytest.mark.slow

RULES = """
import aircomp_jax as air, jax, jax.numpy as jnp, optax

class Prox(air.FedAvg):
    mu: float = 0.1
    def local_loss(self, loss, params, batch, device):
        drift = jax.tree.map(jnp.subtract, params, device.global_params)
        return loss(params, batch) + self.mu / 2 * sum((x**2).sum() for x in jax.tree.leaves(drift))

class Smoothed(air.Rule):
    decay: float = 0.5
    def init_device(self, params):
        return jax.tree.map(jnp.zeros_like, params)
    init_server = init_device
    def mixed(self, new, old):
        return jax.tree.map(lambda new, old: new + self.decay * old, new, old)
    def after_training(self, update, device):
        return self.mixed(update, device.memory), update
    def after_aggregation(self, mean, server):
        return self.mixed(mean, server.memory), mean

class Slow(air.FedAvg):
    learning_rate = 0.03

class Clashing(air.Rule):
    bits: int = 1
    stages: int = 2
    metrics: float = 3.0
    absentee_threshold: float = 4.0

class Decay(air.Stage):
    decay: float = 1.0
    def encode(self, round, updates, memory):
        return updates, None
"""
exec(RULES, MINE := {"__name__": __name__})
Prox, Smoothed, Slow, Clashing, Decay = (
    MINE[name] for name in ["Prox", "Smoothed", "Slow", "Clashing", "Decay"]
)
TRAIN = ["train", "--dataset=d.npz", "--devices=4", "--scheme=ideal"]


@pytest.fixture(autouse=True)
def rules(folder):  # noqa: F811
    Path("rules.py").write_text(RULES)


@pytest.fixture
def planned(monkeypatch):
    """The settings of the runs that some flags ask for."""

    def stop(plans, *_):
        found[:] = [plan.settings for plan in plans]
        raise KeyboardInterrupt

    found = []
    monkeypatch.setattr("aircomp_jax.cli._train.train", stop)
    return lambda flags: main([*TRAIN, *flags.split()]) == 130 and list(found)


def without_digests(runs):
    return [{name: value for name, value in run.items() if not name.endswith("_source")} for run in runs]


def test_flags_and_python_give_the_same_table_on_a_grid_over_a_rules_field():
    expected = command("--scheme=ideal", "--rule=fedavg,rules.py:Prox", "--mu=0,1", "--rounds=2")
    for rule in (Prox, Prox(mu=5.0)):
        vary = {"mu": [0, 1], "rule": ["fedavg", rule]}
        assert as_text(air.run_training(IDEAL, vary=vary, rounds=2, **SMALL)) == expected
    table = dict(expected)
    assert table["rule"][::2] == ["fedavg", "Prox", "Prox"] and table["mu"][::2] == ["", "0.0", "1.0"]
    assert table["loss"][:2] == table["loss"][2:4] != table["loss"][4:]


def test_a_rules_memory_survives_an_interrupt_but_not_an_edit(capsys):
    flags = ["--scheme=ideal", "--rule=rules.py:Smoothed", "--rounds=4"]
    whole = command(*flags)
    with interrupted_after(2):
        assert main([*TRAIN, "--workdir=w", *flags]) == 130
        with pytest.raises(KeyboardInterrupt):
            air.run_training(IDEAL, rule=Smoothed(), rounds=4, workdir="p", **SMALL)
    assert command(*flags, workdir="w") == whole
    assert as_text(air.run_training(IDEAL, rule=Smoothed, rounds=4, workdir="p", **SMALL)) == whole
    assert json.loads(Path("w/run.json").read_text())["settings"]["decay"] == 0.5

    Path("rules.py").write_text(edited := RULES.replace("new + self", "new - self"))
    exec(edited, other := {"__name__": __name__})
    for more, cause in [([], "rule_source="), (["--rule=fedavg"], "rule=Smoothed (now fedavg)")]:
        assert main([*TRAIN, "--workdir=w", *flags, *more]) == 2 and cause in capsys.readouterr().err
    with pytest.raises(air.UsageError, match="other code for rule"):
        air.run_training(IDEAL, rule=other["Smoothed"], rounds=4, workdir="p", **SMALL)


def test_prox_and_decay_go_to_their_own_rules_and_are_stored_only_if_given(planned, monkeypatch):
    monkeypatch.setitem(FEDAVG_DEFAULTS, "mlp", {"learning_rate": 0.007})
    runs = planned("--rule=fedavg,scaffold,signsgd --prox=0.1,1 --decay=0.9")
    assert [(run["rule"], run.get("prox"), run.get("decay"), run["learning_rate"]) for run in runs] == [
        ("fedavg", 0.1, None, 0.007),
        ("fedavg", 1.0, None, 0.007),
        ("scaffold", None, 0.9, 0.007),
        ("signsgd", None, None, 0.001),
    ]
    monkeypatch.setitem(FEDAVG_DEFAULTS, "mlp", {"learning_rate": 0.007, "optimizer": "adam"})
    plain, scaffold = planned("--rule=fedavg,scaffold")
    assert "prox" not in plain and scaffold["learning_rate"] == 0.1


def test_scaffolds_controls_and_the_residuals_of_nc_airfl_survive_an_interrupt():
    flags = [
        "--scheme=nc_airfl",
        "--csi=perfect",
        "--users=2",
        "--rule=scaffold",
        "--decay=0.9",
        "--rounds=4",
    ]
    whole = command(*flags)
    with interrupted_after(2):
        assert main([*TRAIN, "--workdir=w", *flags]) == 130
    assert command(*flags, workdir="w") == whole


def test_a_subclass_of_fedavg_has_its_flags_and_the_models_defaults(planned, monkeypatch):
    monkeypatch.setitem(FEDAVG_DEFAULTS, "mlp", {"learning_rate": 0.007, "optimizer": "adam"})
    runs = planned("--rule=fedavg,rules.py:Prox,rules.py:Slow,rules.py:Smoothed --server_optimizer=momentum")
    assert [(run["learning_rate"], run.get("optimizer"), run.get("server_optimizer")) for run in runs] == [
        *[(0.007, "adam", "momentum")] * 2,
        (0.03, "adam", "momentum"),
        (0.1, None, None),
    ]
    found = settings([IDEAL], {"rule": [air.FedAvg, Prox, Slow, Smoothed]}, server_optimizer="momentum")
    assert without_digests(found) == without_digests(runs) and found[0] == runs[0]


def test_an_instance_keeps_its_values_and_is_told_apart_by_them(planned):
    rule = air.FedAvg(local_steps=3, optimizer=optax.adam)
    assert settings([IDEAL], rule=rule) == planned("--local_steps=3 --optimizer=adam")
    for make in (
        lambda rate: air.FedAvg(optimizer=optax.adam(rate)),
        lambda rate: air.FedAvg(optax.linear_schedule(rate, 0, 5)),
    ):
        first, again, other = (settings([IDEAL], rule=make(rate)) for rate in (0.1, 0.1, 0.2))
        assert first == again != other


def test_a_field_yields_to_released_flags_and_keeps_its_name_against_later_ones(planned, capsys):
    flags = "--bits=3 --rule_bits=5 --stages=6 --link_stages=rotate --metrics=7 --rule_absentee_threshold=8"
    (run,) = planned(f"--rule=rules.py:Clashing {flags}")
    assert "--bits does not set Clashing's field; --rule_bits does" in capsys.readouterr().err
    given = {"bits": 3, "rule_bits": 5, "stages": 6, "rule_absentee_threshold": 8}
    assert run.items() >= (given | {"link_stages": "Rotate", "metrics": 7}).items()
    with pytest.warns(UserWarning, match="rule_bits does"):
        found = settings([IDEAL], {"metrics": [7]}, rule=Clashing, link_stages=[air.Rotate()], **given)
    assert without_digests(found) == without_digests([run])


def test_the_help_has_a_rules_fields(capsys):
    assert main(["train", "--rule=rules.py:Prox,rules.py:Slow", "--help"]) == 0
    text = capsys.readouterr().out
    assert "--mu\n      [Prox]" in text and "[Slow] The learning rate. Default: 0.03." in text


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--rule=rules.py:Decay", "no subclass of Rule called Decay"),
        ("--rule=prox", "rule=prox is unknown"),
        ("--rule=rules.py:Smoothed --optimizer=adam", "--rule=Smoothed has no use for --optimizer"),
        (
            "--rule=rules.py:Smoothed --stages=rules.py:Decay",
            "Smoothed has a field decay, and so has a stage",
        ),
        ("--rule=rules.py:Prox --scheme=fsk_vote", "Prox needs values"),
        ("--rule=scaffold --optimizer=adam", "--rule=scaffold has no use for --optimizer"),
        ("--rule=scaffold --payload=weights", "--rule=scaffold has no use for --payload"),
        ("--rule=scaffold --prox=0.1", "--rule=scaffold has no use for --prox"),
        ("--rule=signsgd --prox=0.1", "--rule=signsgd has no use for --prox"),
        ("--decay=0.9", "--rule=fedavg has no use for --decay"),
        ("--mu=1", "no flag --mu"),
    ],
)
def test_a_mistake_in_the_flags_is_named(flags, cause, capsys):
    assert main([*TRAIN, *flags.split()]) == 2 and cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"rule": "rules.py:Prox"}, "import your rule"),
        ({"rule": optax.adam}, "rule must be fedavg, signsgd, scaffold, or an air.Rule"),
        ({"rule": [Prox, Slow]}, "go in vary"),
        ({"rule": Prox, "mu": "large"}, "mu must be of type float"),
        ({"rule": Smoothed, "stages": [Decay()]}, "Smoothed has a field decay"),
        ({"vary": {"rule": [Prox, type("Prox", (air.Rule,), {})]}}, "Two different rules are called Prox"),
    ],
)
def test_a_mistake_in_python_is_named(given, cause):
    with pytest.raises(air.UsageError, match=cause):
        air.run_training(IDEAL, **SMALL, **given)


def test_python_tells_rules_apart_by_their_constants_and_helper_functions():
    def digest(constant, factor):
        code = {"__name__": "mine", "air": air}
        exec(
            f"def helper(x): return {factor} * x\n"
            f"class Mine(air.Rule):\n  k = {constant}\n"
            "  def after_aggregation(self, mean, server): return self.k * helper(mean), None",
            code,
        )
        return unflagged(IDEAL, {}, code["Mine"]())["rule_source"]

    assert digest(1.0, 2) == digest(1.0, 2)
    assert len({digest(1.0, 2), digest(0.0, 2), digest(1.0, 3)}) == 3
