"""The PMEPR of what any scheme's devices send."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Num, PRNGKeyArray

from aircomp_jax.link._link import Link
from aircomp_jax.modem.pmepr import OVERSAMPLING, pmepr_db
from aircomp_jax.schemes.interface import as_radio_scheme

__all__ = ["data_waveforms", "frame_pmepr_db"]


def data_waveforms(
    link: Link, key: PRNGKeyArray, symbols: Num[Array, "users blocks block_size"] | None = None
) -> Complex[Array, "users samples"]:
    """One frame as it enters each device's amplifier, from its first data symbol on.

    Args:
        link: gives the scheme. Devices that precode do so for a channel drawn from it.
        key: for that channel, and for whatever else is drawn at random.
        symbols: [users, blocks, block_size] source symbols. The default is a frame of random ones.

    >>> import aircomp_jax as air, jax
    >>> link = air.Link(air.Ldpc(users=2), frame_blocks=1)
    >>> jax.eval_shape(data_waveforms, link, jax.random.key(0)).shape  # 1296 / 48 OFDM symbols of 80 samples.
    (2, 2160)
    """
    scheme = as_radio_scheme(link.scheme)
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
    """`pmepr_db` of `data_waveforms`: each OFDM symbol's peak over the mean power of all devices.

    Args:
        link, key, symbols: as for `data_waveforms`.
        oversampling: points per sample at which to look for the peak, from 1 to 64.

    Equal votes put equal QPSK points on four subcarriers, so the peak is four times the mean:

    >>> import aircomp_jax as air, jax, numpy as np
    >>> link = air.Link(air.Obda(users=1, subcarriers=4, fft_size=8, prefix=0, precoding="none"), "awgn")
    >>> round(jax.jit(frame_pmepr_db)(link, jax.random.key(0), np.ones((1, 1, 8))).item(), 2)
    6.02
    """
    waveforms = data_waveforms(link, key, symbols)
    return pmepr_db(waveforms, as_radio_scheme(link.scheme).ofdm, oversampling)
