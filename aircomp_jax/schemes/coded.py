"""Devices that send codewords of one binary code at once, with no knowledge of their channels."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.extensible import check_shape
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import option, pytree
from aircomp_jax._core.weights import settle_weights, weights_option
from aircomp_jax.decoders.decision import Decision, separate_likelihoods, sum_of_bits
from aircomp_jax.frames._formats import Seen
from aircomp_jax.modem._constellations import bpsk, joint_log_likelihoods
from aircomp_jax.schemes._uplink import UplinkScheme
from aircomp_jax.schemes.interface import Reception, Transmission, refuse_numerology
from aircomp_jax.transceiver._precoding import dithered, with_device_gains

__all__ = ["CodedScheme", "joint_log_likelihoods"]


@pytree
class CodedScheme(UplinkScheme):
    """BPSK on the uplink frame. A subclass gives `block_size` (k), `block_uses` (n), `encode` and `decode`.

    Attributes:
        users: devices that transmit at once.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        bits, quantiser: bits per value, and "uniform" or "rotated"; or a `Source` in place of both.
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
    radio_protocol: ClassVar[str | None] = "trigger"
    receives_antenna_samples: ClassVar[bool] = True
    receives_whitened: ClassVar[bool] = True

    dither: bool = option(
        "Rotate each device's symbols by its own known sequence of phases, so that no two devices stay "
        "aligned in phase.",
        default=False,
    )
    device_phase_deg: Float[Array, " users"] | None = weights_option(
        "device_phase_deg",
        "A fixed precoder: the angle by which each device rotates its data symbols, in degrees, such as "
        "0,60,120.",
    )
    device_power: Float[Array, " users"] | None = weights_option(
        "device_power",
        "A fixed precoder: the relative power of each device's data symbols, as linear factors. The total "
        "power stays the same.",
        0,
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
        users, blocks, _ = symbols.shape
        codewords = self.encode(self.scrambled(symbols).reshape(users, blocks * self._rails, -1))
        check_shape(self, "encode's result", codewords, users=self.users, blocks=None, n=self.block_uses)
        return Transmission(
            self._points(bpsk(codewords).reshape(users, blocks, self._rails, -1)).astype(complex)
        )

    def receive(
        self, samples: Complex[Array, "*antennas samples"], blocks: int, announced: Any = None
    ) -> Reception:
        refuse_numerology(self, "Channel estimates")
        seen = self._uplink_frame.observe(samples, self.data_symbols(blocks))
        return dataclasses.replace(self._decide_estimated(seen, blocks), estimates=seen.estimates)

    def receive_array(
        self,
        grid: Complex[Array, "antennas symbols subcarriers"],
        gains: Complex[Array, "users antennas symbols subcarriers"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        return self._decide(grid, gains, noise_power, (gains[:, :, 0] != 0).any((1, 2)), blocks)

    @property
    def gives_posterior(self) -> bool:
        """Whether the decoder gives a posterior, and so can have a gradient."""
        return True

    @property
    def _rails(self) -> int:
        """Codewords in a block: two with QPSK."""
        return 1

    @property
    def _streams(self) -> int:
        """Codewords that arrive at once."""
        return self.users * self._rails

    @property
    def max_frame_power(self) -> Any:
        if self.device_power is None:
            return super().max_frame_power
        return self._with_training(power(self.precoded(jnp.ones((self.users, 1, 1)))).max())

    def side_bits(self, blocks: int) -> int:
        return 0

    def precoded(self, values: Num[Array, "users rows columns"]) -> Num[Array, "users rows columns"]:
        """`values` times each device's gain from `device_phase_deg` and `device_power`."""
        return with_device_gains(values, self.device_phase_deg, self.device_power)

    def _apply_precoder(self, values: Num[Array, "users blocks n"]) -> Num[Array, "users blocks n"]:
        return dithered(self.precoded(values)) if self.dither else self.precoded(values)

    def _points(self, signs: Float[Array, "users blocks rails n"]) -> Num[Array, "users symbols subcarriers"]:
        """The grid of each codeword's ±1, or of their expected values."""
        points = (
            signs[:, :, 0] if self._rails == 1 else jax.lax.complex(*jnp.unstack(signs * 0.5**0.5, axis=2))
        )
        return self.to_grid(self._apply_precoder(points))

    def _by_stream(self, gains: Complex[Array, "users *shape"]) -> Complex[Array, "streams *shape"]:
        """The gains of each codeword: all devices' on I, and then any on Q."""
        return gains if self._rails == 1 else jnp.concatenate([gains, 1j * gains]) * 0.5**0.5

    def _decide_estimated(self, seen: Seen, blocks: int) -> Reception:
        gains = seen.channels[:, :, None] * seen.turns[:, None]
        return self._decide(seen.data, gains, seen.noise_power + seen.channel_error, seen.senders, blocks)

    def _decide(
        self, grid: Array, gains: Array, noise_power: Array, senders: Array, blocks: int
    ) -> Reception:
        def demap(grid: Array, gains: Array) -> Array:
            gains = self._by_stream(self._apply_precoder(self.from_grid(gains, blocks)))
            sending = jnp.tile(senders, self._rails)
            return joint_log_likelihoods(self.from_grid(grid, blocks), gains, noise_power, sending)

        # Each antenna has its own noise, so their log-likelihoods add.
        log_likelihoods = demap(grid[0], gains[:, 0])
        if len(grid) > 1:
            others = grid[1:], gains[:, 1:].swapaxes(0, 1)
            log_likelihoods, _ = jax.lax.scan(
                lambda sum, each: (sum + demap(*each), None), log_likelihoods, others
            )
        if self.decodes_each_device:
            own = separate_likelihoods(log_likelihoods - log_likelihoods.max(1, keepdims=True))
            return self._add_streams(self.decode(own.reshape(-1, *own.shape[2:])), senders)
        decision = self.decode(log_likelihoods)
        check_shape(self, "decode's sums", decision.sums, blocks=blocks, k=self.block_size)
        return self.unscrambled(decision, senders)

    def _add_streams(self, streams: Decision, senders: Bool[Array, " users"]) -> Reception:
        """The sum of devices that were decoded one by one. `streams` has a row for each block and stream."""

        def by_device(part: Array) -> Array:
            """[users, blocks, ..., rails, k or 1]"""
            part = part.reshape(-1, self._rails, self.users, *(part.shape[1:] or [1]))
            return jnp.moveaxis(part, (2, 1), (0, -2))

        bits, chances, trusted, iterations = jax.tree.map(by_device, streams)
        bits, chances = jax.tree.map(lambda part: part.reshape(*part.shape[:-2], -1), (bits, chances))
        words = Decision(bits, chances, trusted.all((2, 3)), iterations.max((2, 3)))
        devices = jax.vmap(self.unscrambled)(words, senders[:, None])
        total = dataclasses.replace(added(devices), iterations=words.iterations.max(0), per_device=devices)
        if devices.posterior is None:
            return total
        ones = devices.posterior[:, :, 1] * senders[:, None, None]
        return dataclasses.replace(total, posterior=sum_of_bits(ones.swapaxes(0, 1)))


def added(devices: Reception) -> Reception:
    """One reception from one-user receptions that are stacked on a leading axis."""
    senders = devices.senders[:, 0]
    return Reception(
        sums=devices.sums.sum(0),
        senders=senders,
        trusted=(devices.trusted | ~senders[:, None]).all(0) & senders.any(),
        iterations=None if devices.iterations is None else devices.iterations.sum(0),
        estimates=jax.tree.map(lambda estimate: estimate[:, 0], devices.estimates),
    )
