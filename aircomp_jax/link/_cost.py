"""What a round spends: channel uses, airtime and bits on the control link."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from aircomp_jax.link._feedback import feedback_bits
from aircomp_jax.link._rotation import SEED_BITS
from aircomp_jax.link._round import holds_fading
from aircomp_jax.link._state import feeds_back
from aircomp_jax.link._updates import count_values
from aircomp_jax.schemes.interface import Cost
from aircomp_jax.transceiver._beamforming import design_bits


def cost_of(link: Any, updates: PyTree) -> Cost:
    scheme, (devices, values) = link.scheme._on_air(), count_values(updates)
    packing = link.packing(values)
    groups = -(-devices // scheme.users)

    def over_frames(measure: Callable[[int], int]) -> int:
        return groups * ((packing.frames - 1) * measure(packing.blocks) + measure(packing.last_blocks))

    # Each device reports its range, and the server announces the common one, if there is one.
    range_bits = scheme.source.range_bits * len(jax.tree.leaves(updates)) * (devices + 1)
    if scheme.source._rotates:
        range_bits = scheme.source.range_bits * (devices + (not scheme._separates)) + SEED_BITS
    side_bits = range_bits + scheme.source.side_bits + over_frames(scheme.side_bits)
    if feeds_back(link):
        side_bits += feedback_bits(scheme.source, devices, len(jax.tree.leaves(updates)))
    if scheme._designs:
        population = scheme.users if link.cell is None else link.cell.devices
        reports, answers = design_bits(scheme.users, link.channel.antennas, bands(link, population))
        side_bits += groups * (
            reports * (1 if holds_fading(link) else packing.frames) + answers * packing.frames
        )
    return Cost(
        channel_uses=over_frames(scheme.data_symbols) * len(scheme.ofdm.subcarriers),
        airtime_s=over_frames(scheme.frame_samples) / scheme.ofdm.sample_rate_hz,
        frames=groups * packing.frames,
        side_bits=side_bits,
        device_csi=scheme.device_csi,
    )


def bands(link: Any, devices: int) -> int:
    """The gains to an antenna that a device has to report: one if its channel is flat."""

    def known(channel: Any) -> Any:
        return channel.draw(jax.random.key(0), devices, link.scheme.ofdm, 1)._known_bands

    return jax.eval_shape(known, link.channel).shape[3]
