"""A sweep in a folder: saved as it goes, shown live, and resumed by running it again."""

import contextlib
import dataclasses
import functools
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.csv_reading import read_csv
from aircomp_jax._io.files import keep_copy
from aircomp_jax.link._fields import Settings
from aircomp_jax.link._grid import Links
from aircomp_jax.report._series import LEVEL_NAMES
from aircomp_jax.report._sweep_counts import (
    COUNTS,
    counts_version,
    extended,
    from_json,
    points_by_part,
    read_counts,
    to_json,
)
from aircomp_jax.report._sweep_table import shown_live
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir, to_plain, warn_of_other_versions, write_json
from aircomp_jax.report.sweep_plot import checked_quantity, plot_sweep
from aircomp_jax.sweep._cluster import exchange, stopping_together
from aircomp_jax.sweep._costs import warn_of_terms
from aircomp_jax.sweep._plan import SweepPlan, chosen_level, curves_of
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep._value_point import place_of
from aircomp_jax.sweep._varied import identity, setting
from aircomp_jax.sweep.driver import _with_notebook_bar, advance
from aircomp_jax.sweep.point import Point, Points

__all__ = ["load_sweep", "record_sweep"]

_RESULTS, _PLOT = "results.csv", "results.png"
_OUTPUTS = (COUNTS, _RESULTS, _PLOT, "results.pdf")
_SAVE_SECONDS = 1.0
_SAVE_SHARE = 0.05  # Of the time, at most: a slow disk or a long table is saved less often.


def record_sweep(
    workdir: str | os.PathLike[str],
    links: Links,
    snr_db: Any = None,
    *,
    ebn0_db: Any = None,
    value_snr_db: Any = None,
    values: Any = "symbols",
    length: int | None = None,
    draws: int | None = None,
    value_correlation: float | None = None,
    function: Any = None,
    selected: int | None = None,
    control_mbps: float | None = None,
    vary: Mapping[str, Any] | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    plot: str | None = "error_rate",
    x: str | None = None,
    **stopping: Any,
) -> Points:
    """`run_sweep`, with results.csv, a plot and a live table.

    Calling it again resumes, or extends to more blocks, errors, draws, SNRs or values of a varied setting. It
    returns all of the folder's points. Of several processes, only the first touches the folder.

    Args:
        workdir: the folder. It is made if it is missing.
        links: a `Link`, or a list of them, or a dict from labels to them. Their own SNRs are not used.
        snr_db, ebn0_db, value_snr_db, vary: as in `run_sweep`.
        values, length, draws, value_correlation, function, selected, control_mbps: likewise.
        seed: with the link and the SNR, it fixes every realisation.
        chunk_size: the most realisations side by side on a JAX device. It changes speed, not counts.
        devices: the JAX devices to use; by default all of this process's.
        plot: what results.png shows: "error_rate", "block_error_rate" or "nmse". A sweep of values
            shows "nmse" in place of the first, and also has "mse" and "slope". None draws nothing.
        x: the setting on its horizontal axis; by default the SNR, unless only another number varies.
        **stopping: `min_errors`, `max_blocks` and `target_error_rate`, as in `run_sweep`.

    >>> import aircomp_jax as air, pathlib
    >>> from aircomp_jax.report.sweep_folder import record_sweep
    >>> points = record_sweep("run", air.Link(air.Ideal(users=2)), 10, max_blocks=1, plot=None)
    >>> points[0].error_rate, pathlib.Path("run/results.csv").exists()
    (0.0, True)
    """
    with stopping_together():
        levels, level = chosen_level(snr_db=snr_db, ebn0_db=ebn0_db, value_snr_db=value_snr_db)
        plan = SweepPlan.of(
            links,
            levels,
            seed,
            Stopping(**stopping),
            vary=vary,
            level=level,
            values=values,
            length=length,
            draws=draws,
            value_correlation=value_correlation,
            function=function,
            selected=selected,
            control_mbps=control_mbps,
        )
    return _record(workdir, plan, chunk_size, devices, plot, x)


def _record(
    workdir: str | os.PathLike[str],
    plan: SweepPlan,
    chunk_size: int | None,
    devices: Sequence[Any] | None,
    plot: str | None,
    x: str | None,
) -> Points:
    with stopping_together():
        checked_quantity("plot", plot or "error_rate", bool(plan.values))
        if x not in (None, "snr_db", "value_snr_db", plan.level) and all(
            setting(part, str(x)) is None for part in plan.parts
        ):
            raise UsageError(f"--x={x} is not a setting of this sweep; name one that has a list of values.")
    with stopping_together(), _open_store(workdir, plan, x) as store:
        steps = _with_notebook_bar(store.plan, advance(store.plan, store.points(), chunk_size, devices))
        with contextlib.closing(shown_live(store.plan, steps) if store.folder else steps) as points:
            for point in points:
                store.put(point)
        store.save()
        warn_of_terms(store.plan, store.points())
        if store.folder and plot:
            plot_sweep(store.points(), store.folder / _PLOT, plot, x=x)
    return store.points()


def load_sweep(workdir: str | os.PathLike[str]) -> Points:
    """The points that a sweep has saved in `workdir`, whether or not it has ended.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.report.sweep_folder import load_sweep, record_sweep
    >>> _ = record_sweep("saved", air.Link(air.Ideal(users=2)), [0, 10], max_blocks=1, plot=None)
    >>> [point.snr_db for point in load_sweep("saved")]
    [0.0, 10.0]
    """
    folder = Path(workdir).expanduser()
    points = Points(point for _, point in read_counts(folder / COUNTS))
    warn_of_other_versions(folder)
    return points


class _Store:
    """All points so far. With a `folder`, they are saved there about once a second.

    Attributes:
        plan: with curves that say how they differ from all others in the folder.
    """

    def __init__(
        self,
        folder: Path | None,
        plan: SweepPlan,
        parts: list[Settings],
        points: list[tuple[int, Point]],
        x: str | None,
    ) -> None:
        curves = curves_of(parts, [x] if x and x not in LEVEL_NAMES else [])
        numbers = {identity(part): number for number, part in enumerate(parts)}
        planned = (curves[numbers[identity(part)]] for part in to_plain(plan.parts))
        self.folder, self._numbers = folder, {curve: number for number, curve in enumerate(curves)}
        self.plan = dataclasses.replace(plan, links=dict(zip(planned, plan.links.values(), strict=True)))
        others = [curve for curve in curves if curve not in self.plan.links]
        self._order = {curve: place for place, curve in enumerate([*others, *self.plan.links])}
        renamed = (dataclasses.replace(point, curve=curves[number]) for number, point in points)
        self._points = {place_of(point): point for point in renamed}
        self._saved_at, self._save_took = time.monotonic(), 0.0
        self._changed = bool(points)  # A kill may have come between the two files.

    def points(self) -> Points:
        """Curve by curve, in rising SNR."""
        return Points(
            sorted(self._points.values(), key=lambda point: (self._order[point.curve], point.snr_db))
        )

    def put(self, point: Point) -> None:
        """Takes a point's newest state."""
        before = self._points.get(place_of(point))
        if not point.totals.realisations or (before and before == point and before.airtime_s is not None):
            return
        self._points[place_of(point)] = point
        self._changed = True
        wait = max(0 if point.ended_by else _SAVE_SECONDS, self._save_took / _SAVE_SHARE)
        if time.monotonic() - self._saved_at >= wait:
            self.save()

    def save(self) -> None:
        """Writes the exact counts, from which a run resumes, and then the table that they give."""
        if not (self.folder and self._changed):
            return
        began, points = time.monotonic(), self.points()
        entries = [to_json(self._numbers[point.curve], point) for point in points]
        write_json(self.folder / COUNTS, {"format_version": counts_version(points), "points": entries})
        rows = [point.row() for point in points]
        write_csv(self.folder / _RESULTS, list(dict.fromkeys(name for row in rows for name in row)), rows)
        self._changed, self._saved_at = False, time.monotonic()
        self._save_took = self._saved_at - began


def _keep_further_rows(table: Path, points: int) -> None:
    """Counts that were restored from an older copy would shorten the table."""
    with contextlib.suppress(UsageError):  # One that is missing or damaged is written anew.
        if len(read_csv(table, ["snr_db"])) > points:
            copy = keep_copy(table)
            warnings.warn(f"{table} has rows that {COUNTS} lacks. It is kept as {copy}.", stacklevel=1)


@contextlib.contextmanager
def _open_store(workdir: str | os.PathLike[str], plan: SweepPlan, x: str | None) -> Iterator[_Store]:
    with contextlib.ExitStack() as stack:
        folder, parts, saved = None, [], []
        if jax.process_index() == 0:
            extend = functools.partial(extended, plan)
            opened = stack.enter_context(open_workdir(workdir, "sweep", {}, outputs=_OUTPUTS, extend=extend))
            folder, parts = opened.path, opened.parts
            if (folder / COUNTS).exists() or (folder / _RESULTS).exists():
                saved = [to_json(*each) for each in points_by_part(folder / COUNTS, parts)]
                _keep_further_rows(folder / _RESULTS, len(saved))
        parts, saved = exchange([parts, saved])[0]
        # A process with other flags adds its own, and is refused when they all compare their plans.
        known = set(map(identity, parts))
        parts += [part for part in to_plain(plan.parts) if identity(part) not in known]
        store = _Store(folder, plan, parts, [(entry["part"], from_json(entry)) for entry in saved], x)
        try:
            yield store
        finally:
            store.save()
