import functools
import os
import time

import pytest

from aircomp_jax.cli import _check
from aircomp_jax.decoders import _native
from aircomp_jax.schemes._names import SCHEMES
from experiments import accelerator_report as report
from experiments.isolated_rows import Row, run_rows

FINE = Row("fine", functools.partial(tuple, ["ok", "it ran"]))
HANGS = Row("hangs", functools.partial(time.sleep, 600))


def test_a_row_that_raises_or_crashes_does_not_stop_the_rest(capsys):
    raises, crashes = Row("raises", functools.partial(int, "x")), Row("ends", functools.partial(os._exit, 7))
    assert report.report([raises, crashes, FINE]) == 1
    lines = [line.split(None, 2) for line in capsys.readouterr().out.splitlines()]
    assert lines[0][:2] == ["raises", "FAILED"] and lines[0][2].startswith("ValueError: invalid literal")
    assert lines[1:3] == [["ends", "FAILED", "its process ended with status 7"], ["fine", "ok", "it ran"]]


def test_a_row_has_a_time_limit_and_so_has_the_report():
    assert next(run_rows([HANGS], 0.1, 600))[1] == "FAILED"
    assert [verdict for _, verdict, _ in run_rows([HANGS, FINE], 600, 0.1)] == ["skipped", "skipped"]


def test_a_row_has_its_own_variables():
    read = functools.partial(eval, "'ok', __import__('os').environ['COLOUR']")
    rows = [Row("", read, {"COLOUR": colour}) for colour in ("red", "blue")]
    assert [text for _, _, text in run_rows(rows, 600, 600)] == ["red", "blue"]


def test_it_has_every_decoder_and_every_scheme():
    names = {row.name.partition(": ")[2] for row in report.rows()}
    assert {*SCHEMES, *_check._cases()} < names


@pytest.mark.slow
@pytest.mark.skipif(bool(_native.status().obstacle), reason="needs the C++ kernels")
def test_rows_measure_on_a_cpu():
    for verdict, text in (report.kernel_against_plain(1), report.chain("ideal")):
        assert verdict == "ok" and "blocks per second" in text
    assert report.cuda_kernel()[0] == report.chain_with_cuda_kernel()[0] == "skipped"
