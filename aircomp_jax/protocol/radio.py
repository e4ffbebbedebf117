"""The one interface through which the protocols reach a radio, real or emulated."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.protocol.sync_block import Mode

__all__ = ["Capture", "Gap", "Radio", "RadioError", "saturated"]


class RadioError(UsageError):
    """A radio did not do as it was asked."""


class Gap(NamedTuple):
    """Samples that a capture lost. Zeros stand in for them, so that later samples keep their time."""

    start: int
    samples: int
    cause: str


class Capture(NamedTuple):
    """Complex samples on a full scale of ±1 for I and for Q."""

    samples: np.ndarray
    gaps: tuple[Gap, ...] = ()

    def whole(self) -> np.ndarray:
        """The samples, for a caller that cannot use them with a gap."""
        if self.gaps:
            start, samples, cause = self.gaps[0]
            raise RadioError(
                f"A capture lost {samples:,} samples at {start:,} ({cause}); lighten the host's load."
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
    """

    sample_rate_hz: float
    carrier_hz: float

    def arm(self, mode: Mode, delay_s: float = 0.0) -> None:
        """Waits for the last trigger's cycle to end, and sets what the next one does."""

    def steer(self, offset_hz: float, attenuation_db: float) -> None:
        """Moves both oscillators off the carrier, and the transmitter below its full power."""

    def transmit(self, samples: np.ndarray, later_s: float = 0.0) -> Callable[[], None]:
        """Sends a burst. I and Q saturate at ±1. The wait raises `RadioError` if it was late or cut."""

    def capture(self, count: int, later_s: float = 0.0) -> Callable[[], Capture | None]:
        """Records `count` samples. The wait gives None if a device heard no trigger."""


def saturated(samples: np.ndarray, bits: int) -> np.ndarray:
    """What a converter of that many bits makes of complex samples. Nothing wraps."""
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    if not np.isfinite(parts).all():
        raise RadioError("The samples hold NaN or infinity, which no radio can send; remove them.")
    levels = np.float32(2 ** (bits - 1))
    steps = np.clip(parts, -1, 1 - 1 / levels)
    steps *= levels
    np.rint(steps, out=steps)
    steps /= levels
    return steps.view(np.complex64)
