"""A user's own values for a sweep: an array, or a .npy file that is never unpickled or read whole."""

import dataclasses
import hashlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float32, Int

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io import containers

MAX_ROUND_VALUES = 1 << 26
"""Of all devices together."""
_MAX_FILE_BYTES = 16 << 30
_SCANNED_AT_ONCE = 1 << 20
_SHAPES = "[devices, values] or [draws, devices, values]"


@dataclasses.dataclass(frozen=True, eq=False)
class OwnValues:
    """Checked values.

    Attributes:
        shape: [draws, devices, values].
        extremes: the least and the greatest.
        load: maps a file anew, which lets go of the pages that were read.
    """

    name: str
    shape: tuple[int, ...]
    digest: str
    extremes: tuple[float, float]
    load: Callable[[], np.ndarray]

    @classmethod
    def of(cls, given: Any) -> "OwnValues":
        """From a path, or anything that NumPy can make an array of."""
        if isinstance(given, str | os.PathLike):
            name, load = str(given), _mapped(Path(given).expanduser())
            return cls(name, *_scanned(name, load), load)
        try:
            array = np.asarray(given)
        except (TypeError, ValueError, RuntimeError):
            raise UsageError(f"values must be a name, a path, or one array of {_SHAPES}.") from None
        _check_form("values", array.shape, array.dtype)
        draws = array.reshape(-1, *array.shape[-2:])
        shape, digest, extremes = _scanned("values", lambda: draws)
        return cls(f"array {digest[:6]}", shape, digest, extremes, lambda: draws)

    def at(self, draws: Int[np.ndarray, "*draws"]) -> Float32[np.ndarray, "*draws devices values"]:
        """After the last draw it begins again."""
        return np.asarray(self.load()[draws % self.shape[0]], np.float32)


def _mapped(path: Path) -> Callable[[], np.ndarray]:
    if not path.is_file():
        raise UsageError(f"There is no file {path}; --values accepts symbols, gaussian, uniform or FILE.npy.")
    try:
        with open(path, "rb") as file:
            head = file.read(containers.HEAD_BYTES)
            file.seek(0)
            shape, by_column, dtype = _header(path, file, head)
            offset, size = file.tell(), os.fstat(file.fileno()).st_size
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror or error}.") from None
    _check_form(str(path), shape, dtype)
    if (needed := math.prod(shape) * dtype.itemsize) > _MAX_FILE_BYTES:
        raise UsageError(
            f"{path} is too large: it has {needed / 2**30:.1f} GiB of values, and the limit is "
            f"{_MAX_FILE_BYTES >> 30} GiB. Save fewer draws."
        )
    if size - offset < needed:
        raise UsageError(
            f"{path} is cut short: its shape {shape} needs {needed:,} bytes, and it has {size - offset:,}. "
            "Copy or save it again."
        )
    if size - offset > needed:
        raise UsageError(
            f"{path} goes on after its first array; join the draws with np.stack, and save once."
        )
    return lambda: np.memmap(path, dtype, "r", offset, (1, *shape)[-3:], "F" if by_column else "C")


def _header(path: Path, file: Any, head: bytes) -> Any:
    npy = np.lib.format
    try:
        return (npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0)(
            file
        )
    except Exception:  # A damaged header fails in a parser, with any kind of error.
        kind = containers.identify(head)
        state = kind.name if kind and kind.kind != "npy" else "cut short, damaged or of another kind"
        raise UsageError(
            f"{path} is not a whole .npy file: it is {state if head else 'empty'}. Save one array with "
            "np.save."
        ) from None


def _check_form(name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if dtype.hasobject:
        raise UsageError(
            f"{name} holds pickled Python objects, which are never read. Flatten each device's update, and "
            "join them with np.stack."
        )
    if dtype.kind not in "fiu":
        remedy = "Put real and imaginary parts side by side" if dtype.kind == "c" else "Use astype(float)"
        raise UsageError(f"{name} holds {dtype!s:.40} values, not real numbers. {remedy}.")
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise UsageError(f"{name} has the shape {shape}; it must be {_SHAPES}, and not empty.")
    require_round_fits(name, *shape[-2:])


def require_round_fits(name: str, devices: int, length: int) -> None:
    if devices * length > MAX_ROUND_VALUES:
        raise UsageError(
            f"{name} is too large: {devices:,} devices with {length:,} values each, and the limit is "
            f"{MAX_ROUND_VALUES:,} values in a draw. Split them into more draws."
        )


def _scanned(name: str, load: Callable[[], np.ndarray]) -> tuple[tuple[int, ...], str, tuple[float, float]]:
    """The shape, a digest of the values as they will be sent, and their extremes."""
    shape, low, high = load().shape, math.inf, -math.inf
    digest, step = hashlib.sha256(repr(shape).encode()), max(_SCANNED_AT_ONCE // math.prod(shape[1:]), 1)
    for first in range(0, shape[0], step):
        with np.errstate(over="ignore"):
            values = np.ascontiguousarray(load()[first : first + step], "<f4")
        if not (finite := np.isfinite(values)).all():
            draw, device, place = np.unravel_index(finite.argmin(), finite.shape)
            raise UsageError(
                f"{name} has {load()[first + draw, device, place]} as value {place} of device {device} in "
                f"draw {first + draw}, which is not finite in single precision. Remove or replace it."
            )
        digest.update(values.data)
        low, high = min(low, float(values.min())), max(high, float(values.max()))
    if low == high == 0:
        raise UsageError(f"{name} holds only zeros in single precision, which have no NMSE.")
    return shape, digest.hexdigest()[:16], (low, high)
