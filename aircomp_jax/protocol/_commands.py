"""The four commands that a PPDU carries (Şahin, section IV-E)."""

import dataclasses
import enum
from typing import Any

import numpy as np

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax.frames._ppdu import bits_integer, integer_bits

MAX_DEVICES = 25
_KIND_BITS, _TIME_BITS, _STEP_BITS, _GROUP_BITS = 4, 32, 8, 8
_HEAD_BITS = _KIND_BITS + MAX_DEVICES


class Kind(enum.IntEnum):
    CALIBRATE = 0
    FEEDBACK = 1
    VOTE = 2
    RESULT = 3


@dataclasses.dataclass(frozen=True)
class Command:
    """What the server asks of `devices`, which are numbered from 0 and listed in rising order.

    Attributes:
        corrections: for FEEDBACK, what each of `devices` adds to its timer (ns) and attenuation (dB).
        group: for VOTE and RESULT, which part of the model is meant.
        connected: for FEEDBACK, how many devices the server has. Each gets a row, whether or not it is
            among `devices`. By default the rows end with the last of `devices`.
    """

    kind: Kind
    devices: tuple[int, ...]
    corrections: tuple[tuple[int, int], ...] = ()
    group: int = 0
    connected: int | None = dataclasses.field(default=None, kw_only=True, compare=False)

    def __post_init__(self) -> None:
        for device in self.devices:
            require_integer("A device's number", device, 0, MAX_DEVICES - 1)
        if list(self.devices) != sorted(set(self.devices)):
            raise UsageError(f"List devices once each, in rising order, not as {self.devices}.")
        if len(self.corrections) != (len(self.devices) if self.kind == Kind.FEEDBACK else 0):
            raise UsageError("Feedback has one correction for each device, and other commands have none.")
        for time_ns, step_db in self.corrections:
            require_integer("A time offset in ns", time_ns, -(2**31), 2**31 - 1)
            require_integer("An attenuation step in dB", step_db, -128, 127)
        require_integer("The group", self.group, 0, 255 if self.kind >= Kind.VOTE else 0)
        if self.connected is not None:
            require_integer("connected", self.connected, _rows_to_reach(self.devices), MAX_DEVICES)

    def bits(self) -> np.ndarray:
        """The PPDU's payload."""
        fields = [(self.kind, _KIND_BITS), (sum(1 << device for device in self.devices), MAX_DEVICES)]
        if self.kind == Kind.FEEDBACK:
            rows = dict(zip(self.devices, self.corrections, strict=True))
            for device in range(self.connected or _rows_to_reach(self.devices)):
                fields += zip(rows.get(device, (0, 0)), (_TIME_BITS, _STEP_BITS), strict=True)
        if self.kind >= Kind.VOTE:
            fields.append((self.group, _GROUP_BITS))
        return np.concatenate([integer_bits(value, width) for value, width in fields])


def parse(bits: np.ndarray) -> Command | None:
    """The command in a payload, or None if it holds none."""
    if len(bits) < _HEAD_BITS or bits_integer(bits[:_KIND_BITS]) > max(Kind):
        return None
    kind = Kind(bits_integer(bits[:_KIND_BITS]))
    devices = tuple(np.flatnonzero(bits[_KIND_BITS:_HEAD_BITS]).tolist())
    rest = bits[_HEAD_BITS:]
    if kind == Kind.FEEDBACK:
        return _parse_feedback(devices, rest)
    if len(rest) != (0 if kind == Kind.CALIBRATE else _GROUP_BITS):
        return None
    return Command(kind, devices, group=bits_integer(rest))


def _rows_to_reach(devices: tuple[int, ...]) -> int:
    return max(devices, default=-1) + 1


def _parse_feedback(devices: tuple[int, ...], bits: np.ndarray) -> Command | None:
    count, spare = divmod(len(bits), _TIME_BITS + _STEP_BITS)
    for_all = _rows_to_reach(devices) <= count <= MAX_DEVICES
    # Version 0.1.0 sent rows only for the devices in the map. Where both readings fit, they agree.
    if spare or not (for_all or count == len(devices)):
        return None
    rows = bits.reshape(count, _TIME_BITS + _STEP_BITS)
    corrections = tuple(
        (bits_integer(row[:_TIME_BITS], signed=True), bits_integer(row[_TIME_BITS:], signed=True))
        for row in (rows[list(devices)] if for_all else rows)
    )
    return Command(Kind.FEEDBACK, devices, corrections, connected=count if for_all else None)


def describe(bits: np.ndarray) -> dict[str, Any]:
    """A payload's command as JSON values; nothing if it holds none."""
    command = parse(bits)
    if command is None:
        return {}
    fields: dict[str, Any] = {"command": command.kind.name.lower(), "devices": list(command.devices)}
    if command.kind == Kind.FEEDBACK:
        fields["time_offsets_ns"] = [time_ns for time_ns, _ in command.corrections]
        fields["attenuation_steps_db"] = [step_db for _, step_db in command.corrections]
    if command.kind >= Kind.VOTE:
        fields["group"] = command.group
    return fields


def example_commands() -> list[np.ndarray]:
    """The payloads of one round with three devices: one of each kind."""
    devices = (0, 1, 2)
    corrections = ((1500, 2), (-12000, 0), (250, -3))
    return [Command(kind, devices, corrections if kind == Kind.FEEDBACK else ()).bits() for kind in Kind]
