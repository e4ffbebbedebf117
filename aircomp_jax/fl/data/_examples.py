"""Labelled examples in memory, checked once, wherever they came from."""

import hashlib
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Num

from aircomp_jax._core.errors import UsageError

MAX_BYTES = 8 << 30
MAX_CLASSES = 10_000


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
        inputs = _inputs(np.asarray(x_train), "training"), _inputs(np.asarray(x_test), "test")
        labels = _labels(np.asarray(y_train), "training"), _labels(np.asarray(y_test), "test")
        for part, x, y in zip(("training", "test"), inputs, labels, strict=True):
            if len(x) != len(y):
                raise UsageError(f"There are {len(x)} {part} inputs but {len(y)} labels; give one for each.")
        if inputs[0].shape[1:] != inputs[1].shape[1:]:
            raise UsageError(
                f"Training inputs have shape {inputs[0].shape[1:]} and test inputs {inputs[1].shape[1:]}; "
                "they must agree."
            )
        names, indices = np.unique(np.concatenate(labels), return_inverse=True)
        if not 2 <= len(names) <= MAX_CLASSES:
            raise UsageError(f"Training needs 2 to {MAX_CLASSES:,} classes; the labels hold {len(names):,}.")
        train_labels, test_labels = np.split(indices.astype(np.int32), [len(labels[0])])
        _warn_of_unseen_labels(names, train_labels, test_labels)
        return cls(Examples(inputs[0], train_labels), Examples(inputs[1], test_labels), len(names))

    @classmethod
    def holding_out(cls, x: np.ndarray, y: np.ndarray) -> "Dataset":
        """Sets a fifth of the examples aside for testing: a random fifth, but always the same one."""
        if x.ndim == 0 or y.ndim == 0 or len(x) != len(y) or len(x) < 5:
            raise UsageError(f"Inputs {x.shape} and labels {y.shape} must list the same 5 or more examples.")
        test, train = np.split(np.random.default_rng(0).permutation(len(x)), [len(x) // 5])
        return cls.from_arrays(x[train], y[train], x[test], y[test])

    def fingerprint(self) -> str:
        """A digest of the content, by which a resumed run notices changed data."""
        digest = hashlib.sha256()
        for array in (*self.train, *self.test):
            digest.update(str(array.shape).encode())
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]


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
    listed = ", ".join(f"{name!s:.20}" for name in strangers[:5]) + ", ..." * (len(strangers) > 5)
    remedy = " If the test labels are hidden, save only the training set, as x and y." if unseen.all() else ""
    warnings.warn(
        f"{unseen.sum():,} of {len(test):,} test examples have labels that training never has ({listed}), "
        f"so the accuracy cannot pass {1 - unseen.mean():.1%}.{remedy}",
        stacklevel=3,
    )


def _inputs(x: np.ndarray, part: str) -> np.ndarray:
    if x.dtype.kind not in "buif":
        raise UsageError(f"The {part} inputs must be real numbers, not {x.dtype}.")
    if not 1 <= x.ndim <= 4 or x.size == 0:
        raise UsageError(f"The {part} inputs have shape {x.shape}; give rows of features or images.")
    if x.dtype != np.uint8:
        with np.errstate(over="ignore"):
            x = x.astype(np.float32, copy=False)
        if not np.isfinite(x).all():
            raise UsageError(
                f"The {part} inputs hold NaN or infinity (as float32); fill or drop those examples."
            )
    if x.ndim in (1, 3):
        return x[..., None]
    channels_first = x.ndim == 4 and x.shape[1] in (1, 3) and x.shape[3] > 4
    return np.moveaxis(x, 1, -1) if channels_first else x


def _labels(y: np.ndarray, part: str) -> np.ndarray:
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    elif y.ndim == 2 and y.dtype.kind in "buif" and np.isin(y, (0, 1)).all() and (y.sum(axis=1) == 1).all():
        y = y.argmax(axis=1)
    if y.ndim != 1:
        raise UsageError(
            f"The {part} labels have shape {y.shape}; give one class an example, or one-hot rows."
        )
    if y.dtype.kind in "SU":
        return y
    if y.dtype.kind not in "buif" or not (np.isfinite(y) & (y == np.round(y.astype(float)))).all():
        raise UsageError(f"The {part} labels must be classes, as whole numbers or text.")
    return y.astype(np.int64)
