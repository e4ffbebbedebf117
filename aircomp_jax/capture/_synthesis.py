"""Makes the streams of samples that `aircomp synth` records."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.capture import _triggered_frames as triggered_frames
from aircomp_jax.capture.uplink_format import _require_antennas, is_triggered, radio_scheme, trigger_amplitude
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._interference import refuse_interference
from aircomp_jax.channel.noise import noise_power
from aircomp_jax.frames import _ppdu as ppdu
from aircomp_jax.frames import wifi
from aircomp_jax.link._link import Link
from aircomp_jax.modem.ofdm import Ofdm
from aircomp_jax.protocol._commands import example_commands

_ECHO_SAMPLES = 256
"""Of a channel's response that may run on past a frame."""
_SILENCE_BLOCK = 1 << 18
# A broadcast data frame from a locally administered address, and the EtherType for experiments.
_MAC_HEADER = bytes.fromhex("0800 0000 ffffffffffff 020000000001 020000000001")
_LLC_HEADER = bytes.fromhex("aaaa03 000000 88b5")


class Burst(NamedTuple):
    """One frame.

    Attributes:
        sent: [transmitters, samples].
        arriving: their sum after the channel, with echoes and without noise; [samples, antennas] for several.
        truth: what a receiver should find, by name.
        announced: the leaves of `Transmission.announced`.
    """

    sent: np.ndarray
    arriving: np.ndarray
    truth: dict[str, Any]
    announced: Sequence[np.ndarray] = ()


@dataclasses.dataclass(frozen=True)
class Traffic:
    """Frames without end.

    Attributes:
        transmitters: a name for each row of `Burst.sent`.
        power, noise_power: about the mean of what arrives during a frame, and of the noise.
        burst: the frame with a given number.
    """

    ofdm: Ofdm
    transmitters: Sequence[str]
    power: float
    noise_power: float
    burst: Callable[[int], Burst]
    antennas: int = 1


def uplink_traffic(link: Link, blocks: int, active: np.ndarray, seed: int) -> Traffic:
    """Frames of `blocks` blocks of random symbols from the `active` devices."""
    scheme = radio_scheme(link.scheme)
    _require_samples(link.channel)
    _require_antennas(scheme, link.channel.antennas)

    @jax.jit
    def frame(link: Link, key: jax.Array, active: jax.Array) -> tuple[Any, ...]:
        source_key, air_key = jax.random.split(key)
        symbols = scheme.source.draw(source_key, (scheme.users, blocks, scheme.block_size))
        sent, realisation, announced = link.transmitted(air_key, symbols, active)
        arriving = realisation.superpose(jnp.pad(sent, [(0, 0), (0, _ECHO_SAMPLES)]))
        return sent, arriving.T, scheme.source.truth(symbols, active), jax.tree.leaves(announced)

    def burst(index: int) -> Burst:
        sent, arriving, sums, announced = jax.device_get(frame(link, _key(seed, index), active))
        if sums.dtype.kind in "iu":
            # A long recording's truth is held in memory, here and by whoever decodes it.
            sums = sums.astype(np.min_scalar_type(-1 - int(np.abs(sums).max())))
        if is_triggered(scheme):
            server = trigger_amplitude(scheme) * triggered_frames.triggers(sent.shape[1])
            sent = np.concatenate([np.pad(sent, [(0, 0), (triggered_frames.LEAD,) * 2]), server[None]])
            arriving = np.pad(arriving, triggered_frames.LEAD) + np.pad(server, (0, _ECHO_SAMPLES))
        return Burst(sent, arriving, {"sums": sums, "senders": active}, announced)

    names = [f"device_{device}" for device in range(scheme.users)] + (
        ["trigger"] if is_triggered(scheme) else []
    )
    power = scheme.users * _occupancy(scheme.ofdm)
    return Traffic(scheme.ofdm, names, power, float(link.noise_power), burst, link.channel.antennas)


def wifi_traffic(
    channel: Channel, snr_db: float, seed: int, *, rate_mbps: int, payload: bytes | int, sample_rate_hz: float
) -> Traffic:
    """802.11a frames. `payload` is every frame's PSDU, or the length of random ones with a good FCS."""
    transmit = jax.jit(functools.partial(wifi.transmit, rate_mbps=rate_mbps))

    def waveform(index: int) -> tuple[np.ndarray, bytes]:
        psdu = payload
        if isinstance(psdu, int):
            numbered = _MAC_HEADER + (index % 4096 << 4).to_bytes(2, "little") + _LLC_HEADER
            psdu = wifi.with_fcs((numbered + np.random.default_rng([seed, index]).bytes(psdu))[: psdu - 4])
        return np.asarray(transmit(np.frombuffer(psdu, np.uint8)))[:-1], psdu

    ofdm = dataclasses.replace(wifi.OFDM, sample_rate_hz=sample_rate_hz)
    return _single_user(waveform, ofdm, channel, snr_db, seed)


def ppdu_traffic(channel: Channel, snr_db: float, seed: int, *, payload: bytes | None) -> Traffic:
    """PPDUs that each carry `payload`, or else the protocol's commands in turn."""
    payloads = example_commands() if payload is None else [np.unpackbits(np.frombuffer(payload, np.uint8))]

    def waveform(index: int) -> tuple[np.ndarray, bytes]:
        bits = payloads[index % len(payloads)]
        return ppdu.transmit(bits), np.packbits(bits).tobytes()

    return _single_user(waveform, ppdu.OFDM, channel, snr_db, seed)


def _single_user(
    waveform: Callable[[int], tuple[np.ndarray, bytes]],
    ofdm: Ofdm,
    channel: Channel,
    snr_db: float,
    seed: int,
) -> Traffic:
    _require_samples(channel)
    propagate = jax.jit(lambda key, samples: channel.draw(key, 1, ofdm, 1).superpose(samples))

    def burst(index: int) -> Burst:
        sent, payload = waveform(index)
        arriving = np.asarray(propagate(_key(seed, index), np.pad(sent, (0, _ECHO_SAMPLES))[None]))
        return Burst(sent[None], arriving, {"payload_hex": payload.hex()})

    return Traffic(ofdm, ["device_0"], _occupancy(ofdm), float(noise_power(snr_db, 1)), burst)


def _require_samples(channel: Channel) -> None:
    refuse_interference(channel, "A synthetic recording")
    if channel.grid_only:
        raise UsageError(
            f"The {channel.name} channel exists only on the grid of subcarriers (in the frequency domain), "
            "so it cannot be recorded. Choose a channel that has time samples, such as flat."
        )


def _key(seed: int, index: int) -> jax.Array:
    return jax.random.fold_in(jax.random.key(seed), index)


def _occupancy(ofdm: Ofdm) -> float:
    return len(ofdm.subcarriers) / ofdm.fft_size


def spaced(frames: Iterable[tuple[np.ndarray, int]], gap: int, antennas: int = 1) -> Iterator[np.ndarray]:
    """Waveforms with `gap` samples before, between and after them.

    Each comes with its length; whatever runs on past that is added to what follows.
    """
    columns = (antennas,) if antennas > 1 else ()
    echo, piece = np.zeros((0, *columns), np.complex64), _SILENCE_BLOCK // antennas

    def advance(samples: np.ndarray, count: int) -> np.ndarray:
        nonlocal echo
        total = np.zeros((max(count, len(samples), len(echo)), *columns), np.complex64)
        total[: len(samples)] = samples
        total[: len(echo)] += echo
        echo = total[count:]
        return total[:count]

    def silence() -> Iterator[np.ndarray]:
        return (advance(echo[:0], min(gap - done, piece)) for done in range(0, gap, piece))

    yield from silence()
    for samples, length in frames:
        yield advance(samples, length)
        yield from silence()


def with_noise(blocks: Iterable[np.ndarray], power: float, seed: int) -> Iterator[np.ndarray]:
    """The stream plus white Gaussian noise."""
    generator, deviation = np.random.default_rng(seed), np.float32(np.sqrt(power / 2))
    for block in blocks:
        noise = generator.standard_normal(2 * block.size, np.float32).view(np.complex64)
        yield block + deviation * noise.reshape(block.shape)
