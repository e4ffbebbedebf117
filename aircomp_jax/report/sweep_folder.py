"""A sweep in a folder: saved as it goes, shown live, and resumed by running it again."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax.report._sweep_table import shown_live
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir, read_json, write_json
from aircomp_jax.report.sweep_plot import QUANTITIES, plot_sweep
from aircomp_jax.sweep._cluster import exchange, stopping_together
from aircomp_jax.sweep._plan import Curve, Links, SweepPlan
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep._totals import Totals
from aircomp_jax.sweep.driver import advance
from aircomp_jax.sweep.point import COLUMNS, Point

__all__ = ["load_sweep", "record_sweep"]

COUNTS_VERSION = 1
_COUNTS, _RESULTS, _PLOT = "counts.json", "results.csv", "results.png"
_OUTPUTS = (_COUNTS, _RESULTS, _PLOT, "results.pdf")
_EXTENDABLE = ("snr_db", *(field.name for field in dataclasses.fields(Stopping)))
_SAVE_SECONDS = 1.0
_SAVE_SHARE = 0.05  # Of the time, at most: a slow disk or a long table is saved less often.


def record_sweep(
    workdir: str | os.PathLike[str],
    links: Links,
    snr_db: Any,
    *,
    seed: int = 0,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    plot: str | None = "error_rate",
    **stopping: Any,
) -> list[Point]:
    """`run_sweep`, with results.csv, a plot and a live table.

    Calling it again resumes, or extends to more blocks, errors or SNRs. It returns all of the folder's
    points, those of earlier SNRs included. Of several processes, only the first touches the folder.

    Args:
        workdir: the folder. It is made if it is missing.
        links: a `Link`, or a list of them, or a dict from labels to them. Their own SNRs are not used.
        snr_db: a number or a sequence.
        seed: with the link and the SNR, it fixes every realisation.
        chunk_size: the most realisations side by side on a JAX device. It changes speed, not counts.
        devices: the JAX devices to use; by default all of this process's.
        plot: what results.png shows: "error_rate", "block_error_rate" or "nmse". None draws nothing.
        **stopping: `min_errors`, `max_blocks` and `target_error_rate`, as in `run_sweep`.

    >>> import aircomp_jax as air, pathlib
    >>> from aircomp_jax.report.sweep_folder import record_sweep
    >>> points = record_sweep("run", air.Link(air.Ideal(users=2)), 10, max_blocks=1, plot=None)
    >>> points[0].error_rate, pathlib.Path("run/results.csv").exists()
    (0.0, True)
    """
    with stopping_together():
        plan = SweepPlan.of(links, snr_db, seed, Stopping(**stopping))
        require_choice("plot", plot or "error_rate", QUANTITIES)
    with stopping_together(), _open_store(workdir, plan) as store:
        steps = advance(plan, store.points(), chunk_size, devices)
        with contextlib.closing(shown_live(plan, steps) if store.folder else steps) as points:
            for point in points:
                store.put(point)
        if store.folder and plot:
            store.save()
            plot_sweep(store.points(), store.folder / _PLOT, plot)
    return store.points()


def load_sweep(workdir: str | os.PathLike[str]) -> list[Point]:
    """The points that a sweep has saved in `workdir`, whether or not it has ended.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.report.sweep_folder import load_sweep, record_sweep
    >>> _ = record_sweep("saved", air.Link(air.Ideal(users=2)), [0, 10], max_blocks=1, plot=None)
    >>> [point.snr_db for point in load_sweep("saved")]
    [0.0, 10.0]
    """
    path = Path(workdir).expanduser() / _COUNTS
    content = read_json(path, COUNTS_VERSION)
    try:
        return [_from_json(entry) for entry in content["points"]]
    except (KeyError, TypeError, ValueError):
        raise UsageError(f"{path} is damaged. Use another --workdir.") from None


class _Store:
    """All points so far. With a `folder`, they are saved there about once a second."""

    def __init__(self, folder: Path | None, plan: SweepPlan, points: list[Point]) -> None:
        self.folder = folder
        self._order = {curve: place for place, curve in enumerate(plan.links)}
        self._points = {(point.curve, point.snr_db): point for point in points}
        self._saved_at, self._save_took = time.monotonic(), 0.0
        self._changed = bool(points)  # A kill may have come between the two files.

    def points(self) -> list[Point]:
        """Curve by curve, in rising SNR."""
        return sorted(
            self._points.values(), key=lambda point: (self._order.get(point.curve, -1), point.snr_db)
        )

    def put(self, point: Point) -> None:
        """Takes a point's newest state."""
        if not point.totals.realisations or self._points.get((point.curve, point.snr_db)) == point:
            return
        self._points[point.curve, point.snr_db] = point
        self._changed = True
        wait = max(0 if point.ended_by else _SAVE_SECONDS, self._save_took / _SAVE_SHARE)
        if time.monotonic() - self._saved_at >= wait:
            self.save()

    def save(self) -> None:
        """Writes the exact counts, from which a run resumes, and then the table that they give."""
        if not (self.folder and self._changed):
            return
        began, points = time.monotonic(), self.points()
        content = {"format_version": COUNTS_VERSION, "points": [_to_json(point) for point in points]}
        write_json(self.folder / _COUNTS, content)
        write_csv(self.folder / _RESULTS, COLUMNS, (point.row() for point in points))
        self._changed, self._saved_at = False, time.monotonic()
        self._save_took = self._saved_at - began


@contextlib.contextmanager
def _open_store(workdir: str | os.PathLike[str], plan: SweepPlan) -> Iterator[_Store]:
    with contextlib.ExitStack() as stack:
        folder, saved = None, []
        if jax.process_index() == 0:
            opening = open_workdir(
                workdir, "sweep", plan.settings(), outputs=_OUTPUTS, extendable=_EXTENDABLE
            )
            folder = stack.enter_context(opening).path
            if (folder / _COUNTS).exists():
                saved = load_sweep(folder)
            elif (folder / _RESULTS).exists():
                raise UsageError(
                    f"{folder} has results but no {_COUNTS} to go on from. Use another --workdir."
                )
        store = _Store(folder, plan, [_from_json(entry) for entry in exchange(list(map(_to_json, saved)))[0]])
        try:
            yield store
        finally:
            store.save()


def _to_json(point: Point) -> dict[str, Any]:
    return dataclasses.asdict(point) | {"curve": point.curve._asdict()}


def _from_json(entry: dict[str, Any]) -> Point:
    curve, totals = Curve(**entry["curve"]), Totals.from_dict(entry["totals"])
    return Point(curve, float(entry["snr_db"]), totals, float(entry["seconds"]), entry["ended_by"])
