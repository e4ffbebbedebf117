"""A sweep as a table in the terminal, with the time left."""

from collections.abc import Generator, Iterable, Sequence

from aircomp_jax._io.progress import format_duration, format_table, live_table
from aircomp_jax.link._budget import SNR_ALTERNATIVES
from aircomp_jax.report.sweep_plot import curve_names
from aircomp_jax.sweep._plan import Curve, SweepPlan
from aircomp_jax.sweep.point import Point

_HEADER = ("", "SNR dB", "blocks", "wrong", "error rate", "95% interval", "NMSE", "s")


def format_sweep(points: Sequence[Point]) -> str:
    """What the curves share, and a line for each point."""
    curves = list(dict.fromkeys(point.curve for point in points))
    title, names = curve_names(curves)
    name_of = dict(zip(curves, names, strict=True))
    return f"{title}\n" + format_table(_HEADER, [_cells(name_of[point.curve], point) for point in points])


def shown_live(plan: SweepPlan, steps: Iterable[Point]) -> Generator[Point, None, None]:
    """Passes `steps` on, and meanwhile shows them on a terminal."""
    name_of = dict(zip(plan.links, curve_names(list(plan.links))[1], strict=True))
    rows: dict[tuple[Curve, float], list[str]] = {}
    with live_table(_HEADER) as show:
        for point in steps:
            rows[point.curve, point.snr_db] = _cells(name_of[point.curve], point)
            show(list(rows.values()), time_left(plan, point))
            yield point


def time_left(plan: SweepPlan, point: Point) -> str:
    """Words on the time left, at the pace of `point`, which is the one being measured."""
    totals, blocks_each = point.totals, plan.links[point.curve].trial_blocks
    place = plan.snrs_db(point.curve).index(point.snr_db)
    if not totals.realisations:
        return "starting" if place else "compiling"
    pace = point.seconds / point.blocks
    here = plan.stopping.likely_left(totals, blocks_each) * blocks_each * pace
    curves_after = len(plan.links) - 1 - list(plan.links).index(point.curve)
    points_after = curves_after * len(plan.snr_db) + len(plan.snr_db) - 1 - place
    words = f"time left: {format_duration(here)} on this point"
    if points_after:
        most = points_after * plan.stopping.max_blocks * pace
        words += f", and at this pace up to {format_duration(most)} on {points_after:,} more"
    return words


def _cells(name: str, point: Point) -> list[str]:
    level = "".join(f" ({name}={value:g})" for name, value in point.row().items() if name in SNR_ALTERNATIVES)
    counts = [
        name,
        f"{point.snr_db:{'.2f' if level else 'g'}}{level}",
        f"{point.blocks:,}",
        f"{point.block_errors:,}",
    ]
    if not point.totals.symbols.units:
        return [*counts, "", "", "", f"{point.seconds:.1f}"]
    low, high = point.error_rate_interval
    interval = f"{low:.2e}..{high:.2e}" if point.block_errors else f"below {high:.1e}"
    rate = f"{point.error_rate:.2e}" if point.block_errors else "0"
    return [*counts, rate, interval, f"{point.nmse:.1e}", f"{point.seconds:.1f}"]
