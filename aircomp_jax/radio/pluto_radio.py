"""An ADALM-Pluto through pyadi-iio. A stock one plays and records; timing needs the sync block."""

import contextlib
import importlib
import re
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from aircomp_jax._core.cleanup import attempt, followed_by
from aircomp_jax._core.errors import UsageError
from aircomp_jax.protocol.radio import Capture, RadioError
from aircomp_jax.protocol.sync_block import CLOCK_HZ, Mode, State, Timers
from aircomp_jax.radio.hardware import HardwareRadio, Tuning, require_granted
from aircomp_jax.radio.sync_registers import Register, Registers

__all__ = ["PlutoRadio", "load_adi"]

_SILENT_DB = -89.75
_SETTLE_S = 0.02
"""Time for a buffer to be made, or for a trigger to be counted."""
_PATIENCE_S = 2.0
_USB_SAMPLES_PER_S = 2e6
"""Well under what USB 2 sustains; only timeouts and margins come from it."""
_BUFFER_SET_UP_S = 0.1
_KERNEL_BUFFERS = 4


def load_adi() -> Any:
    """The `adi` module, or a `UsageError` that says what to install.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.radio.pluto_radio import load_adi
    >>> try:
    ...     print(load_adi().__name__, "is ready")
    ... except air.UsageError as error:
    ...     print("adi is missing:", error)
    adi is ...
    """
    try:
        return importlib.import_module("adi")
    except ImportError as error:
        raise UsageError(
            f'pyadi-iio does not load ({error}); run pip install ".[pluto]" in your clone of this project.'
        ) from None
    except (OSError, AttributeError, TypeError):
        raise UsageError(
            "The libiio C library is missing or does not match pylibiio; "
            "install libiio 0.x (Debian: apt install libiio0) and pip install 'pylibiio<1'."
        ) from None


class PlutoRadio(HardwareRadio):
    """An ADALM-Pluto as a `Radio`.

    A burst or capture is a single buffer, since the Pluto reports no loss between buffers. A burst
    begins only when all of it has been uploaded, which takes about a second for 5 million samples.

    Args:
        address: a libiio URI that names one Pluto, such as `ip:192.168.2.1` or `usb:1.2.5`.
        tuning: the carrier, sample rate and gains. Its `tx_gain_db` runs from -89.75 to 0.
        registers: a way to its sync block, such as `ssh_registers` gives. With them it can be armed.

    >>> from aircomp_jax.radio.hardware import Tuning
    >>> from aircomp_jax.radio.pluto_radio import PlutoRadio
    >>> PlutoRadio("pluto", Tuning(915e6, 1e6))
    Traceback (most recent call last):
    aircomp_jax._core.errors.UsageError: 'pluto' does not identify one Pluto; give a URI such as ...
    """

    name = "Pluto"
    max_samples = 1 << 24

    def __init__(self, address: str, tuning: Tuning, registers: Registers | None = None) -> None:
        # With no URI, or with "ip:" or "usb:" alone, libiio scans.
        if not re.fullmatch(r"ip:\S+|usb:\d+\.\d+(\.\d+)?|serial:\S+|local:", address):
            raise UsageError(
                f"{address!r} does not identify one Pluto; give a URI such as ip:192.168.2.1 or usb:1.2.5."
            )
        if not _SILENT_DB <= (tuning.tx_gain_db or 0) <= 0:
            raise UsageError(f"A Pluto's tx_gain_db runs from {_SILENT_DB} to 0, not {tuning.tx_gain_db}.")
        super().__init__(tuning)
        self._registers, self._timers, self._triggers = registers, Timers(), 0
        self._timeout_s = 0.0
        adi = load_adi()
        with self._driver(f"opening {address}"):
            self._sdr = adi.Pluto(address)
        with self._driver("being set up"), contextlib.ExitStack() as on_failure:
            on_failure.push(self)
            self._set_up()
            on_failure.pop_all()

    def _set_up(self) -> None:
        sdr = self._sdr
        self._silence()
        sdr.tx_cyclic_buffer = False
        sdr.sample_rate = round(self.sample_rate_hz)
        require_granted("sample_rate_hz", self.sample_rate_hz, sdr.sample_rate)
        sdr.rx_rf_bandwidth = sdr.tx_rf_bandwidth = round(min(self.sample_rate_hz, 20e6))
        sdr.gain_control_mode_chan0 = "manual"
        self.steer(0.0, 0.0)
        sdr.rx_hardwaregain_chan0 = self.tuning.rx_gain_db  # Its range depends on the frequency.
        require_granted("rx_gain_db", self.tuning.rx_gain_db, sdr.rx_hardwaregain_chan0)
        self.arm(Mode.FREE)

    def arm(self, mode: Mode, delay_s: float = 0.0) -> None:
        """Sets the sync block's `mode`, and its timers for `delay_s`, once its last cycle has ended.

        Without registers the only mode is `Mode.FREE`.
        """
        if self._registers is None:
            if mode != Mode.FREE:
                raise UsageError(
                    "A stock Pluto only plays and records; load the sync block and give registers."
                )
            return
        timers = Timers.for_delay(mode, delay_s)
        self._await(lambda: self._read(Register.STATE) == State.WAITING, "did not end its cycle")
        addresses = Register.RECEIVE_TIMER, Register.PROCESS_TIMER, Register.TRANSMIT_TIMER, Register.MODE
        for address, value in zip(addresses, (*timers, mode), strict=True):
            self._registers.write(int(address), int(value))
        self._await(lambda: self._read(Register.MODE_IN_FORCE) == mode, "did not take its mode")
        self._mode, self._delay_s, self._timers = mode, delay_s, timers
        self._triggers = self._count_triggers()

    def steer(self, offset_hz: float, attenuation_db: float) -> None:
        """Tunes `offset_hz` off the carrier, to whole Hz. Later bursts are `attenuation_db` weaker."""
        self._require_open()
        self._attenuation_db = attenuation_db
        frequency_hz = round(self.carrier_hz + offset_hz)
        with self._driver("tuning"):
            for oscillator in ("rx_lo",) if self.tuning.tx_gain_db is None else ("rx_lo", "tx_lo"):
                setattr(self._sdr, oscillator, frequency_hz)
                require_granted("frequency_hz", frequency_hz, getattr(self._sdr, oscillator))

    def transmit(self, samples: np.ndarray, later_s: float = 0.0) -> Callable[[], None]:
        """Starts to send `samples`, as `Radio.transmit` does. `later_s` must be 0."""
        burst, gain_db = self._burst(samples)
        self._prepare(len(burst), later_s, self._timers.transmit)
        with self._driver("sending"):
            self._sdr.tx_hardwaregain_chan0 = max(round(4 * gain_db) / 4, _SILENT_DB)
        # pyadi casts to int16 as it finds the values: `_burst` has rounded and bounded them.
        return self._start(self._sender, "sending", lambda: self._send(burst * np.float32(2**15)))

    def capture(self, count: int, later_s: float = 0.0) -> Callable[[], Capture | None]:
        """Starts to record `count` samples, as `Radio.capture` does. `later_s` must be 0."""
        self._check_request(count)
        self._prepare(count, later_s, self._timers.receive)
        result = self._start(self._receiver, "receiving", lambda: self._receive(count))
        if self._mode == Mode.SERVER:
            return result
        time.sleep(_SETTLE_S)
        if self._mode == Mode.FREE:
            return result

        def heard() -> Capture | None:
            """Call it once the server's burst has gone out."""
            if self._count_triggers() != self._triggers:
                return result()
            # Opening the path frees the read at once. Its timeout would make the other devices late.
            self._release()
            with contextlib.suppress(RadioError):  # It may have timed out already.
                result()
            self.arm(self._mode, self._delay_s)
            return None

        return heard

    @staticmethod
    def _expected_offset_s(count: int) -> float:
        """A generous guess at `_burst_offset_s`, for `count` samples sent just after a capture's start."""
        return _SETTLE_S + _BUFFER_SET_UP_S + count / _USB_SAMPLES_PER_S

    def _prepare(self, count: int, later_s: float, window_ticks: int) -> None:
        if later_s:
            raise UsageError(
                "The sync block opens once for each trigger; use bursts of one frame on a Pluto."
            )
        duration_s = count / self.sample_rate_hz
        if self._mode == Mode.DEVICE and duration_s > window_ticks / CLOCK_HZ:
            raise UsageError(
                f"{count:,} samples last longer than the sync block's window of {window_ticks / CLOCK_HZ} s."
            )
        timeout_s = self._delay_s + duration_s + count / _USB_SAMPLES_PER_S + _PATIENCE_S
        # One timeout serves both directions, so a shorter one would cut what is under way.
        if timeout_s > self._timeout_s:
            with self._driver("being set up"):
                self._sdr.ctx.set_timeout(round(2000 * timeout_s))  # In ms, of which the Pluto is told half.
            self._timeout_s = timeout_s

    def _send(self, burst: np.ndarray) -> None:
        with followed_by(self._sdr.tx_destroy_buffer):
            self._sdr.tx(burst)
            self._burst_began_s = time.monotonic()
            if self._mode == Mode.DEVICE and self._read(Register.STATE) not in (
                State.RECEIVING,
                State.PROCESSING,
            ):
                raise RadioError("A burst reached the Pluto late; allow a longer delay after the trigger.")
            if self._mode != Mode.FREE:
                # Pushes the burst through the kernel's queue, as the block's author does.
                for _ in range(_KERNEL_BUFFERS - 1):
                    self._sdr.tx(np.zeros_like(burst))
            if self._mode == Mode.DEVICE:
                self._await(lambda: self._read(Register.STATE) == State.WAITING, "did not end its cycle")
            else:
                # `tx` returns once the buffer is queued, and destroying it would cut the burst.
                self._closing.wait(len(burst) / self.sample_rate_hz + _SETTLE_S)

    def _receive(self, count: int) -> Capture:
        if self._mode == Mode.SERVER:
            # The path is open until our own trigger shuts it.
            self._await(lambda: self._count_triggers() != self._triggers, "saw no trigger go out")
            if self._read(Register.STATE) != State.PROCESSING:
                raise RadioError("A capture was requested too late; allow a longer delay after the trigger.")
        self._sdr.rx_buffer_size = count
        self._sdr.rx_destroy_buffer()  # An earlier one would hold stale samples.
        self._capture_began_s = time.monotonic()
        try:
            samples = np.asarray(self._sdr.rx())
        finally:
            attempt(self._sdr.rx_destroy_buffer)  # Its failure must not cost the samples.
        if samples.shape != (count,):
            raise RadioError(f"The Pluto gave {samples.size:,} of {count:,} samples; install 'pylibiio<1'.")
        return Capture((samples / 2048).astype(np.complex64))

    def _read(self, address: Register) -> int:
        assert self._registers
        return self._registers.read(int(address))

    def _count_triggers(self) -> int:
        return self._read(Register.TRIGGERS_HEARD if self._mode == Mode.DEVICE else Register.TRIGGERS_SENT)

    def _await(self, holds: Callable[[], bool], complaint: str) -> None:
        deadline = time.monotonic() + self._delay_s + _PATIENCE_S
        while not holds():
            if self._closing.wait(0.002) or time.monotonic() > deadline:
                raise RadioError(f"The sync block {complaint}; check the Pluto's FPGA image.")

    def _silence(self) -> None:
        self._sdr.tx_hardwaregain_chan0 = _SILENT_DB
        self._sdr.disable_dds()

    def _release(self) -> None:
        if self._registers:
            self._registers.write(int(Register.MODE), int(Mode.FREE))

    def _disconnect(self) -> None:
        # `close` alone is not enough: the object's IIO devices refer to the context too.
        vars(self).pop("_sdr").close()
