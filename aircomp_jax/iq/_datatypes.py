"""How samples are stored, and the one scale that every file is read on.

A b-bit integer is divided by 2^(b-1), after taking 2^(b-1) from an unsigned one, so a converter's
full scale is ±1. Floating-point numbers keep their value.
"""

import dataclasses
import re
from pathlib import Path

import numpy as np

from aircomp_jax._core.errors import UsageError

_TOOL_NAMES = {
    "cf64_le": ("fc64", "double", "complex128", "float64"),
    "cf32_le": ("fc32", "float", "complex64", "float32", "complex", "gr_complex", "gnuradio", "cfile"),
    "ci32_le": ("sc32", "cs32", "int32"),
    "ci16_le": ("sc16", "cs16", "short", "ishort", "int16", "pluto"),
    "ci8": ("sc8", "cs8", "ibyte", "int8", "hackrf"),
    "cu8": ("uc8", "uint8", "rtlsdr", "rtl_sdr", "rtl-sdr"),
}
_SIGMF_NAME = {alias: name for name, aliases in _TOOL_NAMES.items() for alias in aliases}
_GRAMMAR = re.compile(r"([cr])(f16|f32|f64|[iu]8|[iu]16|[iu]32)(?:_([lb])e)?")
# Extensions that name a datatype. ".complex16s" and its like count the bits of I and Q together.
_EXTENSIONS = {"cfile": "cf32_le", "complex": "cf32_le", "complex16s": "ci8", "complex16u": "cu8"}


@dataclasses.dataclass(frozen=True)
class Datatype:
    """One stored sample: a real number, or I and then Q."""

    component: np.dtype
    is_complex: bool = True

    @classmethod
    def parse(cls, name: str) -> "Datatype":
        """Takes SigMF's names, little-endian unless they say otherwise, and the tools' own."""
        plain = name.strip().lower()
        match = _GRAMMAR.fullmatch(_SIGMF_NAME.get(plain, plain))
        if not match:
            raise UsageError(
                f"The datatype {name!r} is unknown; give a SigMF name such as cf32_le, ci16_le, ci8 or cu8, "
                "or a tool's: fc32, sc16, sc8, rtlsdr, hackrf, pluto."
            )
        kind, number, order = match.groups()
        return cls(np.dtype(f"{'>' if order == 'b' else '<'}{number[0]}{int(number[1:]) // 8}"), kind == "c")

    @classmethod
    def from_extension(cls, path: Path) -> "Datatype | None":
        """The datatype that a name such as `a.sc16` or `a.cf32.bin` tells, if it tells one."""
        for suffix in reversed(path.suffixes[-2:]):
            word = suffix[1:].lower()
            if word in _EXTENSIONS or re.fullmatch(r"(c[fisu]|[fsu]c)(8|16|32|64)(_[lb]e)?", word):
                return cls.parse(_EXTENSIONS.get(word, word))
        return None

    @property
    def name(self) -> str:
        """As SigMF spells it."""
        order = {"<": "_le", ">": "_be", "|": ""}[self.component.str[0]]
        return f"{'c' if self.is_complex else 'r'}{self.component.kind}{8 * self.component.itemsize}{order}"

    @property
    def sample_bytes(self) -> int:
        return self.component.itemsize * (2 if self.is_complex else 1)

    def decode(self, data: bytes) -> np.ndarray:
        """Whole stored samples as complex64, or float32 if they are real."""
        values = to_full_scale(np.frombuffer(data, self.component))
        return values.view(np.complex64) if self.is_complex else values

    def encode(self, samples: np.ndarray) -> tuple[bytes, int]:
        """Complex samples as bytes, and how many integers had to saturate. Nothing wraps."""
        values = np.ascontiguousarray(samples, np.complex128).view(np.float64)
        if self.component.kind == "f":
            return values.astype(self.component).tobytes(), 0
        if not np.isfinite(values).all():
            raise UsageError(f"NaN and infinity cannot be stored as {self.name}; use cf32_le.")
        zero, full_scale = _zero_and_full_scale(self.component)
        limits = np.iinfo(self.component)
        stored = np.clip(np.rint(values * full_scale + zero), limits.min, limits.max)
        return stored.astype(self.component).tobytes(), int(np.count_nonzero(np.abs(values) > 1))


def _zero_and_full_scale(dtype: np.dtype) -> tuple[float, float]:
    # No converter has 64 bits: those are plain numbers that happen to be whole.
    if dtype.kind not in "iu" or dtype.itemsize == 8:
        return 0.0, 1.0
    full_scale = 2.0 ** (8 * dtype.itemsize - 1)
    return full_scale if dtype.kind == "u" else 0.0, full_scale


def to_full_scale(values: np.ndarray, stored_as: np.dtype | None = None) -> np.ndarray:
    """Real numbers as float32 on the module's scale. `stored_as` stands in for their own dtype."""
    zero, full_scale = _zero_and_full_scale(values.dtype if stored_as is None else stored_as)
    if zero and values.dtype.itemsize > 2:
        # In float32 the offset would swallow a weak 32-bit signal.
        values, zero = values.astype(np.float64) - zero, 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = values.astype(np.float32, order="C")
    if full_scale != 1:
        scaled -= np.float32(zero)
        scaled *= np.float32(1 / full_scale)
    return scaled
