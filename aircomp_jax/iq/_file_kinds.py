"""Decides which reader takes a file: by its content where that tells, and else by its name."""

import codecs
import re
from pathlib import Path

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io import containers as _containers
from aircomp_jax._io.files import text_encoding
from aircomp_jax.iq import _sigmf_reader as sigmf_reader
from aircomp_jax.iq._gnuradio_files import headers_beside

_EXTENSIONS = {".npy": "npy", ".npz": "npz", ".mat": "mat", ".wav": "wav"}
_EXTENSIONS |= dict.fromkeys((".txt", ".csv", ".tsv"), "text")
_PACKED = (".gz", ".xz", ".zip", ".bz2", ".zst", ".7z", ".tar")
_REMEDIES = {
    "packed": "unpack it first",
    "hdf5": "save its samples as .npy, as in np.save('samples.npy', h5py.File(FILE)[NAME][...])",
    "packets": "it holds packets, and decode needs I/Q samples",
    "other": "save its samples as SigMF, raw, .npy, .mat, WAV or text",
}
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0e-\x1f\x7f]")
_SEPARATORS = re.compile(r"[\s,;|()\[\]\"]+")
_NUMBER = re.compile(r"([+-]{0,2}(\d++\.?\d*+|\.\d++|nan|inf)(e[+-]?\d++)?[ij]?){1,2}|[+-]?", re.IGNORECASE)


def kind_of(path: Path, has_datatype: bool, has_header: bool) -> str:
    """Refuses a format that no reader takes, unless the user says that samples follow a header."""
    suffix = path.suffix.lower()
    meta_path, _ = sigmf_reader.pair_paths(path)
    if suffix == sigmf_reader.META or (
        meta_path.is_file() and (suffix == sigmf_reader.DATA or not path.is_file())
    ):
        return "sigmf"
    if not path.is_file():
        problem = "is a folder or a pipe" if path.exists() else "does not exist"
        raise UsageError(f"{path} {problem}; name a file of samples, or a SigMF recording.")
    if path.name.lower().endswith(sigmf_reader.ARCHIVES):
        return "archive"
    if suffix == ".sigmf-collection":
        raise UsageError(f"{path} lists several recordings; name the {sigmf_reader.META} file of one.")
    if suffix == sigmf_reader.DATA and not has_datatype:
        raise UsageError(f"The metadata file {meta_path} is missing; restore it, or give --datatype.")
    if has_header and suffix not in (*_EXTENSIONS, *_PACKED):
        return "raw"
    with open(path, "rb") as file:
        head = file.read(_containers.HEAD_BYTES)
    if container := _containers.identify(head):
        if remedy := _REMEDIES.get(container.kind):
            raise UsageError(
                f"{path} is {container.name}; {remedy}."
                + (
                    " If it is raw samples after all, skip the first with --header_bytes."
                    if has_datatype
                    else ""
                )
            )
        return container.kind
    if suffix in _PACKED:
        raise UsageError(f"{path} is compressed or an archive; unpack it first.")
    if suffix in _EXTENSIONS:
        return _EXTENSIONS[suffix]
    if not has_datatype and headers_beside(path):
        return "gnuradio"
    return "text" if _is_text(head) else "raw"


def _is_text(head: bytes) -> bool:
    """Samples of a narrow range can all be printable, so text must also have lines or numbers."""
    text = codecs.getincrementaldecoder(text_encoding(head))("replace").decode(head)
    text = text.rstrip("\x1a")
    if _CONTROL.search(text) or len(text.encode("ascii", "ignore")) < 0.8 * len(text):
        return False
    if re.match(r'\s*(\{\s*"\w+[\w:]*"\s*:|<\?xml|<!DOCTYPE|<html)', text, re.IGNORECASE):
        return True
    words = [word for word in _SEPARATORS.split(text)[:-1] if word]
    numbers = sum(len(word) < 60 and bool(_NUMBER.fullmatch(word)) for word in words)
    has_lines = "\n" in text or "\r" in text
    return (has_lines and len(set(text)) > 16) or (
        len(words) > 1 and numbers >= len(words) * (0.5 if has_lines else 0.95)
    )
