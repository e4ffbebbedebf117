"""The arithmetic on the host: what clients put on the air, and the model that the server makes of a round."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl._client_models import Models
from aircomp_jax.fl._foreign_arrays import (
    are_of_one_kind,
    as_numpy,
    copy_of,
    in_range,
    is_inert,
    like,
    memory_of,
    saturated,
    type_of,
)
from aircomp_jax.fl._foreign_trees import Path, map_leaves, name_of
from aircomp_jax.fl._tensor_routes import Routes, are_same

_CHUNK = 2**22
"""So many values of all clients are averaged at once."""
_FULL_PRECISION = ("float32", "float64", "complex64", "complex128")
_NEGLIGIBLE_NMSE = 1e-6


def update_size(leaf: Any) -> int:
    """A complex number is two values."""
    return int(np.prod(getattr(leaf, "shape", ()), dtype=object)) * (1 + ("complex" in type_of(leaf)))


def update_rows(models: Models, path: Path, active: np.ndarray) -> Float[np.ndarray, "clients values"]:
    """In single precision. They are 0 for a client that sits out, and at the model's own masks."""
    base, rows = models.base(path), np.zeros((len(active), update_size(models.leaves[path])), np.float32)
    kind = np.result_type(as_numpy(name_of(path), models.leaves[path]), np.float32)
    for k in np.flatnonzero(active):
        rows[k] = _difference(models.values(path, k), base, kind)
    return rows


def _difference(values: np.ndarray, base: np.ndarray | None, kind: Any) -> Float[np.ndarray, " values"]:
    flat = values.astype(kind, order="C").ravel()
    holes = ~in_range(flat if base is None else base.ravel())
    if base is not None:
        np.subtract(flat, base.ravel(), out=flat, where=~holes)
    flat[holes] = 0
    return flat.view(flat.real.dtype)


def _restored(mean: np.ndarray, own: np.ndarray, base: np.ndarray | None) -> np.ndarray:
    """Undoes `update_rows`. `own` is the tensor of a client that took part."""
    values = (mean.astype(np.float32).view(np.complex64) if own.dtype.kind == "c" else mean).reshape(
        own.shape
    )
    with np.errstate(over="ignore"):  # Only where a mask is put back.
        values = np.asarray(values if base is None else base + values)
    if own.dtype.kind in "fc":
        return np.where(in_range(own), values, own if base is None else base)
    low, high = (0, 1) if own.dtype.kind == "b" else (np.iinfo(own.dtype).min, np.iinfo(own.dtype).max)
    return np.asarray(np.rint(values).clip(low, high)).astype(own.dtype)


def exact_mean(leaves: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Whole numbers take the nearest one, and switches the majority. What all agree on survives exactly."""
    mean, step = (
        np.empty(leaves[0].size, np.result_type(*{leaf.dtype for leaf in leaves})),
        -(-_CHUNK // len(leaves)),
    )
    for start in range(0, mean.size, step):
        rows = np.stack([leaf.flat[start : start + step] for leaf in leaves])
        mean[start : start + step] = _mean_of_rows(rows, weights / weights.sum())
    return mean.reshape(leaves[0].shape)


def _mean_of_rows(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    if rows.dtype.kind in "fc":
        with np.errstate(invalid="ignore"):
            return np.where((rows == rows[0]).all(0), rows[0], shares @ rows)
    if rows.dtype.kind == "b":
        return shares @ rows > 0.5
    # A float cannot hold a large counter, but it can hold the counters' distances from the lowest.
    unsigned, lowest = f"u{rows.itemsize}", rows.min(0)
    return lowest + np.rint(shares @ (rows - lowest).astype(unsigned)).astype(unsigned).astype(rows.dtype)


@dataclasses.dataclass(frozen=True)
class Result:
    """The server's new model.

    Attributes:
        nmse: of the tensors that crossed the air, as they are returned. None if rounding adds nothing to it.
        negative: vectors that no client has a negative value in, and the result has.
    """

    model: Any
    nmse: float | None
    negative: list[Path]


def assemble(
    models: Models,
    routes: Routes,
    weights: np.ndarray,
    updates: dict[Path, np.ndarray],
    means: dict[Path, np.ndarray],
) -> Result:
    """`means` are what the link has made of the `updates`."""
    senders = np.flatnonzero(routes.active)
    leaves, negative, sums = {}, [], np.zeros(3)
    for path in routes.exact:
        mean = exact_mean([models.values(path, k) for k in senders], weights[senders])
        leaves[path] = like(models.leaves[path], mean)
    for path in routes.air:
        base = models.base(path)
        mean = _restored(means[path], models.values(path, senders[0]), base)
        leaves[path] = like(models.leaves[path], saturated(models.leaves[path], mean))
        returned = as_numpy(name_of(path), leaves[path])
        sums += _squares(returned, base, means[path], updates[path], weights * routes.active)
        if _has_turned_negative(models, path, returned, senders):
            negative.append(path)
    error, rounding, energy = sums
    is_short = any(type_of(models.leaves[path]) not in _FULL_PRECISION for path in routes.air)
    counts = energy > 0 and (is_short or rounding > _NEGLIGIBLE_NMSE * energy)
    return Result(_model(models, routes, leaves), error / energy if counts else None, negative)


def _model(models: Models, routes: Routes, means: dict[Path, Any]) -> Any:
    """The whole tree round the `means`. Tied tensors that shared their memory do so again."""
    given, made = models.reference | models.leaves, {}

    def leaf(path: Path, _: Any) -> Any:
        first, transposed = routes.tied.get(path, (path, False))
        memory = memory_of(models.reference.get(path)) or memory_of(given[path]) or path
        if (key := (memory, first if first in means else None)) not in made:
            if first not in means:
                made[key] = _kept(models, path, np.flatnonzero(routes.active))
            elif first == path:
                made[key] = means[path]
            else:
                values = as_numpy(name_of(first), means[first])
                made[key] = like(given[path], values.T if transposed else values)
        return made[key]

    return map_leaves(leaf, models.whole)


def _squares(
    returned: np.ndarray, base: np.ndarray | None, mean: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> list[float]:
    """The squared norms of the returned update's error, of the part that is rounding, and of the truth."""
    update, truth = _difference(returned, base, np.result_type(returned, np.float64)), np.zeros(len(mean))
    for weight, row in zip(weights / weights.sum(), rows, strict=True):
        truth += weight * row
    return [float(np.linalg.norm(update - other)) ** 2 for other in (truth, mean)] + [float(truth @ truth)]


def _has_turned_negative(models: Models, path: Path, returned: np.ndarray, senders: np.ndarray) -> bool:
    if returned.dtype.kind != "f" or returned.size != max(returned.shape, default=1) or returned.min() >= 0:
        return False
    return all((own := models.values(path, k)).min() >= 0 and own.any() for k in senders)


def _kept(models: Models, path: Path, senders: np.ndarray) -> Any:
    """The reference's tensor, of the clients' kind if that loses nothing. Without one, a client's."""
    if path not in models.reference:
        return copy_of(models.clients[senders[0] if len(senders) else 0][path])
    kept = models.reference[path]
    if not is_inert(leaf := models.leaves.get(path, kept)) and not are_of_one_kind(leaf, kept):
        with contextlib.suppress(UsageError):  # What is frozen need not have values.
            base = as_numpy(name_of(path), kept)
            if are_same(as_numpy(name_of(path), converted := like(leaf, base)), base):
                return converted
    return copy_of(kept)
