"""A picture of a recording: its power with the frames marked, their channels, and a constellation."""

from pathlib import Path
from typing import Any

import numpy as np

from aircomp_jax.capture._streaming import Found
from aircomp_jax.modem.ofdm import Ofdm
from aircomp_jax.report._plotting import figure, line_style, literal

_BINS = 2000
_MIN_BIN_SAMPLES = 16
_CHANNELS = 24
_POINTS = 6000
_COLOURS = {True: "#009E73", False: "#D55E00"}


class Overview:
    """Gathers what the plot shows, in memory that does not grow with the recording."""

    def __init__(self, length: int) -> None:
        self.width = max(-(-length // _BINS), _MIN_BIN_SAMPLES)
        self.length, self.seen = length, 0
        bins = max(-(-length // self.width), 1)
        self.energy = np.zeros(bins)
        self.marks = {good: np.zeros(bins, bool) for good in _COLOURS}
        self.counts = dict.fromkeys(_COLOURS, 0)
        self.channels: list[np.ndarray] = []
        self.shown: Found | None = None

    def add_samples(self, block: np.ndarray) -> None:
        """Takes the recording's next block."""
        first, into = divmod(self.seen, self.width)
        edges = np.maximum(np.arange(-into, len(block), self.width), 0)
        self.energy[first : first + len(edges)] += np.add.reduceat(
            np.square(np.abs(block), dtype=float), edges
        )
        self.seen += len(block)

    def add_frame(self, frame: Found) -> None:
        first, last = (max(round(at / self.width), 0) for at in (frame.start, frame.start + frame.samples))
        self.marks[frame.good][first : max(last, first + 1)] = True
        self.counts[frame.good] += 1
        if sum(map(len, self.channels)) < _CHANNELS:
            self.channels.append(frame.channels)
        if self.shown is None or (frame.good, frame.points.size) > (self.shown.good, self.shown.points.size):
            self.shown = frame

    def save(self, path: Path, name: str, sample_rate_hz: float, ofdm: Ofdm) -> None:
        """Draws it, titled `name`. `ofdm` gives the channels' subcarriers."""
        with figure(path, 2, 2, pdf=False) as axes:
            drawing = axes[0, 0].figure
            for unused in axes[0]:
                unused.remove()
            top = drawing.add_subplot(axes[1, 0].get_gridspec()[0, :], title=literal(name))
            self._draw_power(top, sample_rate_hz)
            self._draw_channels(axes[1, 0], ofdm)
            self._draw_points(axes[1, 1])

    def _draw_power(self, axes: Any, sample_rate_hz: float) -> None:
        edges = np.minimum(np.arange(len(self.energy) + 1) * self.width, max(self.length, 1))
        power = self.energy / np.diff(edges)
        decibels = 10 * np.log10(np.maximum(power, 1e-9 * power.max() or 1e-12))
        unit, scale = ("ms", 1e3) if self.length < sample_rate_hz else ("s", 1)
        time = scale * edges / sample_rate_hz
        axes.stairs(decibels, time, baseline=None, color="0.15", linewidth=0.5)
        for good, label in ((True, "good"), (False, "failed or doubtful")):
            bounds = time[np.flatnonzero(np.diff(self.marks[good], prepend=False, append=False))].reshape(
                -1, 2
            )
            axes.broken_barh(
                [(start, stop - start) for start, stop in bounds],
                (0, 1),
                transform=axes.get_xaxis_transform(),
                color=_COLOURS[good],
                alpha=0.3,
                linewidth=0.3,
                label=f"{self.counts[good]:,} {label}",
            )
        axes.set(xlabel=f"Time ({unit})", ylabel="Power (dB, full scale)", xlim=(0, time[-1]))
        axes.legend(loc="lower right", ncols=2)

    def _draw_channels(self, axes: Any, ofdm: Ofdm) -> None:
        megahertz = ofdm.frequencies * ofdm.sample_rate_hz / 1e6
        for frame in self.channels:
            for device, channel in enumerate(frame[:_CHANNELS]):
                power = np.abs(channel.astype(complex)) ** 2 + 1e-100
                colour = line_style(device)["color"]
                axes.plot(
                    megahertz, 10 * np.log10(power / power.mean()), color=colour, linewidth=0.6, alpha=0.6
                )
        axes.set(
            xlabel="Frequency (MHz)", ylabel="Gain (dB over its mean)", title="Channels of the first frames"
        )

    def _draw_points(self, axes: Any) -> None:
        axes.set(xlabel="I", ylabel="Q", aspect="equal", title="Constellation")
        if self.shown is not None and self.shown.points.size:
            points = self.shown.points.ravel()[:_POINTS]
            reach = 1.3 * np.percentile(np.abs(points), 98) or 1
            axes.plot(points.real, points.imag, ".", markersize=1.2, alpha=0.6)
            axes.set(
                xlim=(-reach, reach), ylim=(-reach, reach), title=f"The frame at sample {self.shown.start:,}"
            )
