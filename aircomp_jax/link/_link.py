"""A scheme on a channel at an SNR: the object that training, sweeps and designs all drive."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Num, PRNGKeyArray, PyTree

from aircomp_jax._core.batching import chunk_size, map_rows
from aircomp_jax._core.defaults import Defaults, HasDefaults
from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import check_options, option, pytree
from aircomp_jax.channel._amplifier import _compression, amplify, amplify_grid
from aircomp_jax.channel._channel import Channel, Scalar
from aircomp_jax.channel._recorded import channel_named
from aircomp_jax.channel.noise import complex_normal, noise_power, to_total_db
from aircomp_jax.channel.realisation import Realisation
from aircomp_jax.link._aggregation import (
    AGGREGATIONS,
    Aggregate,
    Send,
    _warn_of_clients,
    aggregate,
    believed_sums,
    count_values,
)
from aircomp_jax.schemes.interface import Cost, EmulatedScheme, RadioScheme, Reception, Scheme, Transmission
from aircomp_jax.sources._packing import Packing

# The random streams of a frame.
_CHANNEL, _DEVICES, _NOISE, _START = range(4)


@pytree
class Trial:
    """Counts from one channel realisation.

    Attributes:
        symbols, symbol_errors: the summed symbols that count, and those decided wrongly.
        squared_error, energy: of the aggregate of the values that the symbols stand for.
    """

    blocks: Int[Array, ""]
    block_errors: Int[Array, ""]
    symbols: Int[Array, ""]
    symbol_errors: Int[Array, ""]
    trusted_blocks: Int[Array, ""]
    iterations: Int[Array, ""]
    squared_error: Float[Array, ""]
    energy: Float[Array, ""]


@pytree
class Link(HasDefaults):
    """A pytree whose numbers, such as `snr_db`, can be vmapped and change without recompiling.

    Attributes:
        channel: a `Channel` or its name. None gives the scheme's own.
    """

    scheme: Scheme
    channel: Any = None
    snr_db: Scalar = option("Signal-to-noise ratio in dB; see snr_per.", default=12.0, leaf=True, low=-200)
    snr_per: str = option(
        "total: all devices' power over the noise. user: one device's power over the noise.", default="total"
    )
    csi: str | None = option(
        "estimated: the receiver works on samples and finds everything itself. perfect: it works on the "
        "subcarrier grid with the true channel. The default is estimated wherever the channel has samples.",
        default=None,
    )
    aggregation: str = option(
        "soft: the posterior mean of each value, or as trusted if the decoder has no posterior. trusted: "
        "drop the blocks that the receiver doubts. hard: use every decision, as the papers do.",
        default="soft",
    )
    frame_blocks: int | None = option(
        "The most blocks in a frame; each frame has a channel of its own. The default is all that fit.",
        default=None,
        low=1,
    )

    def __post_init__(self) -> None:
        defaults = Defaults(self)
        if not isinstance(self.scheme, Scheme):
            raise UsageError(f"A link needs a scheme, such as Ldpc(users=4), not {self.scheme!r}.")
        if not isinstance(self.channel, Channel | str | os.PathLike | None):
            raise UsageError(
                f"A link's second argument is a Channel or its name, not {self.channel!s:.40}. "
                "Give an SNR by name, as in Link(scheme, snr_db=0)."
            )
        if isinstance(self.snr_db, int | float | np.number):
            # Infinity means no noise. One type for every number keeps a new SNR from recompiling.
            vars(self).update(snr_db=min(float(self.snr_db), 1000.0))
        check_options(self)
        require_choice("snr_per", self.snr_per, ("total", "user"))
        require_choice("aggregation", self.aggregation, AGGREGATIONS)
        if self.frame_blocks is not None and self.frame_blocks > self.scheme.max_frame_blocks:
            raise UsageError(f"frame_blocks must be at most {self.scheme.max_frame_blocks} for this scheme.")
        if isinstance(self.scheme, RadioScheme):
            self._settle_channel(self.scheme, defaults)
        elif self.channel is not None or self.csi is not None:
            raise UsageError(f"The {self.scheme.name} scheme has no samples, so it takes no channel or csi.")
        if isinstance(self.scheme, EmulatedScheme) and not isinstance(self.snr_db, jax.core.Tracer):
            for snr_db in np.ravel(self.snr_db):
                self.scheme.check_snr(float(snr_db) + to_total_db(self.scheme.users, self.snr_per))

    def _settle_channel(self, scheme: RadioScheme, defaults: Defaults) -> None:
        if self.channel is None:
            defaults.fill(channel=_as_channel(scheme.default_channel))
        channel = _as_channel(self.channel)
        defaults.fill(csi="perfect" if channel.grid_only else "estimated")
        require_choice("csi", self.csi, ("estimated", "perfect"))
        if channel.grid_only and self.csi == "estimated":
            raise UsageError(f"The {channel.name} channel exists only on the grid; use csi=perfect.")
        scheme = scheme.on_channel(channel)
        if channel.device_csi_error_db is not None and not scheme.device_csi:
            raise UsageError(f"device_csi_error_db has no use: these {scheme.name} devices know no channel.")
        scheme.check_channel(channel)
        vars(self).update(scheme=scheme, channel=channel)

    @property
    def noise_power(self) -> Float[Array, ""]:
        """N0 on each sample and subcarrier."""
        return noise_power(self.snr_db, self.scheme.users, self.snr_per)

    @property
    def trial_blocks(self) -> int:
        """Blocks in one realisation of a sweep: one where blocks are independent, else a frame."""
        independent = self.channel is None or (self.channel.memoryless and self.csi == "perfect")
        return self.frame_blocks or (1 if independent else self.scheme.sweep_blocks)

    def packing(self, values: int) -> Packing:
        """How a device's `values` numbers are laid out in frames."""
        scheme, frame_blocks = self.scheme, self.frame_blocks or self.scheme.max_frame_blocks
        return Packing.of(values, scheme.source.symbols_per_value, scheme.block_size, frame_blocks)

    def aggregate(
        self,
        key: PRNGKeyArray,
        updates: PyTree,
        active: Bool[Array, " devices"] | None = None,
        *,
        send: Send | None = None,
    ) -> Aggregate:
        """The mean of P devices' updates, sent in ⌈P / users⌉ groups.

        Args:
            updates: an array, or any pytree of arrays, with a leading axis of P devices.
                Each array gets a range of its own.
            active: which devices take part; all of them by default.
            send: replaces the simulated air, for instance by radios. It runs outside `jit`, once a frame.
        """
        if active is None:
            _warn_of_clients(updates, self.scheme.users)
        if send is None:
            return self._aggregate(key, updates, active)
        packing = self.packing(count_values(updates)[1])
        return aggregate(self.scheme, packing, self.aggregation, send, _on_host, key, updates, active)

    @compiled_once
    def _aggregate(self, key: PRNGKeyArray, updates: PyTree, active: Array | None) -> Aggregate:
        packing = self.packing(count_values(updates)[1])
        return aggregate(self.scheme, packing, self.aggregation, self.send, _in_chunks, key, updates, active)

    def cost(self, updates: PyTree) -> Cost:
        """What `aggregate` spends on `updates`, of which only the shapes are read.

        The padding blocks that keep the simulated frames equal are not counted.
        """
        (devices, values), scheme = count_values(updates), self.scheme
        _warn_of_clients(updates, scheme.users)
        if not isinstance(scheme, RadioScheme):
            return Cost(0, 0.0, 0, 0, False)
        packing, groups = self.packing(values), -(-devices // scheme.users)

        def total(measure: Callable[[int], int]) -> int:
            return groups * ((packing.frames - 1) * measure(packing.blocks) + measure(packing.last_blocks))

        range_bits = scheme.source.range_bits * len(jax.tree.leaves(updates)) * (devices + 1)
        return Cost(
            channel_uses=total(scheme.data_symbols) * len(scheme.ofdm.subcarriers),
            airtime_s=total(scheme.frame_samples) / scheme.ofdm.sample_rate_hz,
            frames=groups * packing.frames,
            side_bits=range_bits + total(scheme.side_bits),
            device_csi=scheme.device_csi,
        )

    @compiled_once
    def send(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks symbols"],
        active: Bool[Array, " users"] | None = None,
    ) -> Reception:
        """Sends one frame of source symbols through one channel realisation.

        A key gives the same channel with perfect and with estimated CSI.
        """
        scheme, blocks = self.scheme, self._count_blocks(symbols)
        active = jnp.ones(scheme.users, bool) if active is None else jnp.asarray(active, bool)
        if isinstance(scheme, EmulatedScheme):
            total_db = self.snr_db + to_total_db(scheme.users, self.snr_per)
            return scheme.emulate(key, symbols, active, jnp.asarray(total_db))
        assert isinstance(scheme, RadioScheme)
        if self.csi == "estimated":
            samples, announced = self.received_samples(key, symbols, active)
            reception = scheme.receive(samples, blocks, announced)
        else:
            reception = self._send_on_grid(scheme, key, symbols, active)
        return (
            scheme.ask_genie(reception, scheme.source.truth(symbols, active)) if scheme.genie else reception
        )

    def _send_on_grid(
        self, scheme: RadioScheme, key: PRNGKeyArray, symbols: Array, active: Array
    ) -> Reception:
        blocks, channel = symbols.shape[1], self.channel
        transmission, realisation = self.modulated(key, symbols, active)
        start = scheme.preamble_samples - scheme._early_samples
        gains = realisation.response(scheme.ofdm, scheme.data_symbols(blocks), start)
        gains = jnp.where(active[:, None, None], gains, 0)
        sent, noise_power = transmission.grid, self.noise_power
        if channel.backoff_db is None:
            arriving = (gains * sent).sum(0)
        else:
            # Pilots would show an amplifier as a lower gain and more noise, so perfect CSI includes both.
            amplified = amplify_grid(sent, scheme.ofdm, channel.backoff_db, channel.rapp_smoothness)
            arriving, gains = (gains * amplified).sum(0), gains * _compression(sent, amplified)
            noise_power += power(arriving - (gains * sent).sum(0)).mean()
        announced = scheme._with_perfect_csi(transmission.announced, realisation.knowledge)
        return scheme.receive_grid(self._with_noise(key, arriving), gains, noise_power, blocks, announced)

    def transmitted(
        self, key: PRNGKeyArray, symbols: Num[Array, "users blocks symbols"], active: Bool[Array, " users"]
    ) -> tuple[Complex[Array, "users samples"], Realisation, Any]:
        """Each device's frame at its antenna, the channel that it will meet, and what the server is told."""
        scheme, channel = self.scheme, self.channel
        if not isinstance(scheme, RadioScheme) or channel.grid_only:
            raise UsageError("This link has no samples: choose a radio scheme and a channel that has them.")
        transmission, realisation = self.modulated(key, symbols, active)
        sent = scheme.waveforms(transmission, active)
        if channel.backoff_db is not None:
            sent = amplify(sent, scheme.ofdm, channel.backoff_db, channel.rapp_smoothness)
        return sent, realisation, transmission.announced

    def received_samples(
        self, key: PRNGKeyArray, symbols: Num[Array, "users blocks symbols"], active: Bool[Array, " users"]
    ) -> tuple[Complex[Array, " samples"], Any]:
        """The window that the server captures of one frame, and what it was told on the control link."""
        sent, realisation, announced = self.transmitted(key, symbols, active)
        assert isinstance(self.scheme, RadioScheme)
        search = self.scheme.search_samples
        arriving = realisation.superpose(jnp.pad(sent, [(0, 0), (0, search)]))
        if search:
            # The second half of the search is left for the channel's own delay.
            start = jax.random.randint(jax.random.fold_in(key, _START), (), 0, search // 2)
            arriving = jax.lax.dynamic_slice(jnp.pad(arriving, (search, 0)), [search - start], arriving.shape)
        return self._with_noise(key, arriving), announced

    @compiled_once
    def trial(self, key: PRNGKeyArray) -> Trial:
        """Sends `trial_blocks` blocks of random symbols through one realisation, and counts."""
        scheme, source, blocks = self.scheme, self.scheme.source, self.trial_blocks
        source_key, air_key = jax.random.split(key)
        symbols = source.draw(source_key, (scheme.users, blocks, scheme.block_size))
        reception = self.send(air_key, symbols)
        everybody = jnp.ones(scheme.users, bool)
        truth = source.truth(symbols, everybody)
        wrong, counted = source.errors(reception.sums, truth)
        wrong &= counted
        packing = self.packing(1)
        sums, weights = believed_sums(source, packing, reception, self.aggregation, everybody, uniform=True)
        target = source.decode(packing.split(truth), jnp.asarray(scheme.users)) / scheme.users
        return Trial(
            blocks=jnp.asarray(blocks),
            block_errors=wrong.any(1).sum(),
            symbols=counted.sum(),
            symbol_errors=wrong.sum(),
            trusted_blocks=reception.trusted.sum(),
            iterations=jnp.asarray(0) if reception.iterations is None else reception.iterations.sum(),
            squared_error=jnp.sum((sums / jnp.where(weights > 0, weights, 1) - target) ** 2),
            energy=jnp.sum(target**2),
        )

    def _count_blocks(self, symbols: Array) -> int:
        scheme, shape = self.scheme, np.shape(symbols)
        fits = len(shape) == 3 and 1 <= shape[1] <= scheme.max_frame_blocks
        if not fits or shape[::2] != (scheme.users, scheme.block_size):
            raise UsageError(
                f"A frame's symbols have shape ({scheme.users}, 1 to {scheme.max_frame_blocks}, "
                f"{scheme.block_size}), not {shape}."
            )
        return shape[1]

    def modulated(self, key: PRNGKeyArray, symbols: Array, active: Array) -> tuple[Transmission, Realisation]:
        """A radio scheme's grid, and the channel that it was prepared for."""
        scheme = self.scheme
        assert isinstance(scheme, RadioScheme)
        channel_key, device_key = jax.random.fold_in(key, _CHANNEL), jax.random.fold_in(key, _DEVICES)
        data_symbols = scheme.data_symbols(symbols.shape[1])
        realisation = self.channel.draw(channel_key, scheme.users, scheme.ofdm, data_symbols)
        knowledge = realisation.knowledge if scheme.device_csi else None
        transmission = scheme.at_noise(self.noise_power).modulate(device_key, symbols, active, knowledge)
        return transmission, realisation

    def _with_noise(self, key: PRNGKeyArray, signal: Array) -> Array:
        return signal + jnp.sqrt(self.noise_power) * complex_normal(
            jax.random.fold_in(key, _NOISE), signal.shape
        )


def _as_channel(channel: Channel | str | os.PathLike[str]) -> Channel:
    return channel if isinstance(channel, Channel) else channel_named(channel)


def _in_chunks(function: Callable[[Any], PyTree], inputs: tuple[Array, ...]) -> PyTree:
    """A gradient sends each chunk of frames again, so that its memory does not grow with the model."""
    chunk = chunk_size(1, 64)
    return map_rows(jax.checkpoint(function) if len(inputs[0]) > chunk else function, inputs, chunk)


def _on_host(function: Callable[[Any], PyTree], inputs: tuple[Array, ...]) -> PyTree:
    outputs = [function(row) for row in zip(*inputs, strict=True)]
    return jax.tree.map(lambda *rows: jnp.stack(rows), *outputs)
