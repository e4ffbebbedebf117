"""Builds the C++ decoders. Without a compiler the install goes on, and `ziglang` or plain JAX serves.

With AIRCOMP_THIS_PROCESSOR=1 it compiles only the build that this processor would use, which is quicker.
"""

import importlib.util
import os
import runpy
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDER = Path("aircomp_jax/decoders/_native")
SOURCES = runpy.run_path(str(FOLDER / "_sources.py"))
JAXLIB = importlib.util.find_spec("jaxlib")


class BuildKernels(build_ext):
    """The library is loaded by `ctypes`, so it has no entry for Python. Its files compile side by side."""

    def get_export_symbols(self, extension: Extension) -> list[str]:
        return []

    def build_extension(self, extension: Extension) -> None:
        compile_files = self.compiler.compile

        def side_by_side(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return list(pool.map(lambda source: compile_files([source], **options)[0], sources))

        self.compiler.compile = side_by_side
        self.force = True  # A library left in `build` may stem from another jaxlib's headers.
        if os.environ.get("AIRCOMP_THIS_PROCESSOR") == "1":
            for build in self.unused_builds():
                extension.sources.remove(str(FOLDER / f"{build}.cc"))
                extension.define_macros.append((f"WITHOUT_{build.upper()}", None))
        super().build_extension(extension)

    def unused_builds(self) -> list[str]:
        """All but the fastest that this processor runs; or none, if the compiler cannot tell."""
        try:
            command = [*self.compiler.compiler_so, "-march=native", "-dM", "-E", "-xc++", os.devnull]
            macros = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
        except (AttributeError, OSError, subprocess.CalledProcessError):
            return []
        wide = "avx512" if {"__AVX512F__", "__AVX512DQ__"} <= macros else "avx2"
        used = wide if "__AVX2__" in macros else "baseline"
        return [build for build in SOURCES["BUILDS"] if build != used]


kernels = Extension(
    "aircomp_jax.decoders._native._kernels",
    sorted(map(str, FOLDER.glob("*.cc"))),
    depends=sorted(map(str, FOLDER.glob("*.h"))),
    include_dirs=[str(Path(JAXLIB.origin).parent / "include")] if JAXLIB else [],
    define_macros=[("SOURCE_DIGEST", f"{SOURCES['source_digest']()}ULL")],
    extra_compile_args=SOURCES["FLAGS"],
    language="c++",
    optional=True,
)
setup(ext_modules=[kernels], cmdclass={"build_ext": BuildKernels})
