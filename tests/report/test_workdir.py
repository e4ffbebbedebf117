import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax._version import VERSION
from aircomp_jax.report._parts import require_extension
from aircomp_jax.report._workdir import open_workdir


def run(folder, command="train", **settings):
    with open_workdir(folder, command, settings, outputs=["metrics.*"], extendable=["rounds"]) as workdir:
        (workdir.path / "metrics.csv").write_text("results")
        return workdir.previous


def test_a_run_is_recorded_as_strict_json_and_resumes(tmp_path):
    settings = {"seed": 3, "snr_db": (0.1, math.inf), "gains": np.ones(2), "data": Path("données")}
    assert run(tmp_path / "a" / "b", **settings) is None
    record = json.loads((tmp_path / "a/b/run.json").read_text(), parse_constant=pytest.fail)
    assert record["settings"] == {"seed": 3, "snr_db": [0.1, "inf"], "gains": [1, 1], "data": "données"}
    assert (record["format_version"], record["seed"]) == (2, 3)
    assert record["versions"]["jax"] and record["devices"]
    assert run(tmp_path / "a" / "b", **settings) == record["settings"]


def test_other_settings_are_refused_by_name_unless_extendable(tmp_path):
    run(tmp_path, users=2, rounds=5)
    assert run(tmp_path, users=2, rounds=9)["rounds"] == 5
    before = (tmp_path / "run.json").read_bytes()
    with pytest.raises(UsageError, match=r"users=2 \(now 3\), bits=unset \(now 4\)"):
        run(tmp_path, users=3, rounds=9, bits=4)
    with pytest.raises(UsageError, match="run of `train`"):
        run(tmp_path, "sweep", users=2)
    assert (tmp_path / "run.json").read_bytes() == before


def test_a_run_that_wrote_nothing_binds_no_settings(tmp_path):
    with open_workdir(tmp_path, "train", {"users": 99}, outputs=["metrics.*"]):
        pass
    assert run(tmp_path, users=2) is None


def test_a_second_run_is_refused_while_the_first_lasts(tmp_path):
    with open_workdir(tmp_path, "train", {}, outputs=[]), pytest.raises(UsageError, match="Another run"):
        run(tmp_path)
    run(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("metrics.csv", "mine", "would be overwritten"),
        ("run.json", '{"mine": 1}', "not from aircomp"),
        ("run.json", "[1", "damaged"),
        ("run.json", '{"format_version": 1}', "damaged"),
        ("run.json", '{"format_version": 3}', "upgrade"),
    ],
)
def test_a_folder_with_files_in_the_way_is_left_untouched(tmp_path, name, content, complaint):
    (tmp_path / name).write_text(content)
    with pytest.raises(UsageError, match=complaint):
        run(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: content}


def test_only_what_a_killed_write_left_is_cleared(tmp_path):
    for name in ("slurm-1.out", ".notes.partial", ".metrics.csv.0123abcd.partial"):
        (tmp_path / name).touch()
    run(tmp_path)
    assert [path.name for path in tmp_path.glob(".*.partial")] == [".notes.partial"]
    assert (tmp_path / "slurm-1.out").exists()


def test_a_path_that_cannot_be_a_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path / "file", tmp_path / "file" / "below", ""):
        with pytest.raises(UsageError, match="--workdir"):
            run(path)


def warnings_of(folder, runs=1):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")  # As for a user, who sees a repeated warning only once.
        for _ in range(runs):
            run(folder)
    return [str(each.message) for each in caught]


# 0.1.0 took its version from the install's metadata, which could be absent or stale.
@pytest.mark.parametrize("versions", [{"aircomp_jax": "0.1.0"}, {}, {"aircomp_jax": VERSION}])
def test_a_folder_of_the_first_release_brings_a_warning_every_time(tmp_path, versions):
    record = {"format_version": 1, "command": "train", "settings": {}, "versions": versions}
    (tmp_path / "run.json").write_text(json.dumps(record))
    (tmp_path / "metrics.csv").touch()
    said = warnings_of(tmp_path, runs=3)
    assert len(said) == 3 and all(f"aircomp_jax 0.1.0, and this is version {VERSION}" in x for x in said)
    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["format_version"], record["versions"]["aircomp_jax"]) == (2, VERSION)
    assert record["aircomp_versions"] == ["0.1.0", VERSION]


def test_a_version_in_between_is_remembered_until_its_results_are_gone(tmp_path, monkeypatch):
    assert warnings_of(tmp_path, runs=2) == []
    with monkeypatch.context() as later:
        later.setattr("aircomp_jax.report._workdir.VERSION", "9.0")
        assert f"aircomp_jax {VERSION}, and this is version 9.0" in warnings_of(tmp_path)[0]
    assert "aircomp_jax 9.0, and" in warnings_of(tmp_path)[0]
    (tmp_path / "metrics.csv").unlink()
    assert warnings_of(tmp_path, runs=2) == []


@pytest.mark.filterwarnings("error")
def test_a_run_that_replaces_the_results_begins_the_folder_anew(tmp_path, monkeypatch):
    run(tmp_path)
    monkeypatch.setattr("aircomp_jax.report._workdir.VERSION", "9.0")
    with open_workdir(tmp_path, "train", {}, outputs=["metrics.*"], resumes=False):
        assert json.loads((tmp_path / "run.json").read_text())["aircomp_versions"] == ["9.0"]


def test_a_lattice_that_did_not_invert_in_a_cell_gets_a_curve_beside_it(tmp_path):
    old = {"scheme": "lattice", "precoding": "none"}
    new, cell = old | {"precoding": "inversion"}, {"gain_db": [0, 10]}
    require_extension(tmp_path, [old | cell], [new | cell])
    with pytest.raises(UsageError, match="precoding=none"):
        require_extension(tmp_path, [old], [new])
