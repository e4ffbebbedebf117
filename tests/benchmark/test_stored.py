"""The stored results are complete, are what the manual says, and are what today's code gives."""

import csv
import dataclasses
import hashlib
import shlex

import numpy as np
import pytest

from aircomp_jax.benchmark._candidates import CANDIDATES
from aircomp_jax.benchmark._contest import train
from aircomp_jax.benchmark._entry import stored_entries
from aircomp_jax.benchmark._ranking import standings
from aircomp_jax.benchmark._scenarios import MAX_CANDIDATES, ROUNDS, SCENARIOS, SEEDS, TUNING_SEED, Scenario
from aircomp_jax.cli._compare_plans import Contestant
from aircomp_jax.schemes._names import SCHEMES
from tests.test_docs import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:The devices' weights differ", "ignore:The gap")

# A scenario whose flags change needs a new version, and all of its results again.
FIXED = {("indoor", 1): "4916c306", ("cell", 1): "3a4027e7", ("mobile", 1): "03824a98"}


@pytest.fixture(params=SCENARIOS)
def scenario(request):
    return Scenario.named(request.param)


def test_a_version_of_a_scenario_never_changes(scenario):
    digest = hashlib.sha256(repr(sorted(scenario.flags.items())).encode()).hexdigest()[:8]
    assert digest == FIXED[scenario.name, scenario.version]


def test_every_built_in_scheme_has_a_rank_or_a_reason(scenario):
    rows = standings(stored_entries(scenario))
    assert sorted(row.label for row in rows) == sorted(SCHEMES)
    assert {row.label for row in rows if row.rank is None} == {"ideal", "table"}
    for row in rows:
        entry = row.entry
        assert (row.rank is None) == bool(row.reason)
        assert entry.command == f"aircomp compare --scenario={scenario.name} --scheme={entry.scheme}"
        assert (entry.scenario, entry.scenario_version) == (scenario.name, scenario.version)
        if row.rank:
            assert entry.trial.is_vote == (entry.scheme in ("obda", "fsk_vote", "ppm_vote"))
            assert tuple(run.seed for run in entry.runs) == SEEDS and TUNING_SEED not in SEEDS
            assert [trial.run.seed for trial in entry.trials] == [TUNING_SEED] * MAX_CANDIDATES
            for trial, flags in zip(entry.trials, CANDIDATES[scenario.name][entry.scheme], strict=True):
                assert {*flags.split()} <= {*trial.flags.split()}
            times_s = [trial.run.airtime_to_target_s or np.inf for trial in entry.trials]
            assert times_s[entry.chosen] == min(times_s)


def test_the_manual_shows_the_stored_standings(tmp_path):
    from experiments import standings as experiment

    experiment.run(dataclasses.make_dataclass("Flags", ["workdir"])(tmp_path))
    overview, *others = (tmp_path / "tables.md").read_text(encoding="utf-8").split("\n\n")
    assert overview in (ROOT / "README.md").read_text(encoding="utf-8")
    page = (ROOT / "docs/compare.md").read_text(encoding="utf-8")
    assert len(others) == 2 * len(SCENARIOS) and all(table in page for table in others)
    assert len(list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))) == 3 * len(SCHEMES)


def plans_of(scenario, entry):
    _, (plans,) = Contestant(scenario, entry.scheme).entry(shlex.split(entry.trial.flags), [])
    return plans


@pytest.mark.slow
def test_every_scheme_still_takes_the_stored_airtime_for_a_round(scenario):
    for entry in stored_entries(scenario):
        if not entry.reasons:
            airtime_s = plans_of(scenario, entry)[TUNING_SEED].spending.airtime_s
            assert airtime_s == pytest.approx(entry.runs[0].round_s), entry.command


@pytest.mark.slow
@pytest.mark.parametrize(("name", "scheme"), [("indoor", "ldpc"), ("cell", "analog"), ("mobile", "blind")])
def test_a_stored_seed_comes_out_again(name, scheme, tmp_path):
    """Another processor rounds differently, which moves a few of the 1000 test images and no more."""
    (entry,) = (entry for entry in stored_entries(Scenario.named(name)) if entry.scheme == scheme)
    stored = entry.runs[0]
    again = train(plans_of(Scenario.named(name), entry)[stored.seed], "", tmp_path / "none.npz")
    assert len(again.accuracy) == ROUNDS and again.over_limit is None
    np.testing.assert_allclose(again.accuracy[:3], stored.accuracy[:3], atol=0.0101)
    assert np.abs(np.subtract(again.accuracy, stored.accuracy)).mean() < 0.006
    assert again.nmse == pytest.approx(stored.nmse, rel=0.03)
    assert abs(again.rounds_to_target - stored.rounds_to_target) <= 1
    per_round = [run.energy_to_target / run.rounds_to_target for run in (again, stored)]
    assert per_round[0] == pytest.approx(per_round[1], rel=0.03)
