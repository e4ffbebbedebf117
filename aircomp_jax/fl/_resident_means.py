"""The arithmetic of `_tensor_means.py` for PyTorch tensors that stay on their GPU. DLPack hands them over.

The tests run it on tensors of a CPU. It has not run on a GPU.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aircomp_jax.fl._client_models import Models
from aircomp_jax.fl._foreign_arrays import in_range
from aircomp_jax.fl._foreign_trees import Path


def update_rows(models: Models, paths: list[Path], active: np.ndarray) -> tuple[Any, jax.Array]:
    """[clients, values] for PyTorch, and the same memory for JAX."""
    sizes = [models.leaves[path].numel() for path in paths]
    rows = models.leaves[paths[0]].new_zeros((len(active), sum(sizes)))
    for path, own in zip(paths, rows.split(sizes, 1), strict=True):
        for k in np.flatnonzero(active):
            own[k] = _difference(models.in_place(path, k), models.base_in_place(path))
    return rows, jnp.from_dlpack(rows)


def as_tensor(mean: jax.Array) -> Any:
    return sys.modules["torch"].from_dlpack(mean)


def finished(
    models: Models, path: Path, mean: Any, rows: Any, weights: np.ndarray
) -> tuple[Any, list[float]]:
    """The new tensor, and the squared norms of its update's error, of the rounding, and of the truth."""
    own, base = models.in_place(path, np.flatnonzero(weights)[0]), models.base_in_place(path)
    values = mean.float().reshape(own.shape)
    new = (values if base is None else base + values).where(in_range(own), own if base is None else base)
    update = _difference(new.double(), base)
    shares = (weights / weights.sum()).tolist()
    truth: Any = sum(share * row.double() for share, row in zip(shares, rows, strict=True))
    return new, [float((part**2).sum()) for part in (update - truth, update - mean, truth)]


def _difference(values: Any, base: Any) -> Any:
    """Flat, and 0 at the model's own masks."""
    if base is None:
        return values.where(in_range(values), 0).reshape(-1)
    return (values - base).where(in_range(base), 0).reshape(-1)
