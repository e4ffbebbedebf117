import csv
import dataclasses
import json

import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._link import Link
from aircomp_jax.report import sweep_folder
from aircomp_jax.report._plotting import figure, line_style
from aircomp_jax.report._sweep_table import time_left
from aircomp_jax.report.sweep_folder import load_sweep, record_sweep
from aircomp_jax.report.sweep_plot import curve_names, draw_sweep
from aircomp_jax.schemes.table import Table
from aircomp_jax.sweep._plan import Curve, SweepPlan
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep._totals import Moments, Totals
from aircomp_jax.sweep.driver import advance, run_sweep
from aircomp_jax.sweep.point import Point

LINK = Link(Table(users=2, error_rate=1e-4))
COLUMNS = (
    "scheme,decoder,users,channel,phase_deg,csi,snr_per,snr_db,blocks,block_errors,"
    "error_rate,error_rate_low,error_rate_high,nmse,seconds,"
)


def record(folder, snr_db, links=LINK, **options):
    return record_sweep(folder, links, snr_db, **{"plot": None, "min_errors": 0, "max_blocks": 500} | options)


def totals(points):
    return [point.totals for point in points]


def test_a_folder_holds_the_table_the_plot_and_the_settings(tmp_path):
    (point,) = record(tmp_path, 3, {"=SUM($A$1)": LINK}, plot="error_rate")
    text = (tmp_path / "results.csv").read_text()
    (row,) = csv.DictReader(text.splitlines())
    assert text.startswith(COLUMNS)
    assert (row["scheme"], row["snr_db"], row["blocks"], row["label"]) == (
        "table",
        "3.0",
        "500",
        "'=SUM($A$1)",
    )
    assert float(row["error_rate_low"]) < float(row["error_rate"]) == point.error_rate > 0
    assert json.loads((tmp_path / "run.json").read_text())["settings"]["error_rate"] == 1e-4
    assert (tmp_path / "results.png").exists() and (tmp_path / "results.pdf").exists()
    assert load_sweep(tmp_path) == [point]


def test_running_again_keeps_old_points_and_extends(tmp_path):
    first = record(tmp_path, [1, 3])
    assert record(tmp_path, [1, 3]) == first == record(tmp_path, 3, max_blocks=10)
    one, *others = record(tmp_path, [2, 3], max_blocks=900)
    assert one == first[0]
    assert totals(others) == totals(run_sweep(LINK, [2, 3], min_errors=0, max_blocks=900))


def test_other_settings_are_refused_and_nothing_is_lost(tmp_path):
    record(tmp_path, 1)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(UsageError, match=r"users=2 \(now 3\)"):
        record(tmp_path, 1, Link(Table(users=3, error_rate=1e-4)))
    with pytest.raises(UsageError, match=r"seed=0 \(now 1\)"):
        record(tmp_path, 1, seed=1)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("counts", [None, "", '{"format_version": 1, "points": [{}]}'])
def test_results_are_not_overwritten_when_their_counts_are_lost(tmp_path, counts):
    record(tmp_path, 1)
    before = (tmp_path / "results.csv").read_bytes()
    (tmp_path / "counts.json").unlink()
    if counts is not None:
        (tmp_path / "counts.json").write_text(counts)
    with pytest.raises(UsageError, match=r"counts\.json"):
        record(tmp_path, 2)
    assert (tmp_path / "results.csv").read_bytes() == before


def test_ctrl_c_saves_the_last_call(tmp_path, monkeypatch):
    def interrupted(*arguments):
        steps = advance(*arguments)
        yield from (next(steps), next(steps))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sweep_folder, "advance", interrupted)
        record(tmp_path, 1)
    (point,) = load_sweep(tmp_path)
    assert 0 < point.blocks < 500 and point.ended_by is None
    assert totals(record(tmp_path, 1)) == totals(run_sweep(LINK, 1, min_errors=0, max_blocks=500))


def test_time_left_follows_the_failures_so_far():
    plan = SweepPlan.of(LINK, [1, 2, 3], 0, Stopping(100, 30_000))
    point = Point(Curve.of(LINK), 1.0, Totals(1000, 25, blocks=Moments(25, 1000)), seconds=10)
    assert time_left(plan, point) == "time left: 30 s on this point, and at this pace up to 10 min on 2 more"


def test_curves_are_named_by_what_sets_them_apart():
    curves = [Curve("ldpc", "joint", users, "aligned", 90.0, "perfect", "total") for users in (1, 2)]
    title = "ldpc, joint, aligned, 90°, perfect CSI at the receiver"
    assert curve_names(curves) == (title, ["1 device", "2 devices"])


@pytest.mark.parametrize("quantity", ["error_rate", "block_error_rate", "nmse"])
def test_the_log_axis_holds_every_rate_and_upper_bound(tmp_path, quantity):
    links = {"clean": Link(Table(users=2, error_rate=0.0)), "noisy": LINK}
    clean, noisy = points = run_sweep(links, 0, max_blocks=500)
    with figure(tmp_path / "plot.svg", pdf=False) as axes:
        draw_sweep(axes, points, quantity)
    bottom, top = axes.get_ylim()
    assert axes.get_yscale() == "log" and bottom < getattr(noisy, quantity) < top
    assert quantity == "nmse" or bottom < clean.error_rate_interval[1] < top
    assert [text.get_text() for text in axes.get_legend().texts] == ["clean", "noisy"]


@pytest.mark.slow
@pytest.mark.parametrize("levels", [1, 5, 80])
@pytest.mark.parametrize("link", [LINK, Link(Table(users=2, error_rate=0.0))], ids=["errors", "bounds"])
def test_curves_that_coincide_all_show(tmp_path, link, levels):
    (point,) = run_sweep(link, 0, max_blocks=500)
    points = [
        dataclasses.replace(point, curve=point.curve._replace(label=label), snr_db=level)
        for label in "abcd"
        for level in range(levels)
    ]
    with figure(tmp_path / "plot.png", pdf=False) as axes:
        draw_sweep(axes, points)
        axes.get_legend().remove()
    pixels = imread(tmp_path / "plot.png")[..., :3]
    for index in range(4):
        assert (abs(pixels - to_rgb(line_style(index)["color"])).max(-1) < 0.02).sum() > 20
