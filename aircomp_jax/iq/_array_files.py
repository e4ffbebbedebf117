"""Reads I/Q that was saved as a NumPy or MATLAB array."""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.array_archives import npy_header, read_arrays
from aircomp_jax._io.named_arrays import list_mat, load_mat
from aircomp_jax.iq._datatypes import Datatype, to_full_scale
from aircomp_jax.iq._recording import Recording, warn

MAX_MAT_VALUES = 1 << 27
"""A .mat variable is read whole."""
_MAX_CHANNELS = 64
_RATE_NAMES = ("fs", "sample_rate", "samplerate", "samp_rate", "sample_rate_hz")
_PART_NAMES = (("i", "q"), ("re", "im"), ("real", "imag"), ("inphase", "quadrature"))
_MAT_CLASSES = {name: np.dtype(name) for name in ("double", "single", "int8", "int16", "int32", "int64")}
_MAT_CLASSES |= {name: np.dtype(name) for name in ("uint8", "uint16", "uint32")}


class _MaybeBuffers(Recording):
    """An array whose channels could as well be buffers that follow each other."""


def _array_recording(
    path: Path, load: Callable[[], np.ndarray], datatype: Datatype | None, stored_as: np.dtype | None = None
) -> Recording:
    """Takes complex [samples] or [samples, channels], either way round, or reals with an axis for I and Q."""
    probe = load()
    shape, dtype = probe.shape, probe.dtype
    sizes = [size for size in shape if size != 1] or [1]
    is_complex = dtype.kind == "c"
    unfit = UsageError(
        f"{path} holds {dtype} of shape {shape}; save a complex vector, or I and Q as two columns."
        + (" If it holds buffers that follow each other, give --join_buffers." if len(sizes) > 1 else "")
    )
    if dtype.kind not in "cfiu" or len(sizes) > 3 - is_complex:
        raise unfit
    # I and Q are on the last axis if they can be. Two other axes of length 2 cannot be told apart.
    if len(sizes) == 3 and sizes[-1] != 2 and sizes.count(2) != 1:
        raise unfit
    interleaved = not is_complex and len(sizes) == 1
    if interleaved and not datatype and sizes != [0]:
        raise UsageError(
            f"{path} holds one real vector. If I and Q alternate in it, give --datatype "
            "(cf32 for plain numbers, ci16 for 16-bit samples)."
        )
    if not (is_complex or interleaved or 2 in sizes):
        raise unfit

    def table() -> np.ndarray:
        """A view of [samples, channels] and, if it is real, a last axis for I and Q."""
        array = load().reshape(sizes)
        if interleaved:
            array = array[: len(array) // 2 * 2].reshape(-1, 2)
        elif not is_complex and sizes[-1] != 2:
            array = np.moveaxis(array, sizes.index(2), -1)
        if array.ndim == 2 - is_complex:
            return array[:, None]
        return array.swapaxes(0, 1) if 0 < len(array) < array.shape[1] else array

    length, channels = table().shape[:2]
    if channels > _MAX_CHANNELS:
        raise unfit
    stored_as = datatype.component if datatype else stored_as

    def fetch(start: int, stop: int) -> np.ndarray:
        rows = table()[start:stop]
        parts = np.stack([rows.real, rows.imag], axis=-1) if is_complex else rows
        return to_full_scale(np.asarray(parts), stored_as).view(np.complex64)[..., 0]

    return (_MaybeBuffers if channels > 1 else Recording)(path, length, channels, fetch)


def _joined_recording(
    path: Path,
    load: Callable[[], np.ndarray],
    datatype: Datatype | None,
    stored_as: np.dtype | None = None,
    is_matlab: bool = False,
) -> Recording:
    """Takes buffers, each of a shape that `_array_recording` takes, one after another.

    NumPy stacks them on the first axis. They are columns if those are few, or in MATLAB the fewer.
    """
    shape = load().squeeze().shape
    if len(shape) < 2 or 0 in shape:
        return _array_recording(path, load, datatype, stored_as)
    by_column = len(shape) == 2 and shape[1] < shape[0] and (is_matlab or shape[1] <= _MAX_CHANNELS)
    if is_matlab and len(shape) == 2 and min(shape) > _MAX_CHANNELS:
        warn(
            f"Each {'column' if by_column else 'row'} of the array in {path} is read as a buffer, and the "
            "buffers are joined."
        )
    axis = -1 if by_column or (is_matlab and len(shape) > 2 and shape[0] == max(shape)) else 0

    def buffer(index: int) -> Recording:
        chosen = np.moveaxis(load().squeeze(), axis, 0)[index]
        return _array_recording(path, lambda: chosen, datatype, stored_as)

    first = buffer(0)

    def fetch(start: int, stop: int) -> np.ndarray:
        size = first.length
        pieces = (
            buffer(index).fetch(max(start - index * size, 0), min(stop - index * size, size))
            for index in range(start // size, -(-stop // size))
        )
        return np.concatenate([first.fetch(0, 0), *pieces])

    return Recording(path, shape[axis] * first.length, first.channels, fetch)


def _warn_of_buffers(what: str, shape: Sequence[int]) -> None:
    may_be_channels = len(shape) == 2 and min(shape) <= _MAX_CHANNELS
    warn(
        f"{what} have the shape {tuple(shape)}, and are read as buffers that follow each other."
        + (f" If they hold channels, give --num_channels={min(shape)}." if may_be_channels else "")
    )


def read_npy(
    path: Path, datatype: Datatype | None, join_buffers: bool = False, has_channels: bool = False
) -> Recording:
    """Opens a .npy file, which may be larger than memory or cut short.

    A table with fields for I and Q holds buffers, unless the user has said that it `has_channels`.
    """
    with open(path, "rb") as file:
        try:
            shape, by_column, dtype = npy_header(file)
        except Exception as error:  # A damaged header fails in a parser, with any kind of error.
            raise UsageError(
                f"{path} is not a NumPy array file ({error!s:.80}); save it with np.save."
            ) from None
        offset, size = file.tell(), os.fstat(file.fileno()).st_size
    if min(shape, default=0) < 0:
        raise UsageError(f"{path} is damaged: its header gives the shape {shape}.")
    if (
        dtype.names
        and len(dtype.names) == 2
        and dtype[0] == dtype[1]
        and dtype.itemsize == 2 * dtype[0].itemsize
    ):
        # The two fields are neighbours in the file, in whichever order the table is stored.
        table = [size for size in (shape[::-1] if by_column else shape) if size != 1]
        if join_buffers or not has_channels:
            if len(table) > 1 and not join_buffers:
                _warn_of_buffers(f"The samples in {path}", [size for size in shape if size != 1])
            table = [math.prod(table)]
        shape, by_column, dtype, join_buffers = (*table, 2), False, dtype[0], False
    if dtype.kind not in "cfiu":
        raise UsageError(
            f"{path} holds {dtype} values, not numbers; save a complex vector, with any buffers joined."
        )
    present = (size - offset) // dtype.itemsize
    if present > math.prod(shape):
        warn(f"{path} goes on after its first array, and only that is read; save all buffers as one.")
    if present < math.prod(shape):
        shape = tuple(size for size in (shape[::-1] if by_column else shape) if size != 1) or (1,)
        if shape[0] != max(shape) and (by_column or not join_buffers):
            raise UsageError(f"{path} is cut short, and a whole row or column is incomplete; copy it again.")
        shape, by_column = (present // math.prod(shape[1:]), *shape[1:]), False
        warn(f"{path} is cut short; reading the {shape[0]:,} rows that it holds.")

    def load() -> np.ndarray:
        # A new map for each block lets go of the pages that were read.
        if not math.prod(shape):
            return np.zeros(0, np.complex64)
        return np.memmap(path, dtype, "r", offset, shape, "F" if by_column else "C")

    return (_joined_recording if join_buffers else _array_recording)(path, load, datatype)


def _read_npz(
    path: Path, datatype: Datatype | None, variable: str | None, join_buffers: bool, has_channels: bool
) -> Recording:
    """Opens a .npz file as `read_mat` opens its own."""
    content = {name: array for name, array in read_arrays(path, 1, ()).items() if array.dtype.kind in "cfiu"}
    names = _chosen_variables([name for name in content if content[name].size > 1], variable, path)
    stored_as = content[names[0]].real.dtype
    return _named_recording(path, content, names, datatype, stored_as, join_buffers, has_channels, False)


def read_mat(
    path: Path,
    datatype: Datatype | None,
    variable: str | None,
    join_buffers: bool = False,
    has_channels: bool = False,
) -> Recording:
    """Opens a .mat file's one array, its arrays named I and Q, or `variable`. `fs` gives the sample rate."""
    listed = [entry for entry in list_mat(path) if entry[2] in _MAT_CLASSES]
    sizes = {name: math.prod(shape) for name, shape, _ in listed}
    names = _chosen_variables([name for name in sizes if sizes[name] > 1], variable, path)
    if sum(sizes[name] for name in names) > MAX_MAT_VALUES:
        raise UsageError(
            f"{path} holds over {MAX_MAT_VALUES:,} values, the limit for .mat; save raw samples."
        )
    rates = [name for name in sizes if sizes[name] == 1 and name.lower() in _RATE_NAMES][:1]
    content = load_mat(path, names + rates)
    # MATLAB packs whole-numbered doubles as integers, so the variable's class sets the scale.
    stored_as = next(_MAT_CLASSES[kind] for name, _, kind in listed if name == names[0])
    return _named_recording(path, content, names, datatype, stored_as, join_buffers, has_channels, True)


def _named_recording(
    path: Path,
    content: Mapping[str, np.ndarray],
    names: Sequence[str],
    datatype: Datatype | None,
    stored_as: np.dtype,
    join_buffers: bool,
    has_channels: bool,
    is_matlab: bool,
) -> Recording:
    """Takes the one array of `names`, or the two that are I and Q, and the sample rate beside them."""
    array, *others = (content[name].squeeze() for name in names)
    for quadrature in others:
        if array.shape != quadrature.shape or np.iscomplexobj(array) or np.iscomplexobj(quadrature):
            raise UsageError(
                f"{' and '.join(names)} in {path} are not I and Q of one length; give --variable."
            )
        array = array.astype(np.result_type(array, quadrature, np.complex64))
        array.imag = quadrature
        if array.ndim > 1 + has_channels and not join_buffers:
            _warn_of_buffers(f"{' and '.join(names)} in {path}", array.shape)
            join_buffers = True
    if join_buffers:
        recording = _joined_recording(path, lambda: array, datatype, stored_as, is_matlab)
    else:
        recording = _array_recording(path, lambda: array, datatype, stored_as)
    rates = (value for name, value in content.items() if name.lower() in _RATE_NAMES and value.size == 1)
    rate = next((float(value.real.item()) for value in rates), 0.0)
    return dataclasses.replace(recording, sample_rate_hz=rate if 0 < rate < math.inf else None)


def _chosen_variables(arrays: list[str], variable: str | None, path: Path) -> list[str]:
    if variable in arrays or (variable is None and len(arrays) == 1):
        return [variable or arrays[0]]
    by_lower_case = {name.lower(): name for name in arrays}
    for pair in _PART_NAMES:
        if variable is None and set(pair) <= set(by_lower_case):
            return [by_lower_case[name] for name in pair]
    # Names such as `rx_i` and `rx_q`, or `I_data` and `Q_data`.
    pairs = {
        (name, by_lower_case[other])
        for lower, name in by_lower_case.items()
        for i, q in _PART_NAMES
        for other in (re.sub(f"^{i}", q, lower), re.sub(f"{i}$", q, lower))
        if other != lower and other in by_lower_case
    }
    if variable is None and len(pairs) == 1:
        return list(pairs.pop())
    if not arrays:
        raise UsageError(f"{path} holds no numeric array; save the samples as a variable of their own.")
    raise UsageError(f"{path} holds the arrays {', '.join(arrays):.200}; name the samples with --variable.")
