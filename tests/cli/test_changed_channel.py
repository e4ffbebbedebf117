"""A folder notices that its file of measured channels has changed."""

import json
from pathlib import Path

import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli._sweep import plan_of
from aircomp_jax.cli._train import _default_workdir
from aircomp_jax.cli.main import main
from aircomp_jax.report._sweep_counts import extended
from aircomp_jax.sweep._stopping import Stopping


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(echo, name="x.npz"):
    hz = 312.5e3 * np.arange(-28, 29)
    np.savez(name, responses=1 + echo * np.exp(-2j * np.pi * 400e-9 * hz), frequencies_hz=hz)


def swept(run, *channels):
    plan = plan_of({"scheme": ["analog"], "channel": list(channels)}, 0, Stopping())
    settings, parts = extended(plan, Path("run"), run)
    return json.loads(json.dumps({"settings": settings, "parts": parts}))


@pytest.mark.parametrize("others", [(), ("flat",)])
def test_a_sweep_refuses_other_values_and_takes_the_same_ones_saved_again(others):
    save(0.5)
    run = swept(None, "x.npz", *others)
    save(0.5)
    assert swept(run, "x.npz", *others) == run
    save(0.9)
    with pytest.raises(UsageError, match=r"x\.npz has changed"):
        swept(run, "x.npz", *others)


def test_a_folder_without_a_digest_gets_one_and_no_further_curve():
    save(0.5)
    run, older = swept(None, "x.npz"), swept(None, "x.npz")
    del older["parts"][0]["channel_digest"], older["settings"]["channel_digest"]
    assert _default_workdir(older["parts"]) == _default_workdir(run["parts"])
    older["parts"][0]["measured"] = older["settings"]["measured"] = "0bd3b47215ace31c"  # As 0.2.0 wrote it.
    assert swept(older, "x.npz") == swept({"settings": older["settings"]}, "x.npz") == run


@pytest.mark.slow
def test_a_training_refuses_other_values(capsys):
    np.savez("rows.npz", x=np.arange(80.0).reshape(40, 2), y=np.arange(40) % 2)
    command = "train --scheme=analog --csi=perfect --dataset=rows.npz --devices=4 --channel=x.npz --rounds=1"
    save(0.5)
    assert main(command.split()) == 0
    save(0.9)
    assert main(command.split()) != 0 and "x.npz has changed" in capsys.readouterr().err
