"""Building, loading and calling `joint_bp.cu`."""

import ctypes
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from aircomp_jax.decoders import _native
from aircomp_jax.decoders._bp import Outcome, Propagation
from aircomp_jax.decoders._bp_groups import BitVectors
from aircomp_jax.decoders._native._cache import BuildError, build_once, cached_path

SOURCE = Path(__file__).with_name("joint_bp.cu")
MAX_USERS = 4
_DEGREE, _MAX_CHECKS = 8, 64
# Those of the self-check's code. A code that is no larger fits in the memory in which that one has run.
_MAX_LENGTH, _MAX_LAYERED_CHECKS = 1296, 648
# XLA flushes subnormal numbers on a CPU. With that, IEEE division and no contraction, a GPU rounds alike.
_ROUNDING = ["-fmad=false", "-ftz=true", "-prec-div=true"]
_FLAGS = ["-std=c++17", "-O2", *_ROUNDING, "-shared", "-w", "-Xcompiler=-fPIC,-fvisibility=hidden"]


def serves(decoder: Propagation) -> bool:
    """Whether the kernel can stand in for `decoder.plain`."""
    code, group = decoder.code, decoder.group
    layers, degree, checks = code.layers.shape
    return (
        type(group) is BitVectors
        and group.users <= MAX_USERS
        and not group.quadrature
        and decoder.stop_early
        and not decoder.flooding
        and degree <= _DEGREE
        and checks <= _MAX_CHECKS
        and layers * checks <= _MAX_LAYERED_CHECKS
        and code.n <= _MAX_LENGTH
        # Circulants have this. Where only some checks of a layer are padded, C++ rounds in another way.
        and np.array_equal((code.layers < 0).any(2), (code.layers < 0).all(2))
        and np.array_equal(code.source_positions, np.arange(code.k))
    )


def find_nvcc() -> str | None:
    """On the path, among the packages that `jax[cuda13]` installs, or in the toolkit's usual place."""
    packaged = [Path(folder, "nvidia/cu13/bin") for folder in sys.path if folder]
    folders = [*os.get_exec_path(), *packaged, Path(os.environ.get("CUDA_HOME") or "/usr/local/cuda", "bin")]
    return shutil.which("nvcc", path=os.pathsep.join(map(str, folders)))


def build(capability: str) -> Path:
    """The library for GPUs of this compute `capability`, such as "9.0"."""
    if not (nvcc := find_nvcc()):
        raise BuildError('there is no nvcc; install the CUDA toolkit, or run `pip install ".[cuda13]"`')
    flags = [*_FLAGS, f"-arch=sm_{capability.replace('.', '')}"]
    version = subprocess.run([nvcc, "--version"], capture_output=True).stdout
    path = cached_path("cuda.so", SOURCE.read_bytes(), flags, version)
    folders = ["-I", jax.ffi.include_dir(), "-L", f"{Path(nvcc).parents[1]}/lib"]  # PyPI's nvcc needs the -L.
    return build_once(path, [nvcc, *flags, *folders, SOURCE], "the CUDA kernel")


def register(library: Path, platform: str) -> None:
    """`platform` is "cuda", or "cpu" for an emulation."""
    handler = jax.ffi.pycapsule(ctypes.CDLL(str(library)).aircomp_propagate_cuda)
    jax.local_devices(backend=platform)  # Until the back end has started, a refusal would stop it.
    jax.ffi.register_ffi_target("aircomp_propagate_cuda", handler, {"cuda": "CUDA"}.get(platform, platform))


def decode(decoder: Propagation, rows: int, log_likelihoods: Float[Array, "blocks size n"]) -> Outcome:
    """`decoder.native`, on a GPU.

    With `rows`, so many blocks of threads share the codewords and keep their messages in device memory.
    With 0, each codeword has its own block of threads, whose messages are in shared memory.
    """
    code, (blocks, size, _), settings = decoder.code, log_likelihoods.shape, decoder.for_kernel()[1]
    padding = [(0, 0), (0, _DEGREE - code.layers.shape[1]), (0, 0)]
    variables = np.pad(code.layers.astype(np.int32), padding, constant_values=-1)
    results: list[Any] = [((blocks, settings["users"] + 1, code.k), np.float32), ((blocks, code.k), np.int32)]
    results += [((blocks,), kind) for kind in (bool, np.int32, np.int32)]
    workspace = (min(rows, blocks), size * variables.size), np.float32
    outputs = _native.call("propagate_cuda", [*results, workspace], log_likelihoods, variables, **settings)
    return Outcome(*outputs[:-1])
