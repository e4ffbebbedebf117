"""The PMEPR of what any scheme's devices send."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Num, PRNGKeyArray

from aircomp_jax.link._link import Link
from aircomp_jax.modem.pmepr import OVERSAMPLING, pmepr_db

__all__ = ["data_waveforms", "frame_pmepr_db"]


def data_waveforms(
    link: Link, key: PRNGKeyArray, symbols: Num[Array, "users blocks block_size"] | None = None
) -> Complex[Array, "users samples"]:
    """One frame as it enters each device's amplifier, from its first data symbol on.

    Devices that precode do so for a channel drawn from `link`. The default is a frame of random symbols.
    """
    scheme = link.scheme._on_air()
    source_key, air_key = jax.random.split(key)
    if symbols is None:
        blocks = link.frame_blocks or scheme.max_frame_blocks
        symbols = scheme.source.draw(source_key, (scheme.users, blocks, scheme.block_size))
    transmission, _ = link.modulated(air_key, symbols, jnp.ones(scheme.users, bool))
    return scheme.transmit(transmission)[:, scheme.preamble_samples :]


def frame_pmepr_db(
    link: Link,
    key: PRNGKeyArray,
    symbols: Num[Array, "users blocks block_size"] | None = None,
    oversampling: int = OVERSAMPLING,
) -> Float[Array, "users symbols"]:
    """`pmepr_db` of `data_waveforms`: each symbol's peak over the mean power of all devices."""
    waveforms = data_waveforms(link, key, symbols)
    return pmepr_db(waveforms, link.scheme._on_air().ofdm, oversampling)
