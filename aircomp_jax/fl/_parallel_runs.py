"""Many independent runs as one compiled program, spread over the local devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from aircomp_jax._core.batching import TEAM, map_in_chunks
from aircomp_jax._core.fusion import compiler_options, quickly
from aircomp_jax._core.memory import device_bytes, fitting_width, scratch_bytes
from aircomp_jax._core.patience import cores_wait

_OWN, _COMMON = PartitionSpec("runs"), PartitionSpec()
_MAX_TEAM = 16
"""Every member holds the model and the data, and a round seldom has more parts than this."""
Stage = Callable[[PyTree, PyTree], PyTree]


class ParallelRuns:
    """Lays out `count` runs. Spare places, which even out the devices, repeat the last run.

    Where a CPU has at least twice as many devices as there are runs, each run gets a team of them, provided
    that `wait_for_slow_cores` came in time.

    The runs may be a share of a larger number, `among`, that other processes help with. Their teams are
    then no larger than for all of them, since a team of another size might round differently.
    """

    def __init__(self, count: int, among: int | None = None) -> None:
        self.count, devices, among = count, jax.local_device_count(), among or count
        on_cpu = jax.default_backend() == "cpu"
        self._each, rows = _spread(count, devices)
        _, rows_of_all = _spread(among, devices)
        team = min(devices // max(rows, rows_of_all), _MAX_TEAM) if on_cpu and cores_wait() else 1
        self._mesh = Mesh(np.reshape(jax.local_devices()[: rows * team], (rows, team)), ("runs", TEAM))
        self._rows = np.minimum(np.arange(self._each * rows), count - 1)

    def place(self, tree: PyTree) -> PyTree:
        """Puts arrays with a leading axis of `count` on the devices."""
        padded = jax.tree.map(lambda leaf: np.asarray(leaf)[self._rows], tree)
        return jax.device_put(padded, NamedSharding(self._mesh, _OWN))

    def share(self, tree: PyTree) -> PyTree:
        """Puts what all runs have in common on every device."""
        return jax.device_put(tree, NamedSharding(self._mesh, _COMMON))

    def fetch(self, tree: PyTree) -> PyTree:
        """Undoes `place`."""
        return jax.tree.map(lambda leaf: leaf[: self.count], jax.device_get(tree))

    def compile(self, function: Stage, *, optimise: bool = True) -> Stage:
        """Lifts `function(own, common)` from one run to placed and shared arguments.

        An accelerator takes as many of its runs at once as fit in its memory. A CPU takes them in turn: that
        keeps memory bounded, and a decoder that stops early in one run does not wait for another at a worse
        SNR. What runs only once compiles several times faster without `optimise`.
        """
        if jax.default_backend() == "cpu":
            options = compiler_options() | ({} if optimise else quickly(0))
            return self._lifted(function, jax.lax.map, options)

        @functools.cache
        def program(width: int) -> Any:
            return self._lifted(function, lambda one, own: map_in_chunks(jax.vmap(one), own, width), None)

        widths: dict[Any, int] = {}

        def fitted(*arguments: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(arguments)
            if (form := (structure, *map(jax.typeof, leaves))) not in widths:
                widths[form] = fitting_width(
                    self._each,
                    lambda width: scratch_bytes(program(width).lower(*arguments).compile()),
                    device_bytes(jax.local_devices()) / 2,  # The rest is for the data and the models.
                )
            return program(widths[form])(*arguments)

        return fitted

    def _lifted(self, function: Stage, over: Callable[..., PyTree], options: dict[str, Any] | None) -> Any:
        def over_runs(own: PyTree, common: PyTree) -> PyTree:
            return over(lambda run: function(run, common), own)

        sharded = jax.shard_map(
            over_runs, mesh=self._mesh, in_specs=(_OWN, _COMMON), out_specs=_OWN, check_vma=False
        )
        return jax.jit(sharded, out_shardings=NamedSharding(self._mesh, _OWN), compiler_options=options)


def _spread(runs: int, devices: int) -> tuple[int, int]:
    """The runs on each device, and the devices that this takes."""
    each = -(-runs // devices)
    return each, -(-runs // each)
