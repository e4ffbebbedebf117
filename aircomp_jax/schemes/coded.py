"""Devices that send BPSK codewords of one binary code at once, with no knowledge of their channels."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
from jaxtyping import Array, Bool, Complex, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.extensible import check_shape
from aircomp_jax._core.pytree import option, pytree
from aircomp_jax._core.weights import settle_weights, weights_option
from aircomp_jax.decoders.decision import Decision
from aircomp_jax.frames._uplink_receiver import observe
from aircomp_jax.modem._constellations import bpsk, joint_log_likelihoods
from aircomp_jax.schemes._uplink import UplinkScheme
from aircomp_jax.schemes.interface import Reception, Transmission
from aircomp_jax.transceiver._precoding import dithered, with_device_gains

__all__ = ["CodedScheme", "joint_log_likelihoods"]


@pytree
class CodedScheme(UplinkScheme):
    """BPSK on the uplink frame. A subclass gives `block_size` (k), `block_uses` (n), `encode` and `decode`.

    Attributes:
        users: devices that transmit at once.
        bits, quantiser: bits per value of the uniform quantiser, or a `Source` in its place.
        dither: turns each device's points by a known phase sequence of its own.
        device_phase_deg, device_power: a fixed precoder, with one entry per device.

    >>> import aircomp_jax as air, jax, jax.numpy as jnp
    >>> class Uncoded(air.CodedScheme):
    ...     block_size = block_uses = 96
    ...     def encode(self, source):
    ...         return source
    ...     def decode(self, log_likelihoods):
    ...         sums = jax.lax.population_count(log_likelihoods.argmax(1))
    ...         passes = jnp.ones(len(sums), int)
    ...         return air.Decision(sums, posterior=None, trusted=passes > 0, iterations=passes)
    >>> Uncoded(users=2).data_symbols(blocks=3)
    6
    """

    default_channel: ClassVar[str] = "testbed"
    _protocol: ClassVar[str | None] = "trigger"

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
        """The codewords of `source` bits. All zeros must give the all-zero word."""

    @abc.abstractmethod
    def decode(self, log_likelihoods: Float[Array, "blocks combinations n"]) -> Decision:
        """The sums of the devices' source bits, from the `log_likelihoods` of their coded bits."""

    def modulate(
        self,
        key: PRNGKeyArray,
        symbols: Int[Array, "users blocks k"],
        active: Bool[Array, " users"],
        knowledge: Array | None,
    ) -> Transmission:
        codewords = self.encode(self.scrambled(symbols))
        check_shape(self, "encode's result", codewords, users=self.users, blocks=None, n=self.block_uses)
        return Transmission(self.to_grid(self._apply_precoder(bpsk(codewords))).astype(complex))

    def receive(self, samples: Complex[Array, " samples"], blocks: int, announced: Any = None) -> Reception:
        seen = observe(samples, self.users, self.data_symbols(blocks))
        gains = seen.channels[:, None] * seen.turns
        reception = self._decide(
            seen.data[None], gains[:, None], seen.noise_power + seen.channel_error, seen.senders, blocks
        )
        return dataclasses.replace(reception, estimates=seen.estimates)

    def receive_array(
        self,
        grid: Complex[Array, "antennas symbols 48"],
        gains: Complex[Array, "users antennas symbols 48"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        return self._decide(grid, gains, noise_power, (gains[:, :, 0] != 0).any((1, 2)), blocks)

    @property
    def _soft(self) -> bool:
        """Whether the decoder gives a posterior, and so can have a gradient."""
        return True

    def side_bits(self, blocks: int) -> int:
        return 0

    def precoded(self, values: Num[Array, "users rows columns"]) -> Num[Array, "users rows columns"]:
        """`values` times each device's gain from `device_phase_deg` and `device_power`."""
        return with_device_gains(values, self.device_phase_deg, self.device_power)

    def _apply_precoder(self, values: Num[Array, "users blocks n"]) -> Num[Array, "users blocks n"]:
        return dithered(self.precoded(values)) if self.dither else self.precoded(values)

    def _decide(
        self, grid: Array, gains: Array, noise_power: Array, senders: Array, blocks: int
    ) -> Reception:
        def demap(grid: Array, gains: Array) -> Array:
            gains = self._apply_precoder(self.from_grid(gains, blocks))
            return joint_log_likelihoods(self.from_grid(grid, blocks), gains, noise_power, senders)

        # Each antenna has its own noise, so their log-likelihoods add.
        log_likelihoods = demap(grid[0], gains[:, 0])
        if len(grid) > 1:
            others = grid[1:], gains[:, 1:].swapaxes(0, 1)
            log_likelihoods, _ = jax.lax.scan(
                lambda sum, each: (sum + demap(*each), None), log_likelihoods, others
            )
        decision = self.decode(log_likelihoods)
        check_shape(self, "decode's sums", decision.sums, blocks=blocks, k=self.block_size)
        return self.unscrambled(decision, senders)
