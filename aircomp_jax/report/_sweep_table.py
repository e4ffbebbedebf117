"""A sweep as a table in the terminal, with the time left."""

from collections.abc import Generator, Iterable, Sequence
from typing import Any

from aircomp_jax._io.progress import format_duration, format_table, live_table
from aircomp_jax.link._epsilon import EPSILONS, shown_epsilon
from aircomp_jax.report.sweep_plot import curve_names
from aircomp_jax.sweep._plan import SweepPlan
from aircomp_jax.sweep._value_point import BEST_SCALE, TOO_FEW, WORST_DRAW, ValuePoint, place_of
from aircomp_jax.sweep._values import DEFAULT_LENGTH
from aircomp_jax.sweep.point import Point

_COSTS = ("airtime ms", "energy dB")
_OF_SYMBOLS = ("", "SNR dB", "blocks", "wrong", "error rate", "95% interval", "NMSE", *_COSTS, "s")
_OF_VALUES = (
    *("", "SNR dB", "draws", "NMSE", "95% interval", "slope"),
    *(*_COSTS, "power", "uses/value", "side bits", "s", ""),
)
_ENERGY = "Energy is per device and per value, over N0."
_NOTES = {
    TOO_FEW: "With too few draws the interval may miss the long-run NMSE; raise --draws.",
    BEST_SCALE: "Votes give only signs, so their NMSE is after scaling by the factor that minimises it.",
}


def format_sweep(points: Sequence[Point]) -> str:
    """What the curves share, a line for each point, and how to read them."""
    curves = list(dict.fromkeys(point.curve for point in points))
    title, names = curve_names(curves)
    name_of = {
        curve: name or ("default" if any(names) else "") for curve, name in zip(curves, names, strict=True)
    }
    rows = [_cells(name_of[point.curve], point) for point in points]
    if said := [point.note for point in points if isinstance(point, ValuePoint)]:
        notes = [text for note, text in _NOTES.items() if any(note in each for each in said)]
        header, footer = _OF_VALUES, [f"Airtime is per round. {_ENERGY}", *notes]
        private = [
            [*cells[:2], *map(shown_epsilon, point._epsilons)]
            for cells, point in zip(rows, points, strict=True)
            if isinstance(point, ValuePoint) and point._epsilons
        ]
        if private:
            footer += ["", f"Privacy of {WORST_DRAW}:", format_table([*header[:2], *EPSILONS], private)]
        return "\n".join([title, format_table(header, rows), *footer])
    footer = [
        f"Airtime is per round of {DEFAULT_LENGTH} values. {_ENERGY}",
        "This NMSE leaves out quantisation errors; --values=gaussian gives the end-to-end NMSE.",
    ]
    return "\n".join([title, format_table(_OF_SYMBOLS, rows), *footer])


def shown_live(plan: SweepPlan, steps: Iterable[Point]) -> Generator[Point, None, None]:
    """Passes `steps` on, and meanwhile shows them on a terminal."""
    name_of = dict(zip(plan.links, curve_names(list(plan.links))[1], strict=True))
    rows: dict[Any, list[str]] = {}
    with live_table(_OF_VALUES if plan.values else _OF_SYMBOLS) as show:
        for point in steps:
            rows[place_of(point)] = _cells(name_of[point.curve], point)
            show(list(rows.values()), time_left(plan, point))
            yield point


def time_left(plan: SweepPlan, point: Point) -> str:
    """Words on the time left, at the pace of `point`, which is the one being measured."""
    totals, number = point.totals, list(plan.links).index(point.curve)
    place = plan.snrs_db(point.curve).index(place_of(point)[-1])
    if not totals.realisations:
        return "starting" if place else "compiling"
    if plan.values:
        each = point.seconds / totals.realisations * plan.values[number].draws
        here = max(each - point.seconds, 0)
    else:
        blocks_each, pace = plan.links[point.curve].trial_blocks, point.seconds / point.blocks
        here = plan.stopping.likely_left(totals, blocks_each) * blocks_each * pace
        each = plan.stopping.max_blocks * pace
    points_after = (len(plan.links) - number) * len(plan.snr_db) - 1 - place
    words = f"time left: {format_duration(here)} on this point"
    if points_after:
        words += f", and at this pace up to {format_duration(points_after * each)} on {points_after:,} more"
    return words


def _cells(name: str, point: Point) -> list[str]:
    row = point.row()
    level = "".join(f" ({name}={row[name]:g})" for name in ("ebn0_db", "power_dbm") if name in row)
    start, seconds = [name, f"{point.snr_db:{'.2f' if level else 'g'}}{level}"], f"{point.seconds:.1f}"
    airtime_ms = None if point.airtime_s is None else 1e3 * point.airtime_s
    costs = [_shown(airtime_ms, ".4g"), _shown(point.value_snr_db, ".1f")]
    if isinstance(point, ValuePoint):
        costs += [
            _shown(point.mean_power, ".3g"),
            _shown(point.uses_per_value, ".3g"),
            _shown(point.side_bits, ","),
        ]
        return [*start, *_errors_of_values(point), *costs, seconds, point.note if point.draws else ""]
    return [*start, f"{point.blocks:,}", f"{point.block_errors:,}", *_error_rates(point), *costs, seconds]


def _errors_of_values(point: ValuePoint) -> list[str]:
    if not point.draws:
        return ["0", "", "", ""]
    interval = f"{point.nmse_low:.3g}..{point.nmse_high:.3g}"
    return [f"{point.draws:,}", f"{point.nmse:.3g}", interval, f"{point.slope:.3f}"]


def _error_rates(point: Point) -> list[str]:
    if not point.totals.symbols.units:
        return ["", "", ""]
    low, high = point.error_rate_interval
    interval = f"{low:.2e}..{high:.2e}" if point.block_errors else f"below {high:.1e}"
    return [f"{point.error_rate:.2e}" if point.block_errors else "0", interval, f"{point.nmse:.1e}"]


def _shown(cost: float | None, form: str) -> str:
    return "-" if cost is None else format(cost, form)
