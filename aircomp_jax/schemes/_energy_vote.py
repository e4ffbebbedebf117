"""Voting by energy: a device fills one of a vote's two positions, and the server compares the two."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.pytree import marked, option, pytree
from aircomp_jax._core.sequences import shared_permutation
from aircomp_jax.modem._constellations import random_qpsk
from aircomp_jax.schemes._votes import VoteScheme
from aircomp_jax.schemes.interface import Reception, Transmission

MAPPINGS = ("adjacent", "halves", "scattered")


@pytree
class EnergyVote(VoteScheme):
    """Needs no channel knowledge at either end. A symbol has `2 * block_size` positions."""

    mapping: str = marked(
        option(
            "Where the two positions of a vote (one for +1, one for -1) are placed. adjacent: side by side, "
            "as in the original papers. halves: half an OFDM symbol apart. scattered: anywhere in the frame.",
            default="adjacent",
        ),
        choices=MAPPINGS,
    )

    def positions(self, blocks: int) -> Int[np.ndarray, "blocks votes 2"]:
        """Each vote's positions for -1 and +1, counted through `blocks` blocks: the papers' function f.

        A subclass may return any permutation.
        """
        count = 2 * blocks * self.block_size
        if self.mapping == "halves":
            return np.arange(count).reshape(blocks, 2, -1).swapaxes(1, 2)
        order = (
            shared_permutation("vote positions", count) if self.mapping == "scattered" else np.arange(count)
        )
        return order.reshape(blocks, -1, 2)

    @abc.abstractmethod
    def fill(self, phasors: Complex[Array, "users blocks positions"]) -> Array:
        """[users, blocks, subcarriers]: the grid, with unit mean power if half the `phasors` are zero."""

    @abc.abstractmethod
    def energies(self, grid: Complex[Array, "blocks subcarriers"]) -> Float[Array, "blocks positions"]:
        """The energy that a received `grid` has in each position."""

    def modulate(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        knowledge: Complex[Array, "users #symbols subcarriers"] | None,
    ) -> Transmission:
        users, blocks, _ = symbols.shape
        # Random phases make the voters' powers add on average, even on a channel that never changes.
        phasors = random_qpsk(key, symbols.shape)
        pairs = jnp.stack([jnp.where(symbols < 0, phasors, 0), jnp.where(symbols > 0, phasors, 0)], axis=-1)
        placed = _reorder(pairs.reshape(users, -1), np.argsort(self.positions(blocks).ravel()))
        return Transmission(self.fill(placed.reshape(users, blocks, -1)), announced=active)

    def detect(self, grid: Complex[Array, "symbols subcarriers"], announced: Any) -> Reception:
        return self._compare(self.energies(grid), announced)

    def _detect_array(
        self, grid: Complex[Array, "antennas symbols subcarriers"], noise_power: Any, announced: Any
    ) -> Reception:
        if len(grid) == 1:
            return self.detect(grid[0], announced)
        return self._compare(jax.vmap(self.energies)(grid).sum(0), announced)

    def _compare(self, energies: Float[Array, "blocks positions"], announced: Any) -> Reception:
        positions = self.positions(len(energies))
        pairs = _reorder(energies.ravel(), positions.ravel()).reshape(positions.shape)
        return self.decide(pairs[..., 1] - pairs[..., 0], announced)


def _reorder(values: Array, order: np.ndarray) -> Array:
    return values if np.array_equal(order, np.arange(len(order))) else values[..., order]
