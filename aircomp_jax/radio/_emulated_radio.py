"""Radios in software. They share a medium and true time, and each has its own clock, gains and converters.

Time passes only while somebody waits, and the host takes none.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aircomp_jax.protocol._retiming import MAX_DELAY, retime
from aircomp_jax.protocol.radio import Capture, RadioError, saturated
from aircomp_jax.protocol.sync_block import TRIGGER, Clock, Mode, SyncBlock, Timers, first_trigger

_LEAD_S = 1e-4
"""From the call to the start of a burst that is sent at once."""
_BEFORE_TRIGGER = 64


@dataclasses.dataclass(frozen=True)
class Hardware:
    """One radio's hardware. Its clock drives the oscillators, the converters and the timers alike.

    With several `antennas` it sends on the first, and its captures are [samples, antennas].
    """

    clock: Clock = Clock()
    tx_gain_db: float = 0.0
    rx_gain_db: float = 0.0
    converter_bits: int = 12
    dc_offset: complex = 0j
    antennas: int = 1


class _Burst(NamedTuple):
    sender: "EmulatedRadio"
    start_s: float
    end_s: float
    frequency_hz: float
    samples: np.ndarray


class Medium:
    """The air between radios.

    Attributes:
        noise_power: on a sample at each antenna, relative to full scale at a gain of 0 dB.
    """

    def __init__(self, sample_rate_hz: float, carrier_hz: float, noise_power: float, seed: int = 0) -> None:
        self.sample_rate_hz, self.carrier_hz, self.noise_power = sample_rate_hz, carrier_hz, noise_power
        self.radios: list[EmulatedRadio] = []
        self._responses: dict[frozenset[EmulatedRadio], np.ndarray] = {}
        self.restart(np.random.default_rng(seed))

    def restart(self, random: np.random.Generator) -> None:
        """Empties the air and resets time, so that what follows depends on `random` alone."""
        self.random, self.now_s = random, 0.0
        self.bursts: list[_Burst] = []
        for radio in self.radios:
            radio.block = SyncBlock()

    def connect(self, first: "EmulatedRadio", second: "EmulatedRadio", response: np.ndarray) -> None:
        """Lets two radios hear each other through the same gains, given at `retiming.FREQUENCIES`.

        They have a row for each antenna, if one of the radios has several.
        """
        self._responses[frozenset((first, second))] = response

    def advance(self, time_s: float) -> None:
        self.now_s = max(self.now_s, time_s)

    def launch(self, burst: _Burst) -> None:
        self.bursts = [old for old in self.bursts if old.end_s > self.now_s - _LEAD_S] + [burst]

    def audible(self, listener: "EmulatedRadio") -> list[tuple[_Burst, np.ndarray]]:
        """The bursts that reach a radio, each with the gains of its path."""
        pairs = ((burst, frozenset((burst.sender, listener))) for burst in self.bursts)
        return [(burst, self._responses[pair]) for burst, pair in pairs if pair in self._responses]

    def at_antenna(self, listener: "EmulatedRadio", start_s: float, count: int) -> np.ndarray:
        """All bursts and the noise, on the listener's sample clock and oscillator."""
        antennas = listener.front_end.antennas
        total = self.random.standard_normal((antennas, 2 * count), np.float32).view(np.complex64)
        total *= np.float32(math.sqrt(self.noise_power / 2))
        for burst, response in self.audible(listener):
            first = (start_s - burst.start_s) * burst.sender.true_rate_hz
            if -count - MAX_DELAY < first < len(burst.samples) + MAX_DELAY:
                step = burst.sender.true_rate_hz / listener.true_rate_hz
                cfo = (burst.frequency_hz - listener.true_frequency_hz) / listener.true_rate_hz
                # Free-running oscillators leave no phase from one burst to the next.
                rotated = np.atleast_2d(response * np.exp(2j * np.pi * self.random.random()))
                for antenna, own in enumerate(rotated[:antennas]):
                    total[antenna] += retime(burst.samples, first, step, count, cfo=cfo, response=own)
        return total.T if antennas > 1 else total[0]


class EmulatedRadio:
    """A `Radio` with a sync block. Like a USRP, it can also time the further frames of a burst."""

    def __init__(self, medium: Medium, front_end: Hardware) -> None:
        self.medium, self.front_end = medium, front_end
        self.sample_rate_hz, self.carrier_hz = medium.sample_rate_hz, medium.carrier_hz
        self.block = SyncBlock()
        self._offset_hz = self._attenuation_db = 0.0
        medium.radios.append(self)

    @property
    def true_rate_hz(self) -> float:
        return self.sample_rate_hz * self.front_end.clock.rate

    @property
    def true_frequency_hz(self) -> float:
        return (self.carrier_hz + self._offset_hz) * self.front_end.clock.rate

    def arm(self, mode: Mode, delay_s: float = 0.0) -> None:
        self.medium.advance(self.block.edges[-1])
        self.block = SyncBlock(mode, Timers.for_delay(mode, delay_s), triggers=self.block.triggers)

    def steer(self, offset_hz: float, attenuation_db: float) -> None:
        self._offset_hz, self._attenuation_db = offset_hz, max(attenuation_db, 0)

    def transmit(self, samples: np.ndarray, later_s: float = 0.0) -> Callable[[], None]:
        samples = saturated(samples, self.front_end.converter_bits)
        is_device = self.block.mode == Mode.DEVICE
        start_s = self._after_trigger(later_s) if is_device else self.medium.now_s + _LEAD_S
        end_s = start_s + len(samples) / self.true_rate_hz
        if not (later_s or self.block.can_transmit(end_s)):
            raise RadioError(
                f"{len(samples):,} samples last longer than the sync block's window; allow a longer delay."
            )
        if self.block.mode == Mode.SERVER:
            self._watch(samples, start_s)
        gain = np.float32(10 ** ((self.front_end.tx_gain_db - self._attenuation_db) / 20))
        self.medium.launch(_Burst(self, start_s, end_s, self.true_frequency_hz, gain * samples))
        return lambda: self.medium.advance(end_s)

    def capture(self, count: int, later_s: float = 0.0) -> Callable[[], Capture | None]:
        start_s = self._after_trigger(later_s) if self.block.mode == Mode.SERVER else self.medium.now_s
        if self.block.mode == Mode.DEVICE:
            return lambda: self._listen(start_s, count)
        return lambda: Capture(self._digitise(start_s, count))

    def _after_trigger(self, later_s: float) -> float:
        opening_s = self.block.edges[2]
        if opening_s == -math.inf:
            raise RadioError(
                "There has been no trigger to use as the time reference; send or receive one first."
            )
        time_s = opening_s + self.front_end.clock.measure(later_s, self.medium.random)
        if time_s < self.medium.now_s:
            raise RadioError("That time after the trigger has passed; allow a longer delay.")
        return time_s

    def _digitise(self, start_s: float, count: int) -> np.ndarray:
        samples = self.medium.at_antenna(self, start_s, count)
        samples *= np.float32(10 ** (self.front_end.rx_gain_db / 20))
        samples += np.complex64(self.front_end.dc_offset)
        self.medium.advance(start_s + count / self.true_rate_hz)
        return saturated(samples, self.front_end.converter_bits)

    def _watch(self, samples: np.ndarray, start_s: float) -> int | None:
        """Runs the detector. If the block accepts a trigger, gives the sample that follows it."""
        trigger, before = first_trigger(samples), self.block.triggers
        if trigger is None:
            return None
        time_s = start_s + (trigger + 1) / self.true_rate_hz
        self.block = self.block.on_trigger(time_s, self.front_end.clock, self.medium.random)
        return trigger + 1 if self.block.triggers > before else None

    def _listen(self, from_s: float, count: int) -> Capture | None:
        """The detector runs only over the start of each burst: noise alone next to never fires it."""
        search = _BEFORE_TRIGGER + len(TRIGGER) + MAX_DELAY
        for burst, _ in self.medium.audible(self):
            if burst.start_s < from_s:
                continue
            start_s = burst.start_s - (_BEFORE_TRIGGER + self.medium.random.random()) / self.true_rate_hz
            samples = self._digitise(start_s, search + count)
            first = self._watch(samples[:search], start_s)
            if first is None:
                continue
            if not self.block.can_receive(start_s + (first + count) / self.true_rate_hz):
                raise RadioError(
                    f"{count:,} samples last longer than the sync block's window; allow a longer delay."
                )
            return Capture(samples[first : first + count])
        return None
