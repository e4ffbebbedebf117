"""Searches a recording of any length for frames, a piece at a time."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from aircomp_jax.modem.ofdm import Ofdm

PIECE_SAMPLES = 1 << 21
_TOLERANCE = 64
"""By how much two looks at one frame may differ on where it starts."""
_LEAD = 1024
"""What a search may need to see before a frame, and how long before the recording one may begin."""


@dataclasses.dataclass(frozen=True)
class Found:
    """A frame of any format.

    Attributes:
        start, samples: where it begins, and its duration, at the format's sample rate.
        good: whether it passed all of its checks.
        fields: what to tell of it, as JSON values.
        channels: [devices, subcarriers] gains on `Format.ofdm`, for the devices that were heard.
        points: received symbols, for a plot of the constellation.
        arrays: what to save of it, by name.
        taken: no other frame begins so soon after it. None stands for its duration if it is good.
    """

    start: int
    samples: int
    good: bool
    fields: Mapping[str, Any]
    channels: np.ndarray
    points: np.ndarray
    arrays: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    taken: int | None = None


@dataclasses.dataclass(frozen=True)
class Format:
    """A kind of frame, and how to find it.

    Attributes:
        ofdm: the sample rate that `find` wants, and the subcarriers of its channels.
        longest: samples in the longest frame.
        find: (samples, starts, offset) to the whole frames that begin within `starts`, in order.
            `offset` is where `samples` lie in the stream; `starts` and the frames count from `samples`.
        antennas: with several, `find` takes [samples, antennas].
    """

    ofdm: Ofdm
    longest: int
    find: Callable[[np.ndarray, range, int], Iterable[Found]]
    antennas: int = 1


def channelwise(
    process: Callable[[Iterator[np.ndarray], int], Iterator[np.ndarray]],
    blocks: Iterable[np.ndarray],
    channels: int,
) -> Iterator[np.ndarray]:
    """`process(stream, channel)` for each column of [samples, channels] blocks, which it must cut alike."""
    source = iter(blocks)
    # `itertools.tee` would hold dozens of blocks.
    queues: list[collections.deque[np.ndarray]] = [collections.deque() for _ in range(channels)]

    def stream(own: collections.deque[np.ndarray]) -> Iterator[np.ndarray]:
        while own or (block := next(source, None)) is not None:
            if not own:
                for queue, column in zip(queues, block.T, strict=True):  # type: ignore[union-attr]
                    queue.append(np.ascontiguousarray(column))
            yield own.popleft()

    streams = [process(stream(queue), channel) for channel, queue in enumerate(queues)]
    return (np.stack(parts, axis=1) for parts in zip(*streams, strict=True))


def scan(blocks: Iterable[np.ndarray], kind: Format, piece: int = PIECE_SAMPLES) -> Iterator[Found]:
    """Each frame in a stream, once and in order. Memory holds a few times `piece` samples, or four frames."""
    tail = kind.longest + _LEAD + kind.longest // 1000  # The last term is for clock drift.
    wanted = max(piece // kind.antennas, 3 * tail) + tail
    parts: list[np.ndarray] = []
    offset, held, earliest = 0, 0, -_LEAD
    for block in itertools.chain(blocks, [None]):
        if block is not None:
            parts.append(block)
            held += len(block)
        if held < (1 if block is None else wanted):
            continue
        samples = np.concatenate(parts)
        stop = held if block is None else held - tail
        resume = offset + stop - _TOLERANCE
        for frame in kind.find(samples, range(earliest - offset, stop), offset):
            start = frame.start + offset
            yield dataclasses.replace(frame, start=start)
            taken = frame.taken or (frame.samples if frame.good else 2 * _TOLERANCE)
            resume = max(resume, start + taken - _TOLERANCE)
        earliest, kept = max(earliest, resume), max(stop - _LEAD, 0)
        parts, offset, held = [samples[kept:].copy()], offset + kept, held - kept
