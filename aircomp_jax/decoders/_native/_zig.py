"""The C++ kernels where the install found no compiler, built by the Clang inside PyPI's `ziglang`.

pip installs an extra only after it has built the package, so this has to wait for the first use.
"""

import importlib.util
import sys
from pathlib import Path

import jax

from aircomp_jax.decoders._native._cache import build_once, cached_path
from aircomp_jax.decoders._native._sources import FLAGS, FOLDER, source_digest

# Zig's default is the processor that compiles, even for the code that asks what a processor can run.
_FLAGS = [*FLAGS, "-mcpu=baseline", "-shared", "-fPIC", "-s", "-w"]
_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")


def is_installed() -> bool:
    return importlib.util.find_spec("ziglang") is not None


def library() -> Path:
    """It holds every build, as a wheel does."""
    digest, package = source_digest(), importlib.util.find_spec("ziglang")
    assert package and package.origin
    zig = Path(package.origin).with_name("zig.exe" if sys.platform == "win32" else "zig")
    sources = sorted(map(str, FOLDER.glob("*.cc")))
    inputs = [f"-DSOURCE_DIGEST={digest}ULL", "-I", jax.ffi.include_dir(), *sources]
    path = cached_path(f"cpu{_SUFFIX}", digest, _FLAGS)
    return build_once(path, [zig, "c++", *_FLAGS, *inputs], "the C++ kernels")
