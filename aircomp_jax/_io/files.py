"""Reading text as people save it, and writing files that are never torn."""

import codecs
import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io import containers as _containers

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def text_encoding(head: bytes) -> str:
    """The encoding that a file's first bytes show: a byte-order mark, bare UTF-16, or else UTF-8."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 4 and (head[0] == head[2] == 0) != (head[1] == head[3] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8"


def read_text(path: str | os.PathLike[str], max_bytes: int = 64 << 20) -> str:
    """A text file's content with "\\n" line ends and plain spaces and minus signs.

    Bytes that do not decode become U+FFFD: a legacy code page in a comment does no harm,
    and one in a number fails where the number is parsed.
    """
    try:
        with open(Path(path).expanduser(), "rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RuntimeError):  # A NUL in the name, or the home of an unknown user.
        raise UsageError(f"Cannot read {os.fspath(path)!r}: no file can have that name.") from None
    if container := _containers.identify(data[: _containers.HEAD_BYTES]):
        remedy = "unpack it first" if container.kind == "packed" else "save it as plain text"
        raise UsageError(f"{path} is {container.name}, and not text; {remedy}.")
    if len(data) > max_bytes:
        raise UsageError(f"{path} is larger than the limit of {max_bytes >> 20} MiB for this kind of file.")
    text = data.decode(text_encoding(data), errors="replace").rstrip("\x1a")
    return text.replace("\r\n", "\n").translate({0x0D: "\n", 0xA0: " ", 0x2212: "-", 0xFEFF: None})


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Opens a binary file that replaces `path` in one step if the block ends without an error."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
