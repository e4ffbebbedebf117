"""Data sets of tensorflow-datasets, read without TensorFlow."""

import importlib.util
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl.data._examples import Dataset, dataset_of, require_fits

_LENGTH_BYTES, _CHECKSUM_BYTES = 8, 4


def load_tfds(name: str, folder: Path | None) -> Dataset:
    """Reads a set in whichever format it was prepared, and prepares it first if `folder` lacks it."""
    try:
        import tensorflow_datasets as tfds
    except ImportError:
        raise UsageError(
            'tfds:NAME needs an extra: run pip install ".[tfds]" in your clone of this project.'
        ) from None
    try:
        # Naming a format refuses a set that was prepared in another.
        builder = tfds.builder(name, data_dir=folder)
        if not builder.is_prepared():
            chosen = "array_record" if importlib.util.find_spec("array_record") else "parquet"
            builder = tfds.builder(name, data_dir=folder, file_format=chosen)
            builder.download_and_prepare()
    except ImportError as error:
        raise UsageError(
            f"Preparing tfds:{name} needs {error.name or 'TensorFlow'}. Install it, or point --data_dir "
            "at a prepared copy."
        ) from None
    except Exception as error:  # TFDS and its builders raise many kinds.
        raise UsageError(
            f"Cannot load tfds:{name} ({_cause(error)}); check the name and --data_dir."
        ) from None
    splits = builder.info.splits
    if "train" not in splits:
        raise UsageError(f"tfds:{name} has no train split; save the examples that you want as a .npz file.")
    arrays = _arrays(name, builder, "train")
    for split in ("test", "validation"):
        if split in splits:
            _, labels = (held_out := _arrays(name, builder, split)).values()
            if not np.any(labels == -1):  # TFDS's mark for labels that are kept secret.
                arrays |= held_out
                break
    return dataset_of(arrays)


def _cause(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _arrays(name: str, builder: Any, split: str) -> dict[str, np.ndarray]:
    """The inputs and the labels of a split."""
    keys = (builder.info.supervised_keys or ("image", "label"))[:2]
    features = list(getattr(builder.info.features, "keys", tuple)())
    if not all(isinstance(key, str) and key in features for key in keys):
        raise UsageError(
            f"tfds:{name} has no input and label among {', '.join(features)}; convert it to .npz."
        )
    count, inputs, labels = builder.info.splits[split].num_examples, [], []
    try:
        for example in _examples(builder, split):
            inputs.append(np.asarray(example[keys[0]]))
            labels.append(example[keys[1]])
            require_fits(f"tfds:{name}", count * inputs[0].nbytes)
            if inputs[-1].shape != inputs[0].shape:
                raise UsageError(
                    f"The inputs of tfds:{name} differ in size; resize them and save a .npz file."
                )
        if len(inputs) != count:
            raise ValueError(f"its {split} split holds {len(inputs):,} of {count:,} examples")
        return {f"{split}/{keys[0]}": np.stack(inputs), f"{split}/{keys[1]}": np.asarray(labels)}
    except UsageError:
        raise
    except ImportError as error:
        raise UsageError(
            f"Reading {builder.data_dir} needs {error.name or 'TensorFlow'}. Install it, or save the "
            "examples as a .npz file on a machine that has it."
        ) from None
    except Exception as error:  # So do the readers of its formats.
        raise UsageError(
            f"Cannot read {builder.data_dir} ({_cause(error)}). Copy it again, or choose an empty "
            "--data_dir, where the set is then prepared anew."
        ) from None


def _examples(builder: Any, split: str) -> Iterable[dict[str, Any]]:
    info = builder.info
    if info.file_format.value != "tfrecord":
        return builder.as_data_source(split=split)
    # TFDS's default format, which TFDS itself reads only through TensorFlow.
    records = (record for path in info.splits[split].filepaths for record in _tfrecords(Path(path)))
    return map(info.features.deserialize_example_np, records)


def _tfrecords(path: Path) -> Iterator[bytes]:
    """Each record follows its length, and both have a checksum behind them, which is passed over."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while head := file.read(_LENGTH_BYTES + _CHECKSUM_BYTES):
            length = int.from_bytes(head[:_LENGTH_BYTES], "little")
            if file.tell() + length + _CHECKSUM_BYTES > size:
                raise ValueError(f"{path.name} is cut short")
            yield file.read(length + _CHECKSUM_BYTES)[:length]
