"""The compiled part of a sweep: a range of realisations, spread over this process's devices."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, UInt32

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import compiler_options
from aircomp_jax.link._link import Link
from aircomp_jax.sweep._totals import MAX_CHUNK, Tally, Totals, add_trials, empty_tally, read_tally

STREAM_LENGTH = 1 << 31  # Realisations under one key; an index within it fits a word.
_CALL_SECONDS = 0.5  # Long enough to hide the host's share, short enough for Ctrl-C.
_MAX_GROWTH = 16
_CPU_CHUNK_SYMBOLS = 32 * 648
_ACCELERATOR_CHUNK_SYMBOLS = 4096 * 648
_CPU_CHUNK_BYTES = 384 << 20  # Above the 256 MiB that a trellis decoder may take at any width.


class Kernel:
    """A program for all links of one structure. It is compiled on construction, so calls can be timed.

    Attributes:
        chunk: the realisations that each device simulates side by side.
        devices: how many it uses.
    """

    def __init__(self, link: Link, devices: Sequence[Any], chunk_size: int | None = None) -> None:
        """`chunk_size` is a limit. Without it, takes what suits the processor and fits in memory."""
        self.devices = len(devices)
        self.chunk = _chunk(link, devices[0], chunk_size)
        available = _memory_bytes(devices)
        wanted = min(available / 2, _CPU_CHUNK_BYTES) if devices[0].platform == "cpu" else available / 2
        while True:
            arguments = (link, np.zeros(2, np.uint32), np.zeros((self.devices, 2), np.uint32))
            self._compiled = _program(tuple(devices), self.chunk).lower(*arguments).compile()
            needed = getattr(self._compiled.memory_analysis(), "temp_size_in_bytes", 0)
            if needed <= wanted or chunk_size or self.chunk == 1:
                break
            self.chunk = _power_of_two_below(self.chunk * wanted / needed)
        if needed > available:
            raise UsageError(
                f"{self.chunk:,} realisations at once need {needed / 2**30:.1f} GiB a device, which has "
                f"{available / 2**30:.1f}. Lower --chunk_size or --frame_blocks."
            )
        jax.block_until_ready(self._compiled(*arguments))  # Loads the program, with no realisation to run.

    def __call__(self, link: Link, key_data: UInt32[np.ndarray, "2"], start: int, stop: int) -> Totals:
        """The totals of realisations `start` to `stop` - 1, which are below `STREAM_LENGTH`."""
        edges = split_range(start, stop, [1] * self.devices, self.chunk)
        bounds = np.array([edges[:-1], edges[1:]], np.uint32).T
        tallies = jax.device_get(self._compiled(link, key_data, bounds))
        return sum((read_tally(Tally(*rows)) for rows in zip(*tallies, strict=True)), Totals())


def structure_of(link: Link) -> Any:
    """Equal for links that differ only in the values of array leaves, and so can share a program."""
    leaves, structure = jax.tree.flatten(link)
    return structure, tuple(map(jax.typeof, leaves))


def split_range(start: int, stop: int, weights: Sequence[int], grain: int) -> list[int]:
    """The edges of consecutive parts, of whole grains but for the last, in proportion to `weights`."""
    grains, total = -(-(stop - start) // grain), sum(weights)
    before = np.cumsum([0, *weights]).tolist()
    return [min(start + grain * -(-grains * weight // total), stop) for weight in before]


def next_size(count: int, stride: int, seconds: float) -> int:
    """The size of the next call in whole strides, after one of `count` took these `seconds`."""
    growth = _CALL_SECONDS / max(seconds, _CALL_SECONDS / _MAX_GROWTH)
    return max(int(-(-count // stride) * growth), 1) * stride


@functools.cache
def _program(devices: tuple[Any, ...], chunk: int) -> Any:
    def count(link: Link, key_data: UInt32[Array, "2"], bounds: UInt32[Array, "1 2"]) -> Tally:
        key, (start, stop) = jax.random.wrap_key_data(key_data, impl="threefry2x32"), bounds[0]
        trial: Callable[..., Any] = jax.vmap(lambda index: link.trial(jax.random.fold_in(key, index)))

        def add_chunk(state: tuple[Array, Tally]) -> tuple[Array, Tally]:
            indices = state[0] + jnp.arange(chunk, dtype=jnp.uint32)
            return state[0] + chunk, add_trials(state[1], trial(indices), indices < stop)

        _, tally = jax.lax.while_loop(lambda state: state[0] < stop, add_chunk, (start, empty_tally()))
        return Tally(*(rows[None] for rows in tally))

    whole, split = PartitionSpec(), PartitionSpec("devices")
    mesh = Mesh(np.array(devices), ("devices",))
    sharded = jax.shard_map(
        count, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(sharded, compiler_options=compiler_options(devices[0].platform))


def _chunk(link: Link, device: Any, chunk_size: int | None) -> int:
    """XLA rounds filters and estimators differently at each width, and a failing decoder magnifies that.

    So on a CPU, which one frame keeps busy, links that have them always run the very same program.
    """
    if (
        device.platform == "cpu"
        and link.channel is not None
        and not (link.channel.memoryless and link.csi == "perfect")
    ):
        return 1
    if chunk_size:
        return chunk_size
    symbols = _CPU_CHUNK_SYMBOLS if device.platform == "cpu" else _ACCELERATOR_CHUNK_SYMBOLS
    return min(_power_of_two_below(symbols / (link.trial_blocks * link.scheme.block_size)), MAX_CHUNK)


def _power_of_two_below(value: float) -> int:
    return 1 << max(int(value).bit_length() - 1, 0)


def _memory_bytes(devices: Sequence[Any]) -> float:
    """What one device can hold; CPU devices share the machine's memory."""
    if limit := (devices[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / len(devices)
    except (AttributeError, ValueError, OSError):
        return np.inf
