"""The figures of docs/radios.md: trigger detection, false alarms, the PPDU, and Table I of You et al.

Prints each table, and leaves it as a CSV file in the work folder. figure.png shows the first and the last.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from absl import flags as absl

from aircomp_jax._io.progress import format_table
from aircomp_jax.frames import _ppdu as ppdu
from aircomp_jax.frames import _ppdu_receiver as ppdu_receiver
from aircomp_jax.protocol._commands import Command, Kind
from aircomp_jax.protocol.airtime import BurstTiming
from aircomp_jax.protocol.sync_block import TRIGGER, detect_triggers, trigger_metric
from aircomp_jax.report._plotting import curve_style, figure
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir
from experiments.binary import OUTPUTS, main
from experiments.legends import own_legend_below
from experiments.resuming import kept

NAME = "radio_protocols"

Rows = Iterator[list[str]]
"""A table, its header first."""

CFOS_HZ = (0, 40e3, 100e3, 150e3, 200e3)
TABLE_1 = ((2, 0.02, 1.19), (3, 0.03, 1.18), (4, 0.04, 1.16))
"""You et al.: users, inter-packet interval in seconds, and throughput in Mb/s."""


def run(flags: absl.FlagValues) -> None:
    trials = 200 if flags.quick else 4000
    tables = {f"{table.__name__}.csv": table for table in (detection, false_alarms, commands, throughput)}
    settings = {"seed": flags.seed, "trials": trials}
    with open_workdir(flags.workdir, NAME, settings, outputs=(*OUTPUTS, *tables)) as folder:
        found = {}
        for output, table in tables.items():
            lines = kept(folder.path, table.__name__, list, table(np.random.default_rng(flags.seed), trials))
            header, *rows = found[table] = np.array(lines).tolist()
            write_csv(folder.path / output, header, (dict(zip(header, row, strict=True)) for row in rows))
            print(f"{table.__doc__}\n{format_table(header, rows)}\n", flush=True)
        with figure(folder.path / "figure.png", 1, 2, panel_inches=(3.5, 3.2)) as (left, right):
            draw_columns(left, found[detection], 1, "Share of triggers detected")
            draw_columns(right, found[throughput], -2, "Throughput (Mb/s)")
            right.set(xlabel="Devices", xticks=[users for users, *_ in TABLE_1], ylim=(1, 1.25))


def draw_columns(axes: Any, table: list[list[str]], first: int, quantity: str) -> None:
    """The columns from `first` on, against the leftmost."""
    columns = np.array(table[1:], float).T
    labels = table[0][first:]
    for index, (label, values) in enumerate(zip(labels, columns[first:], strict=True)):
        axes.plot(columns[0], values, label=label, **curve_style(index, len(labels), len(values)))
    axes.set(xlabel=table[0][0], ylabel=quantity)
    own_legend_below(axes)


def _received(random: np.random.Generator, samples: np.ndarray, snr_db: float, cfo_hz: float) -> np.ndarray:
    turned = samples * np.exp(2j * np.pi * cfo_hz / ppdu.SAMPLE_RATE_HZ * np.arange(samples.shape[-1]))
    noise = random.standard_normal((*samples.shape, 2), np.float32).view(np.complex64)[..., 0] / 2**0.5
    return (10 ** (snr_db / 20) * turned + noise).astype(np.complex64)


def detection(random: np.random.Generator, trials: int) -> Rows:
    """Share of triggers detected in white noise. The SNR is that of a sample."""
    yield ["SNR (dB)", *(f"CFO {cfo_hz / 1e3:.0f} kHz" for cfo_hz in CFOS_HZ)]
    fires = jax.jit(jax.vmap(lambda samples: detect_triggers(samples).any()))
    sent = np.tile(TRIGGER, (trials, 1))
    for snr_db in (-4, -2, 0, 2, 4, 10):
        yield [
            str(snr_db),
            *(f"{np.mean(fires(_received(random, sent, snr_db, cfo))):.3f}" for cfo in CFOS_HZ),
        ]


def false_alarms(random: np.random.Generator, trials: int) -> Rows:
    """Single hits and false triggers on PPDUs that have no trigger."""
    yield ["SNR (dB)", "CFO (kHz)", "samples", "hits", "triggers"]
    count = jax.jit(lambda samples: ((trigger_metric(samples) > 0.25).sum(), detect_triggers(samples).sum()))
    frames = trials // 40
    for snr_db, cfo_hz in ((-np.inf, 0), (0, 0), (0, 40e3), (20, 0), (20, 40e3)):
        sent = (ppdu.transmit(random.integers(0, 2, ppdu.MAX_BITS)) for _ in range(frames))
        totals = np.sum([count(_received(random, samples, snr_db, cfo_hz)) for samples in sent], axis=0)
        yield [str(snr_db), f"{cfo_hz / 1e3:.0f}", f"{frames * ppdu.MAX_SAMPLES:,}", *map(str, totals)]


def commands(random: np.random.Generator, trials: int) -> Rows:
    """Vote commands in white noise, 40 kHz off. The SNR is that of a subcarrier."""
    yield ["SNR (dB)", "sent", "lost", "wrong with a good CRC"]
    bits = Command(Kind.VOTE, (0, 1, 2, 3, 4)).bits()
    sent, frames = np.pad(ppdu.transmit(bits), 200), trials // 4
    for snr_db in (-2, 0, 2, 4):
        found = (ppdu_receiver.receive(_received(random, sent, snr_db, 40e3)) for _ in range(frames))
        right = [np.array_equal(frame.bits, bits) for each in found for frame in each if frame.crc_ok]
        yield [str(snr_db), str(frames), str(frames - sum(right)), str(len(right) - sum(right))]


def throughput(random: np.random.Generator, trials: int) -> Rows:
    """Table I of You et al.: frames of 500 symbols and 12,000 bits, in bursts of 1 s."""
    yield ["users", "interval (ms)", "frames a burst", "model (Mb/s)", "paper (Mb/s)"]
    for users, interval_s, published in TABLE_1:
        timing = BurstTiming(interval_s=interval_s)
        mbps = timing.throughput_bps(users, 0.004, 12_000) / 1e6
        yield [
            str(users),
            f"{1e3 * interval_s:.0f}",
            str(timing.burst_frames(0.004)),
            f"{mbps:.3f}",
            str(published),
        ]


if __name__ == "__main__":
    main(NAME, run)
