"""Şahin's demonstration (figs. 2 to 4): each round calibrates, triggers a vote, and feeds the result back."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax.frames import _ppdu as ppdu
from aircomp_jax.frames._ppdu import OFDM, SYMBOL_SAMPLES
from aircomp_jax.frames._ppdu_receiver import receive
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._link import Link
from aircomp_jax.protocol import _calibration as calibration
from aircomp_jax.protocol._calibration import EXPECTED_START
from aircomp_jax.protocol._commands import MAX_DEVICES, Command, Kind, parse
from aircomp_jax.protocol._network import Network, reception_of, waveforms
from aircomp_jax.protocol.radio import Radio
from aircomp_jax.protocol.sync_block import OPEN_S
from aircomp_jax.schemes.interface import Reception
from aircomp_jax.sources._votes import Votes

__all__ = ["VotingNetwork"]

BACK_OFF = 10 ** (-8 / 20)
"""The factor on everything that is sent."""
RECEIVED_POWER = calibration.TARGET_POWER * calibration.SLOT_SAMPLES / len(OFDM.subcarriers)
"""All devices' votes together on a subcarrier, once their power is calibrated."""
_FIRST_ATTENUATION_DB = 3.0
_FIRST_CALIBRATIONS = 3
_READ_EARLY = 20
_COMMAND_SAMPLES = 8000
"""Room for the longest command."""
_SOUNDING = np.pad(ppdu.symbol_body(ppdu.TRAINING), (OFDM.prefix, 0), mode="wrap")


class _Heard(NamedTuple):
    command: Command
    rest: np.ndarray
    """What follows the PPDU, from `_READ_EARLY` samples before its end."""


class VotingNetwork(Network):
    """Runs `fsk_vote` over radios at 20 Msps.

    Attributes:
        link: gives the scheme and the framing. The channel and the noise are the radios' own.
        server, devices: the server's radio, and one for each of the scheme's users.
        delay_s: from a trigger to the devices' reply, 0.1 to 40 seconds. It must cover the host's work on
            all of them.
        feedback: the last majority as each device radio heard it: ±1, or 0 where it missed the frame.
            It is shaped like the aggregate, behind a leading axis of `users`.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.protocol.voting import VotingNetwork
    >>> VotingNetwork(air.Link(air.FskVote(users=5)), server=None, devices=[])
    Traceback (most recent call last):
    aircomp_jax._core.errors.UsageError: users=5 needs as many device radios, not 0.
    """

    def __init__(self, link: Link, server: Radio, devices: Sequence[Radio], delay_s: float = 0.8) -> None:
        if link.scheme.radio_protocol != "voting":
            raise UsageError(f"The voting protocol carries fsk_vote, not {link.scheme.name}.")
        if getattr(link.scheme, "ofdm", None) != OFDM:
            raise UsageError(
                "The voting protocol has a fixed numerology; leave subcarriers, fft_size, prefix and "
                "spacing_hz out."
            )
        require_integer("users, on radios,", link.scheme.users, 1, MAX_DEVICES)
        if not 2 * OPEN_S <= delay_s <= 40:
            raise UsageError(f"delay_s must be from {2 * OPEN_S} to 40 seconds, not {delay_s}.")
        super().__init__(link, server, devices)
        self.delay_s = delay_s
        users = self.scheme.users
        self._everybody = tuple(range(users))
        self._soloist = link.scheme.downlink_scheme()
        self._memory |= {
            "delay_s": np.full(users, delay_s),
            "attenuation_db": np.full(users, _FIRST_ATTENUATION_DB),
            "offset_hz": np.zeros(users),
            "first_offset_s": np.zeros(()),
            **{name: np.zeros(()) for name in ("offsets", "offsets_squared", "fed_back", "fed_back_wrong")},
        }
        receive(ppdu.transmit([0]))  # Compiles the receiver before time matters.

    def calibrate(self) -> np.ndarray:
        """One pass of the loop. Gives how early each device was before it, in seconds; NaN if unheard."""
        heard = self._command(Command(Kind.CALIBRATE, self._everybody))
        replies = {device: (BACK_OFF * calibration.sounding(device), 0.0) for device in heard}
        capture = self._collect(replies, calibration.capture_samples(self.scheme.users))
        measured = {device: calibration.measure(capture, device) for device in self._everybody}
        found = {device: measurement for device, measurement in measured.items() if measurement}
        corrections = tuple(measurement.correction() for measurement in found.values())
        feedback = Command(Kind.FEEDBACK, tuple(found), corrections, connected=self.scheme.users)
        for device, (command, _) in self._command(feedback).items():
            time_ns, step_db = command.corrections[command.devices.index(device)]
            self._memory["delay_s"][device] += 1e-9 * time_ns
            self._memory["attenuation_db"][device] = max(self._memory["attenuation_db"][device] + step_db, 0)
        return np.array([each.early if each else np.nan for each in measured.values()]) / self._rate_hz

    def summary(self) -> str:
        memory = self._memory
        if not memory["offsets"]:
            return f"{super().summary()} The server received no calibration; raise the SNR."
        first_us = 1e6 * memory["first_offset_s"]
        rms_us = 1e6 * np.sqrt(memory["offsets_squared"] / memory["offsets"])
        wrong = memory["fed_back_wrong"] / np.maximum(memory["fed_back"], 1)
        return (
            f"{super().summary()} Calibration brought offsets of up to {first_us:.1f} µs "
            f"to {rms_us:.2f} µs rms. {wrong:.2%} of the fed-back votes arrived wrong."
        )

    def _begin_round(self) -> None:
        if not self._memory["rounds"]:
            first = [self.calibrate() for _ in range(_FIRST_CALIBRATIONS - 1)]
            self._memory["first_offset_s"][...] = np.nan_to_num(np.abs(first)).max()
        offsets_s = self.calibrate()
        self._memory["offsets"] += np.isfinite(offsets_s).sum()
        self._memory["offsets_squared"] += np.nansum(offsets_s**2)

    def _send(
        self, samples: np.ndarray, devices: tuple[int, ...], blocks: int, frame: int, frames: int
    ) -> tuple[Reception, list[int]]:
        users = self.scheme.users
        heard = self._command(Command(Kind.VOTE, devices, group=frame % 256))
        replies = {}
        for device in heard:
            slots = np.pad(_SOUNDING, (device * SYMBOL_SAMPLES, (users - 1 - device) * SYMBOL_SAMPLES))
            replies[device] = BACK_OFF * np.concatenate([slots, samples[device] / users**0.5]), 0.0
        first_vote = EXPECTED_START + users * SYMBOL_SAMPLES - _READ_EARLY
        capture = self._collect(replies, first_vote + samples.shape[1])
        reception = reception_of(self.scheme, capture[first_vote:], blocks)
        senders = _sounded(capture, users)
        trusted = reception.trusted & senders.any()
        return dataclasses.replace(reception, senders=jnp.asarray(senders), trusted=trusted), list(heard)

    def _end_round(self, key: PRNGKeyArray, result: Aggregate) -> None:
        mean, unravel = ravel_pytree(result.mean)
        packing = self.link._packing_of_all(len(mean))
        tie_key, phase_key = jax.random.split(jax.random.fold_in(key, 2**31))
        majority = np.asarray(Votes().encode(tie_key, packing.pack(mean))[..., 0])
        decided = np.zeros((self.scheme.users, *majority.shape), mean.dtype)
        # A round that lacks a voter is not trusted, and the others' majority must still be announced.
        anybody = result.trusted if result._heard is None else result._heard.slots.any()
        for frame, votes in enumerate(majority if anybody else ()):
            samples = np.asarray(waveforms(self._soloist, jax.random.fold_in(phase_key, frame), votes[None]))[
                0
            ]
            heard = self._command(Command(Kind.RESULT, self._everybody, group=frame % 256), samples)
            for device, (_, rest) in heard.items():
                decided[device, frame] = reception_of(self.scheme, rest[: len(samples)], packing.blocks).sums
                self._memory["fed_back"] += votes.size
                self._memory["fed_back_wrong"] += np.sum(decided[device, frame] != votes)
        self.feedback = jax.vmap(unravel)(jnp.asarray(decided.reshape(self.scheme.users, -1)[:, : len(mean)]))

    def _command(self, command: Command, after: np.ndarray | None = None) -> dict[int, _Heard]:
        """Sends a command, with `after` behind it. Gives the devices that read their own number in it."""
        downlink = ppdu.transmit(command.bits())
        downlink = downlink if after is None else np.concatenate([downlink, after])
        for device in self._everybody:
            self._steer(device)
        server_delay_s = self.delay_s - EXPECTED_START / self._rate_hz
        caught = self._call(downlink, BACK_OFF, server_delay_s, dict(enumerate(self._memory["delay_s"])))
        self.airtime_s += self.delay_s + OPEN_S
        heard = {device: each for device, samples in caught.items() if (each := self._read(device, samples))}
        self._count_triggers(len(command.devices), len(heard))
        return heard

    def _read(self, device: int, samples: np.ndarray) -> _Heard | None:
        """A device's side: decodes the PPDU, and follows its carrier."""
        frame = next((frame for frame in receive(samples[:_COMMAND_SAMPLES]) if frame.crc_ok), None)
        command = parse(frame.bits) if frame else None
        if frame is None or command is None:
            return None
        self._memory["offset_hz"][device] += frame.cfo_hz
        self._steer(device)
        rest = samples[frame.start + frame.samples - _READ_EARLY :]
        return _Heard(command, rest) if device in command.devices else None

    def _steer(self, device: int) -> None:
        self.devices[device].steer(self._memory["offset_hz"][device], self._memory["attenuation_db"][device])


def _sounded(capture: np.ndarray, users: int) -> np.ndarray:
    """[users] booleans: whose sounding slot holds a signal. Its edges may belong to a neighbour."""
    slots = capture[EXPECTED_START:][: users * SYMBOL_SAMPLES].reshape(users, -1)[
        :, OFDM.prefix : -OFDM.prefix
    ]
    noise = calibration.noise_power(capture)
    return np.var(slots, axis=1) > noise + max(noise / 2, RECEIVED_POWER / 20)
