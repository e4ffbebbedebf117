"""Error rates against SNR or any other setting, with their intervals."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax.report._drawing import draw_samples, save_plot
from aircomp_jax.report._series import LEVEL_NAMES, MEASURES, Measured, Sample, curve_titles, default_x
from aircomp_jax.sweep._plan import Curve
from aircomp_jax.sweep.point import Point

__all__ = ["curve_names", "draw_sweep", "plot_sweep"]

QUANTITIES = {name: MEASURES[name] for name in ("error_rate", "block_error_rate", "nmse")}


def plot_sweep(
    points: Iterable[Point],
    path: str | os.PathLike[str],
    quantity: str = "error_rate",
    *,
    x: str | None = None,
) -> None:
    """Saves a plot of a sweep as `path` and as a PDF of the same stem.

    `points` come from `run_sweep` or `load_sweep`. `quantity` is "error_rate", "block_error_rate" or "nmse".
    `x` names the setting on the horizontal axis: by default the SNR, unless only another number varies.

    >>> import aircomp_jax as air, pathlib
    >>> from aircomp_jax.report.sweep_plot import plot_sweep
    >>> plot_sweep(air.run_sweep(air.Link(air.Ideal(users=2)), [0, 10], max_blocks=1), "errors.png")
    >>> sorted(path.name for path in pathlib.Path().glob("errors.*"))
    ['errors.pdf', 'errors.png']
    """
    samples, x = _checked_samples(points, quantity, x)
    save_plot(path, samples, x, [quantity])


def draw_sweep(
    axes: Any, points: Iterable[Point], quantity: str = "error_rate", *, x: str | None = None
) -> None:
    """Draws each curve on a log scale with its 95% intervals. An arrow marks a point with no errors.

    Args:
        axes: the Matplotlib axes to draw on.
        points: from `run_sweep` or `load_sweep`.
        quantity: "error_rate", "block_error_rate" or "nmse". The last has no intervals.
        x: the setting on the horizontal axis; by default the SNR.

    >>> import aircomp_jax as air, matplotlib.figure
    >>> from aircomp_jax.report.sweep_plot import draw_sweep
    >>> axes = matplotlib.figure.Figure().subplots()
    >>> draw_sweep(axes, air.run_sweep(air.Link(air.Ideal(users=2)), [0, 10], max_blocks=1))
    >>> axes.get_xlabel(), axes.get_yscale()
    ('Total SNR (dB)', 'log')
    """
    draw_samples(axes, *_checked_samples(points, quantity, x or "snr_db"), quantity)


def curve_names(curves: Sequence[Curve]) -> tuple[str, list[str]]:
    """A title of what all `curves` share, and a name for each: its label, or the settings that differ.

    >>> from aircomp_jax.report.sweep_plot import curve_names
    >>> from aircomp_jax.sweep.point import Curve
    >>> curves = [Curve("ldpc", None, users, "awgn", None, None, "total") for users in (2, 3)]
    >>> curve_names(curves)
    ('ldpc, awgn', ['2 devices', '3 devices'])
    """
    return curve_titles(list(map(_settings, curves)))


def _settings(curve: Curve) -> dict[str, Any]:
    return {"label": curve.label, **curve._asdict(), **curve.varied}


def _sample(point: Point) -> Sample:
    row = point.row()
    measures = {name: Measured(*[row[name]] * 3) for name in ("nmse", "trusted", "iterations")}
    for name in ("error_rate", "block_error_rate"):
        measures[name] = Measured(row[name], row[f"{name}_low"], row[f"{name}_high"])
    levels = {name: value for name, value in row.items() if name in LEVEL_NAMES}
    return Sample(_settings(point.curve) | levels, measures)


def _checked_samples(points: Iterable[Point], quantity: str, x: str | None) -> tuple[list[Sample], str]:
    require_choice("quantity", quantity, QUANTITIES)
    samples = list(map(_sample, points))
    if x is not None and samples and all(sample.settings.get(x) is None for sample in samples):
        raise UsageError(f"These points do not vary {x}; choose x from {', '.join(samples[0].settings)}.")
    return samples, x or default_x(samples)
