"""The compiled part of a sweep: a range of realisations, spread over this process's devices."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, UInt32

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import compiler_options
from aircomp_jax._core.memory import (
    device_bytes,
    fitting_width,
    naming_exhaustion,
    power_of_two_below,
    scratch_bytes,
)
from aircomp_jax.link._link import Link
from aircomp_jax.sweep._totals import MAX_CHUNK, Tally, Totals, add_trials, empty_tally, read_tally

STREAM_LENGTH = 1 << 31  # Realisations under one key; an index within it fits a word.
MAX_PARTS = 80  # Of a call, counted apart. So many looks at the failures span eight to ten octaves.
_CALL_SECONDS = 0.5  # Long enough to hide the host's share, short enough for Ctrl-C.
_MAX_GROWTH = 16
_CPU_CHUNK_SYMBOLS = 8 * 648
_ACCELERATOR_CHUNK_SYMBOLS = 4096 * 648
_CPU_CHUNK_BYTES = 384 << 20  # Above the 256 MiB that a trellis decoder may take at any width.
_REMEDY = "Lower --chunk_size or --frame_blocks."


class Kernel:
    """A program for all links of one structure. It is compiled on construction, so calls can be timed.

    Attributes:
        chunk: the realisations that each device simulates side by side.
        devices: how many it uses.
    """

    def __init__(
        self, link: Link, devices: Sequence[Any], chunk_size: int | None = None, most: int = MAX_CHUNK
    ) -> None:
        """`chunk_size` is a limit. Without it, takes what suits the processor and fits in memory.

        `most` is the number of realisations that a point can ask of each device.
        """
        self.devices, self.chunk = len(devices), _chunk(link, devices[0], chunk_size, most)
        available = device_bytes(devices)
        wanted = min(available / 2, _CPU_CHUNK_BYTES) if devices[0].platform == "cpu" else available / 2
        nothing = (link, np.zeros(2, np.uint32), np.zeros((self.devices, MAX_PARTS + 1), np.uint32))

        def needed_at(chunk: int) -> int:
            self._compiled = _program(tuple(devices), chunk).lower(*nothing).compile()
            return scratch_bytes(self._compiled)

        with naming_exhaustion("The sweep", _REMEDY):
            if chunk_size:
                needed_at(self.chunk)
            else:
                self.chunk = fitting_width(self.chunk, needed_at, wanted)
            if (needed := scratch_bytes(self._compiled)) > available:
                raise UsageError(
                    f"{self.chunk:,} realisations at once need {needed / 2**30:.1f} GiB on each CPU or GPU "
                    f"device, but only {available / 2**30:.1f} GiB are available. {_REMEDY}"
                )
            jax.block_until_ready(self._compiled(*nothing))  # Loads the program, with no realisation to run.

    def __call__(self, link: Link, key_data: UInt32[np.ndarray, "2"], edges: Sequence[int]) -> list[Totals]:
        """The totals from each of `edges` to the next. They are at most `STREAM_LENGTH`, and do not fall."""
        shares = split_range(edges[0], edges[-1], [1] * self.devices, self.chunk)
        padded = np.pad(edges, (0, MAX_PARTS + 1 - len(edges)), "edge")
        own = np.array([padded.clip(*share) for share in itertools.pairwise(shares)], np.uint32)
        with naming_exhaustion("The sweep", _REMEDY):
            tallies = jax.device_get(self._compiled(link, key_data, own))
        totals = [Totals()] * (len(edges) - 1)
        for device, part in np.argwhere(np.diff(own)):
            totals[part] += read_tally(Tally(*(rows[device, part] for rows in tallies)))
        return totals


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
    def count(link: Link, key_data: UInt32[Array, "2"], edges: UInt32[Array, "1 edges"]) -> Tally:
        key, starts, stops = (
            jax.random.wrap_key_data(key_data, impl="threefry2x32"),
            edges[0, :-1],
            edges[0, 1:],
        )
        trial: Callable[..., Any] = jax.vmap(lambda index: link.trial(jax.random.fold_in(key, index)))

        def add_chunk(state: tuple[Array, Tally]) -> tuple[Array, Tally]:
            indices = state[0] + jnp.arange(chunk, dtype=jnp.uint32)
            trials = trial(indices)

            def add_part(part: Array, tallies: Tally) -> Tally:
                counted = (starts[part] <= indices) & (indices < stops[part])
                tally = add_trials(Tally(*(rows[part] for rows in tallies)), trials, counted)
                return jax.tree.map(lambda rows, row: rows.at[part].set(row), tallies, tally)

            first, last = (
                (stops <= indices[0]).sum(),
                (starts <= jnp.minimum(indices[-1], stops[-1] - 1)).sum(),
            )
            return state[0] + chunk, jax.lax.fori_loop(first, last, add_part, state[1])

        empty = Tally(*(jnp.broadcast_to(rows, (MAX_PARTS, *rows.shape)) for rows in empty_tally()))
        _, tallies = jax.lax.while_loop(lambda state: state[0] < stops[-1], add_chunk, (starts[0], empty))
        return Tally(*(rows[None] for rows in tallies))

    whole, split = PartitionSpec(), PartitionSpec("devices")
    mesh = Mesh(np.array(devices), ("devices",))
    sharded = jax.shard_map(
        count, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(sharded, compiler_options=compiler_options(devices[0].platform))


def _chunk(link: Link, device: Any, chunk_size: int | None, most: int = MAX_CHUNK) -> int:
    """XLA rounds filters and estimators differently at each width, and a failing decoder magnifies that.

    So on a CPU, which one frame keeps busy, links that have them always run the very same program.
    A CPU's chunk is too small to be worth narrowing to `most`, which would cost another compilation.
    """
    if (
        device.platform == "cpu"
        and link.channel is not None
        and not (link.channel.memoryless and link.csi == "perfect")
    ):
        return 1
    if chunk_size:
        return chunk_size
    symbols, most = (
        (_CPU_CHUNK_SYMBOLS, MAX_CHUNK) if device.platform == "cpu" else (_ACCELERATOR_CHUNK_SYMBOLS, most)
    )
    return min(power_of_two_below(symbols / (link.trial_blocks * link.scheme.block_size)), most, MAX_CHUNK)
