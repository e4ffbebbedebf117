"""Conventional digital aggregation: the devices take turns, and the server adds what it decodes."""

import copy
import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import marked, option, options_of, pytree
from aircomp_jax.schemes._modulation import Modulated
from aircomp_jax.schemes._quantised import Quantised
from aircomp_jax.schemes.coded import CodedScheme, added
from aircomp_jax.schemes.conv import Conv
from aircomp_jax.schemes.interface import FRAME_SYMBOLS, RadioScheme, Reception, Transmission, fitting_symbols
from aircomp_jax.schemes.ldpc import Ldpc, LdpcOptions
from aircomp_jax.sources import Source

__all__ = ["Orthogonal"]

MAX_TURNS = 16
"""Every device's waveform spans all turns, so memory grows with their square."""
_CODINGS: dict[str, type[CodedScheme]] = {"ldpc": Ldpc, "conv": Conv}


def _option_of(scheme: type, name: str) -> Any:
    return copy.copy(options_of(scheme)[name])


@pytree
class Orthogonal(Quantised, Modulated, LdpcOptions, RadioScheme):
    """Each of `users` devices sends a whole one-user frame in its turn, one empty symbol after the last.

    A device has unit power on average over all turns, so it sends at `users` times that, and the total SNR
    is the SNR of each turn. In a cell each turn keeps the device's limit. A block is trusted if every
    sender's is.

    Attributes:
        users: devices that share the frame by TDMA, up to 16.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        bits, quantiser: bits per value, and "uniform" or "rotated"; or a `Source` in place of both.
        modulation: "bpsk", or "qpsk", with which a block is two codewords.
        coding: the scheme whose code each device uses, "ldpc" or "conv".
        block_length, code_rate: coded bits per block, and "1/2", "2/3", "3/4" or "5/6".
        schedule, iterations, stop_early, code: as in `Ldpc`, and only with that coding.
        generators, systematic: as in `Conv`, and only with that coding.

    >>> import aircomp_jax as air
    >>> air.Orthogonal(users=4).data_symbols(blocks=1), air.Ldpc(users=4).data_symbols(blocks=1)
    (108, 27)
    """

    name: ClassVar[str] = "orthogonal"
    default_channel: ClassVar[str] = CodedScheme.default_channel
    search_samples: ClassVar[int] = CodedScheme.search_samples
    receives_antenna_samples: ClassVar[bool] = True
    receives_whitened: ClassVar[bool] = True
    _receives_any_numerology: ClassVar[bool] = False

    coding: str = marked(
        option("The scheme whose code each device uses: ldpc or conv.", default="ldpc"),
        choices=tuple(_CODINGS),
    )
    bits: int = _option_of(Ldpc, "bits")
    code: Any = _option_of(Ldpc, "code")
    generators: str = _option_of(Conv, "generators")
    systematic: bool = _option_of(Conv, "systematic")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.users > MAX_TURNS:
            raise UsageError(
                f"orthogonal supports at most {MAX_TURNS} users. More devices can send in groups."
            )
        taken = {"coding", *options_of(_CODINGS[self.coding])}
        for name in options_of(self):
            if name not in taken and not np.array_equal(getattr(self, name), getattr(Orthogonal, name)):
                raise UsageError(f"coding={self.coding} has no use for {name}; leave it out.")
        loaded = "code" if self.coding == "ldpc" else "generators"
        vars(self)[loaded] = getattr(self.single, loaded)

    @property
    def single(self) -> CodedScheme:
        """The scheme of one turn."""
        kind: Any = _CODINGS[self.coding]
        shared = options_of(self).keys() & options_of(kind).keys()
        own = {"users": 1, "numerology": self._chosen_ofdm, "resource_blocks": None}
        return kind(**{name: getattr(self, name) for name in shared} | own)

    @property
    def source(self) -> Source:
        return self.single.source

    @property
    def block_size(self) -> int:
        return self.single.block_size

    @property
    def max_frame_blocks(self) -> int:
        single = self.single
        if self._chosen_ofdm is None:
            return single.max_frame_blocks
        turn = fitting_symbols(FRAME_SYMBOLS, self.users**2, self.ofdm)
        return max(turn * len(self.ofdm.subcarriers) // single.block_uses, 1)

    @property
    def decodes_each_device(self) -> bool:
        return self.source.rotated_distortion is not None

    @property
    def tdma_turn(self) -> RadioScheme:
        return self.single

    @property
    def max_frame_power(self) -> Any:
        return self.users * self.single.max_frame_power

    def frame_training_energy(self, blocks: int) -> float:
        return self.users * self.single.frame_training_energy(blocks)

    @property
    def preamble_samples(self) -> int:
        return self.single.preamble_samples

    def data_symbols(self, blocks: int) -> int:
        return self.users * self.single.data_symbols(blocks)

    def side_bits(self, blocks: int) -> int:
        return self.users * self.single.side_bits(blocks)

    def frame_samples(self, blocks: int) -> int:
        return self.users * self._turn_samples(blocks) - self.ofdm.symbol_samples

    def modulate(
        self,
        key: PRNGKeyArray,
        symbols: Int[Array, "users blocks k"],
        active: Bool[Array, " users"],
        knowledge: Complex[Array, "users #symbols subcarriers"] | None,
    ) -> Transmission:
        alone = jax.vmap(lambda own: self.single.modulate(key, own[None], jnp.ones(1, bool), None).grid[0])
        return Transmission(self._in_turns(alone(symbols)))

    def transmit(self, transmission: Transmission) -> Complex[Array, "users samples"]:
        guard = self.ofdm.symbol_samples
        alone = jax.vmap(lambda own: self.single.transmit(Transmission(own[None]))[0])
        frames = alone(self._own_turns(transmission.grid) / math.sqrt(self.users))
        return self._in_turns(jnp.pad(frames, [(0, 0), (0, guard)]))[:, :-guard]

    def receive(
        self, samples: Complex[Array, "*antennas samples"], blocks: int, announced: Any = None
    ) -> Reception:
        length = self.frame_samples(blocks) + self.search_samples
        if np.shape(samples)[-1:] != (length,) or np.ndim(samples) > 2:
            raise UsageError(f"This frame needs {length} samples, not shape {np.shape(samples)}.")
        spare = self.ofdm.symbol_samples - self.search_samples
        windows = jnp.pad(jnp.atleast_2d(samples), [(0, 0), (0, spare)])
        windows = windows.reshape(-1, self.users, self._turn_samples(blocks))[..., :-spare]
        return self._added(jax.vmap(lambda window: self.single.receive(window, blocks), 1)(windows))

    def receive_array(
        self,
        grid: Complex[Array, "antennas symbols subcarriers"],
        gains: Complex[Array, "users antennas symbols subcarriers"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        gains = jax.vmap(self._own_turns, 1, 1)(gains) * math.sqrt(self.users)
        alone = jax.vmap(lambda turn, own: self.single.receive_array(turn, own[None], noise_power, blocks))
        return self._added(alone(grid.reshape(len(grid), self.users, *gains.shape[2:]).swapaxes(0, 1), gains))

    def _turn_samples(self, blocks: int) -> int:
        return self.single.frame_samples(blocks) + self.ofdm.symbol_samples

    def _in_turns(self, signals: Complex[Array, "users time *rest"]) -> Array:
        """[users, users × time, *rest]: each signal in its turn, with the power of all turns."""
        turns = math.sqrt(self.users) * np.eye(self.users).reshape(self.users, -1, *[1] * (signals.ndim - 1))
        return (signals[:, None] * turns).reshape(self.users, -1, *signals.shape[2:])

    def _own_turns(self, grid: Complex[Array, "users symbols subcarriers"]) -> Array:
        """[users, symbols / users, subcarriers]: each device's row during its turn."""
        devices = np.arange(self.users)
        return grid.reshape(self.users, self.users, -1, grid.shape[-1])[devices, devices]

    def _added(self, turns: Reception) -> Reception:
        return dataclasses.replace(added(turns), per_device=turns if self.decodes_each_device else None)
