"""A server and its devices, driven from one host: what the two protocols share."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax._compat import take_step
from aircomp_jax._core.eager import is_staging
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._csit_settings import CSIT_SETTINGS
from aircomp_jax.link._link import Link
from aircomp_jax.protocol.radio import Radio
from aircomp_jax.protocol.sync_block import TRIGGER, Mode
from aircomp_jax.schemes.interface import RadioScheme, Reception, as_radio_scheme, refuse_numerology
from aircomp_jax.stages._updates import count_values


@jax.jit
def waveforms(scheme: RadioScheme, key: PRNGKeyArray, symbols: Array) -> Array:
    """[users, samples]: each device's frame, at unit power on a subcarrier."""
    return scheme.transmit(scheme.modulate(key, symbols, jnp.ones(scheme.users, bool), None))


@functools.partial(jax.jit, static_argnums=2)
def reception_of(scheme: RadioScheme, samples: Array, blocks: int) -> Reception:
    return scheme.receive(samples, blocks)


@jax.jit
def _count_errors(scheme: RadioScheme, sums: Array, symbols: Array, sent: Array) -> Array:
    wrong, counted = scheme.source.errors(sums, scheme.source.truth(symbols, sent))
    return jnp.stack([(wrong & counted).sum(), counted.sum()]) * sent.any()


class Network(abc.ABC):
    """Carries a link's frames over radios. Device radio k serves slot k of every group.

    They replace only the air: the channel and the noise are the radios' own, and all else is the link's.

    Attributes:
        airtime_s: how long the last aggregation took, the protocol's waits included.
        feedback: the last result as each device radio received it, if the protocol sends it back.
        before_round: called with each aggregation's key. An emulator draws its noise from that.
    """

    def __init__(self, link: Link, server: Radio, devices: Sequence[Radio]) -> None:
        self.link = link
        self.scheme = as_radio_scheme(link.scheme)
        refuse_numerology(self.scheme, "Radios")
        self.server = server
        self.devices = tuple(devices)
        if link.channel.antennas > 1 and link.scheme.radio_protocol != "trigger":
            raise UsageError(f"The radios of {link.scheme.name} have one antenna; leave antennas out.")
        if link.cell is not None:
            raise UsageError("Radios have positions and power control of their own; leave the cell out.")
        for name in CSIT_SETTINGS:
            if getattr(link, name) != options_of(Link)[name].default:
                raise UsageError(f"Radios have a protocol and a timing of their own; leave {name} out.")
        if len(self.devices) != self.scheme.users:
            raise UsageError(
                f"users={self.scheme.users} needs as many device radios, not {len(self.devices)}."
            )
        self._antennas = link.channel.antennas
        self._rate_hz = self.scheme.ofdm.sample_rate_hz
        if any(radio.sample_rate_hz != self._rate_hz for radio in (server, *devices)):
            raise UsageError(f"{self.scheme.name} needs every radio at {self._rate_hz:.0f} samples a second.")
        self.airtime_s = 0.0
        self.feedback: PyTree = None
        self.before_round: Callable[[PRNGKeyArray], None] = lambda key: None
        self._memory: dict[str, np.ndarray] = {name: np.zeros(()) for name in ("rounds", "called", "missed")}
        self._rehearsed = False

    def aggregate(
        self, key: PRNGKeyArray, updates: PyTree, active: Bool[Array, " devices"] | None = None
    ) -> Aggregate:
        """`step` for a link that has no state. See there for `key`, `updates` and `active`."""
        return self.step(key, None, updates, active)[0]

    def step(
        self,
        key: PRNGKeyArray,
        state: Any,
        updates: PyTree,
        active: Bool[Array, " devices"] | None = None,
        *,
        weights: Float[ArrayLike, " devices"] | None = None,
        devices: Int[ArrayLike, " devices"] | None = None,
    ) -> tuple[Aggregate, Any]:
        """`Link.step` with the radios in the air's place. It runs on the host, outside `jit`.

        A device that misses its trigger is left out of `senders` and of the sums that `error_rate`
        compares with. `nmse` still holds its absence against the link.

        Args:
            key: for the transmitters' random draws. It is also passed to `before_round`.
            state, updates, active, weights, devices: see `Link.step`.
        """
        if is_staging():
            raise UsageError(
                "Radios process one frame after another in ordinary Python, so they cannot be compiled; call "
                "this outside jit."
            )
        step = functools.partial(
            take_step, self.link, key, state, updates, active, weights=weights, devices=devices
        )
        if not self._rehearsed:  # A real radio's timers would not wait for the compiler.
            step(send=self._silence)
            self._rehearsed = True
        self.before_round(key)
        self.airtime_s = 0.0
        self._begin_round()
        groups = -(-count_values(updates)[0] // self.scheme.users)
        frames = self.link.cost(updates).frames // groups
        senders: list[np.ndarray] = []
        errors = np.zeros(2)

        def send(key: PRNGKeyArray, symbols: Array, present: Array) -> Reception:
            samples = np.asarray(waveforms(self.scheme, key, symbols))
            slots = tuple(np.flatnonzero(present).tolist())
            reception, sent = self._send(samples, slots, symbols.shape[1], len(senders) % frames, frames)
            senders.append(np.isin(np.arange(self.scheme.users), sent))
            errors[:] += np.asarray(_count_errors(self.scheme, reception.sums, symbols, senders[-1]))
            return reception

        result, state = step(send=send)
        result = dataclasses.replace(
            result,
            error_rate=jnp.asarray(errors[0] / max(errors[1], 1)),
            senders=jnp.asarray(np.reshape(senders, (-1, frames, self.scheme.users)).any(axis=1).sum()),
        )
        self._end_round(key, result)
        self._memory["rounds"] += 1
        return result, state

    def state(self) -> dict[str, np.ndarray]:
        """All that is remembered from round to round."""
        return {name: values.copy() for name, values in self._memory.items()}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Goes on from what `state` gave."""
        self._memory = {name: np.array(state[name], float) for name in self._memory}

    def summary(self) -> str:
        """A line on how the protocol has fared."""
        return f"Devices missed {self._memory['missed']:,.0f} of {self._memory['called']:,.0f} triggers."

    @abc.abstractmethod
    def _send(
        self, samples: np.ndarray, devices: tuple[int, ...], blocks: int, frame: int, frames: int
    ) -> tuple[Reception, list[int]]:
        """Carries one of a group's `frames`, and says which of `devices` did send it."""

    def _begin_round(self) -> None:  # noqa: B027
        """What comes before the first frame, if anything."""

    def _end_round(self, key: PRNGKeyArray, result: Aggregate) -> None:  # noqa: B027
        """What comes after the last frame, if anything."""

    def _silence(self, key: PRNGKeyArray, symbols: Array, present: Array) -> Reception:
        """A frame that stays off the air, and compiles what a real one needs."""
        blocks = symbols.shape[1]
        length = self.scheme.frame_samples(blocks) + self.scheme.search_samples
        silence = np.zeros((self._antennas, length) if self._antennas > 1 else length, np.complex64)
        reception = reception_of(self.scheme, silence, blocks)
        _count_errors(self.scheme, reception.sums, symbols, np.asarray(present))
        return reception

    def _call(
        self, downlink: np.ndarray, level: float, server_delay_s: float, delays_s: Mapping[int, float]
    ) -> dict[int, np.ndarray]:
        """Sends a trigger and `downlink` at `level`, and gives what each device in `delays_s` caught."""
        self.server.arm(Mode.SERVER, server_delay_s)
        for device, delay_s in delays_s.items():
            self.devices[device].arm(Mode.DEVICE, delay_s)
        count = len(TRIGGER) + len(downlink)
        listening = {device: self.devices[device].capture(count) for device in delays_s}
        self.server.transmit(level * np.concatenate([TRIGGER, downlink]))()
        captures = {device: wait() for device, wait in listening.items()}
        return {device: capture.whole() for device, capture in captures.items() if capture is not None}

    def _count_triggers(self, called: int, understood: int) -> None:
        self._memory["called"] += called
        self._memory["missed"] += called - understood

    def _collect(
        self, replies: Mapping[int, tuple[np.ndarray, float]], count: int, later_s: float = 0.0
    ) -> np.ndarray:
        """What the server captures, without its DC offset, as each device sends its (samples, later_s)."""
        captured = self.server.capture(count, later_s)
        for sent in [self.devices[device].transmit(*reply) for device, reply in replies.items()]:
            sent()
        capture = captured()
        assert capture is not None
        samples = capture.whole()
        if samples.shape[1:] != ((self._antennas,) if self._antennas > 1 else ()):
            raise UsageError(
                f"The link has antennas={self._antennas}, and the server's radio captures {samples.shape}."
            )
        return (samples - samples.mean(0)).T
