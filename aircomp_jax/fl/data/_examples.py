"""Labelled examples in memory, checked once, wherever they came from."""

import hashlib
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Num

from aircomp_jax._core.errors import UsageError

MAX_BYTES = 8 << 30
MAX_CLASSES = 10_000
_FEW_CHANNELS = 16


class Examples(NamedTuple):
    """Inputs, as images (height, width, channels) or rows of features, and their classes from 0."""

    inputs: Num[np.ndarray, "examples ..."]
    labels: Int[np.ndarray, " examples"]


class Dataset(NamedTuple):
    """Training and test examples. Class i is the i-th of the source's labels in sorted order."""

    train: Examples
    test: Examples
    classes: int

    @classmethod
    def from_arrays(
        cls, x_train: np.ndarray, y_train: np.ndarray, x_test: np.ndarray, y_test: np.ndarray
    ) -> "Dataset":
        """Checks four arrays. Labels may be whole numbers, text or one-hot rows."""
        return dataset_of({"x_train": x_train, "y_train": y_train, "x_test": x_test, "y_test": y_test})

    @classmethod
    def holding_out(cls, x: np.ndarray, y: np.ndarray) -> "Dataset":
        """Sets a fifth of the examples aside for testing: a random fifth, but always the same one."""
        return dataset_of({"x": x, "y": y})

    def fingerprint(self) -> str:
        """A digest of the content, by which a resumed run notices changed data."""
        digest = hashlib.sha256()
        for array in (*self.train, *self.test):
            digest.update(str(array.shape).encode())
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]


def dataset_of(arrays: Mapping[str, np.ndarray], channels_first: bool | None = None) -> Dataset:
    """From inputs and labels for training and then for testing, or from one pair, with a fifth held out.

    Messages call the `arrays` by their names. Unless `channels_first` is given, the inputs' shape decides it.
    """
    names = list(arrays)
    inputs = [_inputs(_plain(arrays[name], name), name, channels_first) for name in names[::2]]
    labels = [_labels(_plain(arrays[name], name), name) for name in names[1::2]]
    for x_name, y_name, x, y in zip(names[::2], names[1::2], inputs, labels, strict=True):
        if len(x) != len(y):
            raise UsageError(
                f"{x_name} and {y_name} must list the same examples, and have {len(x)} and {len(y)} rows."
            )
    if inputs[0].shape[1:] != inputs[-1].shape[1:]:
        raise UsageError(
            f"An input of {names[0]} has shape {inputs[0].shape[1:]} and one of {names[2]} "
            f"{inputs[1].shape[1:]}; pad or crop them to one shape."
        )
    if len(inputs) == 1:
        if (count := len(inputs[0])) < 5:
            raise UsageError(f"{names[0]} has {count} examples; holding out a fifth needs 5 or more.")
        test, train = np.split(np.random.default_rng(0).permutation(count), [count // 5])
        inputs, labels = ([whole[train], whole[test]] for whole in (inputs[0], labels[0]))
    classes, indices = np.unique(np.concatenate(labels), return_inverse=True)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise UsageError(f"Training needs 2 to {MAX_CLASSES:,} classes; {names[1]} holds {len(classes):,}.")
    train_labels, test_labels = np.split(indices.astype(np.int32), [len(labels[0])])
    _warn_of_unseen_labels(classes, train_labels, test_labels)
    return Dataset(Examples(inputs[0], train_labels), Examples(inputs[1], test_labels), len(classes))


def require_fits(source: object, size: int) -> None:
    """Refuses data of `size` bytes that is too large to hold in memory."""
    if size > MAX_BYTES:
        raise UsageError(f"{source} unpacks to more than the limit of {MAX_BYTES >> 30} GiB; use a subset.")


def _warn_of_unseen_labels(names: np.ndarray, train: np.ndarray, test: np.ndarray) -> None:
    """No model can learn a class that it never sees, so such test examples only cap the accuracy."""
    unseen = ~np.isin(test, train)
    if not unseen.any():
        return
    strangers = names[np.unique(test[unseen])]
    listed = ", ".join(f"{name!s:.20}" for name in strangers[:5]) + (", ..." if len(strangers) > 5 else "")
    remedy = " If the test labels are hidden, save only the training set, as x and y." if unseen.all() else ""
    warnings.warn(
        f"{unseen.sum():,} of {len(test):,} test examples have labels that training never has ({listed}), "
        f"so the accuracy cannot pass {1 - unseen.mean():.1%}.{remedy}",
        stacklevel=3,
    )


def _plain(given: np.ndarray, name: str) -> np.ndarray:
    """pandas gives text, and tables of mixed columns, as arrays of objects."""
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "OT":
            return array
        plain = np.array(array.tolist())
    except ValueError:
        raise UsageError(f"The rows of {name} differ in length; pad them to one length.") from None
    # Among text, a missing value is a NaN, and must not become the class "nan".
    return array if plain.dtype.kind in "SU" and (array != array).any() else plain


def _inputs(x: np.ndarray, name: str, channels_first: bool | None) -> np.ndarray:
    if x.dtype.kind not in "buif":
        remedy = (
            "save np.stack([x.real, x.imag], -1)" if x.dtype.kind == "c" else "encode them, text as tokens"
        )
        raise UsageError(f"The inputs in {name} must be real numbers, not {x.dtype}; {remedy}.")
    if not 1 <= x.ndim <= 4 or x.size == 0:
        raise UsageError(f"{name} has shape {x.shape}; give rows of features or images, in 1 to 4 axes.")
    if x.dtype != np.uint8:
        with np.errstate(over="ignore"):
            x = x.astype(np.float32, copy=False)
        if not np.isfinite(x).all():
            raise UsageError(f"{name} holds NaN or infinity (as float32); fill or drop those examples.")
    if x.ndim == 4 and (_has_channels_first(x.shape[1:], name) if channels_first is None else channels_first):
        return np.moveaxis(x, 1, -1)
    return x[..., None] if x.ndim in (1, 3) else x


def _has_channels_first(shape: tuple[int, ...], name: str) -> bool:
    """Up to four channels may be last. More are beside a square image, or else on the shorter outer axis."""
    first, middle, last = shape
    if last <= 4:
        is_first, clear = False, not (first > 4 and middle == last > 1)
    elif first != last and middle in (first, last):
        is_first, clear = first == 1 or middle == last, True
    else:
        is_first, clear = first < last, first in (1, 3) or min(first, last) <= min(_FEW_CHANNELS, middle / 2)
    if not clear:
        warnings.warn(
            f"The images in {name} have shape {shape}, and are read with their channels "
            f"{'first' if is_first else 'last'}. To settle it, save channels_first=True or "
            "channels_first=False in the .npz file.",
            stacklevel=2,
        )
    return is_first


def _labels(y: np.ndarray, name: str) -> np.ndarray:
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    elif y.ndim == 2 and y.dtype.kind in "buif" and np.isin(y, (0, 1)).all() and (y.sum(axis=1) == 1).all():
        y = y.argmax(axis=1)
    if y.ndim != 1:
        raise UsageError(f"{name} has shape {y.shape}; give one label for each example, or one-hot rows.")
    if y.dtype.kind == "S":
        try:
            return np.char.decode(y, "utf-8")
        except UnicodeDecodeError:
            return np.char.decode(y, "latin-1")
    if y.dtype.kind == "U":
        return y
    if y.dtype.kind not in "buif" or not (np.isfinite(y) & (y == np.round(y.astype(float)))).all():
        raise UsageError(
            f"The labels in {name} must be classes, as whole numbers or text, with none missing."
        )
    return y.astype(np.int64)
