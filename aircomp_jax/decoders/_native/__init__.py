"""The C++ forms of the decoders, and the choice between those and the plain ones."""

import ctypes
import functools
import importlib.machinery
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from aircomp_jax.decoders._batching import folding_vmap
from aircomp_jax.decoders._native import _zig
from aircomp_jax.decoders._native._cache import BuildError
from aircomp_jax.decoders._native._sources import BUILDS, FOLDER, source_digest

SWITCH = "AIRCOMP_NATIVE"
_KERNELS = ("propagate", "cancel", "amp", "search", "capture")
_REBUILD = 'run `pip install ".[ziglang]"`, or install GCC or Clang and run `pip install .` again'
# A plain install takes the headers of the oldest jaxlib that we support, which XLA serves for a limited time.
_REBUILD_ON_THIS_JAXLIB = "run `pip install -U setuptools` and then `pip install --no-build-isolation .`"

Decode = Callable[[Any], PyTree]


class Status(NamedTuple):
    """Which `builds` of the kernels this processor runs, the fastest last; or the `obstacle` to any."""

    builds: tuple[str, ...] = ()
    obstacle: str | None = None


def status() -> Status:
    """`AIRCOMP_NATIVE` is 0 to switch the kernels off, or the name of the fastest build to use."""
    wish = os.environ.get(SWITCH, "").strip().lower()
    if wish in ("0", "false", "no", "off"):
        return Status(obstacle=f"{SWITCH}={wish} switches the C++ kernels off")
    loaded = _load()
    if loaded.obstacle or wish not in BUILDS:
        return loaded
    if builds := tuple(build for build in loaded.builds if BUILDS.index(build) <= BUILDS.index(wish)):
        return Status(builds)
    return Status(obstacle=f"this install has no build for {SWITCH}={wish}; run `pip install .` again")


@functools.cache
def _load() -> Status:
    """The library that the install built, or failing that the one that `ziglang` builds."""
    paths = (FOLDER / f"_kernels{suffix}" for suffix in importlib.machinery.EXTENSION_SUFFIXES)
    path = next(filter(os.path.exists, paths), None)
    installed = _open(path, _REBUILD) if path else Status((), f"the C++ kernels were not built; {_REBUILD}")
    if not installed.obstacle or not _zig.is_installed():
        return installed
    try:
        path = _zig.library()
    except BuildError as error:
        return Status(obstacle=str(error))
    return _open(path, f"delete {path}, and they will be built again")


def _open(path: Path, remedy: str) -> Status:
    try:
        library = ctypes.CDLL(str(path))
        library.aircomp_digest.restype, library.aircomp_build.restype = ctypes.c_ulonglong, ctypes.c_char_p
        if library.aircomp_digest() != source_digest():
            return Status(obstacle="the C++ kernels were built from other sources; run `pip install .` again")
        handlers = {name: getattr(library, f"aircomp_{name}") for name in _KERNELS}
    except (OSError, AttributeError) as error:
        return Status(obstacle=f"the C++ kernels do not load ({error}); {remedy}")
    builds = tuple(name.decode() for name in map(library.aircomp_build, range(len(BUILDS))) if name)
    if not builds:
        return Status(obstacle="the C++ kernels were built for another processor; run `pip install .` again")
    # Until its back end has started JAX only queues a handler, and a refusal would then stop the back end.
    jax.default_backend()
    try:
        for name, handler in handlers.items():
            jax.ffi.register_ffi_target(f"aircomp_{name}", jax.ffi.pycapsule(handler), platform="cpu")
    except RuntimeError as error:
        return Status(obstacle=f"this jaxlib refuses the C++ kernels ({error}); {_REBUILD_ON_THIS_JAXLIB}")
    return Status(builds)


def call(kernel: str, results: list[tuple[tuple[int, ...], Any]], *arrays: Any, **attributes: Any) -> Any:
    """Runs a kernel of `handlers.cc`, whose `results` have these shapes and types."""
    shapes = [jax.ShapeDtypeStruct(*result) for result in results]
    # Under `shard_map` over several devices, each core already has work of its own.
    mesh = jax.sharding.get_abstract_mesh()
    threaded = all(mesh.shape[axis] == 1 for axis in mesh.manual_axes)
    attributes = {name: _attribute(value) for name, value in attributes.items()}
    function = jax.ffi.ffi_call(f"aircomp_{kernel}", shapes, vmap_method="sequential")
    outputs = function(*arrays, build=np.int64(len(status().builds) - 1), threaded=threaded, **attributes)
    if not mesh.manual_axes:
        return outputs
    # `shard_map` must know that the results vary over the devices as the input does.
    return [jnp.where(jnp.ones_like(arrays[0], bool, ()), output, output) for output in outputs]


def _attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    return np.float32(value) if isinstance(value, float) else np.int64(value)


def fastest(native: Decode, plain: Decode, **by_platform: Decode) -> Decode:
    """`plain`, as `native` where a program is lowered for a CPU in single precision and needs no gradient.

    Other platforms may have a kernel too. All forms keep their input's leading axis of blocks, into which an
    outer `vmap` is folded.
    """

    def choose(blocks: PyTree) -> PyTree:
        if (obstacle := status().obstacle) and jax.default_backend() == "cpu":
            _warn_once(obstacle)
        if obstacle or jax.tree.leaves(blocks)[0].dtype not in (np.float32, np.complex64):
            return plain(blocks)
        return jax.lax.platform_dependent(blocks, default=plain, **{"cpu": native, **by_platform})

    decode = jax.custom_jvp(folding_vmap(choose))
    decode.defjvp(functools.partial(jax.jvp, plain))
    return decode


@functools.cache
def _warn_once(obstacle: str) -> None:
    warnings.warn(f"The decoders run several times slower, since {obstacle}.", stacklevel=2)
