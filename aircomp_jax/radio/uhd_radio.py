"""A USRP through UHD. Its timestamps and a detector on the host do the work of the sync block."""

import contextlib
import functools
import importlib
import io
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from aircomp_jax._core.cleanup import attempt, followed_by
from aircomp_jax._core.errors import UsageError
from aircomp_jax.protocol.radio import Capture, Gap, RadioError
from aircomp_jax.protocol.sync_block import TRIGGER, Mode, first_trigger
from aircomp_jax.radio.hardware import HardwareRadio, Tuning, require_granted

__all__ = ["UhdRadio", "load_uhd"]

_PIECE = 1 << 16
_CAPTURE_LEAD_S = 0.01
_SEND_LEAD_S = 0.03
"""Longer than a capture's, so that radios told to listen first are listening by then."""
_LISTEN_S = 0.1
_PATIENCE_S = 0.5
_MAX_EMPTY_READS = 16
_QUIET_S = 0.1
"""A stream that gives nothing for so long has ended."""
_EARLY_SAMPLES = 64
"""A stream starts a few samples after the time ordered, so it is ordered earlier by this many."""


@functools.cache
def _import_uhd() -> tuple[Any, str]:
    # Bindings built for NumPy 1 import under NumPy 2 with only a complaint, and crash later.
    with contextlib.redirect_stderr(io.StringIO()) as complaints:
        module = importlib.import_module("uhd")
    return module, complaints.getvalue()


def load_uhd() -> Any:
    """The `uhd` module, or a `UsageError` that says what to install.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.radio.uhd_radio import load_uhd
    >>> try:
    ...     print(load_uhd().__name__, "is ready")
    ... except air.UsageError as error:
    ...     print("uhd is missing:", error)
    uhd is ...
    """
    remedy = "use conda-forge's build (conda install -c conda-forge uhd), and install this project beside it"
    try:
        module, complaints = _import_uhd()
    except (ImportError, OSError) as error:
        raise UsageError(f"UHD's Python bindings do not load ({error}); {remedy}.") from None
    if "_ARRAY_API" in complaints or "NumPy 1.x" in complaints:
        raise UsageError(f"This UHD was built for NumPy 1, and JAX needs NumPy 2; {remedy}.")
    return module


def _require_address(address: str) -> None:
    fields = dict(field.strip().partition("=")[::2] for field in address.split(","))
    # A serial number alone makes UHD broadcast on every network.
    on_usb = fields.get("serial") and fields.get("type") in ("b200", "b100", "usrp1")
    if not (fields.get("addr") or fields.get("resource") or on_usb):
        raise UsageError(
            f"{address!r} would make UHD search for a device; give addr=192.168.10.2, "
            "type=b200,serial=NUMBER or resource=RIO0."
        )


class UhdRadio(HardwareRadio):
    """Channel 0 of a USRP as a `Radio`. As a device it listens for 0.1 s from each `capture`.

    Args:
        address: UHD's arguments for one device, such as `addr=192.168.10.2`, `type=b200,serial=NUMBER` or
            `resource=RIO0`. One that would make UHD search is refused.
        tuning: the carrier, sample rate and gains.

    >>> from aircomp_jax.radio.hardware import Tuning
    >>> from aircomp_jax.radio.uhd_radio import UhdRadio
    >>> UhdRadio("type=b200", Tuning(915e6, 1e6))
    Traceback (most recent call last):
    aircomp_jax._core.errors.UsageError: 'type=b200' would make UHD search for a device; ...
    """

    name = "USRP"
    max_samples = 250_000_000

    def __init__(self, address: str, tuning: Tuning) -> None:
        _require_address(address)
        super().__init__(tuning)
        self._uhd = load_uhd()
        self._trigger_s: float | None = None
        self._streams: dict[str, Any] = {}
        self._sides = ("rx",) if tuning.tx_gain_db is None else ("rx", "tx")
        with self._driver(f"opening {address}"):
            self._usrp = self._uhd.usrp.MultiUSRP(address)
        with self._driver("being set up"), contextlib.ExitStack() as on_failure:
            on_failure.push(self)
            self._set_up()
            on_failure.pop_all()

    def _set_up(self) -> None:
        for side in self._sides:
            getattr(self._usrp, f"set_{side}_rate")(self.sample_rate_hz)
        self.steer(0.0, 0.0)
        for side in self._sides:
            require_granted("sample_rate_hz", self.sample_rate_hz, getattr(self._usrp, f"get_{side}_rate")())
            gain_db = getattr(self.tuning, f"{side}_gain_db")
            getattr(self._usrp, f"set_{side}_gain")(gain_db)
            require_granted(f"{side}_gain_db", gain_db, getattr(self._usrp, f"get_{side}_gain")())
        # Seconds from a calendar's epoch would be too coarse as a float to name a sample.
        self._usrp.set_time_now(self._uhd.types.TimeSpec(0.0))
        formats = self._uhd.usrp.StreamArgs("fc32", "sc16")
        formats.channels = [0]
        for side in self._sides:
            self._streams[side] = getattr(self._usrp, f"get_{side}_stream")(formats)

    def arm(self, mode: Mode, delay_s: float = 0.0) -> None:
        """Sets the `mode` and `delay_s` of the next trigger, and forgets the last one."""
        first_trigger(TRIGGER)  # Compiles the detector before time matters.
        self._mode, self._delay_s, self._trigger_s = mode, delay_s, None

    def steer(self, offset_hz: float, attenuation_db: float) -> None:
        """Tunes `offset_hz` off the carrier. Later bursts are `attenuation_db` weaker."""
        self._require_open()
        self._attenuation_db = attenuation_db
        frequency_hz = self.carrier_hz + offset_hz
        with self._driver("tuning"):
            for side in self._sides:
                getattr(self._usrp, f"set_{side}_freq")(self._uhd.types.TuneRequest(frequency_hz))
                require_granted("frequency_hz", frequency_hz, getattr(self._usrp, f"get_{side}_freq")())

    def transmit(self, samples: np.ndarray, later_s: float = 0.0) -> Callable[[], None]:
        """Starts to send `samples`, as `Radio.transmit` does. `later_s` adds to a device's delay."""
        burst, gain_db = self._burst(samples)
        with self._driver("sending"):
            self._usrp.set_tx_gain(max(gain_db, self._usrp.get_tx_gain_range().start()))
            trigger = first_trigger(burst) if self._mode == Mode.SERVER else None
            start_s = (
                self._after_trigger(later_s) if self._mode == Mode.DEVICE else self._now() + _SEND_LEAD_S
            )
        self._burst_began_s = start_s
        if trigger is not None:
            self._trigger_s = start_s + (trigger + 1) / self.sample_rate_hz
        return self._start(self._sender, "sending", lambda: self._send(burst, start_s))

    def capture(self, count: int, later_s: float = 0.0) -> Callable[[], Capture | None]:
        """Starts to record `count` samples, as `Radio.capture` does. `later_s` adds to a server's delay."""
        self._check_request(count)
        with self._driver("receiving"):
            start_s = (
                self._after_trigger(later_s) if self._mode == Mode.SERVER else self._now() + _CAPTURE_LEAD_S
            )
        self._capture_began_s = start_s
        if self._mode == Mode.DEVICE:
            return self._start(self._receiver, "receiving", lambda: self._listen(count, start_s))
        return self._start(self._receiver, "receiving", lambda: self._receive(count, start_s)[0])

    @staticmethod
    def _expected_offset_s(count: int) -> float:
        """A generous guess at `_burst_offset_s`, for `count` samples sent just after a capture's start."""
        return 1.25 * (_SEND_LEAD_S - _CAPTURE_LEAD_S)

    def _now(self) -> float:
        return self._usrp.get_time_now().get_real_secs()

    def _after_trigger(self, later_s: float) -> float:
        if self._trigger_s is None:
            raise RadioError(
                "There has been no trigger to use as the time reference; send or receive one first."
            )
        return self._trigger_s + self._delay_s + later_s

    def _send(self, burst: np.ndarray, start_s: float) -> None:
        stream = self._streams["tx"]
        metadata = self._uhd.types.TXMetadata()
        metadata.has_time_spec = metadata.start_of_burst = True
        metadata.time_spec = self._uhd.types.TimeSpec(start_s)
        # Any call may have to wait for the start, once the radio's buffer is full.
        timeout_s = max(start_s - self._now(), 0) + _PIECE / self.sample_rate_hz + _PATIENCE_S
        # What an earlier burst left unread must not be taken for this one's.
        while stream.recv_async_msg(self._uhd.types.TXAsyncMetadata(), 0.0):
            pass
        sent = 0
        with followed_by(lambda: self._end_burst(timeout_s)):
            while sent < len(burst) and not self._closing.is_set():
                taken = stream.send(burst[sent : sent + _PIECE], metadata, timeout_s)
                if not taken:
                    break
                sent += taken
                metadata.has_time_spec = metadata.start_of_burst = False
        # The radio's buffer may still hold seconds of the burst.
        left_s = start_s + sent / self.sample_rate_hz - self._now()
        faults = self._send_faults(max(left_s, 0) + _PATIENCE_S)
        if "time_error" in faults:
            raise RadioError("A burst reached the USRP late; allow a longer delay after the trigger.")
        if sent < len(burst):
            raise RadioError(f"The USRP took only {sent:,} of {len(burst):,} samples; check its connection.")
        if faults:
            raise RadioError(
                f"The USRP interrupted a burst ({', '.join(sorted(faults))}); lower the sample rate."
            )

    def _end_burst(self, timeout_s: float) -> None:
        metadata = self._uhd.types.TXMetadata()
        metadata.end_of_burst = True
        # The binding counts channels along the first axis, and so refuses an empty vector.
        self._streams["tx"].send(np.zeros((1, 0), np.complex64), metadata, timeout_s)

    def _send_faults(self, timeout_s: float) -> set[str]:
        """Faults show only among the messages that come before the burst's acknowledgement."""
        message = self._uhd.types.TXAsyncMetadata()
        faults: set[str] = set()
        while not self._closing.is_set() and self._streams["tx"].recv_async_msg(message, timeout_s):
            if message.event_code.name == "burst_ack":
                return faults
            if message.event_code.name != "user_payload":
                faults.add(message.event_code.name)
        return faults or {"no acknowledgement"}

    def _listen(self, count: int, start_s: float) -> Capture | None:
        window = round(_LISTEN_S * self.sample_rate_hz)
        capture, first_s = self._receive(window + count, start_s)
        samples = capture.whole()
        trigger = first_trigger(samples[:window])
        if trigger is None:
            return None
        self._trigger_s = first_s + (trigger + 1) / self.sample_rate_hz
        return Capture(samples[trigger + 1 :][:count])

    def _order(self, count: int, start_s: float | None) -> None:
        command = self._uhd.types.StreamCMD(self._uhd.types.StreamMode.num_done)
        command.num_samps = count
        command.stream_now = start_s is None
        command.time_spec = self._uhd.types.TimeSpec(start_s or 0.0)
        self._streams["rx"].issue_stream_cmd(command)

    def _receive(self, count: int, start_s: float) -> tuple[Capture, float]:
        """The samples from the one nearest to `start_s`, and that one's time. No stream is left running."""
        try:
            capture, first_s = self._collect(count, start_s)
        except Exception:
            attempt(self._stop_stream)
            raise
        if capture.gaps:
            attempt(self._stop_stream)  # Its failure must not cost the samples.
        return capture, first_s

    def _stop_stream(self) -> None:
        """Ends an order that was cut short or renewed, whose rest would meet the next capture.

        An N210 or a B200 finishes the order first, so the rest is read away. A radio that is closing need
        not wait for all of it: UHD clears those devices when they are opened again.
        """
        stream, metadata = self._streams["rx"], self._uhd.types.RXMetadata()
        stream.issue_stream_cmd(self._uhd.types.StreamCMD(self._uhd.types.StreamMode.stop_cont))
        piece, empty_reads = np.empty(_PIECE, np.complex64), 0
        deadline = time.monotonic() + _PATIENCE_S
        while empty_reads < _MAX_EMPTY_READS and not (self._closing.is_set() and time.monotonic() > deadline):
            if stream.recv(piece, metadata, _QUIET_S):
                empty_reads = 0
            elif metadata.error_code.name == "timeout":
                return
            else:
                empty_reads += 1

    def _collect(self, count: int, start_s: float) -> tuple[Capture, float]:
        """Each packet is placed by its timestamp, since not every loss is announced."""
        samples, piece = np.zeros(count, np.complex64), np.empty(_PIECE, np.complex64)
        metadata = self._uhd.types.RXMetadata()
        timeout_s = max(start_s - self._now(), 0) + _PIECE / self.sample_rate_hz + _PATIENCE_S
        gaps: list[Gap] = []
        errors: list[str] = []
        filled, first_s = 0, start_s
        self._order(count + _EARLY_SAMPLES, start_s - _EARLY_SAMPLES / self.sample_rate_hz)
        while filled < count and len(errors) < _MAX_EMPTY_READS and not self._closing.is_set():
            received = self._streams["rx"].recv(piece[: count - filled + _EARLY_SAMPLES], metadata, timeout_s)
            error = metadata.error_code.name
            if error == "late":
                raise RadioError("A capture was requested too late; allow a longer delay after the trigger.")
            if error == "timeout" and errors[-1:] == ["overflow"]:
                self._order(count - filled, None)  # An overflow ends an order for a number of samples.
            elif error == "timeout":
                errors.append(error)
                break
            if error != "none" or not received:
                errors.append(error)
                continue
            stamp_s = metadata.time_spec.get_real_secs()
            place = round((stamp_s - first_s) * self.sample_rate_hz)
            if place + received <= 0 or (filled and place < filled):
                continue  # Early, or left over from an earlier capture.
            # Stamps may lie halfway between the times ordered, where rounding each would show false jumps.
            first_s = stamp_s - place / self.sample_rate_hz
            begin, end = min(max(place, 0), count), min(place + received, count)
            if begin > filled or errors:
                gaps.append(Gap(filled, begin - filled, errors[0] if errors else "jump in time"))
            samples[begin:end] = piece[begin - place : end - place]
            filled, errors = end, []
        if not filled:
            raise RadioError("The USRP delivered no samples; check its connection.")
        if filled < count:
            gaps.append(Gap(filled, count - filled, errors[0] if errors else "interrupted"))
        return Capture(samples, tuple(gaps)), first_s

    def _silence(self) -> None:
        if "tx" in self._sides:
            self._usrp.set_tx_gain(self._usrp.get_tx_gain_range().start())

    def _release(self) -> None:
        """Every call of the workers has a timeout."""

    def _disconnect(self) -> None:
        # UHD has no `close`. Until a streamer is destroyed, an RFNoC device refuses another on its channel.
        self._streams.clear()
        del self._usrp
