"""What a round spends: channel uses, airtime and bits on the control link."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree

from aircomp_jax.link._rotation import SEED_BITS
from aircomp_jax.link._updates import count_values
from aircomp_jax.schemes.interface import Cost, RadioScheme
from aircomp_jax.sources._packing import Packing


def cost_of(scheme: RadioScheme, packing: Packing, updates: PyTree) -> Cost:
    devices = count_values(updates)[0]
    groups = -(-devices // scheme.users)

    def over_frames(measure: Callable[[int], int]) -> int:
        return groups * ((packing.frames - 1) * measure(packing.blocks) + measure(packing.last_blocks))

    # Each device reports its range, and the server announces the common one, if there is one.
    range_bits = scheme.source.range_bits * len(jax.tree.leaves(updates)) * (devices + 1)
    if scheme.source._rotates:
        range_bits = scheme.source.range_bits * (devices + (not scheme._separates)) + SEED_BITS
    return Cost(
        channel_uses=over_frames(scheme.data_symbols) * len(scheme.ofdm.subcarriers),
        airtime_s=over_frames(scheme.frame_samples) / scheme.ofdm.sample_rate_hz,
        frames=groups * packing.frames,
        side_bits=range_bits + over_frames(scheme.side_bits),
        device_csi=scheme.device_csi,
    )
