"""Finds uplink frames: a slot for each device's preamble, any of which may be empty, and then the data.
A frame with shared training has one slot for all devices.

Samples are [samples] or [samples, antennas], and so are the windows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aircomp_jax.frames._detection import Preambles, find_preambles
from aircomp_jax.frames._excerpts import excerpts, mixed_dc, rows_of
from aircomp_jax.frames._uplink import SLOT_SAMPLES
from aircomp_jax.frames._uplink_receiver import SEARCH_SAMPLES
from aircomp_jax.frames.wifi_receiver import have_signal_field

MARGIN = SEARCH_SAMPLES // 2
"""How far into its window a frame is put."""
_SLOT_TOLERANCE = 40
"""How far from its slot a preamble may be, and so how much of a slot its neighbours may spill into."""
_MAX_LOSS = 24
"""Samples at each end of a frame that a recording may lack."""
_MIN_LONE_SCORE = 0.25
"""About -5 dB. Strong narrow interference can reach a little less."""
_POWER_ERROR = 0.25
"""Over the noise at one antenna: two standard deviations, or four of the part that varies by slot."""
_DC_SAMPLES = 50
"""A preamble's estimate of DC is as good as the mean of so many samples of noise."""


class Slotted(NamedTuple):
    """A likely frame.

    Attributes:
        window: begins `MARGIN` samples before `start`, and has no DC offset.
        data_start: where the data that follow its last preamble begin.
        lags: by how much each device's part was moved forward to put it in its place in `window`.
    """

    start: int
    window: np.ndarray
    data_start: int
    lags: np.ndarray | int = 0


def _power(samples: np.ndarray, start: int, stop: int) -> float:
    part = samples[max(start, 0) : max(stop, 0)]
    return float(np.var(part)) if len(part) else 0.0


def _slot_power(samples: np.ndarray, start: int) -> float:
    return _power(samples, start + _SLOT_TOLERANCE, start + SLOT_SAMPLES - _SLOT_TOLERANCE)


def _follow_slots(
    samples: np.ndarray, found: Preambles, first: int, slots: int, length: int
) -> tuple[list[int], int]:
    """The preambles in the slots from that of preamble `first` on, and how many slots pass before the data.

    The slots all look alike, so only the start of the data tells which is which.
    """
    origin, noise = int(found.start[first]), float(found.noise[first])
    surely_data = (origin + slots * SLOT_SAMPLES, origin + length - (slots - 1) * SLOT_SAMPLES)
    data_power = _power(samples, surely_data[0], min(surely_data[1], surely_data[0] + 4096)) - noise
    # Several antennas find preambles so faint that a slot's power is mostly the error of measuring it.
    doubt = _POWER_ERROR * noise / np.sqrt(samples.shape[1]) if samples.ndim > 1 else 0
    rows, powers = [first], [_slot_power(samples, origin) - noise]
    for slot in range(1, slots):
        start = origin + slot * SLOT_SAMPLES
        row, power = (
            int(np.searchsorted(found.start, start - _SLOT_TOLERANCE)),
            _slot_power(samples, start) - noise,
        )
        if row < len(found.start) and found.start[row] <= start + _SLOT_TOLERANCE:
            rows.append(row)
            powers.append(power)
        # A slot may hold a device too faint to detect, but the data holds that one and all the others.
        elif power > max(sum(powers) / 2, min(data_power / 2, 2 * max(powers))) + doubt:
            return rows, slot
    return rows, slots


def find_slotted(
    samples: np.ndarray, starts: range, slots: int, length: int, shared: bool = False
) -> Iterator[Slotted]:
    """The whole frames of `length` samples that may begin within `starts`. `samples` are `levelled`.

    In a `shared` slot all devices' preambles add up, by chance to several times the power of their data.
    """
    found = find_preambles(samples, range(starts.start, starts.stop + slots * SLOT_SAMPLES))
    is_gap = np.diff(found.start, prepend=-np.inf, append=np.inf) > SLOT_SAMPLES + _SLOT_TOLERANCE
    lone = np.flatnonzero(is_gap[:-1] & is_gap[1:])
    antennas = np.atleast_2d(samples.T)
    wifi = lone[have_signal_field(antennas[0], rows_of(found, lone))]
    faint = lone[found.score[lone] < _MIN_LONE_SCORE / np.sqrt(len(antennas))]
    found = rows_of(found, np.setdiff1d(np.arange(len(found.start)), np.r_[wifi, faint]))
    first = 0
    while first < len(found.start):
        rows, passed = _follow_slots(samples, found, first, slots, length)
        heard, first = rows_of(found, np.array(rows)), rows[-1] + 1
        taken = np.rint((heard.start - heard.start[0]) / SLOT_SAMPLES) + slots - passed
        start = round(np.average(heard.start - taken * SLOT_SAMPLES, weights=heard.score))
        noise, end = float(heard.noise.mean()), start + length
        whole = start >= -_MAX_LOSS and end <= len(samples) + _MAX_LOSS + length // 10_000
        # Other traffic may have one such preamble too, but seldom lasts as long.
        strength = _slot_power(samples, heard.start[0]) - noise
        strength /= 4 if shared else 1
        lasts = len(rows) > 1 or _slot_power(samples, end - SLOT_SAMPLES) - noise > strength / 4
        if whole and lasts and start < starts.stop:
            within = samples[max(start, 0) : end]
            variance = noise / (_DC_SAMPLES * len(rows))
            dc = within.mean(0) if samples.ndim > 1 else mixed_dc(within, complex(heard.dc.mean()), variance)
            around = samples[max(start - MARGIN, 0) : end + MARGIN] - dc
            window = excerpts(around, np.array([min(start - MARGIN, 0)]), length + SEARCH_SAMPLES)[0]
            yield Slotted(start, window, start + slots * SLOT_SAMPLES)


def find_turns(samples: np.ndarray, starts: range, turns: int, period: int, length: int) -> Iterator[Slotted]:
    """Frames made of turns, `period` samples apart, that each hold a one-slot frame of `length` samples.

    Nothing numbers the turns. Where some are empty, those that were heard get the earliest that fit.
    """
    singles = list(find_slotted(samples, range(starts.start, starts.stop + turns * period), 1, length))
    while singles and singles[0].start < starts.stop:
        heard = {0: singles.pop(0)}
        while singles:
            last = max(heard)
            steps = round((singles[0].start - heard[last].start) / period)
            miss = singles[0].start - heard[last].start - steps * period
            if not 0 < steps < turns - last or abs(miss) > _SLOT_TOLERANCE:
                break
            heard[last + steps] = singles.pop(0)
        skipped = _empty_turns_before(samples, heard, turns, period, length)
        if skipped is None:
            continue
        window, lags = np.zeros((turns, period, *samples.shape[1:]), np.complex64), np.zeros(turns)
        for turn, single in heard.items():
            window[skipped + turn, : len(single.window)] = single.window
            lags[skipped + turn] = single.start - heard[0].start - turn * period
        whole = window.reshape(-1, *samples.shape[1:])[: (turns - 1) * period + length + SEARCH_SAMPLES]
        yield Slotted(heard[0].start - skipped * period, whole, heard[max(heard)].data_start, lags)


def _empty_turns_before(
    samples: np.ndarray, heard: dict[int, Slotted], turns: int, period: int, length: int
) -> int | None:
    """The fewest with which the frame lies in `samples` and its empty turns are quiet; None if it is cut."""
    origin, strength = heard[0].start, _slot_power(samples, heard[0].start)

    def inside(turn: int) -> bool:
        return turn in heard or -_MAX_LOSS <= origin + turn * period <= len(samples) + _MAX_LOSS - length

    def quiet(turn: int) -> bool:
        ends = (origin + turn * period, origin + turn * period + length - SLOT_SAMPLES)
        return turn in heard or all(_slot_power(samples, start) < 0.7 * strength for start in ends)

    for skipped in range(turns - max(heard)):
        if all(inside(turn) and quiet(turn) for turn in range(-skipped, turns - skipped)):
            return skipped
    return 0 if inside(turns - 1) else None
