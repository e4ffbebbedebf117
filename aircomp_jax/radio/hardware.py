"""What the bridges to real radios share: settings, worker threads and a safe exit."""

import abc
import contextlib
import dataclasses
import functools
import math
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

import numpy as np

from aircomp_jax._core.cleanup import attempt, followed_by
from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax.protocol.radio import RadioError, saturated
from aircomp_jax.protocol.sync_block import Mode

__all__ = ["HardwareRadio", "Tuning", "require_granted"]

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Tuning:
    """How to set a radio up.

    Attributes:
        frequency_hz: the carrier.
        sample_rate_hz: complex samples per second, in both directions.
        rx_gain_db: the receiver's fixed gain, on the driver's scale.
        tx_gain_db: the most that it will use, on the driver's scale. Without it the radio never sends.

    >>> from aircomp_jax.radio.hardware import Tuning
    >>> Tuning(frequency_hz=915e6, sample_rate_hz=1e6)  # It only receives.
    Tuning(frequency_hz=915000000.0, sample_rate_hz=1000000.0, rx_gain_db=20.0, tx_gain_db=None)
    """

    frequency_hz: float
    sample_rate_hz: float
    rx_gain_db: float = 20.0
    tx_gain_db: float | None = None

    def __post_init__(self) -> None:
        for name in ("frequency_hz", "sample_rate_hz"):
            if not 0 < getattr(self, name) < math.inf:
                raise UsageError(f"{name} must be a positive number, not {getattr(self, name)}.")
        for name in ("rx_gain_db", "tx_gain_db"):
            if not math.isfinite(getattr(self, name) or 0):
                raise UsageError(f"{name} must be a finite number, not {getattr(self, name)}.")


def require_granted(name: str, asked: float, granted: float) -> None:
    """Raises `RadioError` unless the value that a driver `granted` is close to the one `asked` for.

    Drivers replace a setting that they cannot meet, with a warning at most. A setting whose `name` ends in
    `_db` may be off by 1 dB, and any other by 2 Hz or 1 ppm, whichever is more.

    >>> from aircomp_jax.radio.hardware import require_granted
    >>> require_granted("rx_gain_db", asked=20.3, granted=20.0)
    >>> require_granted("rx_gain_db", asked=90.0, granted=73.0)
    Traceback (most recent call last):
    aircomp_jax.protocol.radio.RadioError: The radio set rx_gain_db to 73, not 90; ...
    """
    tolerance = 1.0 if name.endswith("_db") else max(2.0, 1e-6 * asked)
    if not abs(granted - asked) <= tolerance:
        raise RadioError(
            f"The radio set {name} to {granted:.10g}, not {asked:.10g}; ask for a value it supports."
        )


def _forget_locals(error: BaseException | None) -> None:
    """Whoever keeps an error, as a notebook does, would keep the driver's objects and so the device."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        traceback.clear_frames(error.__traceback__)
        error = error.__context__


class HardwareRadio(abc.ABC):
    """A `Radio` behind a driver. Use it in a `with` block, which silences and frees it on any exit.

    `tuning` gives its carrier, sample rate and gains. A subclass adds the methods of `Radio`, and the two
    steps of `close`.

    >>> from aircomp_jax.radio.hardware import HardwareRadio, Tuning
    >>> class Dummy(HardwareRadio):
    ...     def _silence(self): self.silent = True
    ...     def _release(self): pass
    >>> with Dummy(Tuning(915e6, 1e6)) as radio:
    ...     radio.silent = False
    >>> radio.silent
    True
    """

    name: str
    max_samples: int
    """The longest burst or capture."""

    def __init__(self, tuning: Tuning) -> None:
        self.tuning = tuning
        self.sample_rate_hz = tuning.sample_rate_hz
        self.carrier_hz = tuning.frequency_hz
        self._mode, self._delay_s, self._attenuation_db = Mode.FREE, 0.0, 0.0
        # When the last capture and the last burst began, on a clock of the subclass's choice.
        self._capture_began_s = self._burst_began_s = 0.0
        self._closing = threading.Event()
        self._sender, self._receiver = ThreadPoolExecutor(1), ThreadPoolExecutor(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if any(each is not None for each in exception):
            attempt(self.close)  # The error that ended the block matters more.
        else:
            self.close()

    def close(self) -> None:
        """Silences the transmitter, cuts short what is under way, and frees the device for another."""
        if self._closing.is_set():
            return
        self._closing.set()
        with self._driver("shutting down"), contextlib.ExitStack() as steps:
            # Last in, first out, and each step runs even if the one before it failed.
            steps.enter_context(followed_by(self._disconnect))
            steps.enter_context(followed_by(self._silence))
            for worker in (self._receiver, self._sender):
                steps.enter_context(followed_by(functools.partial(worker.shutdown, cancel_futures=True)))
            steps.enter_context(followed_by(self._release))
            self._silence()

    @abc.abstractmethod
    def _silence(self) -> None:
        """Turns the transmitter down as far as it goes."""

    @abc.abstractmethod
    def _release(self) -> None:
        """Lets a blocked worker return."""

    def _disconnect(self) -> None:  # noqa: B027
        """Drops the driver's objects, which hold the device for as long as they live."""

    def _burst_offset_s(self) -> float:
        """How far into the last capture the last burst began, at the latest."""
        return self._burst_began_s - self._capture_began_s

    @contextlib.contextmanager
    def _driver(self, doing: str) -> Iterator[None]:
        """Both drivers raise bare exceptions, which say little without their context."""
        try:
            yield
        except BaseException as error:
            _forget_locals(error)
            if isinstance(error, UsageError) or not isinstance(error, Exception):
                raise
            cause = " ".join(str(error).split()) or type(error).__name__
            raise RadioError(
                f"The {self.name} failed while {doing} ({cause}); check its address, cable and settings."
            ) from error

    def _start(self, worker: ThreadPoolExecutor, doing: str, work: Callable[[], T]) -> Callable[[], T]:
        return worker.submit(self._driver(doing)(work)).result

    def _require_open(self) -> None:
        if self._closing.is_set():
            raise RadioError(f"The {self.name} is closed; open it again.")

    def _check_request(self, count: int) -> None:
        self._require_open()
        require_integer(f"The number of samples on a {self.name}", count, 1, self.max_samples)

    def _burst(self, samples: np.ndarray) -> tuple[np.ndarray, float]:
        """Samples that are safe to send, and the gain to send them at."""
        if self.tuning.tx_gain_db is None:
            raise UsageError("A radio transmits only when it is given a gain; set tx_gain_db.")
        if np.ndim(samples) != 1:
            raise UsageError(f"A burst is a vector of samples, not of shape {np.shape(samples)}.")
        self._check_request(len(samples))
        return saturated(samples, 16), self.tuning.tx_gain_db - max(self._attenuation_db, 0)
