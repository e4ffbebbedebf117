"""Data sets by name."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pooch

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.array_archives import read_arrays
from aircomp_jax.fl.data._download import DownloadProgress
from aircomp_jax.fl.data._examples import MAX_BYTES, Dataset, require_fits
from aircomp_jax.fl.data._official_files import SOURCES, load_official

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
        return load_official(name, folder or pooch.os_cache("aircomp_jax") / "data", data_url, progress)
    if not (name == "mnist5k" or name.startswith("tfds:") or name.lower().endswith(".npz")):
        raise UsageError(
            f"dataset={name} is unknown; choose from mnist5k, {', '.join(SOURCES)}, tfds:NAME or a .npz file."
        )
    if data_url:
        raise UsageError(f"--data_url is for {', '.join(SOURCES)}; leave it out with {name}.")
    if name.startswith("tfds:"):
        return _load_tfds(name.removeprefix("tfds:"), folder)
    if name != "mnist5k":
        return _load_npz((folder or Path()) / Path(name).expanduser())
    if folder:
        raise UsageError("mnist5k is bundled and reads no --data_dir; name the files there with --dataset.")
    return _load_npz(Path(__file__).with_name("mnist5k.npz"))


def _load_npz(path: Path) -> Dataset:
    arrays = {name.lower(): array for name, array in read_arrays(path, 1, (), MAX_BYTES).items()}
    for layout in _NPZ_LAYOUTS:
        if arrays.keys() >= set(layout):
            build = Dataset.from_arrays if len(layout) == 4 else Dataset.holding_out
            try:
                return build(*(arrays[name] for name in layout))
            except UsageError as error:
                raise UsageError(f"{path}: {error}") from None
    raise UsageError(
        f"{path} holds {', '.join(list(arrays)[:8]) or 'no arrays'}; "
        "it needs x_train, y_train, x_test and y_test, or x and y."
    )


def _load_tfds(name: str, folder: Path | None) -> Dataset:
    try:
        import tensorflow_datasets as tfds
    except ImportError:
        raise UsageError(
            'tfds:NAME needs an extra: run pip install ".[tfds]" in your clone of this project.'
        ) from None
    try:
        splits = tfds.data_source(name, data_dir=folder, builder_kwargs={"file_format": "array_record"})
    except ImportError as error:
        raise UsageError(
            f"Preparing tfds:{name} needs {error.name or 'TensorFlow'}. Install it, or point --data_dir "
            "at a copy prepared in the array_record format."
        ) from None
    except Exception as error:  # TFDS and its builders raise many kinds.
        cause = str(error).strip().partition("\n")[0]
        raise UsageError(f"Cannot load tfds:{name} ({cause}); check the name and --data_dir.") from None
    if "train" not in splits:
        raise UsageError(f"tfds:{name} has no train split; save the examples that you want as a .npz file.")
    train = _tfds_examples(name, splits["train"])
    for split in ("test", "validation"):
        if split in splits:
            inputs, labels = _tfds_examples(name, splits[split])
            if not np.any(labels == -1):  # TFDS's mark for labels that are kept secret.
                return Dataset.from_arrays(*train, inputs, labels)
    return Dataset.holding_out(*train)


def _tfds_examples(name: str, source: Any) -> tuple[np.ndarray, np.ndarray]:
    input_key, label_key = (source.dataset_info.supervised_keys or ("image", "label"))[:2]
    first = source[0]
    if not all(isinstance(key, str) and key in first for key in (input_key, label_key)):
        raise UsageError(f"tfds:{name} has no input and label among {', '.join(first)}; convert it to .npz.")
    require_fits(f"tfds:{name}", len(source) * np.asarray(first[input_key]).nbytes)
    inputs, labels = zip(*((example[input_key], example[label_key]) for example in source), strict=True)
    if len({np.shape(each) for each in inputs}) > 1:
        raise UsageError(f"The inputs of tfds:{name} differ in size; resize them and save a .npz file.")
    return np.stack(inputs), np.asarray(labels)
