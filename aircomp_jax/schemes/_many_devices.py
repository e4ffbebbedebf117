"""Where the iterative decoder works: its limits, and how much training suits a channel."""

import math
import warnings

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import is_traced
from aircomp_jax.channel._channel import Channel
from aircomp_jax.frames._device_search import SEARCH_HZ
from aircomp_jax.frames._shared_training import MAX_TRAINING
from aircomp_jax.frames._training import PILOT_COLUMNS

MAX_USERS = 256
MAX_SLOTTED_USERS = 64
"""By default, more devices than that share their training."""
_MAX_PATHS = 256 * 64
"""Devices times antennas."""
_MAX_GAINS = 2**29
"""Of a frame on a wide grid. They take 4 GiB."""
_STREAMS_AN_ANTENNA = 4
_MIN_AMP_ANTENNAS = 8
_MAX_QUICK_MMSE_STREAMS = 128
_PILOTS_A_DOUBLING = 1.25
"""Measured with 16 to 256 devices on `testbed`, at 25 dB."""
_USUAL_TRAINING = 32
_MIN_TRAINING = 12
"""With fewer symbols, wrong carrier offsets fit nearly as well as the right one."""
_TOLERATED = 0.6
"""Of the training that a channel asks for. Less than that costs over half a decibel."""


def _wanted_training(users: int, delay_spread_s: float) -> float:
    """The symbols with which the estimates' errors add about a quarter to the noise.

    A channel has about 2.5 unknown gains, and one more for each 17 ns of its RMS delay spread. A training
    symbol measures 52. Beyond 750 ns every subcarrier is an unknown of its own.
    """
    return users * min(1 / 4 + delay_spread_s / 200e-9, 4)


def suitable_training(users: int, delay_spread_s: float = 0.0) -> int:
    wanted = 8 * round(_wanted_training(users, delay_spread_s) / 8)
    return min(max(_USUAL_TRAINING, math.ceil(users / 2), wanted), MAX_TRAINING)


def check_array(users: int, streams: int, frame_uses: int, antennas: int) -> None:
    """Refuses an array that is too large to simulate, and warns of one that is too small to decode."""
    if users * antennas > _MAX_PATHS:
        raise UsageError(
            f"With decoder=iterative, users times antennas must be at most {_MAX_PATHS}. So {users} users "
            f"can have up to {_MAX_PATHS // users} antennas, not {antennas}."
        )
    if users * antennas * frame_uses > _MAX_GAINS:
        raise UsageError(
            f"With decoder=iterative, the channel gains of a frame must fit in {_MAX_GAINS * 8 >> 30} "
            "GiB; lower users, antennas or resource_blocks."
        )
    if antennas < (enough := math.ceil(streams / _STREAMS_AN_ANTENNA)):
        cure = (
            f"--antennas={enough} or more"
            if users * enough <= _MAX_PATHS
            else "--modulation=bpsk, or fewer --users"
        )
        _warn(
            f"decoder=iterative can separate up to {_STREAMS_AN_ANTENNA} streams per antenna. With "
            f"{streams} streams and antennas={antennas}, it may lose blocks at any SNR. "
            f"Give {cure}."
        )


def check_amp(streams: int, channel: Channel) -> None:
    """Warns of antennas on which approximate message passing may not converge."""
    enough = min(_MIN_AMP_ANTENNAS, math.ceil(streams / 2))
    if channel.antennas < enough:
        _warn(
            f"detector=amp needs many antennas. With {streams} streams and antennas={channel.antennas}, it "
            f"may lose blocks at any SNR. Give --detector=mmse, or --antennas={enough} or more."
        )
    elif min(streams, channel.antennas) > 1 and not channel.fading.independent_antennas:
        _warn(
            f"detector=amp needs antennas that fade independently, which this {channel.name} channel does "
            "not promise. With correlated antennas or a line of sight, it needs more SNR, and may lose "
            "blocks at any SNR. Give --detector=mmse."
        )


def check_mmse(streams: int, channel: Channel) -> None:
    """Warns of a run that takes hours where the other detector would take minutes."""
    suits_amp = channel.antennas >= _MIN_AMP_ANTENNAS and channel.fading.independent_antennas
    if streams > _MAX_QUICK_MMSE_STREAMS and suits_amp:
        _warn(
            f"With {streams} streams, detector=mmse is slow. --detector=amp is much faster on this channel."
        )


def check_training(users: int, training: int, channel: Channel) -> None:
    """Warns of a channel that so many shared `training` symbols cannot measure."""
    spread_s, cfo_hz = channel.profile_delay_spread_s, channel.cfo_hz
    if training < max(_TOLERATED * _wanted_training(users, spread_s), _MIN_TRAINING):
        spread = f" and a delay spread of {1e9 * spread_s:.0f} ns" if spread_s else ""
        _warn(
            f"shared_training={training} is too short for users={users}{spread}. A receiver that estimates "
            "the channels from it needs more SNR, and may lose blocks at any SNR. Give "
            f"--shared_training={suitable_training(users, spread_s)}."
        )
    if cfo_hz is not None and not is_traced(cfo_hz) and 2 * np.max(cfo_hz) > SEARCH_HZ:
        _warn(
            f"A receiver that estimates the channels from shared training searches {SEARCH_HZ:,} Hz to each "
            f"side of the devices' common carrier. With cfo_hz={np.max(cfo_hz):g} it may miss devices. Give "
            f"--shared_training=0, or lower cfo_hz to {SEARCH_HZ // 2}."
        )


def check_pilots(users: int, symbols: int) -> None:
    """Warns of a frame with a slot for each device, whose data `symbols` hold too few pilots for them all.

    Each pilot makes a wrong carrier offset less likely by about the same factor, and one wrong offset spoils
    every block. So the need grows as the logarithm of the number of devices.
    """
    pilots = len(PILOT_COLUMNS) * symbols / users
    if pilots < _PILOTS_A_DOUBLING * math.log2(users):
        _warn(
            f"In a frame of {symbols} data symbols, each of {users} users has only {pilots:.1f} pilots. The "
            "receiver may mistake their carrier offsets, and lose blocks at any SNR. Give "
            f"--shared_training={suitable_training(users)}."
        )


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=4)
