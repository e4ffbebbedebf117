"""Smooth measures of a link, each from one realisation of random symbols."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._interference import refuse_interference
from aircomp_jax.channel.noise import complex_normal
from aircomp_jax.decoders.decision import combination_bits
from aircomp_jax.decoders.vector_bp import MAX_USERS
from aircomp_jax.link._link import Link
from aircomp_jax.link.peaks import data_waveforms
from aircomp_jax.modem._constellations import bpsk, joint_log_likelihoods
from aircomp_jax.modem.pmepr import envelope
from aircomp_jax.schemes.interface import as_radio_scheme

__all__ = ["aggregate_error", "equivocation", "soft_peak_db", "sum_log_loss"]

_LEAST_CHANCE = 1e-4
"""Bounds the pull of one confident mistake."""
_PEAK_SHARPNESS = 30.0
"""Per decibel."""
_EQUIVOCATION_SYMBOLS = 32


def sum_log_loss(link: Link, key: PRNGKeyArray) -> Float[Array, ""]:
    """The mean of -ln P(the true sum) under the decoder's posterior: a smooth proxy for the error rate.

    The `link`'s decoder must give a posterior. `key` draws the symbols, the channel and the noise.

    >>> import aircomp_jax as air, jax
    >>> link = air.Link(air.Lattice(users=2, coded=False), csi="perfect", frame_blocks=1)
    >>> jax.eval_shape(sum_log_loss, link, jax.random.key(0)).shape  # One number per realisation.
    ()
    """
    scheme, (source_key, air_key) = link.scheme, jax.random.split(key)
    symbols = scheme.source.draw(source_key, (scheme.users, link.trial_blocks, scheme.block_size))
    posterior = link.send(air_key, symbols).posterior
    if posterior is None:
        raise UsageError(f"This {scheme.name} receiver has no posterior; use ldpc, lattice or decoder=bcjr.")
    chances = (posterior * jax.nn.one_hot(symbols.sum(0), posterior.shape[1], axis=1)).sum(1)
    return -jnp.log((chances + _LEAST_CHANCE) / (1 + _LEAST_CHANCE)).mean()


def equivocation(link: Link, key: PRNGKeyArray) -> Float[Array, ""]:
    """The conditional entropy H(all devices' coded bits | one received point), in nats. It needs no decoder.

    The `link` must send BPSK codewords to one antenna. `key` draws the bits, the channel and the noise.
    As the SNR falls it tends to ln 2 per device.

    >>> import aircomp_jax as air, jax
    >>> link = air.Link(air.Ldpc(users=2), "awgn")
    >>> jax.eval_shape(equivocation, link, jax.random.key(0)).shape  # One number per realisation.
    ()
    """
    scheme: Any = link.scheme
    if not hasattr(scheme, "precoded") or link.channel.antennas > 1 or scheme._rails > 1:
        raise UsageError(
            "The equivocation is computed only for BPSK codewords at one antenna; use ldpc or conv, and "
            "leave out antennas and modulation."
        )
    if link.cell is not None:
        raise UsageError("The equivocation does not account for path loss; leave the cell out.")
    refuse_interference(link.channel, "The equivocation")
    if scheme.users > MAX_USERS:
        raise UsageError(f"The equivocation sums over 2^users combinations; the limit is {MAX_USERS} users.")
    bit_key, channel_key, noise_key = jax.random.split(key, 3)
    users, ofdm_symbols = scheme.users, _EQUIVOCATION_SYMBOLS
    realisation = link.channel.draw(channel_key, users, scheme.ofdm, ofdm_symbols)
    gains = scheme.precoded(realisation.response(scheme.ofdm, ofdm_symbols))
    sent = jax.random.randint(bit_key, gains.shape[1:], 0, 2**users)
    signs = bpsk(jnp.asarray(combination_bits(users).T)[:, sent])
    received = (gains * signs).sum(0) + jnp.sqrt(link.noise_power) * complex_normal(noise_key, sent.shape)
    fits = joint_log_likelihoods(received, gains, link.noise_power, jnp.ones(users, bool))
    return -jnp.take_along_axis(jax.nn.log_softmax(fits, axis=1), sent[:, None], axis=1).mean()


def aggregate_error(link: Link, key: PRNGKeyArray) -> Float[Array, ""]:
    """The NMSE of the posterior mean of the values, in the trial of `link` that `key` draws.

    >>> import aircomp_jax as air, jax
    >>> round(jax.jit(aggregate_error)(air.Link(air.Ideal()), jax.random.key(0)).item(), 6)
    0.0
    """
    trial = dataclasses.replace(link, aggregation="soft").trial(key)
    return trial.squared_error / trial.energy


def soft_peak_db(link: Link, key: PRNGKeyArray) -> Float[Array, ""]:
    """A smooth upper bound on the largest PMEPR, in dB, in the frame of `link` that `key` draws.

    >>> import aircomp_jax as air, jax
    >>> link = air.Link(air.FskVote(users=2), "awgn", frame_blocks=1)
    >>> jax.eval_shape(soft_peak_db, link, jax.random.key(0)).shape  # One number for all devices.
    ()
    """
    waveforms = data_waveforms(link, key)
    power = envelope(waveforms, as_radio_scheme(link.scheme).ofdm)
    levels_db = 10 * jnp.log10(power / power.mean() + _LEAST_CHANCE)
    return jax.nn.logsumexp(_PEAK_SHARPNESS * levels_db) / _PEAK_SHARPNESS
