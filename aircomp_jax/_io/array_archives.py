"""Versioned .npz files, which are never unpickled."""

import errno
import os
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io import containers as _containers
from aircomp_jax._io.files import atomic_write

MAX_BYTES = 1 << 30
"""Of an archive's arrays, unpacked."""


def write_arrays(path: Path, version: int, **arrays: np.ndarray) -> None:
    """Replaces `path` in one step."""
    with atomic_write(path) as file:
        np.savez_compressed(file, allow_pickle=False, format_version=version, **arrays)


def read_arrays(
    path: Path,
    newest_version: int,
    required: Collection[str],
    max_bytes: int = MAX_BYTES,
    *,
    needed: Callable[[str], bool] = lambda name: True,
    if_damaged: str = "Restore it from a copy, or save it again.",
) -> dict[str, np.ndarray]:
    """An archive's arrays. One that a user made needs no `format_version`. `if_damaged` is a remedy.

    An array of Python objects is refused if its name is `needed`, and otherwise left out.
    """
    try:
        with open(path, "rb") as file:
            container = _containers.identify(file.read(_containers.HEAD_BYTES))
        if container and container.kind != "npz" and not zipfile.is_zipfile(path):
            raise UsageError(
                f"{path} is not a whole .npz file: it is {container.name}. Save arrays with np.savez."
            )
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > max_bytes:
                raise UsageError(f"{path} unpacks to more than the limit of {max_bytes >> 20} MiB.")
        with np.load(path, allow_pickle=False) as content:
            arrays = dict(_plain_arrays(path, content, needed))
        newer = int(arrays.get("format_version", 1)) > newest_version
    except UsageError:
        raise
    except OSError as error:
        if error.errno != errno.EINVAL:  # A damaged offset gives that.
            raise UsageError(f"Cannot read {path}: {error.strerror or error}.") from None
        raise _damaged(path, if_damaged) from None
    except (ValueError, TypeError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise _damaged(path, if_damaged) from None
    if newer:
        raise UsageError(f"{path} was written by a newer aircomp_jax; upgrade to read it.")
    if missing := [name for name in required if name not in arrays]:
        raise UsageError(f"{path} has no array named {' or '.join(missing)}; is it the right file?")
    return arrays


def _plain_arrays(
    path: Path, content: Mapping[str, np.ndarray], needed: Callable[[str], bool]
) -> Iterator[tuple[str, np.ndarray]]:
    for name in content:
        try:
            yield name, np.asarray(content[name])
        except ValueError as error:
            if "Object arrays" not in str(error):
                raise
            if needed(name):
                raise UsageError(
                    f"{path}: {name} holds pickled Python objects, which are never read. Save it with "
                    "astype(str) if it is text, or else with astype(float) or astype(complex). Pad rows of "
                    "unequal length, and join them with np.stack."
                ) from None


def _damaged(path: Path, remedy: str) -> UsageError:
    state = "cut short, damaged or of another kind" if os.path.getsize(path) else "empty"
    return UsageError(f"{path} is not a whole .npz file: it is {state}. {remedy}")
