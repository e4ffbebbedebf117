"""Takes a recording from its file to its frames."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import check_options, option, pytree
from aircomp_jax.capture._front_end import require_band
from aircomp_jax.capture._resampling import resample, shift_frequency
from aircomp_jax.capture._streaming import Format, Found, channelwise, scan
from aircomp_jax.frames import _outliers
from aircomp_jax.iq._array_files import _MaybeBuffers
from aircomp_jax.iq._recording import Recording, warn

__all__ = ["Placement", "find_frames"]

_BLOCK_SAMPLES = 1 << 18
"""Short blocks keep a slow stream's progress moving and an upsampled one's memory low."""


@pytree
class Placement:
    """Where in a recording the signal is.

    Attributes:
        rx_channel: which of the recording's channels, from 0. For several antennas it is the first.
        offset_hz: how far above the recording's centre the signal lies, after any swap.
        swap_iq: whether to swap I and Q, which mirrors the spectrum.

    >>> from aircomp_jax.capture.decoding import Placement
    >>> Placement(offset_hz=5e6)
    Placement(rx_channel=0, offset_hz=5000000.0, swap_iq=False)
    """

    rx_channel: int = option(
        "The channel to decode in a recording that has several, counted from 0.", default=0, low=0
    )
    offset_hz: float = option(
        "The frequency of the signal relative to the centre of the recording, in Hz.",
        default=0.0,
        low=-1e12,
        high=1e12,
    )
    swap_iq: bool = option("Swap I and Q, which mirrors the spectrum.", default=False)

    def __post_init__(self) -> None:
        check_options(self)


def find_frames(
    recording: Recording,
    kind: Format,
    placement: Placement | None = None,
    observe: Callable[[np.ndarray], None] = lambda block: None,
) -> Iterator[Found]:
    """Every frame of that kind, in order, with `start` and `samples` counted in the recording's own samples.

    Args:
        recording: taken to have the format's sample rate if it states none.
        kind: from `wifi_format`, `ppdu_format` or `uplink_format`.
        placement: where the signal is. None takes the centre of channel 0, and warns if there are others.
        observe: is shown each block of the first channel as it is read.

    >>> import numpy as np
    >>> from aircomp_jax.capture import decoding, packet_formats
    >>> from aircomp_jax.iq.iq_files import open_recording
    >>> np.save("noise.npy", np.random.default_rng(0).normal(size=(1000, 2)) @ [0.1, 0.1j])
    >>> list(decoding.find_frames(open_recording("noise.npy"), packet_formats.wifi_format()))
    []
    """
    if placement is None and kind.antennas == 1:
        _warn_of_channels(recording)
    placement = placement or Placement()
    rate_hz, native_hz = recording.sample_rate_hz or kind.ofdm.sample_rate_hz, kind.ofdm.sample_rate_hz
    require_band(rate_hz, kind.ofdm, placement.offset_hz, "--offset_hz")
    step = rate_hz / native_hz

    def prepared(blocks: Iterable[np.ndarray], antenna: int = 0) -> Iterator[np.ndarray]:
        name = str(recording.path)
        if kind.antennas > 1:
            name = f"channel {placement.rx_channel + antenna} of {name}"
        blocks = _cleaned(blocks, name, recording.length, placement, (lambda _: None) if antenna else observe)
        return resample(shift_frequency(blocks, -placement.offset_hz / rate_hz), step)

    blocks = recording.blocks(placement.rx_channel, _BLOCK_SAMPLES)
    if kind.antennas == 1:
        blocks = prepared(blocks)
    else:
        blocks = channelwise(
            prepared, _columns(recording, placement.rx_channel, kind.antennas), kind.antennas
        )
    return (
        dataclasses.replace(frame, start=round(frame.start * step), samples=round(frame.samples * step))
        for frame in scan(blocks, kind)
    )


def _columns(recording: Recording, first: int, count: int) -> Iterator[np.ndarray]:
    """[samples, count] blocks of so many channels from the `first` on."""
    if first + count > recording.channels:
        raise UsageError(
            f"--antennas={count} needs channels {first} to {first + count - 1}, but {recording.path} has "
            f"{recording.channels}. If the file holds raw samples, give its number of channels as "
            "--num_channels."
        )
    size = max(_BLOCK_SAMPLES // recording.channels, 1)
    return (
        recording.read(start, size)[:, first : first + count] for start in range(0, recording.length, size)
    )


def _warn_of_channels(recording: Recording) -> None:
    """For a user who has chosen none, and so may not know that there are several."""
    if recording.channels > 1 and recording.is_complex:
        warn(
            f"{recording.path} is read as {recording.channels} channels of {recording.length:,} samples, and "
            "only the first is decoded. Choose another with --rx_channel, or decode several together with "
            "--antennas (uplink frames only)."
            + (
                " If they are buffers that follow each other, give --join_buffers."
                if isinstance(recording, _MaybeBuffers)
                else ""
            )
        )


def _cleaned(
    blocks: Iterable[np.ndarray],
    name: str,
    length: int,
    placement: Placement,
    observe: Callable[[np.ndarray], None],
) -> Iterator[np.ndarray]:
    outliers, silent = _outliers.OutlierFilter(), True
    for block in outliers.apply(blocks):
        silent = silent and not block.any()
        observe(block)
        if placement.offset_hz:
            block = block - np.complex64(block.mean(dtype=complex))  # The shift would move DC into the band.
        yield 1j * block.conj() if placement.swap_iq else block
    if outliers.not_finite:
        warn(
            f"{outliers.not_finite:,} of the {length:,} samples in {name} are NaN or "
            "infinite, and count as 0. If they are many, the datatype is probably wrong."
        )
    if outliers.found_absurd:
        warn(
            f"Sample {outliers.largest_at:,} of {name} is {outliers.largest:.3g}. It is treated as 0, as is "
            f"every sample that is over {_outliers.MAX_RATIO:,} times larger than the signal. A file header "
            "or a wrong datatype can cause such samples."
        )
    if silent and not (outliers.not_finite or outliers.largest):
        warn(f"{name} holds {'only zeros' if length else 'no samples'}.")
