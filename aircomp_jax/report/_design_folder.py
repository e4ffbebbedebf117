"""A design in a folder: tuned once, then judged by a sweep beside its start and the hand designs."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.progress import format_table, progress_bar
from aircomp_jax.design._designs import Design, Options, Pulse
from aircomp_jax.design._judging import PEAK_SHARE, peak_point_db, peaks_db, rivals
from aircomp_jax.link.settings import scheme_settings, settings_of
from aircomp_jax.report._plotting import figure, line_style
from aircomp_jax.report._sweep_table import format_sweep
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir, to_plain
from aircomp_jax.report.design_file import DESIGN_FILE, read_design, save_design
from aircomp_jax.report.sweep_folder import record_sweep
from aircomp_jax.report.sweep_plot import draw_sweep
from aircomp_jax.sweep.point import Point

_PLOT, _PEAKS, _SWEEP = "design.png", "pmepr.csv", "sweep"
_OUTPUTS = (DESIGN_FILE, _PLOT, "design.pdf", _PEAKS)
_PEAK_COLUMNS = ("design", "symbols", "pmepr_db", "pmepr_db_low", "pmepr_db_high")
_PEAK_OFDM_SYMBOLS_PER_BLOCK = 20


def record_design(
    workdir: str | os.PathLike[str], design: Design, seed: int, descent: Options, blocks: int
) -> str:
    """Tunes, unless the folder has the result, judges on so many `blocks` a point, and returns a summary."""
    how = {"tune": design.name, "seed": seed, **design.descent, **descent}
    with open_workdir(workdir, "design", settings_of(design.link) | how, outputs=_OUTPUTS) as opened:
        folder = opened.path
        if not (folder / DESIGN_FILE).exists():
            _tune(folder / DESIGN_FILE, design, seed, descent, how)
        try:
            content = read_design(folder)
        except UsageError as error:
            raise UsageError(f"{error} Restore the file from a copy, or delete it to tune again.") from None
        tuned = {name: content["settings"].get(name) for name in design.tuned}
        lines = [f"--{name}={','.join(f'{x:.4g}' for x in weights or ())}" for name, weights in tuned.items()]
        points: Any = []
        peaks = {}
        if blocks:
            links = rivals(design, seed, tuned)
            snr_db = np.add(design.link.snr_db, design.judged_db)
            limits: dict[str, Any] = {"min_errors": 0, "max_blocks": blocks, "plot": None}
            points = record_sweep(folder / _SWEEP, links, snr_db, seed=seed, **limits)
            lines += ["", f"With hard decisions, on fresh realisations: {format_sweep(points)}"]
            if isinstance(design, Pulse):
                ofdm_symbols = _PEAK_OFDM_SYMBOLS_PER_BLOCK * blocks
                peaks = {name: peaks_db(link, seed, ofdm_symbols) for name, link in links.items()}
                lines += ["", _tabulate_peaks(folder / _PEAKS, peaks)]
        _plot(folder / _PLOT, design, content.get("losses", []), points, peaks)
    return "\n".join([*lines, "", f"Use it with --design={folder / DESIGN_FILE}"])


def _tune(path: Path, design: Design, seed: int, descent: Options, how: Options) -> None:
    with progress_bar("Tuning", how["steps"]) as update:
        update(0, "compiling")
        result = design.run(seed, **descent, progress=lambda done, loss: update(done, f"loss {loss:.3g}"))
    options = {
        name: np.round(np.asarray(x, float), 6) for name, x in design.options(result.parameters).items()
    }
    link = design.applied(options)
    settings = scheme_settings(link.scheme)
    tuned_on = {name: value for name, value in settings_of(link).items() if name not in settings}
    tuned_on = {name: value for name, value in tuned_on.items() if value is not None}
    save_design(path, settings, **how, tuned_on=to_plain(tuned_on), losses=result.losses.round(6))


def _tabulate_peaks(path: Path, peaks: dict[str, np.ndarray]) -> str:
    rows = [(name, len(levels), *peak_point_db(levels)) for name, levels in peaks.items()]
    write_csv(path, _PEAK_COLUMNS, (dict(zip(_PEAK_COLUMNS, row, strict=True)) for row in rows))
    cells = [
        [name, f"{count:,}", f"{db:.3f}", f"{low:.3f}..{high:.3f}"] for name, count, db, low, high in rows
    ]
    return format_table(["", "symbols", f"PMEPR at {PEAK_SHARE:g} (dB)", "95% interval"], cells)


def _plot(path: Path, design: Design, losses: Any, points: list[Point], peaks: dict[str, np.ndarray]) -> None:
    with figure(path, 1, 1 + bool(points) + bool(peaks), panel_inches=(3.5, 3.4), squeeze=False) as grid:
        descent, *others = grid[0]
        descent.plot(np.arange(1, len(losses) + 1), losses)
        descent.set(xlabel="Step", ylabel=design.loss_name, title=f"Tuned at {design.link.snr_db:g} dB")
        if points:
            draw_sweep(others[0], points, design.measure)
        for index, levels in enumerate(peaks.values()):
            others[1].semilogy(
                levels, np.linspace(1, 1 / len(levels), len(levels)), **line_style(index) | {"marker": None}
            )
            others[1].set(xlabel="PMEPR (dB)", ylabel="Share of symbols above")
