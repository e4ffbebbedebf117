"""The routes of a private round, which must not depend on any client's values."""

from collections.abc import Callable, Sequence

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl._client_models import Models
from aircomp_jax.fl._foreign_arrays import all_in_range, like
from aircomp_jax.fl._foreign_trees import Path
from aircomp_jax.fl._tensor_names import listed
from aircomp_jax.fl._tensor_routes import (
    Routes,
    _differs,
    _diverged,
    _has_mean,
    _omitted_names,
    _with_other_names,
)


def private_routes(
    models: Models,
    order: Sequence[Path],
    weighted: np.ndarray,
    exact: set[Path],
    frozen: set[Path],
    require_room: Callable[[list[Path]], None],
) -> Routes:
    """Like `find_routes`, but all that is not `frozen` goes over the air, whether it has changed or not.

    In `models`, a client that has diverged is made one without an update.
    """
    frozen, senders = _with_other_names(models, frozen), np.flatnonzero(weighted)
    air = [path for path in order if path not in frozen and _has_mean(models, path)]
    if open_ := [path for path in air if path in exact | models.resized]:
        raise UsageError(
            f"With clip, {listed(open_)} would reach the server without noise, because batch statistics, "
            "whole numbers and exact tensors are not sent over the air. List them in the argument frozen, or "
            "use a model without them."
        )
    unknown = [path for path in order if path in frozen and path not in models.reference]
    if len(senders) and (copied := [path for path in unknown if _differs(models, path, senders)]):
        raise UsageError(
            f"With clip, the frozen {listed(copied)} would be copied from one client, without noise. Give a "
            "reference (the global model) to copy from."
        )
    air = air if len(senders) else []
    require_room(air)
    for client in senders:
        if any(_has_diverged(models, path, client) for path in air):
            for path in air:
                base = models.base(path)
                start = np.zeros_like(models.values(path, client)) if base is None else base
                models.clients[client][path] = like(models.leaves[path], start)
    tied = {path: (first, False) for path, first in _omitted_names(models, air)}
    return Routes(weighted.copy(), [], air, [], tied, side_bits=0)


def _has_diverged(models: Models, path: Path, client: np.integer) -> bool:
    if path in models.reference:
        return bool(_diverged(models, path, np.array([client])).any())
    return not all_in_range(models.in_place(path, client))
