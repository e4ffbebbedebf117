"""Many independent runs as one compiled program, spread over the local devices."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from aircomp_jax._core.batching import TEAM
from aircomp_jax._core.fusion import compiler_options, quickly
from aircomp_jax._core.patience import cores_wait

_OWN, _COMMON = PartitionSpec("runs"), PartitionSpec()
_MAX_TEAM = 16
"""Every member holds the model and the data, and a round seldom has more parts than this."""
Stage = Callable[[PyTree, PyTree], PyTree]


class ParallelRuns:
    """Lays out `count` runs. Spare places, which even out the devices, repeat the last run.

    Where a CPU has at least twice as many devices as there are runs, each run gets a team of them, provided
    that `wait_for_slow_cores` came in time.
    """

    def __init__(self, count: int) -> None:
        each = -(-count // jax.local_device_count())
        self.count = count
        rows = -(-count // each)
        shares = jax.default_backend() == "cpu" and cores_wait()
        team = min(jax.local_device_count() // rows, _MAX_TEAM) if shares else 1
        self._mesh = Mesh(np.reshape(jax.local_devices()[: rows * team], (rows, team)), ("runs", TEAM))
        self._rows = np.minimum(np.arange(each * rows), count - 1)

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

        An accelerator takes its runs at once. A CPU takes them in turn: that keeps memory bounded, and
        a decoder that stops early in one run does not wait for another at a worse SNR.
        What runs only once compiles several times faster without `optimise`.
        """
        on_cpu = jax.default_backend() == "cpu"

        def over_runs(own: PyTree, common: PyTree) -> PyTree:
            if on_cpu:
                return jax.lax.map(lambda run: function(run, common), own)
            return jax.vmap(function, (0, None))(own, common)

        sharded = jax.shard_map(
            over_runs, mesh=self._mesh, in_specs=(_OWN, _COMMON), out_specs=_OWN, check_vma=False
        )
        options = compiler_options() | ({} if optimise else quickly(0))
        placed = NamedSharding(self._mesh, _OWN)
        return jax.jit(sharded, out_shardings=placed, compiler_options=options if on_cpu else None)
