"""The limits on a round of an `Aggregator`: its number of values, and the memory that is free."""

from typing import Any

import jax

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl._client_models import Models
from aircomp_jax.fl._foreign_arrays import bytes_of
from aircomp_jax.fl._foreign_trees import Path
from aircomp_jax.fl._free_memory import free_bytes
from aircomp_jax.fl._tensor_means import update_size
from aircomp_jax.link._link import Link
from aircomp_jax.stages._rotate import takes_one_fft

MAX_VALUES = 2**30
"""That all clients send together."""
_SMALL = 2**20
"""Values of a round that is not worth a look at the memory."""
_LEAST_BYTES = 12
"""For each value of each client, on any link. It lets most rounds be refused before they are compiled."""
_FFT_BYTES = 128
"""For each value of one client: the buffers of an FFT of prime length, which XLA does not count."""
_SPARE_BYTES = 2**28
_REMEDY = (
    "Average fewer clients or tensors in one call, or list the tensors that are not trained in the argument "
    "frozen."
)


def require_room(models: Models, paths: list[Path], exact: set[Path]) -> None:
    """Refuses a round that must send `paths`, if their shapes alone show that it is too large."""
    values = {path: len(models.clients) * update_size(models.leaves[path]) for path in paths}
    if (total := sum(values.values())) > MAX_VALUES:
        raise UsageError(
            f"The clients have {total:,} values to send together, and the limit is {MAX_VALUES:,}. {_REMEDY}"
        )
    if total > _SMALL:
        on_air = sum(count for path, count in values.items() if path not in exact)
        _require_free(_LEAST_BYTES * on_air + _result_bytes(models), total)


def require_memory(models: Models, step: Any, link: Link, state: Any, updates: Any, *arguments: Any) -> None:
    """Refuses a round whose compiled `step` does not fit. `state` and `updates` are only their shapes."""
    sizes = [leaf.size for leaf in jax.tree.leaves(updates)]
    total, kept = sum(sizes), sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    if total * link.scheme.users + kept <= _SMALL or jax.default_backend() != "cpu":
        return
    use = step.lower(link, state, updates, *arguments).compile().memory_analysis()
    program = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
    values, rotates = total // len(models.clients), link.scheme.source.rotated_distortion is not None
    transform = _FFT_BYTES * values if rotates and takes_one_fft(values) else 0
    # The host has the updates once more.
    _require_free(program + transform + 4 * total + _result_bytes(models) + min(program, _SPARE_BYTES), total)


def _result_bytes(models: Models) -> int:
    return sum(map(bytes_of, (models.reference | models.leaves).values()))


def _require_free(needed: int, values: int) -> None:
    if needed > (free := free_bytes()):
        raise UsageError(
            f"A round of {values:,} values needs {needed / 2**30:.1f} GiB of memory or more, and "
            f"{free / 2**30:.1f} GiB are free. {_REMEDY}"
        )
