"""Changes the sample rate of a stream by any ratio, and shifts its frequency."""

import functools
import math
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aircomp_jax._core.errors import UsageError
from aircomp_jax.frames._excerpts import excerpts

MAX_RATIO = 256
_HALF_WIDTH = 16
"""Of the filter, in samples at the lower rate. It is flat to 0.43 of that rate and stops from 0.57 on."""
_KAISER_BETA = 6.8
_PHASES = 2048
_INPUTS_A_CALL = 1 << 15


@functools.lru_cache(maxsize=4)
def _filter_bank(stretch: float) -> Array:
    """[phases + 1, taps]: a windowed sinc for each fractional position."""
    half = math.ceil(_HALF_WIDTH * stretch)
    phases = math.ceil(_PHASES / stretch)
    offsets = np.arange(1 - half, half + 1) - np.linspace(0, 1, phases + 1)[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (offsets / half) ** 2, 0))) / np.i0(_KAISER_BETA)
    return jnp.asarray(np.sinc(offsets / stretch) * window / stretch, jnp.float32)


@jax.jit
def _interpolate(
    parts: Float[Array, "2 inputs"],
    bank: Float[Array, "phases taps"],
    first: Int[Array, " outputs"],
    phase: Int[Array, " outputs"],
) -> Array:
    def windows(part: Array) -> Array:
        return jax.vmap(lambda at: jax.lax.dynamic_slice(part, [at], bank.shape[1:]))(first)

    return jax.lax.complex(*(jnp.sum(windows(part) * bank[phase], axis=1) for part in parts))


def _at_positions(samples: np.ndarray, positions: np.ndarray, bank: Array, span: int) -> np.ndarray:
    """Values at rising `positions`, whose filters together cover at most `span` samples."""
    whole, fraction = np.divmod(positions, 1)
    inputs = excerpts(samples, whole[:1] - (bank.shape[1] // 2 - 1), span)[0]
    first, phase = whole - whole[0], np.rint(fraction * (len(bank) - 1))
    parts = np.stack([inputs.real, inputs.imag])
    return np.asarray(_interpolate(parts, bank, first.astype(np.int32), phase.astype(np.int32)))


def values_at(samples: np.ndarray, first: float, step: float, count: int) -> np.ndarray:
    """`count` values at the positions `first + n × step`, for a step within 1% of 1.

    Each has a filter of its own. `protocol.retiming` holds one for 256 samples, too coarse at 200 ppm.
    """
    bank, size = _filter_bank(1.0), _INPUTS_A_CALL // 8
    span = math.ceil(1.01 * size) + bank.shape[1]
    runs = (first + (done + np.arange(size)) * step for done in range(0, count, size))
    return np.concatenate([_at_positions(samples, positions, bank, span) for positions in runs])[:count]


def resample(blocks: Iterable[np.ndarray], step: float) -> Iterator[np.ndarray]:
    """Consecutive blocks of the stream whose sample n is that of `blocks` at the position n × `step`."""
    if step == 1:
        return iter(blocks)
    if not 1 / MAX_RATIO <= step <= MAX_RATIO:
        raise UsageError(f"The sample rates differ by over {MAX_RATIO} times; check --sample_rate, in Hz.")
    return _resample(blocks, step)


def _resample(blocks: Iterable[np.ndarray], step: float) -> Iterator[np.ndarray]:
    bank, count = _filter_bank(max(step, 1.0)), int(_INPUTS_A_CALL / max(step, 1))
    span = math.ceil(count * step) + bank.shape[1] + 1
    held, dropped, made = np.zeros(0, np.complex64), 0, 0

    def next_block() -> np.ndarray:
        return _at_positions(held, (made + np.arange(count)) * step - dropped, bank, span)

    for block in blocks:
        used = max(int(made * step) - bank.shape[1] - dropped, 0)
        held, dropped = np.concatenate([held[used:], block], dtype=np.complex64), dropped + used
        while int(made * step) + span <= dropped + len(held):
            yield next_block()
            made += count
    total = math.ceil((dropped + len(held)) / step)
    while made < total:
        yield next_block()[: total - made]
        made += count


@functools.lru_cache(maxsize=2)
def _tone(frequency: float, length: int) -> np.ndarray:
    return np.exp(2j * np.pi * frequency * np.arange(length)).astype(np.complex64)


def shift_frequency(blocks: Iterable[np.ndarray], frequency: float) -> Iterator[np.ndarray]:
    """The stream moved up by `frequency` cycles a sample."""
    done = 0
    for block in blocks:
        phasor = np.complex64(np.exp(2j * np.pi * frequency * done))
        yield block * phasor * _tone(frequency, len(block)) if frequency else block
        done += len(block)
