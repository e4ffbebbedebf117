"""Ranks, ties and the files that show them, on made-up results."""

import csv
import dataclasses
import itertools
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from aircomp_jax import UsageError
from aircomp_jax.benchmark._entry import Entry, Run, Trial, read_entry, write_entry
from aircomp_jax.benchmark._ranking import standings
from aircomp_jax.benchmark._scenarios import SEEDS, Scenario
from aircomp_jax.benchmark._table import table_of, verdict, write_standings
from aircomp_jax.report._summary_files import write_cells


def entry(name, rounds, accuracy=0.9, reasons=(), over_limit=None):
    """Each round takes 1 ms. None in `rounds` is a seed that misses the target."""
    runs = [
        Run(seed, 1e-3, count, count and 2e-3 * count, 0.5, over_limit, [0.1, accuracy + seed / 1000])
        for seed, count in zip(SEEDS, rounds, strict=False)
    ]
    trial = Trial("--a=1", bool(runs), "no CSIT", list(reasons))
    return Entry(name, "indoor", 1, {"aircomp_jax": "0"}, f"make {name}", "0", [trial], 0, runs)


def about(mean):
    """Its 95% interval is the mean ± 1.96."""
    return [mean - 2, mean - 1, mean, mean + 1, mean + 2]


def test_the_interval_is_students():
    (row,) = standings([entry("a", rounds := [7, 9, 8, 12, 7])])
    wanted = stats.ttest_1samp(rounds, 0).confidence_interval()
    assert row.measured("airtime_to_target_s") == pytest.approx([8.6e-3, wanted.low / 1e3, wanted.high / 1e3])


def test_airtime_decides_then_accuracy_and_a_reason_leaves_no_rank():
    rows = standings(
        [
            entry("refused", [], reasons=["It has one antenna."]),
            entry("poor", [None] * 5, accuracy=0.5),
            entry("once short", [3, 3, 3, 3, None], accuracy=0.87),
            entry("loud", about(3), over_limit=4.0),
            *(entry(f"at {mean}", about(mean)) for mean in (50, 16, 13, 10)),
        ]
    )
    assert [(row.label, row.rank, row.tied_with) for row in rows] == [
        ("at 10", 1, ("at 13",)),
        ("at 13", 1, ("at 10", "at 16")),
        ("at 16", 3, ("at 13",)),
        ("at 50", 4, ()),
        ("once short", 5, ()),
        ("poor", 6, ()),
        ("loud", None, ()),
        ("refused", None, ()),
    ]
    assert [row.reason for row in rows[-2:]] == [
        "Not comparable: It transmits at 4 times the power limit.",
        "Cannot run: It has one antenna.",
    ]


@given(st.lists(st.lists(st.integers(1, 60), min_size=5, max_size=5), min_size=1, max_size=6))
def test_less_airtime_never_ranks_worse_and_a_rank_is_tied_with_its_first(rounds):
    rows = standings([entry(str(number), own) for number, own in enumerate(rounds)])
    totals = [sum(rounds[int(row.label)]) for row in rows]
    assert totals == sorted(totals) and rows[0].rank == 1
    for above, row in itertools.pairwise(rows):
        first = rows[above.rank - 1]
        assert row.rank == (above.rank if first.label in row.tied_with else rows.index(row) + 1)


def test_an_erratic_scheme_is_told_that_it_owes_its_rank_to_a_tie():
    rows = standings([entry("a", about(10)), entry("b", about(20))], [entry("c", [5, 10, 20, 40, 60])])
    assert verdict(rows[2], rows) == (
        "c has rank 2 of 3. It is tied with a, b. By its mean alone, it would have rank 3."
    )


def test_only_the_same_command_replaces_a_stored_row():
    stored = [entry("a", about(10))]
    assert [(row.label, row.is_stored) for row in standings(stored, stored)] == [("a", False)]
    other = dataclasses.replace(stored[0], command="other flags")
    assert [(row.label, row.rank) for row in standings(stored, [other])] == [("a", 1), ("a (new)", 1)]


def test_a_name_stays_text_in_every_table(tmp_path):
    rows = standings([], [entry(r"=1+\input{x}|_", about(10))])
    write_standings(tmp_path / "t.csv", rows)
    for name in ("t.tex", "t.md"):
        write_cells(tmp_path / name, table_of(Scenario.named("indoor"), rows))
    (record,) = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    assert (record["scheme"], record["rank"], record["reason"]) == (r"'=1+\input{x}|_", "1", "")
    assert r"=1+\textbackslash{}input\{x\}\textbar{}\_" in (tmp_path / "t.tex").read_text()
    assert r"=1+\\input\{x\}\|\_" in (tmp_path / "t.md").read_text()


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_entry_comes_back_from_its_file(saved_as, tmp_path):
    write_entry(path := tmp_path / "a.json", written := entry("[\n 1 ]", [3, None, 5]))
    path.write_text(path.read_text(), encoding=saved_as, newline="\r\n")
    assert read_entry(path) == written and not written.is_finished


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content.pop("trials"),
        lambda content: content.update(chosen=4),
        lambda content: content.update(scheme=None),
        lambda content: content.update(versions=[]),
        lambda content: content["runs"][0].update(accuracy=[]),
        lambda content: content["runs"][0].update(nmse="x"),
        lambda content: content["runs"][0].update(round_s=None),
    ],
)
def test_a_damaged_entry_is_refused_by_name(damage, tmp_path):
    write_entry(path := tmp_path / "a.json", entry("a", about(10)))
    damage(content := json.loads(path.read_text()))
    path.write_text(json.dumps(content))
    with pytest.raises(UsageError, match=r"a\.json is damaged"):
        read_entry(path)
