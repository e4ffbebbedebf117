"""Reading text as people save it, and writing files that are never torn."""

import codecs
import contextlib
import errno
import filecmp
import io
import itertools
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io import containers as _containers

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FAILED_SAVE = "Cannot save"
_NO_ROOM = {
    errno.ENOSPC: "Free some space on that disk",
    errno.EDQUOT: "Free some of your quota on that disk",
    errno.EFBIG: "Raise the limit on the size of a file (ulimit -f), or save on another disk",
}
_REMEDIES = _NO_ROOM | {
    errno.EACCES: "Make the folder writable, close any program that has the file open",
    errno.EPERM: "Make the file and its folder writable",
    errno.EROFS: "Save on a disk that can be written to",
    errno.ENOENT: "Make the folder",
    errno.EISDIR: "Move the folder of that name out of the way",
}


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
    """Opens a binary file that replaces `path` in one step if the block ends without an error.

    A failure to write is an `OSError` whose text names `path` and a remedy.
    """
    path = Path(path)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    with saving(path):
        file = io.BufferedWriter(_Partial(partial, path))
    try:
        # The block may fail for reasons of its own, such as a lost connection.
        with saving(path, _NO_ROOM):
            yield file
        with saving(path):
            file.flush()
            os.fsync(file.fileno())
            file.close()
            os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            file.close()
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def saving(path: Path, only: Collection[int] | None = None) -> Iterator[None]:
    """Rewords an `OSError` of the block, or `only` one of these numbers, as a failure to save `path`."""
    try:
        yield
    except OSError as error:
        if is_failed_save(error) or (only is not None and error.errno not in only):
            raise
        text = f"{_FAILED_SAVE} {path}: {error.strerror or error}. {remedy_for(error)}, and try again."
        # It stays an OSError of the same kind, which programs may be catching.
        raise OSError(error.errno, f"{text} What was saved before is unchanged.") from None


def remedy_for(error: OSError) -> str:
    """For a failure to write, without a full stop."""
    return _REMEDIES.get(error.errno or 0, "Check the path and its disk")


def is_failed_save(error: BaseException) -> bool:
    """Whether its `strerror` is a whole message from `saving`."""
    return str(getattr(error, "strerror", "")).startswith(_FAILED_SAVE)


def keep_copy(path: Path) -> Path:
    """Copies a file that is about to be replaced to the first free NAME-N, and returns that."""
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
    for copy in names:
        if not os.path.lexists(copy):
            with open(path, "rb") as source, atomic_write(copy) as target:
                shutil.copyfileobj(source, target)
            break
        if filecmp.cmp(path, copy, shallow=False):
            break
    return copy


class _Partial(io.FileIO):
    """Where several files are open at once, only the one that fails knows that it does."""

    def __init__(self, partial: Path, path: Path) -> None:
        super().__init__(partial, "xb")
        self._path = path

    def write(self, data: Any) -> int:
        with saving(self._path):
            return super().write(data)
