import jax
import numpy as np
import pytest

from aircomp_jax.cli import _check
from aircomp_jax.cli.main import main
from aircomp_jax.decoders import _native


@pytest.mark.slow
def test_every_decoder_gives_answers_that_hard_decisions_would_not(capsys):
    assert main(["check", "--seconds=0"]) == 0
    said = capsys.readouterr().out
    assert said.count("blocks per second") == 12 and "FAILED" not in said
    assert f"jax {jax.__version__}" in said and "Devices: " in said
    logs, symbols = _check._known_answers(_check._cases()["BP over Z_5"])
    assert np.mean(logs.argmax(1)[:, : symbols.shape[1]] != symbols) > 0.02


def test_a_wrong_decoder_fails_and_missing_kernels_are_named_once(monkeypatch, capsys):
    right = _check._cases()["BCJR, 1 user"]
    wrong = right._replace(decode=lambda code, logs: right.decode(code, logs[:, ::-1]))
    monkeypatch.setattr(_check, "_cases", lambda: {"right": right, "wrong": wrong})
    monkeypatch.setattr(_native, "_load", lambda: _native.Status(obstacle="there was no compiler"))
    monkeypatch.delenv(_native.SWITCH, raising=False)
    _native._warn_once.cache_clear()
    assert main(["check", "--seconds=0"]) == 1
    said = capsys.readouterr()
    assert [line.split()[:2] for line in said.out.splitlines()[4:6]] == [["right", "ok"], ["wrong", "FAILED"]]
    assert "Kernels: there was no compiler" in said.out
    assert said.err.count("slower, since there was no compiler") == 1
