"""Devices that send BPSK codewords of one binary code at once, with no knowledge of their channels."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.fusion import unrolled_sum, without_fusion
from aircomp_jax._core.pytree import option, pytree
from aircomp_jax._core.sequences import shared_words
from aircomp_jax._core.weights import amplitudes, settle_weights, weights_option
from aircomp_jax.decoders.decision import Decision, combination_bits
from aircomp_jax.frames._uplink_receiver import observe
from aircomp_jax.schemes._uplink import UplinkScheme
from aircomp_jax.schemes.interface import Reception, Transmission

# Beyond 60 dB, rounding would pass for evidence and path metrics would outgrow single precision.
_MIN_NOISE_POWER = 1e-6
_RULED_OUT = 1e3


@pytree
class CodedScheme(UplinkScheme):
    """A subclass gives the code: `block_size` (k), `block_uses` (n), `encode` and `decode`."""

    default_channel: ClassVar[str] = "testbed"

    dither: bool = option(
        "Turn each device's points by a known phase sequence of its own, so that no two stay aligned.",
        default=False,
    )
    device_phase_deg: Float[Array, " users"] | None = weights_option(
        "device_phase_deg", "A precoder: the angle by which each device turns its data, such as 0,60,120."
    )
    device_power: Float[Array, " users"] | None = weights_option(
        "device_power", "A precoder: each device's relative power on its data. The total stays the same.", 0
    )

    def __post_init__(self) -> None:
        for name in ("device_phase_deg", "device_power"):
            settle_weights(self, name, self.users, "one for each of the users")
        super().__post_init__()

    @abc.abstractmethod
    def encode(self, source: Int[Array, "users blocks k"]) -> Int[Array, "users blocks n"]:
        """Codewords. The all-zero source must give the all-zero word."""

    @abc.abstractmethod
    def decode(self, log_likelihoods: Float[Array, "blocks combinations n"]) -> Decision:
        """The sums of the devices' source bits."""

    def modulate(
        self,
        key: PRNGKeyArray,
        symbols: Int[Array, "users blocks k"],
        active: Bool[Array, " users"],
        knowledge: Array | None,
    ) -> Transmission:
        points = 2.0 * self.encode(self.scrambled(symbols)) - 1
        return Transmission(self.to_grid(self._turned(points)).astype(complex))

    def receive(self, samples: Complex[Array, " samples"], blocks: int, announced: Any = None) -> Reception:
        seen = observe(samples, self.users, self.data_symbols(blocks))
        gains = seen.channels[:, None] * seen.turns
        reception = self._decide(
            seen.data, gains, seen.noise_power + seen.channel_error, seen.senders, blocks
        )
        return dataclasses.replace(reception, estimates=seen.estimates)

    def receive_grid(
        self,
        grid: Complex[Array, "symbols 48"],
        gains: Complex[Array, "users symbols 48"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        return self._decide(grid, gains, noise_power, (gains[:, 0] != 0).any(1), blocks)

    def precoded(self, values: Num[Array, "users rows columns"]) -> Num[Array, "users rows columns"]:
        """`values` times each device's gain from `device_phase_deg` and `device_power`."""
        if self.device_phase_deg is not None:
            values = values * jnp.exp(1j * jnp.deg2rad(self.device_phase_deg))[:, None, None]
        if self.device_power is not None:
            values = values * amplitudes(self.device_power, np.array(1 / self.users))[:, None, None]
        return values

    def _turned(self, values: Array) -> Array:
        """[users, blocks, n] values times the known gain of each device at each position."""
        values = self.precoded(values)
        if not self.dither:
            return values
        turns = shared_words("dither", self.users * self.block_uses).reshape(self.users, 1, -1) / 2**32
        return values * np.exp(2j * np.pi * turns)

    def _decide(
        self, grid: Array, gains: Array, noise_power: Array, senders: Array, blocks: int
    ) -> Reception:
        gains = self._turned(self.from_grid(gains, blocks))
        decision = self.decode(
            joint_log_likelihoods(self.from_grid(grid, blocks), gains, noise_power, senders)
        )
        return self.unscrambled(decision, senders)


def joint_log_likelihoods(
    received: Complex[Array, "blocks n"],
    gains: Complex[Array, "users blocks n"],
    noise_power: Float[Array, ""],
    senders: Bool[Array, " users"],
) -> Float[Array, "blocks combinations n"]:
    """-|y - Σ h_k x_k|² / N0 for every combination of bits (You et al., eq. 12, with N0 for its α).

    A device that did not send is held to the all-zero word, which adds nothing to the sums.
    """
    bits = combination_bits(len(gains))
    signs = (2.0 * bits - 1).T[:, None, :, None]

    def miss(received: Array, gains: Array) -> Array:
        return received[:, None] - unrolled_sum(
            gain[:, None] * sign for gain, sign in zip(gains, signs, strict=True)
        )

    real, imaginary = without_fusion(lambda y, h: ((y.real, h.real), (y.imag, h.imag)), received, gains)
    ruled_out = _RULED_OUT * (bits * ~senders[None]).sum(1)
    scale = -1 / jnp.maximum(noise_power, _MIN_NOISE_POWER)
    return (miss(*real) ** 2 + miss(*imaginary) ** 2) * scale - ruled_out[None, :, None]
