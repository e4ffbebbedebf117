"""Builds the C++ decoders. Without a compiler the install goes on, and the plain JAX forms serve."""

import importlib.util
import os
import runpy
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
        super().build_extension(extension)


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
