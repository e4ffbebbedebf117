"""Majority vote by frequency-shift keying on OFDM (Şahin's demonstration, section III)."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray, PyTree

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import option, pytree
from aircomp_jax.channel.noise import to_total_db
from aircomp_jax.frames import _ppdu as ppdu
from aircomp_jax.link._link import Link
from aircomp_jax.modem.ofdm import Ofdm
from aircomp_jax.schemes._energy_vote import EnergyVote
from aircomp_jax.schemes._votes import Votes


@pytree
class FskVote(EnergyVote):
    """A position is one subcarrier (eqs. 4 to 6), in the numerology of the paper's radios."""

    name: ClassVar[str] = "fsk_vote"

    downlink: bool = option(
        "In training, send the majority back by FSK too, so that each device keeps a model of its own.",
        default=False,
    )

    @property
    def ofdm(self) -> Ofdm:
        return ppdu.OFDM

    @property
    def block_size(self) -> int:
        return len(self.ofdm.subcarriers) // 2

    @property
    def max_frame_blocks(self) -> int:
        return self.fitting_symbols(320)

    def fill(self, phasors: Complex[Array, "users blocks positions"]) -> Array:
        return phasors * 2**0.5

    def energies(self, grid: Complex[Array, "blocks subcarriers"]) -> Float[Array, "blocks positions"]:
        return power(grid)


@compiled_once
def broadcast(link: Link, key: PRNGKeyArray, votes: PyTree, devices: int) -> PyTree:
    """What each of `devices` devices makes of the signs of `votes`, which the server sends by FSK.

    Each has a channel of its own, independent of the uplink's. The server sends at the power of one device,
    and the noise is that of `link`. The result is `votes` as ±1, with a leading axis of devices.
    """
    if not isinstance(link.scheme, FskVote):
        raise UsageError(f"The FSK downlink belongs to fsk_vote, not to {link.scheme.name}.")
    server = dataclasses.replace(link.scheme, users=1, absentee_threshold=0.0, votes_for=None)
    users = link.scheme.users
    snr_db = link.snr_db - (to_total_db(users, "user") - to_total_db(users, link.snr_per))
    downlink = dataclasses.replace(link, scheme=server, snr_db=snr_db)

    # The server breaks its ties once, for all devices.
    tie_key, air_key = jax.random.split(key)
    tensors, structure = jax.tree.flatten(votes)
    signs = [
        Votes().encode(jax.random.fold_in(tie_key, index), jnp.asarray(tensor))[None, ..., 0]
        for index, tensor in enumerate(tensors)
    ]
    heard = jax.lax.map(lambda own: downlink.aggregate(own, signs).mean, jax.random.split(air_key, devices))
    return jax.tree.unflatten(structure, heard)
