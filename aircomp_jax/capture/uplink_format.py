"""A scheme's multi-user frames as a format that a recording is searched for."""

import bisect
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.fusion import power
from aircomp_jax.capture import _slotted_frames as slotted_frames
from aircomp_jax.capture import _triggered_frames as triggered_frames
from aircomp_jax.capture._streaming import Format, Found
from aircomp_jax.channel._channel import MAX_ANTENNAS
from aircomp_jax.frames import _uplink as uplink
from aircomp_jax.frames._detection import TINY
from aircomp_jax.frames._excerpts import levelled
from aircomp_jax.frames._formats import SlottedFrame, UplinkFrame
from aircomp_jax.iq import _sigmf_fields
from aircomp_jax.iq._recording import Recording
from aircomp_jax.schemes._uplink import UplinkScheme
from aircomp_jax.schemes.interface import (
    RadioScheme,
    Reception,
    Scheme,
    announced_shapes,
    as_radio_scheme,
    refuse_numerology,
    takes_antenna_samples,
)

__all__ = ["announcements", "is_triggered", "radio_scheme", "trigger_amplitude", "uplink_format"]

ANNOUNCED = "aircomp:announced"
"""The field of a SigMF annotation that holds the leaves of its frame's `Transmission.announced`."""
_PLOTTED_OFDM_SYMBOLS = 64

Announcements = Callable[[int], Any]


def radio_scheme(scheme: Scheme) -> RadioScheme:
    """Gives `scheme` back as a `RadioScheme`, and refuses one that has no samples.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.capture.uplink_format import radio_scheme
    >>> radio_scheme(air.Ideal(users=2))
    Traceback (most recent call last):
    aircomp_jax._core.errors.UsageError: The ideal scheme has no samples and no waveform; ...
    """
    if (radio := as_radio_scheme(scheme)).needs_gain_reports:
        raise UsageError(
            "A recording holds no beams (receive beamformers), so it cannot be used with a transceiver "
            "design. Choose another precoding, such as inversion."
        )
    refuse_numerology(radio, "Recordings")
    return radio


def is_triggered(scheme: RadioScheme) -> bool:
    """Whether the frames of `scheme` have no preambles, and so are recorded between the server's triggers.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.capture.uplink_format import is_triggered
    >>> is_triggered(air.FskVote(users=2)), is_triggered(air.Conv(users=2))
    (True, False)
    """
    return not scheme.search_samples


def trigger_amplitude(scheme: RadioScheme) -> float:
    """A trigger's amplitude over one device's. It arrives with the power of all users of `scheme` together.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.capture.uplink_format import trigger_amplitude
    >>> trigger_amplitude(air.FskVote(users=4))
    2.0
    """
    return scheme.users**0.5


def announcements(recording: Recording, scheme: RadioScheme, blocks: int) -> Announcements:
    """A function from a sample to what the control link announced of the frame that starts nearest to it.

    The sample is counted at the scheme's own rate. The function gives None if the metadata has no
    announcements.

    Args:
        recording: its SigMF annotations hold them, under `aircomp:announced`.
        scheme, blocks: the frames' scheme and the blocks in each, which fix an announcement's shapes.

    >>> import aircomp_jax as air, numpy as np
    >>> from aircomp_jax.capture.uplink_format import announcements
    >>> from aircomp_jax.iq.iq_files import open_recording
    >>> np.save("plain.npy", np.ones(100, complex))
    >>> announcements(open_recording("plain.npy"), air.Conv(users=2), blocks=1)(0) is None
    True
    """
    notes = [note for note in _sigmf_fields.entries(recording.metadata, "annotations") if ANNOUNCED in note]
    if not notes:
        return lambda start: None
    native_hz = scheme.ofdm.sample_rate_hz
    shapes, structure = jax.tree.flatten(announced_shapes(scheme, blocks))
    try:
        announcement = [
            [
                np.array(leaf, like.dtype).reshape(like.shape)
                for leaf, like in zip(note[ANNOUNCED], shapes, strict=True)
            ]
            for note in notes
        ]
    except (TypeError, ValueError, OverflowError):
        raise UsageError(
            f"{ANNOUNCED} in the metadata of {recording.path} does not fit this scheme; leave out the link "
            "flags that differ from the recording's."
        ) from None
    starts = np.array(_sigmf_fields.annotation_starts(recording, notes), float)
    order = np.argsort(starts)
    starts = starts[order] * native_hz / (recording.sample_rate_hz or native_hz)
    midpoints = (starts[1:] + starts[:-1]) / 2
    return lambda start: jax.tree.unflatten(structure, announcement[order[bisect.bisect(midpoints, start)]])


def uplink_format(
    scheme: RadioScheme, blocks: int, announced: Announcements = lambda start: None, *, antennas: int = 1
) -> Format:
    """A scheme's multi-user frames, for `find_frames`.

    Args:
        scheme: what the devices sent with. Its receiver decodes each frame.
        blocks: the blocks in a frame.
        announced: from a frame's first sample to its side information; see `announcements`.
        antennas: how many of a recording's channels to decode together. They must share a clock.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.capture.uplink_format import uplink_format
    >>> scheme = air.Conv(users=2)
    >>> uplink_format(scheme, blocks=3).longest == scheme.frame_samples(3)
    True
    """
    refuse_numerology(scheme, "Recordings")
    _require_antennas(scheme, antennas)
    kind = (_triggered_format if is_triggered(scheme) else _slotted_format)(scheme, blocks, announced)
    return dataclasses.replace(kind, antennas=antennas)


def _require_antennas(scheme: RadioScheme, antennas: int) -> None:
    require_integer("antennas", antennas, 1, MAX_ANTENNAS)
    if antennas > 1 and (is_triggered(scheme) or not takes_antenna_samples(scheme)):
        raise UsageError(
            f"Recordings of {scheme.name} have one channel; give antennas=1, or choose ldpc, conv or "
            "orthogonal."
        )


@functools.partial(jax.jit, static_argnames="blocks")
def _receive(scheme: RadioScheme, window: Array, announcement: Any, blocks: int) -> tuple[Reception, Array]:
    """The scheme's own reception, and the first data symbols as the strongest device sees them."""
    reception = scheme.receive(window, blocks, announcement)
    if is_triggered(scheme):
        return reception, scheme.ofdm.demodulate(window[: _PLOTTED_OFDM_SYMBOLS * scheme.ofdm.symbol_samples])
    strongest = reception.estimates.snr_db.argmax()
    if (turn := scheme.tdma_turn) is not None:
        period, scheme = _turn_period(turn, blocks), turn
        size = scheme.frame_samples(blocks) + scheme.search_samples
        window, strongest = jax.lax.dynamic_slice_in_dim(window, strongest * period, size, -1), 0
    seen = _frame_of(scheme).observe(window, scheme.data_symbols(blocks))
    gains = seen.channels[strongest, :, None] * seen.turns[strongest, None, :_PLOTTED_OFDM_SYMBOLS]
    return reception, (seen.data[:, :_PLOTTED_OFDM_SYMBOLS] * gains.conj()).sum(0) / (
        power(gains).sum(0) + TINY
    )


def _frame_of(scheme: RadioScheme) -> UplinkFrame:
    return scheme._uplink_frame if isinstance(scheme, UplinkScheme) else SlottedFrame(scheme.users)


def _turn_period(turn: RadioScheme, blocks: int) -> int:
    return turn.frame_samples(blocks) + turn.ofdm.symbol_samples


def _device_fields(estimates: Any, senders: np.ndarray, delays: np.ndarray) -> dict[str, list[float | None]]:
    measures = {
        "snr_db": estimates.snr_db,
        "cfo_hz": estimates.cfo_hz,
        "delay_ns": delays * 1e9 / uplink.SAMPLE_RATE_HZ,
        "clock_ppm": estimates.drift_ppm,
    }
    return {
        name: [round(float(value), 1) if sent else None for value, sent in zip(values, senders, strict=True)]
        for name, values in measures.items()
    }


def _slotted_format(scheme: RadioScheme, blocks: int, announced: Announcements) -> Format:
    length, slots = scheme.frame_samples(blocks), _frame_of(scheme).preamble_samples // uplink.SLOT_SAMPLES
    search = functools.partial(
        slotted_frames.find_slotted, slots=slots, length=length, shared=slots < scheme.users
    )
    if (turn := scheme.tdma_turn) is not None:
        period, single = _turn_period(turn, blocks), turn.frame_samples(blocks)
        search = functools.partial(
            slotted_frames.find_turns, turns=scheme.users, period=period, length=single
        )

    def find(samples: np.ndarray, starts: range, offset: int) -> Iterator[Found]:
        samples = (
            np.apply_along_axis(lambda own: levelled(own)[0], 0, samples)
            if samples.ndim > 1
            else levelled(samples)[0]
        )
        for frame in search(samples, starts):
            announcement = announced(offset + frame.start)
            reception, points = jax.device_get(_receive(scheme, frame.window.T, announcement, blocks))
            estimates, senders = reception.estimates, reception.senders
            if senders.any():
                delays = estimates.delay + frame.lags - slotted_frames.MARGIN
                earliest = float(delays[senders].min())
                fields = _device_fields(estimates, senders, delays - earliest)
                start = frame.start + round(earliest)
                found = _found(start, length, reception, fields, estimates.channel[senders], points)
                yield dataclasses.replace(found, taken=frame.data_start - start)

    return Format(uplink.OFDM, length, find)


def _triggered_format(scheme: RadioScheme, blocks: int, announced: Announcements) -> Format:
    length, ofdm = scheme.frame_samples(blocks), scheme.ofdm
    no_channels = np.zeros((0, len(ofdm.subcarriers)))

    def find(samples: np.ndarray, starts: range, offset: int) -> Iterator[Found]:
        for frame in triggered_frames.find_triggered(levelled(samples)[0], starts, ofdm, length):
            window = frame.window * np.float32(trigger_amplitude(scheme))
            announcement = announced(offset + frame.start)
            reception, points = jax.device_get(_receive(scheme, window, announcement, blocks))
            fields = {
                "trigger_snr_db": round(frame.snr_db, 1),
                "common_cfo_hz": round(frame.cfo * ofdm.sample_rate_hz),
                "common_clock_ppm": round(1e6 * frame.drift, 1),
            }
            yield _found(frame.start, frame.samples, reception, fields, no_channels, points)

    return Format(ofdm, length + 2 * triggered_frames.LEAD, find)


def _found(
    start: int, samples: int, reception: Any, fields: dict[str, Any], channels: np.ndarray, points: np.ndarray
) -> Found:
    arrays = {"sums": reception.sums, "trusted": reception.trusted, "senders": reception.senders}
    counts = {
        "heard": np.flatnonzero(reception.senders).tolist(),
        "blocks": len(reception.trusted),
        "trusted_blocks": int(reception.trusted.sum()),
    }
    return Found(start, samples, bool(reception.trusted.all()), counts | fields, channels, points, arrays)
