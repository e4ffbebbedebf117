"""The trigger of You et al. (section III), as an 802.11a broadcast that any receiver can read."""

import dataclasses
import struct
from typing import Any

import jax
import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.frames import wifi

RATE_MBPS = 6
_VERSION = 1
_SERVER = bytes.fromhex("02 41 43 00 00 00")  # A locally administered address.
# A data frame to everybody, then LLC/SNAP with the EtherType that IEEE 802 keeps for experiments.
_HEADER = b"\x08\x00\x00\x00" + 6 * b"\xff" + 2 * _SERVER + b"\x00\x00" + bytes.fromhex("aaaa03000000 88b5")
_NAME_BYTES = 10
_FIELDS = struct.Struct(f"<B{_NAME_BYTES}sIIHHIIhh")
_FCS_BYTES = 4


@dataclasses.dataclass(frozen=True)
class Trigger:
    """What the server announces. Times are in its own samples, and powers in dB of full scale.

    Attributes:
        devices: those that are to send, each by the number of its slot.
        scheme, code_length, code_bits: the code, whose rate is `code_bits / code_length`.
        blocks, frames: the codewords in a frame, and the frames in the burst.
        delay, interval: from the start of this frame to that of the first reply, and between replies.
        sent_db, target_db: this frame's power as it left, and what a device's should be as it arrives.
            Both travel in hundredths of a dB.
    """

    devices: tuple[int, ...]
    scheme: str
    code_length: int
    code_bits: int
    blocks: int
    frames: int
    delay: int
    interval: int
    sent_db: float
    target_db: float

    @property
    def code(self) -> tuple[str, int, int]:
        return self.scheme, self.code_length, self.code_bits

    def psdu(self) -> bytes:
        counts = self.code_length, self.code_bits, self.blocks, self.frames, self.delay, self.interval
        powers = round(100 * self.sent_db), round(100 * self.target_db)
        try:
            body = _FIELDS.pack(_VERSION, self.scheme.encode(), *counts, *powers) + bytes(self.devices)
        except (struct.error, ValueError) as error:
            raise UsageError(f"A trigger frame cannot hold {self}: {error}.") from None
        return wifi.with_fcs(_HEADER + body)

    @classmethod
    def parse(cls, psdu: bytes) -> "Trigger | None":
        """The trigger in a frame, or None if the frame is damaged, foreign or of another version."""
        body = psdu[len(_HEADER) : -_FCS_BYTES]
        if not (psdu.startswith(_HEADER) and len(body) >= _FIELDS.size and wifi.has_good_fcs(psdu)):
            return None
        version, scheme, *counts, sent, target = _FIELDS.unpack_from(body)
        if version != _VERSION:
            return None
        name = scheme.rstrip(b"\0").decode(errors="replace")
        fields: list[Any] = [tuple(body[_FIELDS.size :]), name, *counts, sent / 100, target / 100]
        return cls(*fields)


def carried_name(scheme: str) -> str:
    """As much of a scheme's name as a trigger has room for."""
    return scheme.encode()[:_NAME_BYTES].decode(errors="ignore")


def trigger_samples(devices: int) -> int:
    """The length of a trigger frame that names so many devices."""
    return wifi.frame_samples(len(_HEADER) + _FIELDS.size + devices + _FCS_BYTES, RATE_MBPS)


def trigger_waveform(psdu: bytes) -> np.ndarray:
    """A frame's samples, at unit power on each used subcarrier."""
    return np.asarray(_transmit(np.frombuffer(psdu, np.uint8)))


_transmit = jax.jit(lambda psdu: wifi.transmit(psdu, RATE_MBPS))
