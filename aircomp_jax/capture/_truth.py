"""What was really sent, and how decoded sums compare with it. No receiver sees it."""

import dataclasses
from pathlib import Path

import jax
import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.array_archives import MAX_BYTES, read_arrays
from aircomp_jax.capture._streaming import Found
from aircomp_jax.iq._recording import Recording
from aircomp_jax.sources import Source

FILE_NAME = "truth.npz"
FIELD = "aircomp:truth"
"""Of SigMF's global object: the name of the recording's truth, in its own folder."""
FORMAT_VERSION = 1
MAX_SUMS = MAX_BYTES // 8
_PROBED_SYMBOLS = 512


def path_beside(recording: Recording) -> Path | None:
    """The truth that a recording names, if it is there."""
    path = recording.path.parent / Path(str(recording.metadata.get("global", {}).get(FIELD, ""))).name
    return path if path.is_file() else None


def _read_sums(path: Path) -> np.ndarray:
    if path.suffix.lower() != ".npy":
        return read_arrays(path / FILE_NAME if path.is_dir() else path, FORMAT_VERSION, ["sums"])["sums"]
    try:
        return np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError):
        raise UsageError(f"{path} is not a whole .npy file of numbers; save it with np.save.") from None


class Truth:
    """Counts the errors of frames as they are decoded.

    A recording may miss frames or repeat them, so each is set against the sent frame that it is most like.
    """

    def __init__(self, path: Path, source: Source, shape: tuple[int, int]) -> None:
        """Reads `sums` [frames, *shape] from a .npz, from the folder of a `truth.npz`, or from a .npy."""
        sums = _read_sums(path)
        if sums.dtype.kind not in "iuf" or not sums.size or sums.shape[-2:] != shape or sums.ndim > 3:
            raise UsageError(
                f"{path} holds {sums.dtype} of shape {sums.shape}, but these frames need numbers of shape "
                f"(frames, {shape[0]}, {shape[1]}); check --truth and the scheme's flags."
            )
        self.sums, self.compare = sums.reshape(-1, *shape), jax.jit(source.errors)
        self.probed = np.unique(np.linspace(0, self.sums[0].size - 1, _PROBED_SYMBOLS, dtype=int))
        self.probes = self.sums.reshape(len(self.sums), -1)[:, self.probed].astype(np.float32)
        self.energies = np.sum(self.probes**2, axis=1)
        self.frames = self.symbols = self.errors = self.blocks = self.block_errors = 0
        self.squared_error = self.energy = 0.0

    def score(self, frame: Found) -> Found:
        """The frame with its errors among its fields."""
        sums = frame.arrays["sums"]
        nearest = int(
            np.argmin(self.energies - 2 * self.probes @ sums.ravel()[self.probed].astype(np.float32))
        )
        wrong, counted = jax.device_get(self.compare(sums, self.sums[nearest]))
        wrong = wrong & counted
        errors, symbols = int(wrong.sum()), int(counted.sum())
        self.frames += 1
        self.symbols, self.errors = self.symbols + symbols, self.errors + errors
        self.blocks, self.block_errors = self.blocks + len(wrong), self.block_errors + int(wrong.any(1).sum())
        self.squared_error += np.sum(np.square(sums - self.sums[nearest], dtype=float))
        self.energy += np.sum(np.square(self.sums[nearest], dtype=float))
        scores = {"sent_frame": nearest, "errors": errors, "error_rate": errors / max(symbols, 1)}
        return dataclasses.replace(frame, fields={**frame.fields, **scores})

    def summary(self) -> str:
        analog = (
            f" nmse {self.squared_error / (self.energy or 1):.3g}." if self.sums.dtype.kind == "f" else ""
        )
        return (
            f"error_rate {self.errors / max(self.symbols, 1):.3g}: {self.errors:,} of {self.symbols:,} sums "
            f"and {self.block_errors:,} of {self.blocks:,} blocks wrong, in {self.frames:,} frames found "
            f"of {len(self.sums):,} sent.{analog}"
        )
