"""The MAC of You et al. (sections III and VI): one trigger, then a burst of frames from all devices."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from aircomp_jax._core.errors import UsageError
from aircomp_jax.frames import wifi_receiver
from aircomp_jax.link._link import Link
from aircomp_jax.protocol._network import Network, reception_of
from aircomp_jax.protocol._retiming import retime
from aircomp_jax.protocol._trigger_frame import Trigger, carried_name, trigger_samples, trigger_waveform
from aircomp_jax.protocol.airtime import BurstTiming
from aircomp_jax.protocol.radio import Radio
from aircomp_jax.protocol.sync_block import TRIGGER, TRIGGER_FIRES
from aircomp_jax.schemes.interface import Reception

__all__ = ["Lock", "TriggerNetwork", "lock_on"]

BACK_OFF = 0.2
"""The factor on everything that is sent. It leaves 14 dB for OFDM's peaks."""
TARGET_DB = -24.0
"""Each device's power on a subcarrier at the server, in dB of full scale."""
_MAX_PPM = 100e-6
_FRAME_AT = 16
"""Where a punctual frame begins in the server's capture."""
_UPSAMPLING = 16
_USED_SHARE = 52 / 64


class Lock(NamedTuple):
    """What a device has taken from a trigger.

    Attributes:
        trigger: what the server announced.
        start: where the trigger frame began in its capture, to a fraction of a sample.
        cfo: the server's carrier above its own, in cycles a sample.
        rate: its own samples for each of the server's. One oscillator drives carrier and clock.
        attenuation_db: what makes it arrive at the target, if the path is the same both ways.

    >>> import numpy as np
    >>> from aircomp_jax.protocol._trigger_frame import Trigger
    >>> from aircomp_jax.protocol.trigger_mac import Lock
    >>> trigger = Trigger((0, 1), "ldpc", 1296, 648, 1, 3, delay=50, interval=1000, sent_db=0, target_db=0)
    >>> lock = Lock(trigger, start=0.0, cfo=0.0, rate=1.001, attenuation_db=0.0)
    >>> lock.reply(np.ones(80, complex), frame=2, opening=40)[1]  # Two intervals, on a clock 0.1% fast.
    2002
    """

    trigger: Trigger
    start: float
    cfo: float
    rate: float
    attenuation_db: float

    def reply(self, samples: np.ndarray, frame: int, opening: int) -> tuple[np.ndarray, int]:
        """A frame of the burst on the server's clock and carrier, and its delay after `opening` in samples.

        Args:
            samples: [samples], the frame at the nominal rate and at unit power on a subcarrier.
            frame: its number in the burst, from 0.
            opening: the first sample at which the radio can send, counted like `start`.
        """
        later = round(frame * self.trigger.interval * self.rate)
        lead = self.start + (self.trigger.delay + frame * self.trigger.interval) * self.rate - opening - later
        count = math.ceil(lead + len(samples) * self.rate)
        return retime(BACK_OFF * samples, -lead / self.rate, 1 / self.rate, count, cfo=self.cfo), later


def lock_on(samples: np.ndarray, sample_rate_hz: float, carrier_hz: float) -> Lock | None:
    """Reads the trigger frame in a capture, if there is one whose FCS holds. Otherwise it gives None.

    Args:
        samples: [samples], complex, on a full scale of ±1.
        sample_rate_hz, carrier_hz: the radio's. Their ratio converts the carrier offset to a clock offset.

    >>> import numpy as np
    >>> from aircomp_jax.protocol.trigger_mac import lock_on
    >>> lock_on(np.zeros(1000, np.complex64), sample_rate_hz=10e6, carrier_hz=5.85e9) is None
    True
    """
    for frame in wifi_receiver.receive(samples):
        if trigger := Trigger.parse(frame.psdu):
            break
    else:
        return None
    # The whole frame is known now, and times and tunes far better than its preamble did.
    known = trigger_waveform(frame.psdu)
    steadied = (samples - samples.mean()) * np.exp(-2j * np.pi * frame.cfo * np.arange(len(samples)))
    size = fft.next_fast_len(len(samples) + len(known))
    spectra = [fft.fft(steadied, size) * fft.fft(part, size).conj() for part in _halves(known)]
    first, second = (fft.ifft(spectrum)[frame.start + np.arange(-4, 5)] for spectrum in spectra)
    cfo = frame.cfo + np.angle(np.vdot(first, second)) / (np.pi * len(known))

    lags = frame.start + np.arange(-4, 4, 1 / _UPSAMPLING)
    correlation = np.exp(2j * np.pi * np.outer(lags, fft.fftfreq(size))) @ sum(spectra)
    power = np.mean(np.abs(steadied[frame.start :][: len(known)]) ** 2) / _USED_SHARE
    power /= 1 + 10 ** (-frame.snr_db / 10) / _USED_SHARE
    path_gain_db = 10 * np.log10(power) - trigger.sent_db
    return Lock(
        trigger,
        start=float(lags[np.abs(correlation).argmax()]),
        cfo=float(cfo),
        rate=1 / (1 + float(cfo) * sample_rate_hz / carrier_hz),
        attenuation_db=max(20 * math.log10(BACK_OFF) + float(path_gain_db) - trigger.target_db, 0.0),
    )


def _halves(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    early = np.arange(len(samples)) < len(samples) // 2
    return samples * early, samples * ~early


class TriggerNetwork(Network):
    """Runs a coded scheme over radios at 10 Msps, which must be of one kind and at the same gains.

    Attributes:
        link: gives the scheme and the framing. The channel and the noise are the radios' own.
        server, devices: the server's radio, and one for each of the scheme's users.
        timing: on real radios `reply_s` and `interval_s` must cover the host's work.
            The sync block of a Pluto needs `burst_s=0`. None gives `BurstTiming(reply_s=0.01)`.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.protocol.trigger_mac import TriggerNetwork
    >>> TriggerNetwork(air.Link(air.Conv(users=2)), server=None, devices=[])
    Traceback (most recent call last):
    aircomp_jax._core.errors.UsageError: users=2 needs as many device radios, not 0.
    """

    def __init__(
        self, link: Link, server: Radio, devices: Sequence[Radio], timing: BurstTiming | None = None
    ) -> None:
        if link.scheme.radio_protocol != "trigger":
            raise UsageError(f"The trigger MAC carries ldpc and conv, not {link.scheme.name}.")
        super().__init__(link, server, devices)
        self.timing = timing or BurstTiming(reply_s=0.01)
        coded: Any = link.scheme
        self._code = carried_name(coded.name), coded.block_uses, coded.block_size
        self._locks: dict[int, Lock] = {}
        self._opening = 0
        # Compiles the receiver before time matters.
        lock_on(trigger_waveform(self._trigger((), 1, 1, 0).psdu()), self._rate_hz, server.carrier_hz)

    def _trigger(self, devices: tuple[int, ...], blocks: int, frames: int, interval: int) -> Trigger:
        delay = trigger_samples(len(devices)) + round(self.timing.reply_s * self._rate_hz)
        sent_db = 20 * math.log10(BACK_OFF)
        return Trigger(devices, *self._code, blocks, frames, delay, interval, sent_db, TARGET_DB)

    def _send(
        self, samples: np.ndarray, devices: tuple[int, ...], blocks: int, frame: int, frames: int
    ) -> tuple[Reception, list[int]]:
        frame_s = samples.shape[1] / self._rate_hz
        interval = round(self.timing.period_s(frame_s) * self._rate_hz)
        most = min(self.timing.burst_frames(frame_s), 2**16 - 1)
        if frame % most == 0:
            burst = min(most, frames - frame)
            self._open_burst(self._trigger(devices, blocks, burst, interval))
            self.airtime_s += (
                self.timing.airtime_s(len(devices), frame_s, burst) + len(TRIGGER) / self._rate_hz
            )
        replies = {}
        for device, lock in self._locks.items():
            reply, later = lock.reply(samples[device], frame % most, self._opening)
            replies[device] = reply, later / self._rate_hz
        count = samples.shape[1] + self.scheme.search_samples
        capture = self._collect(replies, count, frame % most * interval / self._rate_hz)
        return reception_of(self.scheme, capture, blocks), list(replies)

    def _open_burst(self, trigger: Trigger) -> None:
        # A device's timer is set before it knows its clock's error, so it opens early and pads with zeros.
        self._opening = trigger.delay - math.ceil(_MAX_PPM * trigger.delay)
        frame_after_trigger = len(TRIGGER) - TRIGGER_FIRES - 1
        caught = self._call(
            trigger_waveform(trigger.psdu()),
            BACK_OFF,
            (frame_after_trigger + trigger.delay - _FRAME_AT) / self._rate_hz,
            dict.fromkeys(trigger.devices, self._opening / self._rate_hz),
        )
        self._locks = {}
        for device, samples in caught.items():
            lock = lock_on(samples, self._rate_hz, self.devices[device].carrier_hz)
            if lock and device in lock.trigger.devices and lock.trigger.code == self._code:
                self.devices[device].steer(0.0, lock.attenuation_db)
                self._locks[device] = lock
        self._count_triggers(len(trigger.devices), len(self._locks))
