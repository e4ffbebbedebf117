"""Resuming for experiments that are neither a sweep nor training: each finished part is kept in a file."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike

from aircomp_jax._io.array_archives import read_arrays, write_arrays

PARTS = "part_*.npz"
_FORMAT_VERSION = 1


def file_stem(label: str) -> str:
    return re.sub(r"[^\w.]+", "_", label.lower())


def kept(
    folder: Path, label: str, measure: Callable[..., Sequence[ArrayLike]], *arguments: object
) -> list[np.ndarray]:
    """The arrays of `measure(*arguments)`, which is called only if `folder` does not hold them yet."""
    path = folder / PARTS.replace("*", file_stem(label))
    if not path.exists():
        write_arrays(
            path, _FORMAT_VERSION, **{str(i): np.asarray(x) for i, x in enumerate(measure(*arguments))}
        )
    arrays = read_arrays(path, _FORMAT_VERSION, ["0"], if_damaged="Delete it, and it is measured again.")
    return [array for name, array in arrays.items() if name.isdecimal()]
