"""A model of the block in Şahin's Pluto FPGA (section II): its trigger, detector and timers."""

import dataclasses
import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from aircomp_jax._core.errors import UsageError

__all__ = ["Mode"]

CLOCK_HZ = 100e6
OPEN_S = 0.05
"""How long a device's receive path, and later its transmit path, is open in the paper."""
_GOLAY = np.array([1 if chip == "+" else -1 for chip in "+++++-+---+++--+++--+--+----+-+-"], np.float32)
_REPEATS = 4
_WINDOW = 2 * len(_GOLAY)
_SPAN = _REPEATS * _WINDOW
_CHUNK = 2048


def _root_raised_cosine(chips: np.ndarray, roll_off: float) -> np.ndarray:
    chips = chips + 1e-8  # Steps off the removable singularities.
    wide = 4 * roll_off * chips
    numerator = np.sin(np.pi * chips * (1 - roll_off)) + wide * np.cos(np.pi * chips * (1 + roll_off))
    return numerator / (np.pi * chips * (1 - wide**2))


TRIGGER = np.convolve(
    np.kron(np.tile(_GOLAY, _REPEATS), [1, 0])[:-1], _root_raised_cosine((np.arange(82) - 41) / 2, 0.5)
).astype(np.complex64)
"""The 336 samples that go before a downlink frame. Their power is about 1."""
TRIGGER_FIRES = 295
"""The sample of a clean trigger at which the detector fires."""


def trigger_metric(samples: Complex[Array, " samples"]) -> Float[Array, " samples"]:
    """Eq. 1: the squared normalised correlation of the 64 samples that end at each one, from 0 to 1."""
    count = len(samples)
    padded = jnp.pad(samples, (_WINDOW - 1, 0))
    # The template doubles each chip, so neighbours are added first.
    pairs = padded[1:] + padded[:-1]
    correlation = sum(chip * pairs[2 * index : 2 * index + count] for index, chip in enumerate(_GOLAY))
    energy = jnp.abs(padded) ** 2
    for stage in range(_WINDOW.bit_length() - 1):
        energy = energy[1 << stage :] + energy[: -(1 << stage)]
    return jnp.abs(correlation) ** 2 / (_WINDOW * jnp.where(energy > 0, energy, 1))


@jax.jit
def detect_triggers(samples: Complex[Array, " samples"]) -> Bool[Array, " samples"]:
    """Where the metric exceeds 1/4 for the fourth time at steps of exactly 64 samples."""
    hits = jnp.pad(trigger_metric(samples) > 0.25, (_SPAN - _WINDOW, 0))
    return jnp.stack([hits[lag : lag + len(samples)] for lag in range(0, _SPAN, _WINDOW)]).all(axis=0)


def first_trigger(samples: np.ndarray) -> int | None:
    """The sample at which the detector first fires. Any length runs on one compiled kernel."""
    for start in range(0, len(samples), _CHUNK - _SPAN):
        chunk = samples[start : start + _CHUNK].astype(np.complex64)
        fired = np.asarray(detect_triggers(np.pad(chunk, (0, _CHUNK - len(chunk)))))[: len(chunk)]
        # The start of a later chunk lacks its history, and the chunk before has judged it.
        judged = _SPAN if start else 0
        if fired[judged:].any():
            return start + judged + int(fired[judged:].argmax())
    return None


class Mode(enum.IntEnum):
    """What a trigger does to a radio. The values are those of the block's mode register.

    >>> from aircomp_jax.protocol.sync_block import Mode
    >>> int(Mode.SERVER), Mode(1).name
    (2, 'DEVICE')
    """

    FREE = 0
    """Nothing: both paths are always open."""
    DEVICE = 1
    """A trigger heard opens the receive path, and later the transmit path."""
    SERVER = 2
    """A trigger sent shuts the receive path for a while."""


class State(enum.IntEnum):
    """The values of the block's state register."""

    WAITING = 0
    RECEIVING = 1
    PROCESSING = 2
    TRANSMITTING = 3


def timer_ticks(seconds: float) -> int:
    """The value of a timer register."""
    if not 0 <= seconds * CLOCK_HZ < 2**32 - 1:
        raise UsageError(f"The sync block's timers run from 0 to 42.9 s, not {seconds} s.")
    return math.ceil(round(seconds * CLOCK_HZ, 3))  # Rounded, or 0.07 s would gain a tick.


class Timers(NamedTuple):
    """Register values, in the order of the states. A state lasts one tick more than its value."""

    receive: int = 0
    process: int = 0
    transmit: int = 0

    @classmethod
    def for_delay(cls, mode: Mode, delay_s: float) -> "Timers":
        """Timers that open a device's transmitter, or a server's receiver, `delay_s` after a trigger.

        A device's paths are open for `OPEN_S` each, or for half of a shorter delay.
        """
        if mode != Mode.DEVICE:
            return cls(process=timer_ticks(delay_s))
        window = timer_ticks(min(OPEN_S, delay_s / 2))
        return cls(window, max(timer_ticks(delay_s) - window, 0), window)


@dataclasses.dataclass(frozen=True)
class Clock:
    """An oscillator whose ticks each have a common offset and an error of their own (section II-B).

    Attributes:
        offset_ppm: how much faster than nominal it runs.
        jitter_s: the standard deviation of one second that it has timed. It grows as the root of time.
    """

    offset_ppm: float = 0.0
    jitter_s: float = 0.0

    @property
    def rate(self) -> float:
        return 1 + 1e-6 * self.offset_ppm

    def measure(self, nominal_s: float, random: np.random.Generator) -> float:
        """The true seconds that pass while this clock counts `nominal_s`."""
        return max(nominal_s / self.rate + self.jitter_s * math.sqrt(nominal_s) * random.normal(), 0.0)


@dataclasses.dataclass(frozen=True)
class SyncBlock:
    """The state machine, from event to event in true seconds.

    Attributes:
        timers: the registers. A cycle that is under way keeps the values that it began with.
        edges: when the last cycle began, and when each of its three states ends.
        triggers: how many it has accepted.
    """

    mode: Mode = Mode.FREE
    timers: Timers = Timers()
    edges: tuple[float, ...] = (-math.inf,) * 4
    triggers: int = 0

    def state(self, time_s: float) -> State:
        return State(sum(edge <= time_s for edge in self.edges) % 4)

    def can_receive(self, time_s: float) -> bool:
        if self.mode == Mode.DEVICE:
            return self.state(time_s) == State.RECEIVING
        return self.mode == Mode.FREE or self.state(time_s) != State.PROCESSING

    def can_transmit(self, time_s: float) -> bool:
        return self.mode != Mode.DEVICE or self.state(time_s) == State.TRANSMITTING

    def on_trigger(self, time_s: float, clock: Clock, random: np.random.Generator) -> "SyncBlock":
        """The block after its detector fires. Only a waiting block takes notice."""
        if self.mode == Mode.FREE or self.state(time_s) != State.WAITING:
            return self
        ticks = [value + 1 for value in self.timers]
        if self.mode == Mode.SERVER:
            ticks = [0, ticks[1], 0]
        durations = [clock.measure(count / CLOCK_HZ, random) for count in ticks]
        edges = tuple(np.cumsum([time_s, *durations]).tolist())
        return dataclasses.replace(self, edges=edges, triggers=self.triggers + 1)
