"""Data sets by name."""

import os
from pathlib import Path

from platformdirs import user_cache_path

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.array_archives import read_arrays
from aircomp_jax.fl.data._download import DownloadProgress
from aircomp_jax.fl.data._examples import MAX_BYTES, Dataset, dataset_of
from aircomp_jax.fl.data._official_files import SOURCES, load_official
from aircomp_jax.fl.data._tfds import load_tfds

__all__ = ["load_dataset"]

# Keras's names, then MedMNIST's, then one unsplit pair.
_NPZ_LAYOUTS = (
    ("x_train", "y_train", "x_test", "y_test"),
    ("train_images", "train_labels", "test_images", "test_labels"),
    ("x", "y"),
)


def load_dataset(
    name: str | os.PathLike[str] = "mnist5k",
    data_dir: str | os.PathLike[str] | None = None,
    *,
    data_url: str | None = None,
    progress: DownloadProgress | None = None,
) -> Dataset:
    """Loads a data set into memory.

    Args:
        name: `mnist5k` (bundled), `mnist`, `fashion_mnist`, `cifar10`, `tfds:NAME`, or a `.npz` file.
        data_dir: where the official files or the TFDS data are, or are to be saved. By default the
            user's cache.
        data_url: a mirror of the official files.
        progress: called during a download with the file's name, the bytes received and the bytes
            expected (0 if unknown).

    >>> import numpy as np
    >>> from aircomp_jax.fl.data.datasets import load_dataset
    >>> np.savez("mine.npz", x=np.ones((10, 3)), y=np.arange(10) % 2)
    >>> train, test, classes = load_dataset("mine.npz")  # A fifth is held out.
    >>> train.inputs.shape, test.inputs.shape, classes
    ((8, 3), (2, 3), 2)
    """
    name = os.fspath(name)
    folder = Path(data_dir).expanduser() if data_dir else None
    if name in SOURCES:
        return load_official(name, folder or user_cache_path("aircomp_jax") / "data", data_url, progress)
    if not (name == "mnist5k" or name.startswith("tfds:") or name.lower().endswith(".npz")):
        raise UsageError(
            f"dataset={name} is unknown; choose from mnist5k, {', '.join(SOURCES)}, tfds:NAME or a .npz file."
        )
    if data_url:
        raise UsageError(f"--data_url is for {', '.join(SOURCES)}; leave it out with {name}.")
    if name.startswith("tfds:"):
        return load_tfds(name.removeprefix("tfds:"), folder)
    if name != "mnist5k":
        return _load_npz((folder or Path()) / Path(name).expanduser())
    if folder:
        raise UsageError("mnist5k is bundled and reads no --data_dir; name the files there with --dataset.")
    return _load_npz(Path(__file__).with_name("mnist5k.npz"))


def _load_npz(path: Path) -> Dataset:
    known = {name for layout in _NPZ_LAYOUTS for name in layout}
    arrays = read_arrays(path, 1, (), MAX_BYTES, needed=lambda name: name.lower() in known)
    spelling = {name.lower(): name for name in arrays}
    order = arrays.get("channels_first")
    if order is not None and (order.size != 1 or order.dtype.kind not in "biu"):
        raise UsageError(f"{path}: channels_first must be True or False.")
    for layout in _NPZ_LAYOUTS:
        if spelling.keys() >= set(layout):
            chosen = {spelling[name]: arrays[spelling[name]] for name in layout}
            try:
                return dataset_of(chosen, None if order is None else bool(order))
            except UsageError as error:
                raise UsageError(f"{path}: {error}") from None
    raise UsageError(
        f"{path} holds {', '.join(list(arrays)[:8]) or 'no plain arrays'}; "
        "it needs x_train, y_train, x_test and y_test, or x and y."
    )
