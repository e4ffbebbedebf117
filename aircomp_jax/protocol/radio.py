"""The one interface through which the protocols reach a radio, real or emulated."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.protocol.sync_block import Mode

__all__ = ["Capture", "Gap", "Radio", "RadioError", "saturated"]


class RadioError(UsageError):
    """A radio did not do as it was asked.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.protocol.radio import RadioError
    >>> isinstance(RadioError("A burst was late."), air.UsageError)
    True
    """


class Gap(NamedTuple):
    """Samples that a capture lost. Zeros stand in for them, so that later samples keep their time.

    Attributes:
        start: the index in the capture of the first that was lost.
        samples: how many were lost.
        cause: a few words, such as the driver's "overflow".

    >>> from aircomp_jax.protocol.radio import Gap
    >>> gap = Gap(start=100, samples=20, cause="overflow")
    >>> gap.start + gap.samples  # The next sample that was received.
    120
    """

    start: int
    samples: int
    cause: str


class Capture(NamedTuple):
    """Complex samples on a full scale of ±1 for I and for Q.

    Attributes:
        samples: [samples], with zeros in the gaps; [samples, antennas] from a server that has several.
        gaps: what was lost, in order.

    >>> import numpy as np
    >>> from aircomp_jax.protocol.radio import Capture, Gap
    >>> Capture(np.zeros(8, complex)).whole().shape
    (8,)
    >>> Capture(np.zeros(8, complex), (Gap(2, 3, "overflow"),)).whole()
    Traceback (most recent call last):
    aircomp_jax.protocol.radio.RadioError: A capture lost 3 samples at 2 (overflow); ...
    """

    samples: np.ndarray
    gaps: tuple[Gap, ...] = ()

    def whole(self) -> np.ndarray:
        """The samples, for a caller that cannot use them with a gap."""
        if self.gaps:
            start, samples, cause = self.gaps[0]
            raise RadioError(
                f"A capture lost {samples:,} samples at {start:,} ({cause}); reduce the load on the computer."
            )
        return self.samples


class Radio(Protocol):
    """Timed transmission and capture, counted from the last trigger on the radio's own clock.

    | mode   | `transmit` begins           | `capture` begins               |
    | FREE   | at once                     | at once                        |
    | DEVICE | `delay_s` after the trigger | just after the next trigger    |
    | SERVER | at once, with a trigger     | `delay_s` after that trigger   |

    Both return at once, with a function that waits for the outcome, so that one host can drive many
    radios. `later_s` adds to `delay_s`, for the further frames of a burst.

    It is a `typing.Protocol`: write a class with these members.

    Attributes:
        sample_rate_hz, carrier_hz: the nominal values, before `steer` and any clock error.

    >>> from aircomp_jax.protocol.radio import Radio
    >>> from aircomp_jax.protocol.sync_block import Mode
    >>> def listen(radio: Radio, count: int):
    ...     radio.arm(Mode.FREE)
    ...     wait = radio.capture(count)
    ...     return wait().whole()
    >>> [name for name in dir(Radio) if not name.startswith("_")]
    ['arm', 'capture', 'steer', 'transmit']
    """

    sample_rate_hz: float
    carrier_hz: float

    def arm(self, mode: Mode, delay_s: float = 0.0) -> None:
        """Waits for the last trigger's cycle to end, and sets the `mode` and `delay_s` of the next one."""

    def steer(self, offset_hz: float, attenuation_db: float) -> None:
        """Moves both oscillators off the carrier, and the transmitter below its full power.

        `offset_hz` and `attenuation_db` replace the last values. A negative attenuation counts as 0.
        """

    def transmit(self, samples: np.ndarray, later_s: float = 0.0) -> Callable[[], None]:
        """Sends a burst. I and Q saturate at ±1. The wait raises `RadioError` if it was late or cut.

        `samples` is a complex vector. A device's burst begins `delay_s` + `later_s` after the trigger.
        """

    def capture(self, count: int, later_s: float = 0.0) -> Callable[[], Capture | None]:
        """Records `count` samples. The wait gives None if a device heard no trigger.

        A server's capture begins `delay_s` + `later_s` after its trigger.
        """


def saturated(samples: np.ndarray, bits: int) -> np.ndarray:
    """What a converter with `bits` bits for I and for Q makes of complex `samples`. Nothing wraps.

    >>> from aircomp_jax.protocol.radio import saturated
    >>> saturated([0.3 + 0.1j, 5 - 5j], bits=3).tolist()  # Steps of 1/4, from -1 to 3/4.
    [(0.25+0j), (0.75-1j)]
    """
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    if not np.isfinite(parts).all():
        raise RadioError("The samples hold NaN or infinity, which no radio can send; remove them.")
    levels = np.float32(2 ** (bits - 1))
    steps = np.clip(parts, -1, 1 - 1 / levels)
    steps *= levels
    np.rint(steps, out=steps)
    steps /= levels
    return steps.view(np.complex64)
