"""One array of NumPy, SciPy, PyTorch or JAX, as NumPy's and back again. PyTorch is never imported."""

import copy
import math
import numbers
import sys
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aircomp_jax._core.errors import UsageError

_HUGE = 1e32
"""From here on, the link's weighted sums could overflow single precision."""


def in_range(values: Any) -> Any:
    """Which values are finite and can be summed. The others are a mask, or a sign of divergence."""
    return abs(values) < _HUGE


def all_in_range(values: Any) -> bool:
    """Real values need only their extremes, which spares an array of their size."""
    if "complex" in type_of(values) or not size_of(values):
        return bool(in_range(values).all())
    return bool(in_range(values.min()) and in_range(values.max()))


def is_sparse(leaf: Any) -> bool:
    """Of SciPy or of JAX, whose sparse arrays would otherwise pass for trees of values and indices."""
    return hasattr(leaf, "todense")


def is_inert(leaf: Any) -> bool:
    """Whether it is a part of ordinary models that has no mean: a random key, or the name of a type."""
    if isinstance(leaf, jax.Array):
        return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return type(leaf).__module__ == "torch" and type(leaf).__name__ in ("dtype", "qscheme")


def shape_of(leaf: Any) -> tuple[int, ...]:
    return tuple(getattr(leaf, "shape", ()))


def size_of(leaf: Any) -> int:
    return math.prod(shape_of(leaf))


def type_of(leaf: Any) -> str:
    """Such as "bfloat16", whichever library has it."""
    return str(getattr(leaf, "dtype", None) or np.asarray(leaf).dtype).removeprefix("torch.")


def bytes_of(leaf: Any) -> int:
    """Of all its values, in its own type."""
    return size_of(leaf) * getattr(getattr(leaf, "dtype", None), "itemsize", 8)


def is_whole(leaf: Any) -> bool:
    return type_of(leaf).startswith(("bool", "int", "uint"))


def memory_of(leaf: Any) -> Hashable | None:
    """Equal for two arrays that are the same values in the same memory; None if that cannot be told."""
    place: tuple[int, Any]
    if isinstance(leaf, np.ndarray):
        place = leaf.__array_interface__["data"][0], leaf.strides
    elif _is_tensor(leaf) and not (_is_sparse_tensor(leaf) or leaf.is_meta):
        place = leaf.data_ptr(), (leaf.device, leaf.stride(), leaf.is_conj(), leaf.is_neg())
    else:
        place = id(leaf), None
    return (place, shape_of(leaf), leaf.dtype) if hasattr(leaf, "dtype") and place[0] else None


def tying_memory(leaf: Any) -> Hashable | None:
    """None for JAX's arrays and for NumPy's that hold one number, which are often shared without a tie."""
    if isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and _is_constant(leaf)):
        return None
    return memory_of(leaf)


def _is_constant(array: np.ndarray) -> bool:
    return not array.size or bool((array == array.flat[0]).all())


def is_resident(leaf: Any) -> bool:
    """Whether it is a dense PyTorch tensor of single precision, on the GPU on which JAX computes."""
    is_plain = _is_tensor(leaf) and type_of(leaf) == "float32" and not _is_sparse_tensor(leaf)
    return is_plain and _is_jax_gpu(leaf.device)


def _is_jax_gpu(device: Any) -> bool:
    if device.type != "cuda":
        return False
    own = jax.local_devices()[0]
    return own.platform == "gpu" and own.local_hardware_id == device.index


def as_numpy(name: str, leaf: Any) -> np.ndarray:
    """Dense, and without a copy where that is possible. Floats that are shorter than 32 bits are widened."""
    values = _tensor_values(name, leaf) if _is_tensor(leaf) else leaf.todense() if is_sparse(leaf) else leaf
    try:
        array = np.asarray(values)
    except (TypeError, ValueError, RuntimeError):
        array = np.empty(0, object)
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype not in (np.float32, np.float64):
        return array.astype(np.float32 if array.itemsize < 4 else np.float64)
    if array.dtype.kind not in "biufc":
        remedy = (
            "pass model.state_dict()" if hasattr(leaf, "state_dict") else "list it in the argument frozen"
        )
        remedy = "make it a dict" if isinstance(leaf, Mapping) else remedy
        kind = type(leaf).__name__ + (f" of {leaf.dtype}" if hasattr(leaf, "dtype") else "")
        raise UsageError(f"{name or 'A client'} is a {kind}, and not an array of numbers; {remedy}.")
    return array


def _tensor_values(name: str, tensor: Any) -> Any:
    if tensor.is_meta:
        raise UsageError(
            f"{name} is on the meta device, where it has no values. Load the model's weights first, or list "
            "it in the argument frozen."
        )
    tensor = tensor.detach().cpu()
    tensor = tensor.dequantize() if tensor.is_quantized else tensor
    tensor = tensor.to_dense() if _is_sparse_tensor(tensor) else tensor
    tensor = tensor.resolve_conj().resolve_neg()
    if tensor.is_complex():
        return tensor.cfloat() if tensor.element_size() < 8 else tensor
    return tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor


def like(leaf: Any, values: np.ndarray) -> Any:
    """A copy of `values` as the kind of array that `leaf` is, with its type and on its device."""
    if _is_tensor(leaf):
        return _like_tensor(leaf, values)
    if isinstance(leaf, numbers.Number | np.generic):
        return type(leaf)(values.item())  # type: ignore[call-arg]
    values = values.astype(type_of(leaf) if not isinstance(leaf, np.ndarray) else leaf.dtype)
    if is_sparse(leaf):
        return getattr(leaf, "fromdense", type(leaf))(values)
    return jax.device_put(values, leaf.sharding) if isinstance(leaf, jax.Array) else values


def saturated(leaf: Any, values: np.ndarray) -> np.ndarray:
    """With the finite `values` clipped to what the type of `leaf` can hold."""
    if not (kind := type_of(leaf).replace("complex32", "float16")).startswith(("float8", "float16")):
        return values
    values, largest = np.array(values, order="C"), float(jnp.finfo(kind).max)
    parts = values.reshape(-1).view(values.real.dtype)
    np.clip(parts, -largest, largest, out=parts, where=np.isfinite(parts))
    return values


def _like_tensor(leaf: Any, values: np.ndarray) -> Any:
    torch = sys.modules["torch"]
    tensor = torch.from_numpy(values.copy()).to(
        leaf.device, torch.float32 if leaf.is_quantized else leaf.dtype
    )
    if leaf.is_quantized:
        return _quantised_like(torch, leaf, tensor)
    if leaf.is_sparse:
        return tensor.to_sparse(leaf.sparse_dim())
    if _is_sparse_tensor(leaf):
        blocks = leaf.values().shape[-2:] if leaf.layout in (torch.sparse_bsr, torch.sparse_bsc) else None
        return tensor.to_sparse(layout=leaf.layout, blocksize=blocks)
    return tensor


def _quantised_like(torch: Any, leaf: Any, tensor: Any) -> Any:
    """With the steps of `leaf`, widened only where the values would otherwise be clipped."""
    limits = torch.iinfo(leaf.dtype)

    def steps(rows: Any, own: Any, zeros: Any) -> Any:
        above, below = (limits.max - zeros).clamp(min=1), (zeros - limits.min).clamp(min=1)
        needed = torch.maximum(rows.amax(1) / above, -rows.amin(1) / below).to(own.dtype)
        return torch.where(needed > own * (1 + 0.5 / (limits.max - limits.min)), needed, own)

    if leaf.qscheme() == torch.per_tensor_affine:
        own, zero = tensor.new_tensor(leaf.q_scale(), dtype=torch.float64), leaf.q_zero_point()
        step = steps(tensor.reshape(1, -1), own, tensor.new_tensor(zero))
        return torch.quantize_per_tensor(tensor, step.item(), zero, leaf.dtype)
    axis, zeros = leaf.q_per_channel_axis(), leaf.q_per_channel_zero_points()
    step = steps(tensor.movedim(axis, 0).reshape(len(zeros), -1), leaf.q_per_channel_scales(), zeros)
    return torch.quantize_per_channel(tensor, step, zeros, axis, leaf.dtype)


def copy_of(leaf: Any) -> Any:
    """Bit for bit, in memory of its own if it could be changed in place."""
    if _is_tensor(leaf):
        return leaf.detach().clone()
    return leaf if isinstance(leaf, jax.Array) else copy.deepcopy(leaf)


def are_of_one_kind(first: Any, other: Any) -> bool:
    """Whether both have the same library, type and device."""
    if _is_tensor(first) and _is_tensor(other):
        return (first.dtype, first.device, first.layout) == (other.dtype, other.device, other.layout)
    return type(first) is type(other) and getattr(first, "dtype", None) == getattr(other, "dtype", None)


def _is_tensor(leaf: Any) -> bool:
    return hasattr(leaf, "new_tensor")


def _is_sparse_tensor(tensor: Any) -> bool:
    return str(tensor.layout) != "torch.strided"
