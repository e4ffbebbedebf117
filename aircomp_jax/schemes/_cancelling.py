"""The receiver around the iterative decoder: from a frame to its streams, and back to better channels."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from aircomp_jax._core.batching import chunk_size, map_in_chunks
from aircomp_jax._core.fusion import power
from aircomp_jax.channel.noise import MIN_NOISE_POWER
from aircomp_jax.decoders._amp import AmpCancellation, Superposition
from aircomp_jax.decoders._iterative import Cancellation, Mixture, Streams
from aircomp_jax.frames._formats import Seen
from aircomp_jax.schemes.coded import CodedScheme

# Entries of H in the blocks that are decoded together.
_CPU_GAINS, _ACCELERATOR_GAINS = 2**24, 2**27
_MAX_TRACE = 1e5
"""Of H Hᵀ. Less noise than that would leave C singular in single precision."""
_MAX_AMP_SNR = 1e7
"""Rounding is the larger disturbance beyond it."""

Places = Int[Array, "blocks n"]
"""Where coded bits lie on the grid, counted along the subcarriers of symbol after symbol."""


class Frame(NamedTuple):
    """A received `grid`, on which the gains are `channels` times `turns`."""

    grid: Complex[Array, "antennas symbols subcarriers"]
    channels: Complex[Array, "users antennas #symbols subcarriers"]
    turns: Complex[Array, "users symbols subcarriers"] | None
    noise_power: Float[Array, ""]

    def channels_at(self, places: Places) -> Complex[Array, "users antennas blocks n"]:
        return _at(self.channels, places % self.channels[0, 0].size)

    def gains_at(self, places: Places) -> Complex[Array, "users antennas blocks n"]:
        channels = self.channels_at(places)
        return channels if self.turns is None else channels * _at(self.turns, places)[:, None]


@dataclasses.dataclass(frozen=True)
class CancellingReceiver:
    """Runs the `decoder` on frames of the `scheme`. The `detector` is "mmse" or "amp"."""

    scheme: CodedScheme
    decoder: Cancellation
    detector: str

    def decode(self, frame: Frame, wanted: Bool[Array, " blocks"]) -> Streams:
        """The detector's input is built for a few blocks at a time, since a frame's may not fit in memory."""
        shape = self.scheme.users, len(wanted), self.scheme.block_uses
        precoder = self.scheme._apply_precoder(jnp.ones(shape)).swapaxes(0, 1)
        return (self._by_amp if self.detector == "amp" else self._by_mmse)(frame, precoder, wanted)

    def decode_estimated(self, seen: Seen, blocks: int, reestimations: int) -> Streams:
        """While blocks fail, it estimates the channels again from all blocks, and tries those once more."""
        scheme = self.scheme

        def attempt(seen: Seen, wanted: Bool[Array, " blocks"]) -> Streams:
            disturbance = seen.noise_power + seen.channel_error
            return self.decode(Frame(seen.data, seen.channels[:, :, None], seen.turns, disturbance), wanted)

        def again(seen: Seen, old: Streams) -> tuple[Seen, Streams]:
            signs = old.symbols(old.extrinsic).reshape(blocks, scheme._rails, scheme.users, -1)
            points = scheme._points(jnp.moveaxis(signs, 2, 0)).astype(seen.data.dtype)
            seen = scheme._uplink_frame.reestimated(seen, points)
            new = attempt(seen, ~old.solved.all(1))
            kept = (
                jax.vmap(jax.vmap(jnp.where))(old.solved, *parts) for parts in zip(old[:4], new, strict=False)
            )
            return seen, Streams._make((*kept, old.passes + new.passes))

        first = seen, attempt(seen, jnp.ones(blocks, bool))
        if not reestimations:
            return first[1]
        if not self.decoder.schedule.stop_early:
            return jax.lax.fori_loop(0, reestimations, lambda _, known: again(*known), first)[1]
        return jax.lax.while_loop(
            lambda known: (known[0] < reestimations) & ~known[2].solved.all(),
            lambda known: (known[0] + 1, *again(*known[1:])),
            (0, *first),
        )[2]

    def _by_mmse(self, frame: Frame, precoder: Array, wanted: Bool[Array, " blocks"]) -> Streams:
        scheme, grid, n = self.scheme, frame.grid, self.scheme.block_uses
        places = n * np.arange(len(wanted))[:, None] + np.argsort(scheme._interleaver)
        floor = jax.lax.stop_gradient(2 * len(grid) * power(grid).mean() / _MAX_TRACE) + MIN_NOISE_POWER
        scale = jnp.sqrt(2 / jnp.maximum(frame.noise_power, floor))

        def in_parts(values: Complex[Array, "*batch antennas n"]) -> Float[Array, "*batch observations n"]:
            return jnp.concatenate([scale * values.real, scale * values.imag], axis=-2)

        def some_blocks(chunk: tuple[Array, Array, Array]) -> Streams:
            places, precoder, wanted = chunk
            gains = scheme._by_stream(frame.gains_at(places) * precoder.swapaxes(0, 1)[:, None])
            received = _at(grid, places).swapaxes(0, 1)
            return self.decoder.decode(
                Mixture(in_parts(received), in_parts(jnp.moveaxis(gains, 2, 0)), wanted)
            )

        fitting = _fitting(scheme._streams * 2 * len(grid) * n)
        return map_in_chunks(some_blocks, (jnp.asarray(places), precoder, wanted), fitting)

    def _by_amp(self, frame: Frame, precoder: Array, wanted: Bool[Array, " blocks"]) -> Streams:
        """A block is cut into rows that share their channels. Where those change, it is one long row."""
        scheme, grid, n = self.scheme, frame.grid, self.scheme.block_uses
        columns = min(grid.shape[2], n) if frame.channels.shape[2] == 1 else n
        floor = jax.lax.stop_gradient(power(grid).mean() / _MAX_AMP_SNR) + MIN_NOISE_POWER
        scale = jax.lax.rsqrt(jnp.maximum(frame.noise_power, floor))
        decoder = AmpCancellation(self.decoder, np.argsort(scheme._interleaver))

        def by_block(values: Complex[Array, "any blocks n"]) -> Complex[Array, "blocks any n"]:
            return (
                values.reshape(len(values), -1)[:, : len(wanted) * n]
                .reshape(len(values), -1, n)
                .swapaxes(0, 1)
            )

        def in_rows(values: Complex[Array, "blocks any n"]) -> Complex[Array, "blocks any rows columns"]:
            return jnp.pad(values, [(0, 0), (0, 0), (0, -n % columns)]).reshape(
                *values.shape[:2], -1, columns
            )

        def some_blocks(chunk: tuple[Array, Array, Array, Array]) -> Streams:
            firsts, received, turns, wanted = chunk
            channels = jnp.moveaxis(frame.channels_at(firsts[:, None] + np.arange(columns)[None]), 2, 0)
            turns = in_rows(jax.vmap(scheme._by_stream)(scale * turns))
            turns = turns.reshape(len(turns), scheme._rails, scheme.users, -1, columns)
            return decoder.decode(Superposition(in_rows(scale * received), channels, turns, wanted))

        turns = precoder[..., scheme._interleaver].astype(grid.dtype)
        turns = turns if frame.turns is None else turns * by_block(frame.turns)
        fitting = _fitting(2 * scheme.users * (len(grid) * columns + scheme._rails * n))
        return map_in_chunks(
            some_blocks, (n * jnp.arange(len(wanted)), by_block(grid), turns, wanted), fitting
        )


def _fitting(entries: int) -> int:
    """How many blocks of so many real `entries` are decoded together."""
    return max(chunk_size(_CPU_GAINS, _ACCELERATOR_GAINS) // entries, 1)


def _at(
    grid: Complex[Array, "*batch symbols subcarriers"], places: Places
) -> Complex[Array, "*batch blocks n"]:
    return grid.reshape(*grid.shape[:-2], -1).at[..., places].get(mode="promise_in_bounds")
